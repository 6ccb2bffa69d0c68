"""Rewrites a JSON Schema into the subset that a backend accepts.

Clients send full JSON Schema, often generated, with references and unions. Backends accept
different subsets, and refuse or ignore the rest. `as_parameters` makes a tool's root a plain
object. `fit` walks a whole schema: it inlines local references, merges `allOf`, and keeps only the
keywords of a `Subset`.

A constraint that has to be removed is appended to its node's description as JSON, where the model
can still read it, and is counted in `edits`. Inlining is bounded, because references can be
recursive or expand exponentially. Past the bound, a reference becomes a plain object.
"""

import re
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from .._model import Doc, Edits
from .._wire.json import as_object, as_objects, as_text, dump_text, dumps

JSON_TYPES = {str: "string", bool: "boolean", int: "integer", float: "number", dict: "object"}
JSON_TYPES |= {list: "array", type(None): "null"}
_UNIONS = ("anyOf", "oneOf")
_NOT_AT_ROOT = frozenset((*_UNIONS, "allOf", "$ref", "enum", "const", "not"))
_DEFINITIONS = ("$defs", "definitions")
_BOOKKEEPING = ("$schema", "$id", "$comment", "title", *_DEFINITIONS)
# A description shows `\p{L}` as `[:L:]`, in case the backend that refused the pattern scans the
# whole schema for such escapes.
_PROPERTY_ESCAPE = re.compile(r"\\p\{(\w+)\}")
_DESCRIPTION = ("description", str)
# Inlining can grow a schema exponentially, so it stops after this many further nodes.
_MOST_INLINED = 5000
# A request may hold many schemas, and a node may be large, so its bytes are bounded too.
_MOST_INLINED_BYTES = 2 * 1024 * 1024


class Subset(Struct, frozen=True, kw_only=True):
    """The part of JSON Schema that some backend takes."""

    keywords: frozenset[str] = frozenset()  # kept in addition to the structural keywords
    formats: tuple[str, ...] = ()
    closed: bool = False  # every object must forbid other properties
    one_type: bool = False  # as in OpenAPI: one type per node, `nullable`, and only string enums


# What the strictest backends take, such as Gemini behind its OpenAI-compatible endpoint.
_BOUNDS = ("minimum", "maximum", "minItems", "maxItems", "minLength", "maxLength")
STRICT = Subset(
    keywords=frozenset(("title", "nullable", "default", "pattern", *_BOUNDS)),
    formats=("date-time", "enum", "int32", "int64", "float", "double"),
    one_type=True,
)
PLAIN = replace(STRICT, keywords=frozenset(("nullable",)), formats=())


def resolve(schema: Any, root: Doc) -> Doc:
    """The schema itself, with what a local `$ref` points to filled in."""
    reference = as_text(as_object(schema).get("$ref"))
    if not reference.startswith("#"):
        return as_object(schema)
    target = root
    for step in reference.split("/")[1:]:
        target = as_object(target.get(step.replace("~1", "/").replace("~0", "~")))
    return target | {key: value for key, value in schema.items() if key != "$ref"}


def _inlined(schema: Any, root: Doc, edits: Edits) -> Doc:
    """Like `resolve`, but only describes the reference once the request's byte budget is spent."""
    reference = as_text(as_object(schema).get("$ref"))
    if not reference.startswith("#"):
        return as_object(schema)
    if edits.inlined_bytes > _MOST_INLINED_BYTES:
        edits.drop("schema.$ref")
        return _described({"type": "object"}, {"$ref": reference})
    resolved = resolve(schema, root)
    edits.inlined_bytes += len(dumps(resolved))
    return resolved


def as_parameters(schema: Doc | None, edits: Edits) -> Doc:
    """A tool's schema as one object with properties, which every API demands at the root."""
    schema = schema or {}
    if _NOT_AT_ROOT.isdisjoint(schema):
        if schema.get("type") == "object" and "properties" in schema:
            return schema
        return {"type": "object", "properties": {}, **schema} | {"type": "object"}
    edits.change("schema.root")
    root = resolve(schema, schema)
    flat = {key: value for key, value in root.items() if key not in _NOT_AT_ROOT}
    for member in as_objects(root.get("allOf")):
        flat = _both(flat, _inlined(member, schema, edits))
    removed: Doc = {key: root[key] for key in ("enum", "const", "not") if key in root}
    for union in _UNIONS:
        if options := [_inlined(option, schema, edits) for option in as_objects(root.get(union))]:
            flat = _both(flat, _either(options))
            removed[union] = [_outline(option) for option in options]
    flat = {key: value for key, value in flat.items() if key not in _NOT_AT_ROOT}
    return _described({"properties": {}, **flat, "type": "object"}, removed)


def without_references(schema: Doc, edits: Edits) -> Doc:
    """The same schema with its local references inlined, or as it is if that cannot be exact."""

    def inline(node: Any, within: tuple[str, ...]) -> Any:
        if type(node) is list:
            return [inline(each, within) for each in node]
        if type(node) is not dict:
            return node
        if not (reference := as_text(node.get("$ref"))).startswith("#"):
            return {key: inline(value, within) for key, value in node.items()}
        if reference in within or edits.inlined_bytes > _MOST_INLINED_BYTES:
            raise OverflowError
        return inline(_inlined(node, schema, edits), (*within, reference))

    try:
        inlined: Doc = inline({k: v for k, v in schema.items() if k not in _DEFINITIONS}, ())
    except OverflowError:
        return schema
    return inlined


def fit(schema: Doc, subset: Subset, edits: Edits) -> Doc:
    return _Fitter(schema, subset, edits).fit(schema, ())


