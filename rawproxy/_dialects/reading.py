"""Pieces that the dialects' request readers share."""

import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

import msgspec

from .._model import Doc, invalid
from .._model.request import Opaque, OutputFormat, Request, Tool
from .._wire.json import as_object, as_objects, as_text
from .words import text_in

Shape = TypeVar("Shape")
ROLES = ("system", "developer", "user", "assistant", "tool")
TEXT_PARTS = ("text", "input_text", "output_text", "refusal")  # in either of OpenAI's APIs
_AT_PATH = re.compile(r"(.*?)(?: - at `\$\.?(.*)`)?", re.DOTALL)
_MISSING = re.compile(r"Object missing required field `(.*)`")


def check(value: Any, shape: type[Shape]) -> Shape:
    """Read `value` as `shape`, or refuse the request and name the field at fault."""
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        match = _AT_PATH.fullmatch(str(error))
        assert match
        problem, place = match[1], match[2] or ""
        if missing := _MISSING.fullmatch(problem):
            problem, place = "Field required", f"{place}.{missing[1]}"
        place = place.replace("..", ".").replace(".[", "[").strip(".")
        raise invalid(place, problem) from None


def extras(doc: Doc, known: Collection[str]) -> Doc:
    return {key: value for key, value in doc.items() if key not in known and value is not None}


def unknown_roles(messages: Iterable[Any], known: Collection[str]) -> list[str]:
    """The paths of messages' non-standard roles, which only a model's own template could read."""
    return [f"messages[{i}].role" for i, each in enumerate(messages) if each.role not in known]


def words_elsewhere(message: Doc, known: Collection[str]) -> Opaque | None:
    """The unknown fields that hold text in a message without content, such as Gemini's `parts`."""
    if message.get("tool_calls") or message.get("function_call"):
        # A message with calls needs no text, so any other unknown field is taken for metadata.
        message = {key: message[key] for key in ("text", "parts") if key in message}
    found = {key: value for key, value in extras(message, known).items() if text_in(value)}
    return Opaque("message", found) if found else None


def declines_cache(doc: Doc) -> bool:
    """OpenAI caches unasked, unless it is told to keep to the client's marks."""
    return as_object(doc.get("prompt_cache_options")).get("mode") == "explicit"


def read_format(kind: Any, details: Doc) -> OutputFormat | None:
    """OpenAI's output format. Chat nests the `details`; Responses puts them beside the type."""
    if kind == "json_schema":
        return OutputFormat(
            as_object(details.get("schema")) or None,
            as_text(details.get("name")) or "response",
            details.get("strict"),
            as_text(details.get("description")) or None,
        )
    return OutputFormat() if kind == "json_object" else None


def read_tool_choice(choice: Any, request: Request, name_of: Callable[[Doc], str]) -> None:
    """OpenAI's tool choice. Chat nests the allowed tools; Responses puts them beside the type."""
    if type(choice) is dict:
        if choice.get("allowed_tools") or choice.get("type") == "allowed_tools":
            allowed = as_object(choice.get("allowed_tools")) or choice
            names = request.allowed = set(map(name_of, as_objects(allowed.get("tools"))))
            request.tools = [tool for tool in request.tools if tool.name in names]
            choice = as_text(allowed.get("mode"))
        else:
            request.forced_tool, choice = name_of(choice) or None, "required"
    if choice in ("required", "any"):
        request.tool_choice = "required"
    elif choice:
        request.tool_choice = "none" if choice == "none" else "auto"


def tool_by_shape(spec: Doc) -> Tool | None:
    """Read a tool of an unknown type, or in another dialect's form, from the fields it has."""
    spec = as_object(spec.get(as_text(spec.get("type")))) or spec
    schemas = (spec.get(key) for key in ("parameters", "input_schema", "inputSchema"))
    name, about = as_text(spec.get("name")), as_text(spec.get("description"))
    schema = next((schema for schema in schemas if type(schema) is dict), None)
    plain = spec.get("type") in (None, "function", "custom")
    return Tool(name, about, schema) if name and (about or schema or plain) else None
