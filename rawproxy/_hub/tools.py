"""Adjusts the tools in a request's finished JSON, however its dialect nests them."""

from collections.abc import Iterator
from typing import Any

from .._dialects import DIALECTS
from .._dialects.schema import PLAIN, as_parameters, fit, without_references
from .._model import Doc, Edits, Upstream
from .._wire.json import as_object, as_objects, as_text

_NESTS = ("function", "tools", "functionDeclarations", "function_declarations")


def adjusted_tools(doc: Doc, upstream: Upstream, edits: Edits) -> Doc:
    """Returns `doc` itself if no adjustment concerns its tools."""
    changes = upstream.adjustments
    is_concerned = (
        changes.without_tools
        or changes.tidy_tools
        or changes.plain_schemas
        or changes.plain_tools
        or changes.longest_description
        or changes.strict_tools is False
    )
    if not (is_concerned and (tools := as_objects(doc.get("tools")))):
        return doc
    for tool in tools:
        if is_vendor_run(tool, changes.without_tools):
            edits.drop(f"tools.{tool_type(tool)}")
    if kept := [tool for tool in tools if not is_vendor_run(tool, changes.without_tools)]:
        return doc | {"tools": _adjusted(kept, upstream, edits)}
    return {name: value for name, value in doc.items() if name not in ("tools", "tool_choice")}


def functions_in(tools: Any) -> Iterator[Doc]:
    """The objects that hold a tool's name and schema."""
    for tool in [tools] if type(tools) is dict else as_objects(tools):
        if nests := [name for name in _NESTS if name in tool]:
            for name in nests:
                yield from functions_in(tool[name])
        elif as_text(tool.get("name")):
            yield tool


def is_vendor_run(tool: Doc, types: tuple[str, ...]) -> bool:
    return tool_type(tool).startswith(types)


def tool_type(tool: Doc) -> str:
    """A tool's `type`, or else its only key, as in `{"googleSearch": {}}`."""
    return next(iter(tool)) if len(tool) == 1 and "type" not in tool else as_text(tool.get("type"))


def _adjusted(value: Any, upstream: Upstream, edits: Edits) -> Any:
    if type(value) is list:
        tools = _each_once(value, edits) if upstream.adjustments.tidy_tools else value
        return [_adjusted(tool, upstream, edits) for tool in tools]
    if type(value) is not dict:
        return value
    if nests := [name for name in _NESTS if name in value]:
        return value | {name: _adjusted(value[name], upstream, edits) for name in nests}
    return _adjusted_function(value, upstream, edits)


def _each_once(tools: list[Any], edits: Edits) -> list[Any]:
    first_of_name: dict[object, Any] = {}
    for position, tool in enumerate(tools):
        function = as_object(as_object(tool).get("function") or tool)
        is_namespace = "tools" in function  # two of one name may hold different tools
        name = "" if is_namespace else as_text(function.get("name"))
        first_of_name.setdefault(name or position, tool)
    if len(first_of_name) < len(tools):
        edits.change("tools.duplicate")
    return list(first_of_name.values())


def _adjusted_function(function: Doc, upstream: Upstream, edits: Edits) -> Doc:
    changes, fields = upstream.adjustments, DIALECTS[upstream.dialect].fields
    if type(schema := function.get(fields.schema_key)) is not dict:
        return function
    is_named = function.get("name") in changes.plain_tools
    if function.get("strict") and (is_named or changes.strict_tools is False):
        function = {k: v for k, v in function.items() if k != "strict"} | fields.not_strict
        edits.drop("tools.strict")
    if is_named or (changes.plain_schemas and not function.get("strict")):
        schema = fit(as_parameters(schema, edits), PLAIN, edits)
    elif changes.tidy_tools:
        schema = as_parameters(without_references(schema, edits), edits)
    about, longest = as_text(function.get("description")), changes.longest_description
    if longest and len(about) > longest:
        end = about.rfind(" ", longest // 2, longest) + 1 or longest
        rest = "\n\n".join(filter(None, (about[end:], as_text(schema.get("description")))))
        function, schema = function | {"description": about[:end]}, schema | {"description": rest}
    if schema != function[fields.schema_key]:
        edits.change("tools")
    return function | {fields.schema_key: schema}
