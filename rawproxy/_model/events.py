"""A reply as a sequence of events, the same for every dialect, streamed or whole.

Readers may interleave calls and leave them open. Writers see one call at a time, as
CallStart, Arguments..., CallEnd, and exactly one Finish. A failure is raised, not yielded.
"""

from enum import StrEnum
from typing import TypeAlias

from msgspec import Struct

from .aliases import Doc
from .request import Media, Seal


class Stop(StrEnum):
    END = "stop"
    TOOL_CALLS = "tool_calls"
    LENGTH = "length"
    FILTER = "content_filter"
    UNKNOWN = "unknown"  # only a client of the backend's dialect can tell; no writer sees this


class Usage(Struct, frozen=True):
    """Token counts. `input` includes both cache figures, and `output` includes `reasoning`."""

    input: int | None = None
    output: int = 0
    cached: int = 0
    cache_written: int = 0
    reasoning: int = 0
    cost: float | None = None  # in dollars, if the backend says

    @property
    def total(self) -> int:
        return (self.input or 0) + self.output


class Text(Struct, gc=False):
    text: str


class RefusalText(Struct, gc=False):
    text: str


class Reasoning(Struct, gc=False):
    text: str


class ReasoningEnd(Struct):
    seal: Seal | None = None


class Citation(Struct):
    url: str
    title: str = ""
    quote: str = ""
    # Offsets into all the text of the reply, where the backend gives any.
    start: int = 0
    end: int = 0


class Searched(Struct):
    """The backend has run a web search, or read a page."""

    query: str
    sources: list[Citation] = []
    error: str = ""


class CallStart(Struct):
    key: int
    id: str
    name: str


class Arguments(Struct, gc=False):
    key: int
    text: str


class CallEnd(Struct):
    """The end of a call.

    A reader sets `key`, and `arguments` if the backend restates them. The sequencer fills in the
    other fields.
    """

    key: int
    id: str = ""
    name: str = ""
    arguments: str = ""
    cut: bool = False


class Finish(Struct):
    stop: Stop
    usage: Usage = Usage()
    stop_sequence: str | None = None
    # A finish reason that the proxy does not know, with the fields beside it. They are in the
    # client's own dialect, and replace what the writer would make of `stop`.
    ending: Doc = {}


_Content: TypeAlias = Text | RefusalText | Reasoning | ReasoningEnd | Citation | Searched | Media
Event: TypeAlias = _Content | CallStart | Arguments | CallEnd | Finish
