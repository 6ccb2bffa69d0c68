"""What a form and a grammar are, and what it takes for something written to count as a call."""

import re
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

from ..._model import Doc
from .cursor import Cursor, Step
from .values import Schema

Tools: TypeAlias = Mapping[str, Schema]
Grammar: TypeAlias = Callable[[Cursor, "Context"], Step[list["Written"]]]

# Kimi and harmony put tools in a namespace, and Kimi numbers its calls.
_DECORATION = re.compile(r"^functions\.|:[0-9]+$")
_ENVELOPES = ("arguments", "input", "parameters", "args", "properties")
ANY_OBJECT = Schema({"type": "object"})


class Form(NamedTuple):
    """The markers around a body. If none of its grammars can begin, it may wrap another form."""

    opening: str
    closing: str
    grammars: tuple[Grammar, ...] = ()  # tried in order
    filler: tuple[str, ...] = ()  # tokens that may stand around the name and the arguments


class Written(NamedTuple):
    """A call as the model wrote it, not yet checked against the tools."""

    name: str
    arguments: Any  # not a dict if the arguments could not be read
    end: int  # the cursor's offset after the call

    def as_call(self, tools: Tools) -> tuple[str, Doc] | None:
        name = _declared(self.name, tools)
        if name not in tools or type(self.arguments) is not dict:
            return None
        return name, _without_envelope(self.arguments, tools[name])


class Beyond(Enum):
    """What follows a call's closing tags."""

    CALL = auto()
    STOP = auto()  # the model stopped of its own accord
    TEXT = auto()  # prose, or a cut, after which anything might have come


class Context(NamedTuple):
    tools: Tools
    form: Form
    openings: tuple[str, ...]  # the opening markers of all forms
    closings: tuple[str, ...]

    def schema(self, name: str) -> Schema:
        return self.tools.get(_declared(name, self.tools)) or ANY_OBJECT

    def beyond_closings(self, cursor: Cursor) -> Step[Beyond]:
        """Looks ahead, past any closing tags."""
        start = cursor.offset
        yield from cursor.skip(*self.closings)
        if (yield from cursor.sees(*self.openings)):
            beyond = Beyond.CALL
        else:
            at_stop = not (yield from cursor.peek()) and cursor.stopped
            beyond = Beyond.STOP if at_stop else Beyond.TEXT
        cursor.seek(start)
        return beyond


def _declared(name: str, tools: Tools) -> str:
    return name if name in tools else _DECORATION.sub("", name)


def _without_envelope(arguments: Doc, schema: Schema) -> Doc:
    """Unwrap arguments that the model put inside a single key that the tool does not declare."""
    key = next(iter(arguments), "")
    if len(arguments) != 1 or key not in _ENVELOPES:
        return arguments
    names, value = schema.names(), arguments[key]
    if key in names or schema.field(key).types:
        return arguments
    inner = ANY_OBJECT.read(value) if type(value) is str else value
    return inner if type(inner) is dict and inner.keys() <= names else arguments
