"""Reads a generateContent request: its settings and tools."""

from typing import Any, Literal

from msgspec import Struct

from ..._model import Doc, invalid
from ..._model.request import Message, OutputFormat, Prose, Request, Tool, WebSearch
from ..._wire.json import as_count, as_object, as_objects, as_text
from ..reading import check, extras
from ..requests import EFFORTS
from ..unreadable import read_tolerantly
from .read_contents import Content, normalised, read_content, read_contents
from .settings import SEARCH_TOOLS
from .spelling import camel, camel_in, camel_name, json_schema, listed

IN_AN_ARRAY = b"application/json"
_COUNTS = ("maxOutputTokens", "topK", "seed", "candidateCount")  # these may come as strings
_SERVER_STATE = ("cachedContent", "continuationToken")  # these name what only Google holds
_CHOICES: dict[str | int, Literal["none", "required"]] = {"NONE": "none", "ANY": "required"}
_CHOICES |= {3: "none", 2: "required"}


class _Declaration(Struct, rename="camel"):
    name: str
    description: str | None = None
    parameters: Doc | None = None
    parameters_json_schema: Doc | None = None


class _Tool(Struct, rename="camel"):
    function_declarations: list[_Declaration] | None = None


class _Calling(Struct, rename="camel"):
    mode: str | int | None = None
    allowed_function_names: list[str] | None = None


class _ToolConfig(Struct, rename="camel"):
    function_calling_config: _Calling | None = None


class _Thinking(Struct, rename="camel"):
    include_thoughts: bool | None = None
    thinking_budget: int | float | None = None
    thinking_level: str | None = None


class _Config(Struct, rename="camel"):
    max_output_tokens: int | float | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: float | None = None
    seed: int | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None
    stop_sequences: list[str] | str | None = None
    candidate_count: int | None = None
    response_mime_type: str | None = None
    response_schema: Doc | None = None
    response_json_schema: Doc | None = None
    response_format: list[Doc] | Doc | None = None
    response_modalities: list[str | int] | None = None
    thinking_config: _Thinking | None = None


class _Body(Struct, rename="camel"):
    contents: list[Content]
    model: str | None = None
    system_instruction: Content | None = None
    tools: list[_Tool] | None = None
    tool_config: _ToolConfig | None = None
    generation_config: _Config | None = None


class GeminiRequest(Request, kw_only=True):
    shows_thoughts: bool = True


def read_request(source: Doc, stream: bool = False, stream_type: bytes = b"") -> Request:
    doc = _normalised(source)
    body = check(doc, _Body)
    if not body.contents:
        raise invalid("contents", "must not be empty")
    config, given = body.generation_config or _Config(), as_object(doc.get("generationConfig"))
    stops = config.stop_sequences
    request = GeminiRequest(
        dialect="gemini",
        source=source,
        model=(body.model or "").removeprefix("models/"),
        stream=stream,
        stream_type=stream_type,
        messages=read_contents(body.contents, doc["contents"]),
        max_tokens=as_count(config.max_output_tokens) or None,
        declines_cache=as_object(given.get("cacheControl")).get("mode") == "OFF",
        stop=[stops] if isinstance(stops, str) else stops or [],
        logprobs=given.get("responseLogprobs") is True,
        extras=extras(
            source, [k for k in source if camel_name(k) in _Body.__struct_encode_fields__]
        ),
        essential=[field for field in _SERVER_STATE if doc.get(field)],
    )
    if body.system_instruction:
        system = read_content(body.system_instruction, doc["systemInstruction"])
        request.messages.insert(0, Message("system", system.parts))
    _read_output(config, request)
    _read_thinking(config.thinking_config or _Thinking(), request)
    _read_tools(body, doc, request)
    return request


def read_count_request(source: Doc) -> Request:
    """Read a countTokens body, which on AI Studio may wrap a whole generateContent request."""
    if type(inner := camel(source).get("generateContentRequest")) is not dict:
        return read_request(source)
    request = read_tolerantly(read_request, inner)
    request.source, request.essential = source, ["generateContentRequest"]
    return request


