"""One message of a stream: an SSE event, a line of NDJSON, or an element of an array."""

import re
from typing import Protocol

from msgspec import Struct

from .._model import Doc, Failure, over_limit
from .arguments import Brackets
from .json import dumps

DONE = b"[DONE]"
_BETWEEN = re.compile(r"\s*(?:event: ?[\w.]+?\s*(?=data:))?(?:data:)?\s*")


class Frame(Struct, gc=False):
    data: bytes  # empty for a comment
    raw: bytes | None = None  # the bytes as they arrived; None once they must be written afresh
    name: bytes = b""
    doc: Doc | None = None  # `data` parsed, if anything needed it

    def payload(self) -> bytes:
        return self.data if self.doc is None else dumps(self.doc)


def frame_of(doc: Doc) -> Frame:
    """A frame of the proxy's own making."""
    return Frame(b"", doc=doc)


def run_together(frame: Frame) -> list[Frame]:
    """Split a frame that is several JSON objects run together. Any other frame gives no frames."""
    text, frames, start = frame.data.decode("latin-1"), [], 0
    while (
        text.startswith(("{", DONE.decode()), start) and (end := Brackets().feed(text, start)) > 0
    ):
        frames.append(Frame(frame.data[start:end], name=frame.name))
        start = between.end() if (between := _BETWEEN.match(text, end)) else end
    return frames if start == len(text) and frames[1:] else []


class Framer(Protocol):
    def feed(self, data: bytes) -> list[Frame]: ...

    def close(self) -> list[Frame]:
        """The last frame, if the input ended without a terminator but not inside it."""


def frame_too_large(limit: int) -> Failure:
    return over_limit(502, "a frame of the backend's reply is too large", "frame_bytes", limit)


def reply_too_large(limit: int) -> Failure:
    return over_limit(502, "the backend's reply is too large", "body_bytes", limit)
