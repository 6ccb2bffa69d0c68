"""A reply as a sequence of events, the same for every dialect, streamed or whole.

Readers may interleave calls and leave them open. Writers see one call at a time, as
CallStart, Arguments..., CallEnd, and exactly one Finish. A failure is raised, not yielded.
If the client asked for log probabilities, one Scores comes first; see `scores.py`.
"""

from enum import StrEnum
from typing import TypeAlias

from msgspec import Struct

from .aliases import Doc
from .request import Media, Seal
from .scores import Scores


class Stop(StrEnum):
    END = "stop"
    TOOL_CALLS = "tool_calls"
    LENGTH = "length"
    FILTER = "content_filter"
    UNKNOWN = "unknown"  # only a client of the backend's dialect can tell; no writer sees this


NORMAL_STOPS = (Stop.END, Stop.TOOL_CALLS)


class Usage(Struct, frozen=True):
    """Token counts. `input` includes both cache figures, and `output` includes `reasoning`.

    A client is told these counts without `besides`, because agents take `input` for the size of
    their context. Whatever charges or accounts for a request uses `billed` or `total`.
    """

    input: int | None = None
    output: int = 0
    cached: int = 0
    cache_written: int = 0
    reasoning: int = 0
    cost: float | None = None  # in dollars, for the whole request, if the backend says
    # The parts of `cache_written` that are kept for longer, and have prices of their own.
    cache_written_1h: int = 0
    cache_written_12h: int = 0
    tier: str = ""  # the service tier that the backend reported, as `read_tier` names it
    model: str = ""  # set only where the backend may have run another model than was asked for
    besides: tuple["Usage", ...] = ()  # other runs of a model that the request caused

    @property
    def own_total(self) -> int:
        return (self.input or 0) + self.output

    @property
    def total(self) -> int:
        return self.billed.own_total

    @property
    def billed(self) -> "Usage":
        """The main counts, with those of `besides` added in."""
        if not self.besides:
            return self
        runs = (self, *self.besides)
        names = ("input", "output", "cached", "cache_written", "reasoning")
        sums: Doc = {name: sum(getattr(run, name) or 0 for run in runs) for name in names}
        return Usage(**sums)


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
Event: TypeAlias = _Content | CallStart | Arguments | CallEnd | Scores | Finish
