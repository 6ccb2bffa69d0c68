"""Values in JSON and its relatives: where one ends, and what it means. Nothing is evaluated."""

import math
import re
from collections import deque
from typing import Any

from ..._model import Doc
from ..._wire.json import load_object
from .cursor import Cursor, Step

_UNREMARKABLE = re.compile(r"""[^][{}()"'<`]*""")
_WORDS = {"true": True, "false": False, "null": None, "True": True, "False": False, "None": None}
_NUMBER = re.compile(r"[+-]?(?:0|[1-9][0-9]*+|(?=\.[0-9]))(\.[0-9]*+)?([eE][+-]?[0-9]++)?")
_KEY = re.compile(r"[\w$@.-]+")
_ESCAPE = re.compile(
    r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}|.)", re.S
)
_ESCAPED = dict(zip("\\'\"abfnrtv", "\\'\"\a\b\f\n\r\t\v", strict=True)) | {"\n": ""}
_MAX_DEPTH = 64


class Syntax:
    """Strict JSON, and the base for its relatives, which have other quotes."""

    def __init__(self, *quotes: str) -> None:
        self._quotes = quotes

    def extent(self, cursor: Cursor) -> Step[str]:
        """Read from a bracket to its partner, or to markup that shows that it has no partner."""
        start, depth = cursor.offset, 0
        while True:
            if bracket := (yield from cursor.accept_here(*"{}[]()")):
                depth += 1 if bracket in "{[(" else -1
            elif quote := (yield from cursor.accept_here(*self._quotes)):
                stops = (quote, "\\") if _has_escapes(quote) else (quote,)
                while (yield from cursor.until(*stops))[1] != quote:
                    yield from cursor.character()
            if not depth or not (bracket or quote):
                return cursor.since(start)
            yield from cursor.run(_UNREMARKABLE)

    def arguments(self, text: str) -> Doc | None:
        return load_object(text)


class Loose(Syntax):
    """A forgiving parser for JSON's relatives.

    It also takes bare keys, a trailing comma, and Python's constants, tuples and keyword arguments.
    """

    def __init__(self, *quotes: str, sets: bool = False) -> None:
        super().__init__(*quotes)
        self._sequences = {"[": "]", "(": ")"} | ({"{": "}"} if sets else {})
        strings = list(map(_string_pattern, quotes))
        # An unclosed quote takes all the remaining text as one token. Otherwise every later quote
        # would scan to the end again, in quadratic time.
        self._tokens = re.compile(
            "|".join([*strings, r"[\w$@.+-]+|[][{}(),:=]|\S.*"]), re.S
        ).findall
        self._string = re.compile("|".join(strings), re.S).fullmatch

    def arguments(self, text: str) -> Doc | None:
        tokens = deque(self._tokens(text))
        try:
            separator, closing = ("=", ")") if tokens.popleft() == "(" else (":", "}")
            return self._members(tokens, separator, closing, 0)
        except (ValueError, IndexError):
            return None

    def value(self, text: str) -> Any:
        tokens = deque(self._tokens(text))
        try:
            value = self._value(tokens, 0)
        except IndexError:
            raise ValueError("the value is unfinished") from None
        _require(not tokens)
        return value

    def _value(self, tokens: deque[str], depth: int) -> Any:
        _require(depth < _MAX_DEPTH)
        token = tokens.popleft()
        if token == "{" and (tokens[0] == "}" or tokens[1] == ":"):
            return self._members(tokens, ":", "}", depth + 1)
        if closing := self._sequences.get(token):
            items: list[Any] = []
            while _goes_on(tokens, closing, bool(items)):
                items.append(self._value(tokens, depth + 1))
                if len(items) == 1 and closing == tokens[0] == ")":  # no comma, so no tuple
                    tokens.popleft()
                    return items[0]
            return items
        if number := _NUMBER.fullmatch(token):
            _require(math.isfinite(float(token)))
            return float(token) if number.lastindex else int(token)
        return _WORDS[token] if token in _WORDS else self._text(token)

    def _members(self, tokens: deque[str], separator: str, closing: str, depth: int) -> Doc:
        members: Doc = {}
        while _goes_on(tokens, closing, bool(members)):
            token = tokens.popleft()
            key = token if _KEY.fullmatch(token) else self._text(token)
            _require(key not in members and tokens.popleft() == separator)
            members[key] = self._value(tokens, depth)
        return members

    def _text(self, token: str) -> str:
        _require(bool(self._string(token)))
        quote = next(q for q in self._quotes if token.startswith(q))
        text = token[len(quote) : -len(quote)]
        if not _has_escapes(quote):
            return text
        # Models write surrogate pairs in these strings as they would in JSON, so join the halves.
        halves = _ESCAPE.sub(_unescaped, text).encode("utf-16", "surrogatepass")
        return halves.decode("utf-16", "surrogatepass")


def _has_escapes(quote: str) -> bool:
    """Between special tokens, a backslash is only a backslash."""
    return quote[0] != "<"


def _string_pattern(quote: str) -> str:
    mark = re.escape(quote)
    if _has_escapes(quote):
        return rf"{mark}(?:[^\\{quote[0]}]++|\\.|(?!{mark}){quote[0]})*{mark}"
    return f"{mark}.*?{mark}"


def _goes_on(tokens: deque[str], closing: str, needs_comma: bool) -> bool:
    """Consume a comma or the closing bracket, and return whether another item follows."""
    if needs_comma and tokens[0] != closing:
        _require(tokens.popleft() == ",")
    if tokens[0] != closing:
        return True
    tokens.popleft()
    return False


def _unescaped(escape: re.Match[str]) -> str:
    code = escape[1]
    _require(code not in "01234567xuUN/")  # Python and JSON disagree, or neither takes it
    return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, escape[0])


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("not a literal")


JSON = Syntax('"')
PYTHON = Loose('"""', "'''", '"', "'", sets=True)
GEMMA = Loose('<|"|>', "<escape>", '"', "'")
