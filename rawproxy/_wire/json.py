"""JSON as it is found in practice: msgspec first, the standard library for what it refuses."""

import codecs
import json
import re
import time
from typing import Any

import msgspec

from .._model import Doc

_decode = msgspec.json.Decoder().decode
_encode = msgspec.json.Encoder().encode
_STRUCTURE = re.compile(r'[\\"{}\[\]]')
_CONTROL = re.compile(r"([\x00-\x1f])")
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)

# Where a dialect demands an object, past arguments that are not one travel under this key.
_UNPARSED_KEY = "__unparsed_arguments__"


def parse(data: bytes | str) -> tuple[Any, bool]:
    """Return the value, and whether `data` was strict JSON. Raises ValueError if it is not JSON.

    A byte-order mark, bad UTF-8 and lone surrogates are let through; the surrogates stay in.
    """
    try:
        try:
            return _decode(data), True
        except ValueError:
            if not isinstance(data, str):
                data = data.decode("utf-16" if data[:2] in _UTF16_MARKS else "utf-8-sig", "replace")
            return json.loads(data, strict=False), False
    except RecursionError:
        raise ValueError("JSON is nested too deeply") from None


def loads(data: bytes | str) -> Any:
    return parse(data)[0]


def load_object(data: bytes | str) -> Doc | None:
    try:
        value = parse(data)[0]
    except ValueError:
        return None
    return value if type(value) is dict else None


def is_object(text: str) -> bool:
    try:
        return type(_decode(text)) is dict
    except (ValueError, RecursionError):
        return load_object(text) is not None


def dumps(value: Any) -> bytes:
    """Compact JSON. Half a surrogate pair becomes U+FFFD, since backends reject it."""
    try:
        return _encode(value)
    except UnicodeEncodeError:
        return _encode(_without_halves(value))


def _without_halves(value: Any) -> Any:
    if isinstance(value, str) and not value.isascii():
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if isinstance(value, dict):
        return {_without_halves(key): _without_halves(inner) for key, inner in value.items()}
    if isinstance(value, msgspec.Struct):
        return _without_halves(msgspec.structs.asdict(value))
    return list(map(_without_halves, value)) if isinstance(value, list | tuple) else value


def dump_text(value: Any) -> str:
    return dumps(value).decode()


def arguments_object(arguments: str) -> Doc:
    """A past call's arguments as an object, whatever the model wrote."""
    value = load_object(arguments)
    if value is not None:
        return value
    return {} if arguments.strip() in ("", "null") else {_UNPARSED_KEY: arguments}


def same_json(one: str, other: str) -> bool:
    value = load_object(other)
    return value is not None and value == load_object(one)


def is_cut(arguments: str) -> bool:
    """Whether these arguments begin an object and never close it."""
    return (
        arguments.lstrip().startswith("{")
        and load_object(arguments) is None
        and Brackets().feed(arguments) < 0
    )


class Brackets:
    """Finds where a JSON object or array ends, reading each piece of it once."""

    __slots__ = ("_depth", "_escaped", "closed", "in_string")

    def __init__(self) -> None:
        self._depth = 0
        self.in_string = False
        self._escaped = False
        self.closed = False

    def feed(self, text: str, position: int = 0) -> int:
        """Return the offset just past the closing bracket, or -1 if it is not in `text`."""
        if self._escaped and position < len(text):
            self._escaped = False
            position += 1
        while match := _STRUCTURE.search(text, position):
            mark, position = match[0], match.end()
            if mark == '"':
                self.in_string = not self.in_string
            elif self.in_string:
                if mark == "\\":
                    self._escaped = position == len(text)
                    position += 1
            elif mark in "{[":
                self._depth += 1
            elif mark != "\\":
                self._depth -= 1
                if self._depth <= 0:
                    self.closed = True
                    return position
        return -1


class GrowingJson:
    """JSON text that arrives in pieces. Asking whether it is closed stays linear overall."""

    __slots__ = ("_brackets", "_scanned", "pieces", "size")

    def __init__(self) -> None:
        self.pieces: list[str] = []
        self.size = 0
        self._brackets = Brackets()
        self._scanned = 0

    def add(self, piece: str) -> None:
        self.pieces.append(piece)
        self.size += len(piece)

    def add_plain(self, piece: str) -> bool:
        """Add `piece` unless it could need mending, be a repeat or start another object."""
        if not piece.isprintable() or ("{" in piece and ("}" in piece or piece.lstrip()[0] == "{")):
            return False
        self.pieces.append(piece)
        self.size += len(piece)
        return True

    def take(self, piece: str) -> tuple[str, str]:
        """Add `piece`, with any raw control character in a string escaped.

        Returns what was added, and apart from it any second object that follows the first.
        """
        if self.add_plain(piece):
            return piece, ""
        added, runs = len(self.pieces), _CONTROL.split(piece)
        for position, run in enumerate(runs):
            end = 0 if self.is_closed() else None
            if position % 2 and self._brackets.in_string:
                run = dump_text(run)[1:-1]
            end = self._brackets.feed(run) if end is None else end
            rest = run[end:].lstrip() if end >= 0 else ""
            self.add(run[:end] if rest[:1] == "{" else run)
            self._scanned = len(self.pieces)
            if rest[:1] == "{":
                return "".join(self.pieces[added:]), "".join([rest, *runs[position + 1 :]])
        return "".join(self.pieces[added:]), ""

    def text(self) -> str:
        return "".join(self.pieces)

    def is_closed(self) -> bool:
        if not self._brackets.closed:
            self._brackets.feed("".join(self.pieces[self._scanned :]))
            self._scanned = len(self.pieces)
        return self._brackets.closed


# Backends put any type anywhere. These read a value of the wrong type as absent.


def as_object(value: Any) -> Doc:
    return value if type(value) is dict else {}


def as_objects(value: Any) -> list[Doc]:
    return [item for item in value if type(item) is dict] if type(value) is list else []


def as_text(value: Any) -> str:
    return value if type(value) is str else ""


def as_count(value: Any) -> int:
    return int(value) if type(value) in (int, float) and 0 < value < 2**53 else 0


def as_index(value: Any) -> int | None:
    return value if type(value) is int else None


def as_date(timestamp: Any) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(min(as_count(timestamp), 2**33)))
