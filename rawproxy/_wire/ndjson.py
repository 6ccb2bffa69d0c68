"""Newline-delimited JSON, as Ollama streams it."""

from .._model import Edits, Repair
from .frame import Frame, frame_too_large
from .json import load_object

CONTENT_TYPE = b"application/x-ndjson"


def one_line(data: bytes) -> bytes:
    """JSON with Unicode's line breaks escaped, since the ollama SDK splits lines at them."""
    if not data.isascii():
        for character in "\x85\u2028\u2029":
            data = data.replace(character.encode(), b"\\u%04x" % ord(character))
    return data


class NdjsonFramer:
    """Splits a stream into one frame for each line, mending lines that SDKs would misread."""

    def __init__(self, edits: Edits, limit: int) -> None:
        self._edits = edits
        self._limit = limit
        self._partial = bytearray()

    def feed(self, data: bytes) -> list[Frame]:
        *lines, rest = data.split(b"\n")
        if lines and self._partial:
            lines[0] = bytes(self._partial) + lines[0]
            self._partial.clear()
        self._partial += rest
        frames = []
        for line in lines:
            if len(line) > self._limit:
                raise frame_too_large(self._limit)
            if frame := self._frame(line):
                frames.append(frame)
        if len(self._partial) > self._limit:
            raise frame_too_large(self._limit)
        return frames

    def close(self) -> list[Frame]:
        frame = self._frame(bytes(self._partial)) if self._partial else None
        self._partial.clear()
        if frame is None or load_object(frame.data) is None:
            return []
        self._edits.repair(Repair.BLANK_LINE)
        return [frame]

    def _frame(self, line: bytes) -> Frame | None:
        if line.startswith(b"data:"):
            self._edits.repair(Repair.DATA_PREFIX)
            line = line[5:].lstrip()
        if (escaped := one_line(line)) != line:
            self._edits.repair(Repair.LINE_ENDING)
        if line.strip():
            return Frame(escaped, escaped + b"\n")
        # The ollama SDK raises on an empty line.
        self._edits.repair(Repair.BLANK_LINE)
        return None
