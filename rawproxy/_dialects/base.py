"""The classes that a dialect fills in."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from .._model import Doc, Edits, Failure, Limits, Store
from .._model.events import Event, Stop, Usage
from .._model.request import Request
from .._wire import sse
from .._wire.frame import Frame


class ForOneReply:
    def __init__(self, request: Request, edits: Edits) -> None:
        self.request = request
        self.edits = edits


class Reader(ForOneReply, ABC):
    """Reads mended frames as events. Deltas that were skimmed never come here."""

    stop = Stop.END
    stop_sequence: str | None = None
    usage = Usage()
    compacted = False  # the backend has made a compaction of its own
    habits: tuple[str, ...] = ()  # settings of the upstream that this reply shows to be true

    @abstractmethod
    def read(self, doc: Doc) -> list[Event]: ...


class Writer(ForOneReply, ABC):
    """Writes one reply to the client. It outlives attempts, so the reply opens only once."""

    # Whether a keepalive must come after the stream's opening event.
    opens_for_keepalive = False
    # Whether such a writer has given out that event.
    is_open = False
    # Whether a healthy whole reply of this dialect may go to the client as it came.
    relays_as_is = True
    # Whether each change between reasoning and text starts a new block.
    has_blocks = False
    # The kinds of Media that it can write, given their bytes.
    media_kinds: tuple[str, ...] = ()
    # What its clients skip between two server-sent events.
    filler = sse.KEEPALIVE

    @abstractmethod
    def write(self, event: Event) -> bytes: ...

    @abstractmethod
    def keepalive(self) -> bytes: ...

    @abstractmethod
    def fail(self, failure: Failure) -> bytes:
        """End the stream with an error."""

    def anticipate(self) -> None:
        """Make the reply's opening now, while the backend thinks."""

    def document(self) -> Doc | None:
        """The whole reply, if it has that without folding. It then writes no stream for one."""
        return None

    def relay(self, frame: Frame) -> bytes:
        """Pass on a mended frame from a backend of this same dialect."""
        raise NotImplementedError


class Recalled(NamedTuple):
    size: int  # of what is filled in
    history: Callable[[], bytes]  # makes the JSON of all its turns
    build: Callable[[bytes], Request]  # from that JSON


class StoredIds(NamedTuple):
    needed: list[str]  # the request makes no sense without what the backend holds under these
    mentioned: list[str]  # a backend may look these up


class StoredTurns(ABC):
    """Earlier turns, kept for a dialect whose requests may refer to them."""

    def __init__(self, store: Store, scope: str, socket: str = "") -> None:
        self.store = store
        self.scope = scope
        self.socket = socket  # names the WebSocket that the request came on, if any

    @abstractmethod
    async def recall(self, request: Request, limits: Limits) -> Recalled | None:
        """What the request refers to, if anything, and how to fill that in."""

    @abstractmethod
    def entries(self, writer: Writer) -> dict[str, bytes]:
        """What to store once the reply has ended."""

    @staticmethod
    @abstractmethod
    def not_found(turn_id: str) -> Failure: ...

    # A backend may store turns too, and to it all clients are one. These name what it holds.

    @staticmethod
    @abstractmethod
    def ids_made(writer: Writer) -> list[str]: ...

    @staticmethod
    @abstractmethod
    def runs_in_background(request: Request) -> bool:
        """Whether the backend goes on after the client has left, and keeps the reply for it."""

    @staticmethod
    @abstractmethod
    def ids_in(*docs: Doc) -> StoredIds:
        """However their keys are spelled, since some servers read them in any case."""

    @staticmethod
    @abstractmethod
    def ids_in_path(path: str) -> list[str]: ...

    @staticmethod
    @abstractmethod
    def is_turns_path(path: str) -> bool:
        """Whether the path acts on one stored turn and nothing else."""
