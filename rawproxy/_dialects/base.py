"""What a dialect provides."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from .._model import Doc
from .._model.events import Event, Stop, Usage
from .._model.failure import Failure
from .._model.repairs import Repair, Tally
from .._model.request import Request
from .._model.settings import Upstream
from .._wire.frame import Frame, Framer
from .._wire.json import is_cut


class Mender(ABC):
    """Turns a backend's frames into a healthy stream, touching only the defective ones.

    Relay and translation both run behind it, so a defect is handled in one place.
    """

    def __init__(self, request: Request, tally: Tally) -> None:
        self.request = request
        self.tally = tally
        self.underway = False  # a block or item is open: another backend could not take over
        self.has_content = False
        self.finished = False  # the backend has said why it stopped
        self.ended = False  # its terminal event has passed

    @abstractmethod
    def skim(self, frame: Frame) -> Event | None:
        """The event in a healthy frame that holds one plain delta. This is the per-token path.

        None sends the frame to `mend`.
        """

    @abstractmethod
    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        """The frames to pass on in place of this one. Raises Failure if it reports an error."""

    @abstractmethod
    def close(self) -> list[Frame]:
        """Whatever a normal ending still lacks."""

    @abstractmethod
    def mid_call(self) -> bool:
        """Whether a tool call's arguments are unfinished."""

    def sentinel(self, frame: Frame) -> list[Frame]:
        """Handle `[DONE]`, which only Chat has a use for."""
        self.tally.repair(Repair.STRAY_FRAME)
        return []

    def bypass(self, frame: Frame) -> list[Frame]:
        """Handle a comment or a frame that does not parse."""
        return [frame]

    def release(self) -> list[Frame]:
        """Give up any frames held back for a decision."""
        return []

    def rewrite(self, frame: Frame, repair: Repair) -> None:
        frame.raw = None
        self.tally.repair(repair)

    def ensure(self, frame: Frame, doc: Doc, key: str, value: object, repair: Repair) -> None:
        """Make `doc[key]`, somewhere inside `frame`, equal to `value`."""
        if doc.get(key) != value or type(doc.get(key)) is not type(value):
            doc[key] = value
            self.rewrite(frame, repair)

    def supply(self, frame: Frame, doc: Doc, defaults: Doc) -> None:
        """Fill in the required fields that `doc` lacks, or has with the wrong type."""
        for key, value in defaults.items():
            if type(doc.get(key)) is not type(value):
                doc[key] = value
                self.rewrite(frame, Repair.REPLY_FIELDS)

    def ensure_name(self, frame: Frame, kind: str) -> None:
        """Give the frame an `event:` line that agrees with its type."""
        if kind.isprintable() and frame.name != (name := kind.encode()):
            frame.name = name
            if frame.data:
                self.rewrite(frame, Repair.EVENT_NAME)


class Reader(ABC):
    """Reads mended frames as events. Deltas that were skimmed never come here."""

    def __init__(self, request: Request, tally: Tally) -> None:
        self.request = request
        self.tally = tally
        self.stop = Stop.END
        self.stop_sequence: str | None = None
        self.usage = Usage()

    @abstractmethod
    def read(self, doc: Doc) -> list[Event]: ...


class Writer(ABC):
    """Writes one reply to the client. It outlives attempts, so the reply opens only once."""

    # Whether a keepalive must come after the stream's opening event.
    opens_for_keepalive = False

    def __init__(self, request: Request, tally: Tally) -> None:
        self.request = request
        self.tally = tally

    @abstractmethod
    def write(self, event: Event) -> bytes: ...

    @abstractmethod
    def keepalive(self) -> bytes: ...

    @abstractmethod
    def fail(self, failure: Failure) -> bytes:
        """End the stream with an error."""

    def relay(self, frame: Frame) -> bytes:
        """Pass on a mended frame from a backend of this same dialect."""
        raise NotImplementedError


@dataclass(frozen=True)
class Frontend:
    """A dialect as clients speak it."""

    name: str
    content_type: bytes
    read_request: Callable[[Doc], Request]
    writer: type[Writer]
    error_body: Callable[[Failure], Doc]


@dataclass(frozen=True)
class Backend:
    """A dialect as backends speak it."""

    name: str
    path: str
    write_request: Callable[[Request, Upstream, Tally], Doc]
    # The client's own JSON with the upstream's settings applied, and the history if it changed.
    patch_request: Callable[[Request, Upstream, Tally, bool], Doc]
    framer: Callable[[Tally, int], Framer]
    mender: type[Mender]
    reader: type[Reader]
    unfold: Callable[[Doc], list[Frame]]
    fold: Callable[[Iterable[Doc]], Doc]
    # How many stop sequences it takes. The proxy watches for the rest itself.
    most_stops: int = sys.maxsize


def true_stop(claimed: Stop | None, arguments: list[str]) -> Stop:
    """Why a reply really stopped, given the arguments of the calls it made."""
    if claimed in (Stop.LENGTH, Stop.FILTER):
        return claimed
    if arguments and is_cut(arguments[-1]):
        return Stop.LENGTH
    return Stop.TOOL_CALLS if arguments else Stop.END


_STOPS = {
    **dict.fromkeys(("length", "max_tokens", "max_output_tokens", "model_length"), Stop.LENGTH),
    "model_context_window_exceeded": Stop.LENGTH,
    **dict.fromkeys(("tool_calls", "tool_call", "tool_use", "function_call"), Stop.TOOL_CALLS),
    **dict.fromkeys(("content_filter", "content_filtered", "refusal", "safety"), Stop.FILTER),
    **dict.fromkeys(("sensitive", "recitation", "prohibited_content", "blocklist"), Stop.FILTER),
    "guardrail_intervened": Stop.FILTER,
}


def read_stop(word: str) -> Stop:
    """Gateways leak one vendor's words into another's dialect, so one table serves them all."""
    return _STOPS.get(word.lower(), Stop.END)