class _Fitter:
    """One walk through a schema for `fit`, which counts the nodes that it inlines."""

    def __init__(self, root: Doc, subset: Subset, edits: Edits) -> None:
        self._root = root
        self._subset = subset
        self._edits = edits
        self._inlined = 0

    def fit(self, schema: Any, within: tuple[str, ...]) -> Doc:
        """Fit one node. `within` lists the references being inlined around it, to detect cycles."""
        schema = as_object(schema)  # `true` allows anything, as `{}` does
        if within:
            self._inlined += 1
        while (reference := as_text(schema.get("$ref"))).startswith("#"):
            if reference in within or self._inlined > _MOST_INLINED:
                self._edits.drop("schema.$ref")
                return self._finished({"type": "object"}, {"$ref": reference})
            schema, within = _inlined(schema, self._root, self._edits), (*within, reference)
        fitted: Doc = {}
        removed: Doc = {}
        for key, value in schema.items():
            if key == "properties":  # its keys are names, not keywords
                fitted[key] = {name: self.fit(s, within) for name, s in as_object(value).items()}
            elif key == "items" and type(value) is not list:
                fitted[key] = self.fit(value, within)
            elif key in _UNIONS and type(value) is list:
                fitted["anyOf"] = [self.fit(option, within) for option in value]
            elif key == "const":
                fitted["enum"] = [value]
            elif self._takes(key, value):
                fitted[key] = value
            elif key != "allOf" and key not in _BOOKKEEPING:
                removed[key] = value
        for member in as_objects(schema.get("allOf")):
            fitted = _both(fitted, self.fit(member, within))
        return self._finished(fitted, removed)

    def _takes(self, key: str, value: Any) -> bool:
        if key in ("enum", "required"):
            return type(value) is list
        if key == "format":
            return value in self._subset.formats
        if key == "additionalProperties":
            return self._subset.closed and value is False
        return key == "type" or key in self._subset.keywords or (key, type(value)) == _DESCRIPTION

    def _finished(self, node: Doc, removed: Doc) -> Doc:
        if "type" not in node and "anyOf" not in node and (implied := _implied_type(node)):
            node["type"] = implied
        if self._subset.one_type:
            _narrow(node, removed)
        kinds = node["type"] if type(node.get("type")) is list else [node.get("type")]
        if "array" in kinds:
            node.setdefault("items", {})
        if "object" in kinds and self._subset.closed:
            if node.keys().isdisjoint(("properties", "additionalProperties")):
                # The object was free-form, so forbidding other properties changes its meaning.
                self._edits.drop("schema.additionalProperties")
            node["additionalProperties"] = False
        for key in removed:
            self._edits.drop(f"schema.{key}")
        return _described(node, removed)


def _implied_type(node: Doc) -> str | None:
    kinds = {JSON_TYPES[type(value)] for value in node.get("enum", ())}
    if len(kinds) == 1:
        return kinds.pop()
    return "object" if "properties" in node else "array" if "items" in node else None


def _narrow(node: Doc, removed: Doc) -> None:
    """Reduce a node to one type and to string enums, noting in `removed` what is lost."""
    if type(kinds := node.get("type")) is list:
        others = [kind for kind in kinds if kind != "null"]
        node["type"] = others[0] if others else "string"
        if "null" in kinds:
            node["nullable"] = True
        if len(others) > 1:
            removed["type"] = kinds
    if not all(type(value) is str and value for value in node.get("enum", ())):
        removed["enum"] = node.pop("enum")


def _described(node: Doc, removed: Doc) -> Doc:
    # A boolean `additionalProperties` tells the model nothing useful, so it is not described.
    told = {k: v for k, v in removed.items() if (k, type(v)) != ("additionalProperties", bool)}
    if type(pattern := told.get("pattern")) is str:
        told["pattern"] = _PROPERTY_ESCAPE.sub(r"[:\1:]", pattern)
    if told:
        node["description"] = f"{as_text(node.get('description'))}\n\n{dump_text(told)}".lstrip()
    return node


def _required(schema: Doc) -> list[str]:
    names = schema.get("required")
    return [name for name in names if type(name) is str] if type(names) is list else []


def _both(one: Doc, other: Doc) -> Doc:
    """Merge two schemas as `allOf` would. Where their keywords conflict, `one` wins."""
    both = other | one
    if "properties" in both:
        both["properties"] = as_object(one.get("properties")) | as_object(other.get("properties"))
    if "required" in both:
        both["required"] = list(dict.fromkeys(_required(one) + _required(other)))
    if "description" in one and "description" in other:
        both["description"] = f"{one['description']}\n\n{other['description']}"
    return both


def _either(options: list[Doc]) -> Doc:
    """An object that takes whatever any of `options` takes."""
    forms: dict[str, dict[str, Any]] = {}
    for option in options:
        for name, schema in as_object(option.get("properties")).items():
            forms.setdefault(name, {})[dump_text(schema)] = schema
    choices = {name: list(schemas.values()) for name, schemas in forms.items()}
    merged: Doc = {"properties": {n: {"anyOf": c} if c[1:] else c[0] for n, c in choices.items()}}
    always = set.intersection(*(set(_required(option)) for option in options))
    return merged | {"required": sorted(always)} if always else merged


def _outline(option: Doc) -> Doc:
    """Which properties go together, without repeating their schemas."""
    properties = as_object(option.get("properties"))
    outline: Doc = {key: option[key] for key in ("description", "required") if key in option}
    fixed = {name: s["const"] for name, s in properties.items() if "const" in as_object(s)}
    return {"properties": list(properties), **outline, **({"when": fixed} if fixed else {})}
