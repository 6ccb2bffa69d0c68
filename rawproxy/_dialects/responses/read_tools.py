"""Reads the tools of a Responses request, flattening each kind into a plain function."""

from typing import Any

from msgspec import Struct, field

from ..._model import Doc
from ..._model.request import Request, Tool
from ..._wire.json import as_object, as_text
from ..requests import custom_tool
from ..search import is_web_search

TOOL_SEARCH = "tool_search"


class ToolSpec(Struct):
    type: str = "function"
    name: str = ""
    description: str | None = None
    parameters: Doc | None = None
    input_schema: Doc | None = None
    strict: bool | None = None
    format: Any = None
    execution: str | None = None
    defer_loading: bool | None = None
    is_async: Any = field(default=None, name="async")
    tools: "list[ToolSpec] | None" = None
    function: "ToolSpec | None" = None  # the Chat form, which some clients send here too


def flat_name(namespace: str | None, name: str) -> str:
    if not namespace or namespace in ("functions", name):
        return name
    return f"{namespace.rstrip('_')}__{name}"


def flatten(specs: list[ToolSpec], request: Request, hide_deferred: bool = False) -> list[Tool]:
    tools = []
    for spec in specs:
        inside = spec.type == "namespace"
        for member in (spec.tools or []) if inside else [spec.function or spec]:
            if hide_deferred and member.defer_loading:
                continue
            if member.type != "function" and is_web_search({"type": member.type}):
                continue  # `read_request` reads the web search, with its options
            if tool := _tool(member, spec.name if inside else ""):
                if inside and spec.description:
                    tool.description = f"{tool.description}\n\n{spec.description}".lstrip()
                tools.append(tool)
            else:
                request.unread.append(f"tools.{member.type}")
    return tools


def async_names(specs: list[ToolSpec]) -> set[str]:
    """The tools whose calls may wait for their results over later turns."""
    inner = (member for spec in specs if spec.tools for member in spec.tools)
    return {spec.name for spec in (*specs, *inner) if spec.is_async}


def is_client_tool_search(spec: ToolSpec) -> bool:
    return spec.type == TOOL_SEARCH and spec.execution == "client"


def _tool(spec: ToolSpec, namespace: str) -> Tool | None:
    name, description = flat_name(namespace, spec.name), spec.description or ""
    schema = spec.input_schema if spec.parameters is None else spec.parameters
    if is_client_tool_search(spec):
        return Tool(TOOL_SEARCH, description, spec.parameters, kind="search")
    if spec.type == "custom":
        tool = custom_tool(name, description, spec.format)
    elif spec.type == "function" or (spec.name and (description or schema)):
        tool = Tool(name, description, schema, spec.strict)
    else:
        return None
    tool.namespace, tool.own_name = namespace, spec.name
    return tool


def chosen_name(choice: Doc) -> str:
    name = as_text(
        choice.get("name") or as_object(choice.get("function")).get("name") or choice.get("type")
    )
    return flat_name(as_text(choice.get("namespace")), name)
