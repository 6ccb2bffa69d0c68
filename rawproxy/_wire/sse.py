"""Server-sent events, framed on bytes so that no split and no Unicode line break can matter.

https://html.spec.whatwg.org/multipage/server-sent-events.html#parsing-an-event-stream

Forms that are legal but that real clients misread (`data:` without its space, a lone CR) are
mended along with the illegal ones.
"""

from .._model import Doc, Edits, Repair
from .frame import DONE, Frame, frame_too_large
from .json import dumps, load_object

CONTENT_TYPE = b"text/event-stream"
KEEPALIVE = b": keepalive\n\n"


def encode(payload: bytes, name: bytes = b"") -> bytes:
    if name:
        return b"event: %b\ndata: %b\n\n" % (name, payload)
    return b"data: %b\n\n" % payload


def encode_typed(doc: Doc) -> bytes:
    """An event named after its `type`."""
    return encode(dumps(doc), doc["type"].encode())


def encode_frame(frame: Frame) -> bytes:
    return frame.raw or encode(frame.payload(), frame.name)


def _is_whole(data: bytes) -> bool:
    return data.strip() == DONE or load_object(data) is not None


class SseFramer:
    """Splits a byte stream into one frame for each event, and mends its framing.

    A frame keeps its bytes in `raw`, with any mended lines rewritten. `feed` has fast paths for
    reads that hold only whole, well-formed events, and everything else is read line by line. Bytes
    are compared as numbers, which is faster: 10 is LF, 13 is CR, and 101 is the "e" of "event".
    """

    def __init__(self, edits: Edits, limit: int) -> None:
        self._edits = edits
        self._limit = limit
        self._partial: list[bytes] = []  # an unfinished line
        self._size = 0  # of the unfinished frame, `_partial` included
        self._lines: list[bytes] = []
        self._data: list[bytes] = []
        self._name = b""
        self._unprefixed = False
        self._lone_cr = False
        self._skip_lf = False

    def feed(self, data: bytes) -> list[Frame]:
        frames: list[Frame] = []
        position = 0
        if not (self._size or self._lone_cr or 13 in data or len(data) > self._limit):
            # Whole events of one data line, the usual case, need no line-by-line state.
            while (end := data.find(b"\n\n", position)) > 0:
                start, name = position, b""
                if data[start] == 101 and data.startswith(b"event: ", start):
                    start = data.find(b"\n", start) + 1
                    name = data[position + 7 : start - 1]
                if data[start : start + 6] != b"data: " or data.find(b"\n", start) != end:
                    break
                frames.append(Frame(data[start + 6 : end], data[position : end + 2], name))
                position = end + 2
                if position == len(data):
                    return frames
        elif data.endswith(b"\r\n\r\n") and data.startswith(b"data: {"):
            # A single whole event with CRLF line endings, as Google sends them.
            is_one = data.find(13) == len(data) - 4 == data.find(10) - 1
            if is_one and not (self._size or self._lone_cr or len(data) > self._limit):
                return [Frame(data[6:-4], data)]
        self._split_lines(data[position:], frames)
        return frames

    def close(self) -> list[Frame]:
        frames: list[Frame] = []
        if line := b"".join(self._partial):
            self._partial.clear()
            self._read_line(line if line.endswith(b"\r") else line + b"\n", frames)
        if self._data and _is_whole(b"\n".join(self._data)):
            self._supply_blank_line(frames)
        return frames

    def _split_lines(self, data: bytes, frames: list[Frame]) -> None:
        if self._skip_lf and data:
            self._skip_lf = False
            data = data.removeprefix(b"\n")
        if self._partial:
            if not (10 in data or 13 in data or self._partial[-1].endswith(b"\r")):
                self._hold(data)
                return
            held = b"".join(self._partial)
            self._partial.clear()
            self._size -= len(held)
            data = held + data
        lines = data.splitlines(keepends=True)
        last = lines.pop() if lines and not lines[-1].endswith(b"\n") else b""
        for line in lines:
            self._read_line(line, frames)
        # A final CR may be half of a CRLF, unless this stream is known to use CR alone.
        if self._lone_cr and last.endswith(b"\r"):
            self._read_line(last, frames)
            self._skip_lf = True
        elif last:
            self._hold(last)

    def _hold(self, piece: bytes) -> None:
        self._partial.append(piece)
        self._grow(len(piece))

    def _grow(self, size: int) -> None:
        self._size += size
        if self._size > self._limit:
            raise frame_too_large(self._limit)

    def _read_line(self, line: bytes, frames: list[Frame]) -> None:
        text = line.rstrip(b"\r\n")
        ending = line[len(text) :]
        if ending == b"\r" and not self._lone_cr:
            self._lone_cr = True
            self._edits.repair(Repair.LINE_ENDING)
        if self._lone_cr:
            ending = b"\n"
        if not text:
            frames.append(self._dispatch(ending))
            return
        field, value = self._read_field(text)
        if field and len(self._data) == 1 and self._starts_next_event(field):
            self._supply_blank_line(frames)
        if field == b"data":
            self._data.append(value)
        elif field == b"event":
            self._name = value
        self._lines.append((b"%b: %b" % (field, value) if field and value else text) + ending)
        self._grow(len(line))

    def _read_field(self, text: bytes) -> tuple[bytes, bytes]:
        """The name and value of a `data` or `event` line. Other lines are only passed along."""
        field, _, value = text.partition(b":")
        name = field.lstrip()
        if name in (b"data", b"event"):
            if name != field or value[:1] not in (b" ", b""):
                self._edits.repair(Repair.DATA_SPACE)
            return name, value.removeprefix(b" ")
        # A non-standard `error:` field, which no client reads.
        if name == b"error" and not self._data:
            self._name = name
            return b"data", value.strip()
        if text.startswith(b"{") or self._unprefixed:
            # Gateways write a bare JSON error into a stream that they have given up on.
            self._unprefixed = True
            self._edits.repair(Repair.DATA_PREFIX)
            return b"data", text
        return b"", b""

    def _starts_next_event(self, field: bytes) -> bool:
        # An event's name may legally follow its data.
        return (field == b"data" or bool(self._name)) and _is_whole(self._data[0])

    def _supply_blank_line(self, frames: list[Frame]) -> None:
        self._edits.repair(Repair.BLANK_LINE)
        frames.append(self._dispatch(b"\n"))

    def _dispatch(self, blank_line: bytes) -> Frame:
        frame = Frame(b"\n".join(self._data), b"".join(self._lines) + blank_line, self._name)
        if len(self._data) > 1 and (doc := load_object(frame.data)) is not None:
            self._edits.repair(Repair.MULTI_LINE_DATA)
            frame.data = dumps(doc)
            frame.raw = encode(frame.data, frame.name)
        self._lines, self._data, self._name = [], [], b""
        self._size = 0
        self._unprefixed = False
        return frame