def _normalised(source: Doc) -> Doc:
    """The body with the API's own names in camel case, and single objects made into lists."""
    doc: Doc = dict(camel(source))
    if type(contents := listed(doc.get("contents"))) is list:
        doc["contents"] = list(map(normalised, contents))
    if type(system := doc.get("systemInstruction")) in (str, dict):
        doc["systemInstruction"] = normalised(
            {"parts": {"text": system}} if type(system) is str else system
        )
        doc["systemInstruction"]["role"] = None
    if type(tools := listed(doc.get("tools"))) is list:
        doc["tools"] = list(map(_normalised_tool, tools))
    for key, inner in (
        ("generationConfig", "thinkingConfig"),
        ("toolConfig", "functionCallingConfig"),
    ):
        doc[key] = camel_in(doc.get(key), inner)
    if config := as_object(doc["generationConfig"]):
        quoted = [key for key in _COUNTS if as_text(config.get(key))[:10].isdecimal()]
        doc["generationConfig"] = config | {key: int(config[key][:10]) for key in quoted}
    return doc


def _normalised_tool(tool: Any) -> Any:
    tool = camel(tool)
    declared = listed(as_object(tool).get("functionDeclarations"))
    return (
        tool | {"functionDeclarations": [*map(camel, declared)]} if type(declared) is list else tool
    )


def _read_output(config: _Config, request: Request) -> None:
    # Vertex lists the formats, and AI Studio has them in one object.
    formats = {
        key: v for each in listed(config.response_format) or () for key, v in each.items() if v
    }
    text = as_object(camel(formats.pop("text", None)))
    schema = json_schema(
        text.get("schema") or config.response_json_schema or config.response_schema
    )
    media_type = as_text(text.get("mimeType") or config.response_mime_type).lower()
    if media_type == "text/x.enum" and type(as_object(schema).get("enum")) is list:
        order = f"Answer with exactly one of these, and nothing else: {schema['enum']}"
        request.messages.insert(0, Message("system", [Prose(order)]))
        request.rebuildable = False
    elif schema or media_type in ("application/json", "application_json"):
        request.format = OutputFormat(schema)
    if (config.candidate_count or 1) > 1:
        request.essential.append("generationConfig.candidateCount")
    modalities = {str(kind).upper() for kind in config.response_modalities or ()}
    request.wants_images = not modalities.isdisjoint(("IMAGE", "2"))
    if modalities - {"TEXT", "1", "IMAGE", "2"}:
        request.essential.append("generationConfig.responseModalities")
    if formats.keys() - ({"image"} if request.wants_images else set()):
        request.essential.append("generationConfig.responseFormat")


def _read_thinking(thinking: _Thinking, request: GeminiRequest) -> None:
    request.shows_thoughts = thinking.include_thoughts is not False
    level, budget = (thinking.thinking_level or "").lower(), thinking.thinking_budget
    if level and not level.endswith("unspecified"):
        if level not in EFFORTS:
            raise invalid("generationConfig.thinkingConfig.thinkingLevel", "is not a level")
        request.effort = level
    elif budget is not None and budget < 0:  # a negative budget lets the model decide
        request.effort = "medium"
    elif budget is not None:
        request.budget = as_count(budget)


def _read_tools(body: _Body, doc: Doc, request: Request) -> None:
    for tool, spec in zip(body.tools or (), as_objects(doc.get("tools")), strict=True):
        for each in tool.function_declarations or ():
            schema = json_schema(each.parameters_json_schema or each.parameters)
            request.tools.append(Tool(each.name, each.description or "", schema))
        for kind, options in extras(spec, ("functionDeclarations",)).items():
            if kind in SEARCH_TOOLS:
                sites = as_object(camel(options)).get("excludeDomains")
                blocked = list(filter(None, map(as_text, sites))) if type(sites) is list else []
                request.search = WebSearch(blocked_domains=blocked)
            else:
                request.unread.append(f"tools.{kind}")
    if calling := body.tool_config and body.tool_config.function_calling_config:
        mode = calling.mode.upper() if isinstance(calling.mode, str) else calling.mode or 0
        request.tool_choice = _CHOICES.get(mode, "auto") if request.tools else None
        if (
            (names := calling.allowed_function_names)
            and request.tool_choice == "required"
            and not names[1:]
        ):
            request.forced_tool = names[0]
        elif names:
            request.allowed = set(names)
            request.tools = [tool for tool in request.tools if tool.name in names]
