"""The classes that a dialect fills in, and the rules on endings that all of them share."""

from abc import ABC, abstractmethod

from .._model import Doc, Edits, Failure, Repair, Store
from .._model.events import Event, Stop, Usage
from .._model.request import Request
from .._wire.frame import Frame
from .._wire.json import is_cut


class _ForOneReply:
    def __init__(self, request: Request, edits: Edits) -> None:
        self.request = request
        self.edits = edits


class Mender(_ForOneReply, ABC):
    """Turns a backend's frames into a healthy stream, touching only the defective ones.

    Relay and translation both run behind it, so a defect is handled in one place.
    """

    underway = False  # a block or item is open: another backend could not take over
    has_content = False
    finished = False  # the backend has said why it stopped
    ended = False  # its terminal event has passed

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
        self.edits.repair(Repair.STRAY_FRAME)
        return []

    def bypass(self, frame: Frame) -> list[Frame]:
        """Handle a comment or a frame that does not parse."""
        return [frame]

    def release(self) -> list[Frame]:
        """Give up any frames held back for a decision."""
        return []

    def rewrite(self, frame: Frame, repair: Repair) -> None:
        frame.raw = None
        self.edits.repair(repair)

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


class Reader(_ForOneReply, ABC):
    """Reads mended frames as events. Deltas that were skimmed never come here."""

    stop = Stop.END
    stop_sequence: str | None = None
    usage = Usage()

    @abstractmethod
    def read(self, doc: Doc) -> list[Event]: ...


class Writer(_ForOneReply, ABC):
    """Writes one reply to the client. It outlives attempts, so the reply opens only once."""

    # Whether a keepalive must come after the stream's opening event.
    opens_for_keepalive = False
    # Whether a healthy whole reply of this dialect may go to the client as it came.
    relays_as_is = True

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


class StoredTurns(ABC):
    """Earlier turns, kept for a dialect whose requests may refer to them."""

    def __init__(self, store: Store, scope: str) -> None:
        self.store = store
        self.scope = scope

    @abstractmethod
    async def resume(self, request: Request) -> Request:
        """The request with its references filled in."""

    @abstractmethod
    def entries(self, writer: Writer) -> dict[str, bytes]:
        """What to store once the reply has ended."""

    @staticmethod
    @abstractmethod
    def not_found(turn_id: str) -> Failure: ...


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
