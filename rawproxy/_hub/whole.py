"""For a client that asked for no stream: the same stream, folded into one document."""

import sys

from .._dialects import DIALECTS
from .._dialects.base import Writer
from .._model import Edits, Failure, Limits, Repair
from .._model.events import Usage
from .._wire.frame import reply_too_large
from .._wire.json import dumps, load_object
from .relay import Relay
from .reply import ENDED, FramedReply, Reply


class Whole(Reply):
    """Collects the output of a streaming reply, and gives out one JSON document at its end.

    The reply stays HELD until then, so any failure can still be retried. If the backend sent a
    single document in the client's dialect that needed no repair, the client gets those same bytes.
    """

    def __init__(self, stream: FramedReply, limits: Limits, edits: Edits) -> None:
        self.max_inline_bytes = stream.max_inline_bytes
        self._stream = stream
        self._limit = limits.body_bytes
        self._edits = edits
        self._earlier_repairs = set(edits.repairs)  # the repairs made to the request
        self._pieces: list[bytes] = []
        self._size = 0

    def feed(self, data: bytes) -> bytes:
        if self.progress is ENDED:
            return b""
        self._stream.grace = self.grace  # the pump counts it down
        self._pieces.append(self._stream.feed(data))
        self._size += len(data)
        self.grace = self._stream.grace
        if self._size > self._limit:
            raise reply_too_large(self._limit)
        return self._fold() if self._stream.progress is ENDED else b""

    def end(self, cut: Failure | None) -> bytes:
        self._pieces.append(self._stream.end(cut))
        return b"" if self.progress is ENDED else self._fold()

    @property
    def has_token(self) -> bool:
        return self._stream.has_token

    @property
    def usage(self) -> Usage:
        return self._stream.usage

    def store_entries(self) -> dict[str, bytes]:
        return self._stream.store_entries()

    def _fold(self) -> bytes:
        original = self._stream.deframer.whole_body
        harmless = self._earlier_repairs | {Repair.CHUNK_TERMINATOR, Repair.CONTENT_TYPE}
        relayed = isinstance(self._stream, Relay) and self._stream.writer.relays_as_is
        as_is = original and relayed and harmless.issuperset(self._edits.repairs)
        if original and self._stream.writer.request.own_path and isinstance(self._stream, Relay):
            # A reply from a special path has a shape of its own, so what the mender changed was no
            # defect.
            as_is, self._edits.repairs = True, {}
        self._stream.deframer.whole_body = b""
        original = original if as_is else b""
        body = original or fold(self._stream.writer, self._pieces)
        self.progress = ENDED  # set last, because folding can fail
        return body


def fold(writer: Writer, pieces: list[bytes]) -> bytes:
    """Fold a written stream into one document. Empties `pieces` as it goes, to save memory."""
    if (document := writer.document()) is not None:
        return dumps(document)
    dialect = DIALECTS[writer.request.dialect]
    framer = dialect.framer(Edits(), sys.maxsize)
    pieces.reverse()
    frames = (frame for _ in range(len(pieces)) for frame in framer.feed(pieces.pop()))
    return dumps(dialect.fold(filter(None, (load_object(frame.data) for frame in frames))))
