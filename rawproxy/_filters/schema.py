"""Cuts a JSON Schema down to the subset that the strictest backends, such as Gemini, take."""

from typing import Any

from .._model import Doc, Edits
from .._wire.json import as_object, as_objects, as_text

_PLAIN = {"type", "description", "title", "enum", "required", "nullable", "default", "pattern"}
_PLAIN |= {"minimum", "maximum", "minItems", "maxItems", "minLength", "maxLength"}
_FORMATS = ("date-time", "enum", "int32", "int64", "float", "double")
_MOST_REFERENCES = 1000  # inlining can grow a schema exponentially


def resolve(schema: Any, root: Doc) -> Doc:
    """The schema itself, with what a local `$ref` points to filled in."""
    reference = as_text(as_object(schema).get("$ref"))
    if not reference.startswith("#"):
        return as_object(schema)
    target = root
    for step in reference.split("/")[1:]:
        target = as_object(target.get(step))
    return target | {key: value for key, value in schema.items() if key != "$ref"}


def simplify(root: Doc, edits: Edits) -> Doc:
    budget = _MOST_REFERENCES

    def walk(schema: Any, within: tuple[str, ...]) -> Doc:
        nonlocal budget
        if reference := as_text(as_object(schema).get("$ref")):
            budget -= 1
            if reference in within or budget < 0:
                return {"type": "object"}
            within += (reference,)
        simple: Doc = {}
        for key, value in resolve(schema, root).items():
            if key == "properties":  # its keys are names, not keywords
                simple[key] = {name: walk(s, within) for name, s in as_object(value).items()}
            elif key == "items":
                simple[key] = walk(value, within)
            elif key in ("anyOf", "oneOf"):
                simple["anyOf"] = [walk(option, within) for option in as_objects(value)]
            elif key == "allOf":
                for member in as_objects(value):
                    simple = _combined(simple, walk(member, within))
            elif key == "const":
                simple["enum"] = [value]
            elif key == "type" and type(value) is list:
                simple["type"] = next((kind for kind in value if kind != "null"), "string")
                simple |= {"nullable": True} if "null" in value else {}
            elif key in _PLAIN or (key == "format" and value in _FORMATS):
                simple[key] = value
            elif key not in ("$defs", "definitions", "$schema"):
                edits.drop(f"schema.{key}")
        return simple

    return walk(root, ())


def _combined(one: Doc, other: Doc) -> Doc:
    both = one | other
    if "properties" in both:
        both["properties"] = one.get("properties", {}) | other.get("properties", {})
    if type(one.get("required")) is type(other.get("required")) is list:
        both["required"] = one["required"] + other["required"]
    return both
