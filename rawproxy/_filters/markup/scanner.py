"""Splits streaming text into prose and calls, holding back as little as it can."""

from typing import NamedTuple

from ..._model import Doc
from ..base import Markers
from .cursor import Cursor, MalformedError, Step
from .fences import Fences
from .forms import FORMS, HARMONY, Calls, Harmony, Tools

_THINK_TAGS = ("<think>", "</think>")
_MARKERS = Markers([*FORMS, *_THINK_TAGS])


class Found(NamedTuple):
    calls: list[tuple[str, Doc]]
    source: str


class Scanner:
    def __init__(self, tools: Tools) -> None:
        self._tools = tools
        self._fences = Fences()
        self._tail = ""  # could begin a marker
        self._marker = ""
        self._in_think_tags = False
        self._cursor = Cursor("")
        self._parser: Step[Calls | Harmony] | None = None
        self._channel: Harmony | None = None  # None until the text proves to be harmony

    @property
    def mid_call(self) -> bool:
        return self._parser is not None

    @property
    def holding(self) -> bool:
        return self.mid_call or bool(self._tail)

    def feed(self, text: str, ended: bool = False) -> list[str | Found | Harmony]:
        pieces: list[str | Found | Harmony] = []
        if self._parser:
            self._cursor.push(text)
            self._cursor.ended = ended
            if not self._parse(pieces):
                return pieces
            text, position = self._cursor.text, self._cursor.at
        else:
            text, position, self._tail = self._tail + text, 0, ""
        while match := _MARKERS.search(text, position):
            self._prose(text[position : match.start()], pieces)
            position = match.end()
            if match[0] in _THINK_TAGS and not self._fences.in_code:
                self._in_think_tags = match[0] == _THINK_TAGS[0]
            if match[0] in _THINK_TAGS or not self._is_live(match[0]):
                self._prose(match[0], pieces)
                continue
            self._marker, self._cursor = match[0], Cursor(text, position, ended)
            self._parser = FORMS[match[0]](self._cursor, self._tools)
            if not self._parse(pieces):
                return pieces
            position = self._cursor.at
        end = len(text) if ended else _MARKERS.undecided_from(text, position)
        self._prose(text[position:end], pieces)
        self._tail = text[end:]
        return pieces

    def _is_live(self, marker: str) -> bool:
        if self._channel and marker in HARMONY:
            return True
        reasoning = self._in_think_tags or self._channel is Harmony.REASONING
        return not (reasoning or self._fences.in_code)

    def _prose(self, text: str, pieces: list[str | Found | Harmony]) -> None:
        if text:
            self._fences.feed(text)
            pieces.append(text)

    def _parse(self, pieces: list[str | Found | Harmony]) -> bool:
        """Let the parser go on. False if it needs more text."""
        assert self._parser
        result: Calls | Harmony = []
        try:
            next(self._parser)
        except StopIteration as stop:
            result = stop.value
        except MalformedError:
            pass
        else:
            return False
        self._parser = None
        source = self._marker + self._cursor.consumed()
        if isinstance(result, list) and result and all(self._is_callable(*call) for call in result):
            pieces.append(Found(result, source))
        elif isinstance(result, Harmony) and (self._channel or result is not Harmony.END):
            self._channel, self._fences = result, Fences()
            pieces.append(result)
        else:
            self._prose(source, pieces)
        return True

    def _is_callable(self, name: str, arguments: object) -> bool:
        return name in self._tools and type(arguments) is dict
