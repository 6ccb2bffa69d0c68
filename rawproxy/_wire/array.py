"""A JSON array of objects, framed element by element as it arrives."""

from .._model import Edits
from .arguments import Brackets
from .frame import Frame, frame_too_large


class ArrayFramer:
    """Makes one frame for each element of the array.

    A frame's `raw` starts with the punctuation before its element. The last frame holds only the
    closing bracket.
    """

    def __init__(self, edits: Edits, limit: int) -> None:
        self._limit = limit
        self._buffer = bytearray()
        self._brackets: Brackets | None = None  # None between elements
        self._start = 0  # where the current element starts in the buffer

    def feed(self, data: bytes) -> list[Frame]:
        frames, position = [], 0
        # Latin-1 keeps the byte offsets, and JSON's structure is all ASCII.
        text = data.decode("latin-1")
        while position < len(data):
            start = position
            if self._brackets is None:
                if (start := data.find(b"{", position)) < 0:
                    break
                self._brackets, self._start = Brackets(), len(self._buffer) + start - position
            if (end := self._brackets.feed(text, start)) < 0:
                break
            raw = bytes(self._buffer) + data[position:end]
            self._check_size(len(raw))
            frames.append(Frame(raw[self._start :], raw))
            self._buffer.clear()
            self._brackets, position = None, end
        self._buffer += data[position:]
        self._check_size(len(self._buffer))
        return frames

    def close(self) -> list[Frame]:
        rest = bytes(self._buffer)
        self._buffer.clear()
        return [Frame(b"", rest)] if rest.strip() == b"]" else []

    def _check_size(self, size: int) -> None:
        if size > self._limit:
            raise frame_too_large(self._limit)
