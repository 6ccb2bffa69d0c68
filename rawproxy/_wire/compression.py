"""Content codings, decoded in bounded steps so that a small body cannot fill memory.

The codings are those of RFC 9110, section 8.4.1, and zstd (RFC 8878).
"""

import importlib
import sys
import zlib
from types import ModuleType

from .._model import Failure, invalid, over_limit

ZLIB_CODINGS = (b"gzip", b"x-gzip", b"deflate")
_STEP = 256 * 1024
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


class Inflater:
    """Decodes gzip or deflate as it comes. While `pending`, call `feed(b"")` for more."""

    def __init__(self) -> None:
        self._member = zlib.decompressobj(_GZIP_OR_ZLIB)
        self._input = b""
        self.pending = False

    @property
    def complete(self) -> bool:
        return self._member.eof and not self._input

    def feed(self, data: bytes) -> bytes:
        """Decode one step of output at most. Raises zlib.error if the data is not valid."""
        data = self._input + data
        if self._member.eof and data:
            # A gzip file may have several members (RFC 1952, section 2.2).
            self._member = zlib.decompressobj(_GZIP_OR_ZLIB)
        output = self._member.decompress(data, _STEP)
        self._input = self._member.unused_data if self._member.eof else self._member.unconsumed_tail
        self.pending = bool(self._input) or len(output) == _STEP
        return output


def decode_request(body: bytes, coding: bytes, limit: int) -> bytes:
    if coding in (b"", b"identity"):
        return body
    if coding in ZLIB_CODINGS:
        decoded = _inflate(body, limit)
    elif coding == b"zstd":
        decoded = _unzstd(body, limit)
    else:
        raise Failure(415, "unsupported Content-Encoding; send gzip, zstd or none")
    if len(decoded) > limit:
        raise over_limit(413, "the request body is too large once decoded", "body_bytes", limit)
    return decoded


def _inflate(body: bytes, limit: int) -> bytes:
    import gzip
    import io

    try:
        if body.startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit + 1)
        return zlib.decompressobj().decompress(body, limit + 1)
    except (OSError, EOFError, zlib.error):
        raise invalid("", "the request body is not valid gzip or deflate") from None


def _unzstd(body: bytes, limit: int) -> bytes:
    import io

    zstd = _zstd()
    try:
        return bytes(zstd.ZstdFile(io.BytesIO(body)).read(limit + 1))
    except (zstd.ZstdError, EOFError):
        raise invalid("", "the request body is not valid zstd") from None


def _zstd() -> ModuleType:
    try:
        built_in = sys.version_info >= (3, 14)
        return importlib.import_module("compression.zstd" if built_in else "backports.zstd")
    except ImportError:
        message = "zstd request bodies need Python 3.14 or the extra rawproxy[zstd]"
        raise Failure(415, message) from None
