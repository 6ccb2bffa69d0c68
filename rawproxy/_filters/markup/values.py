"""Gives bare text the type that the tool's schema asks for, never the type it looks like."""

import re
from typing import Any

from ..._dialects.schema import JSON_TYPES, resolve
from ..._model import Doc
from ..._wire.json import as_object, as_objects, as_text, loads

_WORDS = {"true": True, "false": False, "null": None, "none": None}
_DEEPEST_UNION = 4


class Schema:
    """A schema, seen through its references and unions."""

    def __init__(self, schema: Any, root: Doc | None = None) -> None:
        self._root = as_object(schema) if root is None else root
        self._options = level = [resolve(schema, self._root)]
        for _ in range(_DEEPEST_UNION):
            unions = [s.get(key) for s in level for key in ("anyOf", "oneOf", "allOf")]
            level = [resolve(s, self._root) for union in unions for s in as_objects(union)][:64]
            self._options = self._options + level
        self.types = {kind for option in self._options for kind in _types(option)}

    def field(self, name: str) -> "Schema":
        known = (as_object(option.get("properties")).get(name) for option in self._options)
        return Schema(next(filter(None, known), self._find("additionalProperties")), self._root)

    def items(self) -> "Schema":
        return Schema(self._find("items"), self._root)

    def read(self, text: str) -> Any:
        word = text.strip()
        if "string" in self.types or not self.types:
            return None if word == "null" and "null" in self.types else text
        if re.fullmatch(r"[+-]?[0-9]{1,100}", word) and self.types & {"integer", "number"}:
            return int(word)
        try:
            value: Any = _WORDS[word.lower()] if word.lower() in _WORDS else loads(word)
        except ValueError:
            return text  # the client's own validation will tell the model
        kind = JSON_TYPES[type(value)]
        if kind == "number" and "integer" in self.types and value.is_integer():
            return int(value)
        return value if kind in self.types or kind == "null" else text

    def _find(self, key: str) -> Any:
        return next(filter(None, (option.get(key) for option in self._options)), None)


def _types(schema: Doc) -> list[str]:
    declared = schema.get("type")
    if declared:
        return list(map(as_text, declared if type(declared) is list else [declared]))
    values = [schema["const"]] if "const" in schema else schema.get("enum")
    if type(values) is list:
        return [JSON_TYPES[type(value)] for value in values]
    return ["object"] if "properties" in schema else ["array"] if "items" in schema else []
