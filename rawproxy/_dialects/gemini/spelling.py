"""Normalises the variants that Gemini accepts, most of them from protocol buffers' JSON mapping.

Names come in camel or snake case, base64 is standard or URL-safe, and schemas are in OpenAPI form.
"""

import re
from typing import Any

from ..._model import Doc

_URL_SAFE = str.maketrans("-_", "+/")
_TYPES = ("", "string", "number", "integer", "boolean", "array", "object", "null")  # by number
_KEYWORDS = ("minItems", "maxItems", "minLength", "maxLength", "minProperties", "maxProperties")
_HOLD_SCHEMAS = ("items", "prefixItems", "anyOf", "oneOf", "allOf", "additionalProperties", "not")
_NAME_SCHEMAS = ("properties", "$defs", "definitions", "patternProperties")


def camel(value: Any) -> Any:
    """An object with its own keys in camel case. Nested keys stay, as they may be user data."""
    if type(value) is not dict or "_" not in "".join(value):
        return value
    return {camel_name(key): inner for key, inner in value.items()}


def camel_name(name: str) -> str:
    return re.sub("(?<=[a-z])_([a-z])", lambda match: match[1].upper(), name)


def camel_in(value: Any, *keys: str) -> Any:
    """Like `camel`, and also converts the objects under `keys`."""
    value = camel(value)
    if type(value) is not dict:
        return value
    for key in keys:
        if (inner := camel(value.get(key))) is not value.get(key):
            value = value | {key: inner}
    return value


def listed(value: Any) -> Any:
    """One object may stand for a list of one."""
    return [value] if type(value) is dict else value


def standard_base64(data: str) -> str:
    data = data.translate(_URL_SAFE) if "-" in data or "_" in data else data
    return data + "=" * (-len(data) % 4)


def json_schema(schema: Any) -> Any:
    """Convert an OpenAPI schema to JSON Schema. Upper-case types turn up in both forms."""
    if type(schema) is list:
        return list(map(json_schema, schema))
    if type(schema) is not dict:
        return schema
    node: Doc = {}
    for key, value in camel(schema).items():
        key = f"${key}" if key in ("ref", "defs") else key
        if key in _NAME_SCHEMAS and type(value) is dict:
            node[key] = {name: json_schema(inner) for name, inner in value.items()}
        elif key in _KEYWORDS and type(value) is str and value.isdecimal() and len(value) < 20:
            node[key] = int(value)
        elif key == "$ref" and type(value) is str:
            node[key] = value.replace("#/defs/", "#/$defs/")
        elif key not in ("type", "nullable", "propertyOrdering"):
            node[key] = json_schema(value) if key in _HOLD_SCHEMAS else value
    given = schema.get("type")
    kinds = list(filter(None, map(_type_name, given if type(given) is list else [given])))
    if schema.get("nullable") is True and "null" not in kinds:
        if kinds:
            kinds.append("null")
        for key, null in (("enum", None), ("anyOf", {"type": "null"})):
            if type(node.get(key)) is list:
                node[key] = [*node[key], null]
    return {"type": kinds if kinds[1:] else kinds[0], **node} if kinds else node


def _type_name(given: Any) -> str:
    if type(given) is int:
        return _TYPES[given] if 0 <= given < len(_TYPES) else ""
    return given.lower().replace("type_unspecified", "") if type(given) is str else ""
