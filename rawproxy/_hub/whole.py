"""For a client that asked for no stream: the same stream, folded into one document."""

from .._model.events import Usage
from .._model.failure import Failure, over_limit
from .._model.repairs import Repair, Tally
from .._model.settings import Limits
from .._wire.json import dumps, load_object
from .outgoing import BACKENDS
from .relay import Relay
from .reply import FramedReply, Reply


class Whole(Reply):
    def __init__(self, stream: FramedReply, limits: Limits, tally: Tally) -> None:
        self._stream = stream
        self._limit = limits.body_bytes
        self._tally = tally
        self._earlier_repairs = set(tally.repairs)  # made to the request
        self._buffer = bytearray()

    def feed(self, data: bytes) -> bytes:
        if self.done:
            return b""
        self._buffer += self._stream.feed(data)
        if len(self._buffer) > self._limit:
            raise over_limit(502, "the backend's reply is too large", "body_bytes", self._limit)
        return self._fold() if self._stream.done else b""

    def end(self, cut: Failure | None) -> bytes:
        self._buffer += self._stream.end(cut)
        return b"" if self.done else self._fold()

    @property
    def usage(self) -> Usage:
        return self._stream.usage

    def memories(self) -> dict[str, bytes]:
        return self._stream.memories()

    def _fold(self) -> bytes:
        self.committed = self.done = True
        original = self._stream.source.whole_body
        harmless = self._earlier_repairs | {Repair.CHUNK_TERMINATOR, Repair.CONTENT_TYPE}
        relayed = isinstance(self._stream, Relay) and not self._stream.writer.request.previous_id
        if original and relayed and harmless.issuperset(self._tally.repairs):
            return original
        return fold(self._stream.writer.request.dialect, bytes(self._buffer))


def fold(dialect: str, stream: bytes) -> bytes:
    backend = BACKENDS[dialect]
    frames = backend.framer(Tally(), len(stream)).feed(stream)
    return dumps(backend.fold(filter(None, (load_object(frame.data) for frame in frames))))
