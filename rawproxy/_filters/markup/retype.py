"""Gives the values in a native call the types that its tool's schema demands.

A server that parses a model's markup without the schema makes a string of every value. Such a
string is unquoted only if the schema allows no string there, and its text is JSON of a type that
the schema does allow. All other text of the arguments passes as it came, and as soon as it came.
"""

import re

from ..._dialects.schema import JSON_TYPES
from ..._model import Doc, Edits, Repair
from ..._model.events import Arguments, CallEnd, CallStart, Event, Finish
from ..._model.request import Request
from ..._wire.json import parse
from ..base import Filter
from .allowed import allowed_types

_STRUCTURE = re.compile(r'["{}\[\],:]')
_REST_OF_STRING = re.compile(r'(?:[^"\\]++|\\.)*+(["\\]?)', re.DOTALL)
_CAPITALISED = {"True": "true", "False": "false"}  # as templates in Python print them


class RetypeArguments(Filter):
    """Expects the client's names for tools, so it comes after they are restored."""

    passes_text = True

    def __init__(self, request: Request, edits: Edits) -> None:
        self._schemas = {tool.name: tool.schema for tool in request.tools}
        self._edits = edits
        self._calls: dict[int, _Retyper] = {}

    def feed(self, event: Event) -> list[Event]:
        match event:
            # A call that was read from text has a negative key, and has its types already.
            case CallStart(key, _, name) if key >= 0 and (schema := self._schemas.get(name)):
                self._calls[key] = _Retyper(schema, [], self._edits)
            case Arguments(key, text) if key in self._calls:
                text = self._calls[key].feed(text)
                return [Arguments(key, text)] if text else []
            case CallEnd(key, arguments=restated) if key in self._calls:
                # The sequencer compares restated arguments with those that were streamed.
                restated = _Retyper(self._calls[key].schema, [], Edits()).whole(restated)
                return [*self._release(key), CallEnd(key, arguments=restated)]
            case Finish():
                return [*self.flush(), event]
        return [event]

    def flush(self) -> list[Event]:
        return [event for key in self._calls for event in self._release(key)]

    def _release(self, key: int) -> list[Event]:
        return [Arguments(key, held)] if (held := self._calls[key].release()) else []


class _Retyper:
    """Follows JSON text as it arrives, and holds back only a string that the schema rules out."""

    def __init__(self, schema: Doc, path: list[str | int], edits: Edits) -> None:
        self.schema = schema
        self._path = path  # for each open bracket, the latest key or position in it
        self._edits = edits
        self._at_key = False
        self._string: list[str] | None = None  # the pieces of the open string
        self._wanted: frozenset[str] = frozenset()  # if that is held, the types allowed instead
        self._escaped = False  # the last piece ended between a backslash and what it escapes

    def whole(self, text: str) -> str:
        return self.feed(text) + self.release()

    def feed(self, text: str) -> str:
        ready, start = [], 0
        while start < len(text):
            if self._string is None:
                passed, start = self._to_next_mark(text, start)
            else:
                passed, start = self._to_end_of_string(self._string, text, start)
            ready.append(passed)
        return "".join(ready)

    def release(self) -> str:
        """Give up on a held string, whose end has not come."""
        held = "".join(self._string or ()) if self._wanted else ""
        self._wanted = frozenset()
        return held

    def _to_next_mark(self, text: str, start: int) -> tuple[str, int]:
        if not (match := _STRUCTURE.search(text, start)):
            return text[start:], len(text)
        if match[0] == '"':
            self._open_string()
        else:
            self._follow(match[0])
        return text[start : match.start() if self._wanted else match.end()], match.end()

    def _follow(self, mark: str) -> None:
        path, self._at_key = self._path, mark == "{"
        if mark in "{[":
            path.append("" if mark == "{" else 0)
        elif path and mark in "}]":
            path.pop()
        elif path and mark == ",":
            if isinstance(path[-1], int):
                path[-1] += 1
            else:
                self._at_key = True

    def _open_string(self) -> None:
        self._string = ['"']
        if self._path and not self._at_key:
            types = allowed_types(self.schema, self._path)
            self._wanted = frozenset() if "string" in types else types

    def _to_end_of_string(self, pieces: list[str], text: str, start: int) -> tuple[str, int]:
        match = _REST_OF_STRING.match(text, start + 1 if self._escaped else start)
        assert match
        piece, self._escaped = text[start : match.end()], match[1] == "\\"
        if self._wanted or self._at_key:
            pieces.append(piece)
        if match[1] != '"':
            return "" if self._wanted else piece, match.end()
        if self._at_key:
            self._path[-1] = _unquoted("".join(pieces))
        elif self._wanted:
            piece = self._retyped("".join(pieces))
        self._string, self._wanted = None, frozenset()
        return piece, match.end()

    def _retyped(self, literal: str) -> str:
        text = _unquoted(literal).strip()
        text = _CAPITALISED.get(text, text)
        try:
            value, is_strict = parse(text)
        except ValueError:
            return literal  # the client's own validation will tell the model
        kind = JSON_TYPES[type(value)]
        if kind not in self._wanted and re.fullmatch(r"-?\d+\.0+", text):
            kind, text = "integer", text.partition(".")[0]
        if not is_strict or kind not in self._wanted:
            return literal
        self._edits.repair(Repair.ARGUMENT_TYPES)
        return _Retyper(self.schema, [*self._path], self._edits).whole(text)


def _unquoted(literal: str) -> str:
    try:
        return str(parse(literal)[0])
    except ValueError:
        return ""
