"""The chunked transfer coding (RFC 9112, section 7.1), straight on bytes."""

import re

LAST_CHUNK = b"0\r\n\r\n"

_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,20})(?:;[^\r\n]*)?[ \t]*\r\n").match
_LONGEST_LINE = 16 * 1024


def encode_chunk(data: bytes) -> bytes:
    """`data` must not be empty: an empty chunk ends the body."""
    return b"%x\r\n%b\r\n" % (len(data), data)


class ChunkDecoder:
    """Decodes a chunked body as it arrives, and discards its trailers.

    Bad framing sets `broken` rather than raising, so the bytes before it are still returned.
    """

    __slots__ = ("_in_trailer", "_owes_crlf", "_remaining", "_tail", "broken", "done", "surplus")

    def __init__(self) -> None:
        self._tail = b""
        self._remaining = 0
        self._owes_crlf = False
        self._in_trailer = False
        self.done = False
        self.broken = False
        self.surplus = False  # bytes followed the end of the body

    def feed(self, data: bytes) -> bytes:
        if self._tail:
            data, self._tail = self._tail + data, b""
        elif not (self._owes_crlf or self._in_trailer or self.broken) and (
            line := _SIZE_LINE(data)
        ):
            # Nearly every read of a live stream is exactly one chunk.
            body = data[line.end() : -2]
            if body and int(line[1], 16) == len(body) and data[-2:] == b"\r\n":
                return body
        return self._decode(data)

    def _decode(self, data: bytes) -> bytes:
        pieces = []
        position = 0
        while position < len(data) and not (self.done or self.broken):
            if self._remaining:
                piece = data[position : position + self._remaining]
                pieces.append(piece)
                position += len(piece)
                self._remaining -= len(piece)
            elif end := data.find(b"\n", position) + 1:
                self._read_line(data[position:end])
                position = end
            else:
                self._tail = data[position:]
                self.broken = len(self._tail) > _LONGEST_LINE
                break
        self.surplus = self.done and position < len(data)
        return b"".join(pieces)

    def _read_line(self, line: bytes) -> None:
        if self._owes_crlf:
            self._owes_crlf = False
            self.broken = line != b"\r\n"
        elif self._in_trailer:
            self.done = line in (b"\r\n", b"\n")
        elif len(line) <= _LONGEST_LINE and (size := _SIZE_LINE(line)):
            self._remaining = int(size[1], 16)
            self._owes_crlf = self._remaining > 0
            self._in_trailer = self._remaining == 0
        else:
            self.broken = True
