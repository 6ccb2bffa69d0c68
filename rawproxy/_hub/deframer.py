"""Finds the frames in a backend's reply, going by its bytes and not by its content type."""

import codecs
import re
from collections.abc import Callable

from .._dialects.errors import excerpt, unwrapped
from .._dialects.record import Dialect
from .._model import Edits, Limits, Repair
from .._wire import ndjson
from .._wire.frame import Frame, frame_too_large, reply_too_large
from .._wire.json import parse

_TRAILING_DONE = re.compile(rb"(data: ?)?\[DONE\]\s*$").search


class Deframer:
    """Turns a response body into frames, whether it is a stream or a single JSON document.

    Backends mislabel their replies and ignore `stream`, so the first bytes decide. `feed` starts as
    `_sniff`, and is then replaced: by the dialect's framer for a stream, or by `_collect` for a
    document, which `close` unfolds into the frames of a stream.
    """

    def __init__(
        self, dialect: Dialect, streamed: bool, limits: Limits, edits: Edits, same_dialect: bool
    ) -> None:
        self._dialect = dialect
        self._streamed = streamed  # whether the backend was asked for a stream
        self._same_dialect = same_dialect  # whether the client speaks it too
        self._limits = limits
        self._edits = edits
        self._framer = dialect.framer(edits, limits.frame_bytes)
        self._buffer = bytearray()
        self._blank = 0  # leading white space, which some backends send as a keepalive
        self.feed: Callable[[bytes], list[Frame]] = self._sniff
        self.is_whole: bool | None = None
        self.whole_body = b""  # the body, if it was a single JSON object
        self._start = b""

    @property
    def opening(self) -> bytes:
        """The start of the body, to quote in the error if the body is not a reply at all."""
        return excerpt(self._start, 80)

    def close(self) -> list[Frame]:
        body = bytes(self._buffer)
        self._buffer.clear()
        self.feed = self._framer.feed
        if self.is_whole:
            done = _TRAILING_DONE(body, max(len(body) - 32, 0))
            try:
                doc, strict = parse(body[: done.start()] if done else body)
            except ValueError:
                doc, strict = None, False
            if type(doc) is dict:
                self.whole_body = body
                if done:
                    self._edits.repair(Repair.STRAY_FRAME)
                if not strict:
                    self._edits.repair(Repair.ENCODING)
                if self._streamed:
                    self._edits.repair(Repair.JSON_FOR_STREAM)
                doc = unwrapped(doc, self._dialect.reply_keys, self._edits, self._same_dialect)
                return self._dialect.unfold(doc)
            # Not one document: bare JSON lines, or a body that was cut short.
            self._mark_as_stream()
        return self._framer.feed(body) + self._framer.close()

    def _sniff(self, data: bytes) -> list[Frame]:
        if self._streamed and not self._buffer and data.startswith((b"data:", b"event:")):
            self._start, self.is_whole, self.feed = data[:81], False, self._framer.feed
            return self.feed(data)
        self._buffer += data
        if codecs.BOM_UTF8.startswith(self._buffer[:3]):
            if len(self._buffer) < 3:
                return []
            del self._buffer[:3]
            self._edits.repair(Repair.BYTE_ORDER_MARK)
        start = self._buffer[self._blank :].lstrip()
        self._blank = len(self._buffer) - len(start)
        if self._blank > self._limits.frame_bytes:
            raise frame_too_large(self._limits.frame_bytes)
        if len(start) < 2:
            return []
        self._start = bytes(start[:81])
        # A line of NDJSON opens like a document, but only a document is ever indented.
        in_lines = self._streamed and self._dialect.stream_type == ndjson.CONTENT_TYPE
        if start.startswith(b"{") and not (in_lines and start[1] not in b"\r\n"):
            self.is_whole, self.feed = True, self._collect
            return self._collect(b"")
        self._mark_as_stream()
        self.feed = self._framer.feed
        data = bytes(self._buffer)
        self._buffer.clear()
        return self.feed(data)

    def _mark_as_stream(self) -> None:
        self.is_whole = False
        if not self._streamed:
            self._edits.repair(Repair.STREAM_FOR_JSON)

    def _collect(self, data: bytes) -> list[Frame]:
        self._buffer += data
        if len(self._buffer) > (limit := self._limits.body_bytes):
            raise reply_too_large(limit)
        return []
