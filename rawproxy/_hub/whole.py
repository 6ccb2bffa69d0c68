"""For a client that asked for no stream: the same stream, folded into one document."""

from .._dialects import DIALECTS
from .._model import Edits, Failure, Limits, Repair, over_limit
from .._model.events import Usage
from .._wire.json import dumps, load_object
from .relay import Relay
from .reply import ENDED, FramedReply, Reply


class Whole(Reply):
    def __init__(self, stream: FramedReply, limits: Limits, edits: Edits) -> None:
        self._stream = stream
        self._limit = limits.body_bytes
        self._edits = edits
        self._earlier_repairs = set(edits.repairs)  # made to the request
        self._buffer = bytearray()

    def feed(self, data: bytes) -> bytes:
        if self.progress is ENDED:
            return b""
        self._stream.grace = self.grace  # the pump counts it down
        self._buffer += self._stream.feed(data)
        self.grace = self._stream.grace
        if len(self._buffer) > self._limit:
            raise over_limit(502, "the backend's reply is too large", "body_bytes", self._limit)
        return self._fold() if self._stream.progress is ENDED else b""

    def end(self, cut: Failure | None) -> bytes:
        self._buffer += self._stream.end(cut)
        return b"" if self.progress is ENDED else self._fold()

    @property
    def has_token(self) -> bool:
        return self._stream.has_token

    @property
    def usage(self) -> Usage:
        return self._stream.usage

    def memories(self) -> dict[str, bytes]:
        return self._stream.memories()

    def _fold(self) -> bytes:
        original = self._stream.deframer.whole_body
        harmless = self._earlier_repairs | {Repair.CHUNK_TERMINATOR, Repair.CONTENT_TYPE}
        relayed = isinstance(self._stream, Relay) and self._stream.writer.relays_as_is
        as_is = original and relayed and harmless.issuperset(self._edits.repairs)
        if original and self._stream.writer.request.own_path and isinstance(self._stream, Relay):
            as_is, self._edits.repairs = True, {}  # it has a shape of its own, which was no defect
        body = original if as_is else fold(self._stream.writer.request.dialect, bytes(self._buffer))
        self.progress = ENDED  # only now, since folding can fail
        return body


def fold(name: str, stream: bytes) -> bytes:
    dialect = DIALECTS[name]
    frames = dialect.framer(Edits(), len(stream)).feed(stream)
    return dumps(dialect.fold(filter(None, (load_object(frame.data) for frame in frames))))
