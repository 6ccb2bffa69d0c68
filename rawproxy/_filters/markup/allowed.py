"""Which JSON types a schema allows at one place in a value.

The answer errs only on the side of allowing. Whatever is not understood allows every type, so a
type that is missing from the answer is certain to fail the client's validation.
"""

from collections.abc import Sequence
from typing import Any

from ..._dialects.schema import JSON_TYPES, resolve
from ..._model import Doc
from ..._wire.json import as_object, as_text
from .values import stated_types

_ANY = frozenset(JSON_TYPES.values())
_NONE: frozenset[str] = frozenset()
_MOST_STEPS = 200  # references can be recursive, or expand exponentially


def allowed_types(root: Doc, path: Sequence[str | int]) -> frozenset[str]:
    """`path` holds the keys and positions that lead to the place."""
    return _Search(root, path).types(root, 0)


class _Search:
    def __init__(self, root: Doc, path: Sequence[str | int]) -> None:
        self._root = root
        self._path = path
        self._steps = 0

    def types(self, schema: Any, depth: int) -> frozenset[str]:
        """What `schema` allows at the end of the path, if it applies after `depth` steps of it."""
        self._steps += 1
        if type(schema) is not dict or self._steps > _MOST_STEPS:
            return _NONE if schema is False else _ANY
        if reference := as_text(schema.get("$ref")):
            is_pointer = reference == "#" or reference.startswith("#/")
            return self.types(resolve(schema, self._root), depth) if is_pointer else _ANY
        found = self._without_unions(schema, depth)
        for key in ("anyOf", "oneOf"):
            if options := _members(schema, key):
                found &= _NONE.union(*[self.types(option, depth) for option in options])
        for member in _members(schema, "allOf"):
            found &= self.types(member, depth)
        is_nullable = schema.get("nullable") is True and depth == len(self._path)
        return found | {"null"} if is_nullable else found

    def _without_unions(self, schema: Doc, depth: int) -> frozenset[str]:
        own = _declared(schema)
        if depth == len(self._path):
            return own
        step = self._path[depth]
        if isinstance(step, str):
            return self.types(_property(schema, step), depth + 1) if "object" in own else _NONE
        return self.types(_item(schema, step), depth + 1) if "array" in own else _NONE


def _members(schema: Doc, key: str) -> list[Any]:
    members = schema.get(key)
    return members if type(members) is list else []


def _declared(schema: Doc) -> frozenset[str]:
    names = frozenset(stated_types(schema) or ())
    if not names or not names <= _ANY:
        return _ANY
    return names | {"integer"} if "number" in names else names


def _property(schema: Doc, name: str) -> Any:
    if name in (properties := as_object(schema.get("properties"))):
        return properties[name]
    # A client's patterns are never run, so any of them might match.
    return True if schema.get("patternProperties") else schema.get("additionalProperties")


def _item(schema: Doc, position: int) -> Any:
    leading, rest = _members(schema, "prefixItems"), schema.get("items")
    if type(rest) is list:  # the older spelling of a tuple
        leading, rest = rest, schema.get("additionalItems")
    return leading[position] if position < len(leading) else rest
