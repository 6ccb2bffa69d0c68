"""Changes to a request's finished JSON: fields by their dotted paths, and its list of tools."""

from typing import Any

from .._dialects.schema import PLAIN, as_parameters, fit
from .._model import Doc, Edits, Upstream
from .._wire.json import as_object, as_objects, as_text


def adjusted(doc: Doc, upstream: Upstream, edits: Edits) -> Doc:
    """Apply learned adjustments and the user's `drop` and `set`, without changing `doc`.

    The learned changes come first, so that the user's settings override them.
    """
    if not any(
        (
            upstream.adjustments.without_tools,
            upstream.adjustments.values,
            upstream.settings.drop,
            upstream.adjustments.defaults,
            upstream.settings.set,
        )
    ):
        return doc
    if upstream.adjustments.without_tools and (tools := as_objects(doc.get("tools"))):
        doc = doc | {"tools": _without_tools(tools, upstream.adjustments.without_tools, edits)}
    for path, value in (
        *upstream.adjustments.values.items(),
        *dict.fromkeys(upstream.settings.drop).items(),
    ):
        steps = path.split(".")
        changed = _without(doc, steps) if value is None else _with(doc, steps, value)
        if changed != doc:
            if value is None:
                edits.drop(path)
            else:
                edits.change(path)
        doc = changed
    for name, value in upstream.adjustments.defaults.items():
        if not doc.get(name):
            doc = doc | {name: value}
            edits.change(name)
    changed = _overlaid(doc, upstream.settings.set) if upstream.settings.set else doc
    for name in upstream.settings.set:
        if name in doc and doc[name] != changed[name]:
            edits.change(name)
    return changed


def value_at(doc: Doc, path: str) -> Any:
    *steps, last = path.split(".")
    for step in steps:
        doc = as_object(doc.get(step))
    return doc.get(last)


def is_vendor_run(tool: Doc, types: tuple[str, ...]) -> bool:
    return tool_type(tool).startswith(types)


def tool_type(tool: Doc) -> str:
    """A tool's `type`, or else its only key, as in `{"googleSearch": {}}`."""
    return next(iter(tool)) if len(tool) == 1 and "type" not in tool else as_text(tool.get("type"))


def with_plain_schemas(value: Any, key: str, edits: Edits) -> Any:
    """A list of tools, however they are nested, with the schema under each `key` reduced."""
    if type(value) is list:
        return [with_plain_schemas(tool, key, edits) for tool in value]
    if type(value) is not dict:
        return value
    if type(value.get(key)) is dict and not value.get("strict"):
        return value | {key: fit(as_parameters(value[key], edits), PLAIN, edits)}
    inner = value.keys() & {"function", "tools", "functionDeclarations"}
    return value | {name: with_plain_schemas(value[name], key, edits) for name in inner}


def _without_tools(tools: list[Doc], types: tuple[str, ...], edits: Edits) -> list[Doc]:
    kept = [tool for tool in tools if not is_vendor_run(tool, types)]
    if not kept:
        return tools  # with no other tool, the vendor's tools are the point of the request
    for tool in tools:
        if is_vendor_run(tool, types):
            edits.drop(f"tools.{tool_type(tool)}")
    return kept


def _without(value: Any, path: list[str]) -> Any:
    """A copy that lacks the field at `path`, in every element of any list on the way."""
    if type(value) is list:
        return [_without(element, path) for element in value]
    if type(value) is not dict or path[0] not in value:
        return value
    if path[1:] and ((inner := _without(value[path[0]], path[1:])) != {} or not value[path[0]]):
        return value | {path[0]: inner}
    return {key: inner for key, inner in value.items() if key != path[0]}


def _with(doc: Doc, path: list[str], value: Any) -> Doc:
    inner = _with(as_object(doc.get(path[0])), path[1:], value) if path[1:] else value
    return doc | {path[0]: inner}


def _overlaid(doc: Doc, fields: Doc) -> Doc:
    return doc | {
        key: _overlaid(as_object(doc.get(key)), value) if type(value) is dict else value
        for key, value in fields.items()
    }
