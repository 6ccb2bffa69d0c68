"""The base classes that each dialect implements."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from msgspec.structs import replace

from .._model import Doc, Edits, Failure, Limits, Store
from .._model.events import (
    Arguments,
    CallStart,
    Event,
    Finish,
    Reasoning,
    RefusalText,
    Stop,
    Text,
    Usage,
)
from .._model.request import Request
from .._model.scores import Scores, Token
from .._wire import sse
from .._wire.frame import Frame
from .endings import read_stop
from .usage import read_tier


class ForOneReply:
    """An object that lives for one reply, with the request and the record of edits."""

    def __init__(self, request: Request, edits: Edits) -> None:
        self.request = request
        self.edits = edits


class Reader(ForOneReply, ABC):
    """Reads mended frames as events. A delta that `Mender.skim` accepts bypasses the reader."""

    stop = Stop.END
    stop_sequence: str | None = None
    reason = ""  # the finish reason, as the dialect words it
    ending: Doc  # the field that holds `reason`, and those beside it; set together with it
    usage = Usage()
    compacted = False  # whether the backend compacted the history itself
    habits: tuple[str, ...] = ()  # names of upstream settings that this reply proves true
    # A relay drops the Scores event. The reference is weak so that nothing is collected then.
    _scores: weakref.ref[Scores] | None = None

    @abstractmethod
    def read(self, doc: Doc) -> list[Event]: ...

    def note_ending(self, reason: str, holder: Doc, content: tuple[str, ...] = ()) -> None:
        """Record a finish reason, and the fields of `holder` that are not named in `content`."""
        self.reason, self.stop = reason, read_stop(reason) or Stop.END
        self.ending = {key: value for key, value in holder.items() if key not in content}

    def note_usage(self, usage: Usage | None, tier: object) -> None:
        """Record the latest counts and service tier. A frame may bring one without the other."""
        tier = read_tier(tier) or self.usage.tier
        self.usage = usage or self.usage
        if tier != self.usage.tier:
            self.usage = replace(self.usage, tier=tier)

    def scored(self, events: list[Event], tokens: list[Token]) -> list[Event]:
        """Record a frame's text and tokens, for a client that asked for log probabilities."""
        text = "".join([each.text for each in events if isinstance(each, Text | RefusalText)])
        kinds = set(map(type, events))
        if self._scores is None and (events or tokens):
            self._scores = weakref.ref(first := Scores())
            events = [first, *events]
        if self._scores and (scores := self._scores()):
            scores.add(text, tokens, Reasoning in kinds, CallStart in kinds or Arguments in kinds)
        return events


class Writer(ForOneReply, ABC):
    """Writes one reply to the client. It outlives attempts, so the reply opens only once."""

    # Whether a keepalive must come after the stream's opening event.
    opens_for_keepalive = False
    # Whether that opening event has been written. Kept only if `opens_for_keepalive` is set.
    is_open = False
    # Whether a healthy whole reply of this dialect may go to the client as it came.
    relays_as_is = True
    # Whether each change between reasoning and text starts a new block.
    has_blocks = False
    # The kinds of Media that the dialect can carry inline in a reply.
    media_kinds: tuple[str, ...] = ()
    # Bytes that the dialect's clients ignore between two server-sent events.
    filler = sse.KEEPALIVE
    _scores: Scores | None = None

    @abstractmethod
    def write(self, event: Event) -> bytes: ...

    @abstractmethod
    def keepalive(self) -> bytes: ...

    @abstractmethod
    def fail(self, failure: Failure) -> bytes:
        """End the stream with an error."""

    def anticipate(self) -> None:
        """Prepare the reply's opening in advance, while the backend thinks."""

    def document(self) -> Doc | None:
        """The whole reply, if this writer builds it directly. None means fold the stream."""
        return None

    def relay(self, frame: Frame) -> bytes:
        """Pass on a mended frame from a backend of this same dialect."""
        raise NotImplementedError

    def tokens_with(self, event: Event) -> list[Token]:
        """The tokens to write with an event. Must see every event, if the client asked for them."""
        if type(event) is Scores:
            self._scores = event
        scores, tokens = self._scores, []
        if scores and type(event) is Reasoning:
            scores.note_reasoning()
        elif scores and isinstance(event, Text | RefusalText | Finish):
            tokens = scores.take("" if isinstance(event, Finish) else event.text)
        if type(event) is Finish and not (scores and scores.is_complete):
            self.edits.drop("reply.logprobs")
        return tokens


class Recalled(NamedTuple):
    """The stored content that a request refers to, fetched but not yet parsed."""

    size: int  # bytes that the stored content adds to the request
    history: Callable[[], bytes]  # returns the JSON of the whole history
    build: Callable[[bytes], Request]  # makes the complete request from that JSON


class StoredIds(NamedTuple):
    """The ids in a request that may name something that a backend has stored."""

    needed: list[str]  # the request cannot be served without what these ids name
    mentioned: list[str]  # a backend may look these ids up, but can do without them


class StoredTurns(ABC):
    """Earlier turns, kept for a dialect whose requests may refer to them."""

    def __init__(self, store: Store, scope: str, socket: str = "") -> None:
        self.store = store
        self.scope = scope
        self.socket = socket  # names the WebSocket that the request came on, if any

    @abstractmethod
    async def recall(self, request: Request, limits: Limits) -> Recalled | None:
        """Fetch the stored turns and items that the request refers to. None if none is found."""

    @abstractmethod
    def entries(self, writer: Writer) -> dict[str, bytes]:
        """What to store once the reply has ended."""

    @staticmethod
    @abstractmethod
    def not_found(turn_id: str) -> Failure: ...

    # A backend may store turns too, and cannot tell the proxy's clients apart. The methods below
    # find the ids of those turns, so that one client can be kept from reading another's.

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
        """The ids in request bodies, under any spelling of a key, as some servers ignore case."""

    @staticmethod
    @abstractmethod
    def ids_in_path(path: str) -> list[str]: ...

    @staticmethod
    @abstractmethod
    def is_turns_path(path: str) -> bool:
        """Whether the path acts on one stored turn and nothing else."""
