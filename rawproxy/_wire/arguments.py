"""The JSON of a call's arguments, which arrives in pieces and may never be finished."""

import re

from .._model import Doc
from .json import dump_text, load_object

_STRUCTURE = re.compile(r'[\\"{}\[\]]')
_CONTROL = re.compile(r"([\x00-\x1f])")
# Where a dialect demands an object, past arguments that are not one travel under this key.
_UNPARSED_KEY = "__unparsed_arguments__"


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
    """JSON text that arrives in pieces.

    Each piece is scanned at most once, and only when needed, so asking `is_closed` after every
    piece takes linear time overall.
    """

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

        Returns the text that was added, and the start of a second object if one follows the first.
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
