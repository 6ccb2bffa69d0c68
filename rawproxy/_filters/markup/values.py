"""Gives bare text the type that the tool's schema asks for, never the type it looks like."""

import math
import re
from typing import Any

from ..._dialects.schema import JSON_TYPES, resolve
from ..._model import Doc
from ..._wire.json import as_object, as_objects, as_text, loads
from .literals import PYTHON

_WORDS = {"true": True, "false": False, "null": None, "none": None}
# Hand-written schemas borrow type names from programming languages, such as `int64` or `List[str]`.
_ALIAS = re.compile(
    r"(?:(?P<integer>u?int|long|short|unsigned)|(?P<number>float|double|decimal|num|numeric)"
    r"|(?P<boolean>bool)|(?P<string>str|text|varchar|char|enum)|(?P<null>none)"
    r"|(?P<array>list|arr|tuple|sequence|set)|(?P<object>dict|map|obj))(?![a-z])"
)
_MAX_UNION_DEPTH = 4


class Schema:
    """A JSON Schema with its references and unions resolved, used to give text values a type."""

    def __init__(self, schema: Any, root: Doc | None = None) -> None:
        self._root = as_object(schema) if root is None else root
        self._options = level = [resolve(schema, self._root)]
        for _ in range(_MAX_UNION_DEPTH):
            unions = [s.get(key) for s in level for key in ("anyOf", "oneOf", "allOf")]
            level = [resolve(s, self._root) for union in unions for s in as_objects(union)][:64]
            self._options = self._options + level
        self.types = {kind for option in self._options for kind in _types(option)}

    def names(self) -> set[str]:
        """The names of the properties that the schema declares."""
        return {name for option in self._options for name in as_object(option.get("properties"))}

    def field(self, name: str) -> "Schema":
        known = (as_object(option.get("properties")).get(name) for option in self._options)
        return Schema(next(filter(None, known), self._find("additionalProperties")), self._root)

    def items(self) -> "Schema":
        return Schema(self._find("items"), self._root)

    def read(self, text: str) -> Any:
        """Convert bare text to a type that the schema allows, or else return it unchanged."""
        word = text.strip()
        if "string" in self.types or not self.types:
            return None if word == "null" and "null" in self.types else text
        if re.fullmatch(r"[+-]?[0-9]{1,100}", word) and self.types & {"integer", "number"}:
            return int(word)
        if word in ("0", "1") and "boolean" in self.types:
            return word == "1"
        try:
            value = _WORDS[word.lower()] if word.lower() in _WORDS else _literal(word)
        except ValueError:
            return text  # the client's own validation will tell the model
        if type(value) is float and "integer" in self.types and value.is_integer():
            return int(value)
        return value if self._admits(value) else text

    def read_json(self, text: str) -> Any:
        """Like `read`, for a value that the model itself has marked as JSON."""
        try:
            value = _literal(text)
        except ValueError:
            return self.read(text)
        return value if not self.types or self._admits(value) else self.read(text)

    def _admits(self, value: Any) -> bool:
        kind = JSON_TYPES[type(value)]
        return kind in (*self.types, "null") or (kind == "integer" and "number" in self.types)

    def _find(self, key: str) -> Any:
        return next(filter(None, (option.get(key) for option in self._options)), None)


def _literal(text: str) -> Any:
    try:
        value = loads(text)
    except ValueError:
        # Models learn Python's syntax from templates that print values without `tojson`.
        return PYTHON.value(text)
    if type(value) is float and not math.isfinite(value):
        raise ValueError("JSON has no such number")
    return value


def _type_named(word: Any) -> str:
    name = as_text(word).lower()
    alias = _ALIAS.match(name)
    return str(alias.lastgroup) if alias else name


def stated_types(schema: Doc) -> list[str] | None:
    """The types that a schema names, or that its listed values have. None if it has neither."""
    declared = schema.get("type")
    if declared:
        return list(map(_type_named, declared if type(declared) is list else [declared]))
    values = [schema["const"]] if "const" in schema else schema.get("enum")
    return [JSON_TYPES[type(value)] for value in values] if type(values) is list else None


def _types(schema: Doc) -> list[str]:
    if (stated := stated_types(schema)) is not None:
        return stated
    return ["object"] if "properties" in schema else ["array"] if "items" in schema else []
