"""A backend's embeddings, collected and written in the client's form."""

from .._dialects.embeddings import Embeddings, Texts, Vectors
from .._dialects.errors import looks_like_error, read_error
from .._dialects.record import Embed
from .._model import Failure, Limits, Origin
from .._model.events import Usage
from .._wire.frame import reply_too_large
from .._wire.json import dumps, load_object
from .reply import ENDED, Reply

_FLOAT32_MAX = 3.4e38


class EmbeddingsReply(Reply):
    """The reply to an embeddings request. It is buffered whole, checked, and then rewritten."""

    def __init__(self, asked: Texts, endpoint: Embed, backend: Embeddings, limits: Limits) -> None:
        self._asked = asked
        self._write = endpoint.write
        self._read = backend.read_reply
        self._limit = limits.body_bytes
        self._buffer = bytearray()
        self._found = Vectors([], 0)

    def feed(self, data: bytes) -> bytes:
        self._buffer += data
        if len(self._buffer) > self._limit:
            raise reply_too_large(self._limit)
        return b""

    def end(self, cut: Failure | None) -> bytes:
        doc = load_object(bytes(self._buffer))
        if doc is None and cut:
            raise cut
        found = self._found = self._read(doc or {})
        if doc and not found.vectors and looks_like_error(doc):
            raise read_error(doc, "")
        if len(found.vectors) != len(self._asked.texts) or not all(map(_is_vector, found.vectors)):
            message = "the backend's reply does not hold one embedding for each text"
            raise Failure(502, message, origin=Origin.UNUSABLE)
        self.progress = ENDED
        return dumps(self._write(self._asked, found))

    @property
    def usage(self) -> Usage:
        return Usage(self._found.tokens)


def _is_vector(value: object) -> bool:
    if type(value) is not list or not value or not {*map(type, value)} <= {int, float}:
        return False
    return bool(max(map(abs, value)) < _FLOAT32_MAX)
