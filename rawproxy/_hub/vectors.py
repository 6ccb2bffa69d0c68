"""A backend's embeddings, collected and written in the client's form."""

from array import array
from typing import Any

from msgspec import Raw
from msgspec.structs import replace

from .._dialects.embeddings import Embeddings, Texts, Vectors
from .._dialects.errors import looks_like_error, read_error
from .._dialects.record import Embed
from .._model import Failure, Limits, Origin
from .._model.events import Usage
from .._wire.frame import reply_too_large
from .._wire.json import dumps, load_object
from .reply import ENDED, Reply

_FLOAT32_MAX = 3.4e38
_BYTES_PER_ENTRY = 400  # of memory, for the objects around each vector of a reply


class Batch:
    """A request's texts, in parts that one backend takes, and the vectors that it has given."""

    def __init__(self, asked: Texts, form: Embeddings) -> None:
        self.asked = asked
        self.vectors: list[Any] = []  # of the parts before the last
        self.tokens = 0
        self._read = form.read_reply
        self._part_size = form.max_texts or len(asked.texts)

    @property
    def part(self) -> Texts:
        """The texts that are to be sent next."""
        start = len(self.vectors)
        return replace(self.asked, texts=self.asked.texts[start : start + self._part_size])

    @property
    def is_at_last_part(self) -> bool:
        return len(self.vectors) + self._part_size >= len(self.asked.texts)

    def read(self, body: bytes, cut: Failure | None) -> Vectors:
        """The vectors in the backend's reply to `part`. Raises Failure."""
        doc = load_object(body)
        if doc is None and cut:
            raise cut
        found = self._read(doc or {})
        if doc and not found.vectors and looks_like_error(doc):
            raise read_error(doc, "")
        if len(found.vectors) != len(self.part.texts) or not all(map(_is_vector, found.vectors)):
            message = "the backend's reply does not hold one embedding for each text"
            raise Failure(502, message, origin=Origin.UNUSABLE)
        return found

    def keep(self, body: bytes, cut: Failure | None) -> int:
        """Keep the reply to `part`, and move on. Returns the bytes that it will need in all.

        Python's floats would take several times the memory, so the vectors are kept encoded. They
        count twice, since the client's reply will be a copy.
        """
        found = self.read(body, cut)
        kept = [array("f", v) if self.asked.packed else Raw(dumps(v)) for v in found.vectors]
        self.vectors += kept
        self.tokens += found.tokens
        return sum(2 * memoryview(vector).nbytes + _BYTES_PER_ENTRY for vector in kept)


class EmbeddingsReply(Reply):
    """The reply to a batch's last part. It is buffered, checked, and written with the others."""

    def __init__(self, batch: Batch, endpoint: Embed, limits: Limits) -> None:
        self._batch = batch
        self._write = endpoint.write
        self._limit = limits.body_bytes
        self._buffer = bytearray()
        self._tokens = 0
        if batch.vectors or not batch.is_at_last_part:
            self.max_inline_bytes = 0  # the last part's size says nothing about the work

    def feed(self, data: bytes) -> bytes:
        self._buffer += data
        if len(self._buffer) > self._limit:
            raise reply_too_large(self._limit)
        return b""

    def end(self, cut: Failure | None) -> bytes:
        batch = self._batch
        vectors, self._tokens = batch.read(bytes(self._buffer), cut)
        self.progress = ENDED
        found = Vectors(batch.vectors + vectors, batch.tokens + self._tokens)
        return dumps(self._write(batch.asked, found))

    @property
    def has_token(self) -> bool:
        """The parts that were served are charged, even if a later one fails."""
        return self.progress is ENDED or bool(self._batch.vectors)

    @property
    def usage(self) -> Usage:
        return Usage(self._batch.tokens + self._tokens)


def _is_vector(value: object) -> bool:
    if type(value) is not list or not value or not {*map(type, value)} <= {int, float}:
        return False
    return bool(max(map(abs, value)) < _FLOAT32_MAX)
