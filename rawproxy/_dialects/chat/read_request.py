"""Reads a Chat Completions request."""

from itertools import zip_longest
from typing import Any

from msgspec import Struct

from ..._model import Doc
from ..._model.request import (
    Call,
    Media,
    Message,
    Opaque,
    Part,
    Prose,
    Request,
    Result,
    Seal,
    Thought,
    Tool,
)
from ..._wire.json import as_count, as_object, as_text, dump_text
from ..media import read_media
from ..reading import (
    ROLES,
    TEXT_PARTS,
    check,
    declines_cache,
    extras,
    read_format,
    read_tool_choice,
    tool_by_shape,
    unknown_roles,
    words_elsewhere,
)
from ..requests import arguments_text, custom_tool
from ..search import is_web_search, read_search
from .audio import FORMATS as AUDIO_FORMATS
from .content import REASONING_KEYS, opaque_fields, reasoning_of, thinking_text
from .mixed import read_messages_shapes, read_responses_body


class _Part(Struct, gc=False):
    type: str = "text"
    text: str | None = None
    refusal: str | None = None
    image_url: Doc | str | None = None
    input_audio: Doc | None = None
    video_url: Doc | str | None = None
    file: Doc | None = None
    document_url: str | None = None
    document_name: str | None = None
    thinking: Any = None
    cache_control: Doc | None = None
    prompt_cache_breakpoint: Doc | None = None


class _Invocation(Struct, gc=False):
    name: str
    arguments: Any = None
    input: str = ""


class _ToolCall(Struct, gc=False):
    id: str | None = None
    type: str | None = None
    function: _Invocation | None = None
    custom: _Invocation | None = None


class _Message(Struct, gc=False):
    role: str
    content: str | list[_Part | str] | None = None
    name: str | None = None
    refusal: str | None = None
    tool_calls: list[_ToolCall] | None = None
    tool_call_id: str | None = None
    function_call: _Invocation | None = None


class _Function(Struct):
    name: str
    description: str | None = None
    parameters: Doc | None = None
    strict: bool | None = None
    format: Any = None


class _Tool(Struct):
    type: str = "function"
    function: _Function | None = None
    custom: _Function | None = None
    cache_control: Doc | None = None


class _Body(Struct):
    messages: list[_Message]
    model: str | None = None
    stream: bool | None = None
    stream_options: Doc | None = None
    tools: list[_Tool] | None = None
    functions: list[_Function] | None = None
    tool_choice: str | Doc | None = None
    function_call: str | Doc | None = None
    parallel_tool_calls: bool | None = None
    max_tokens: int | float | None = None
    max_completion_tokens: int | float | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: float | None = None
    seed: int | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None
    stop: str | list[str] | None = None
    n: int | None = None
    response_format: Doc | None = None
    reasoning_effort: str | None = None
    user: str | None = None
    prompt_cache_key: str | None = None
    web_search_options: Doc | None = None


_PLAIN_FIELDS = frozenset(_Message.__struct_fields__)
_NOT_CONTENT = _PLAIN_FIELDS | {*REASONING_KEYS, "audio"}


def read_request(doc: Doc) -> Request:
    if "input" in doc and not doc.get("messages"):
        return read_responses_body(doc)
    body = check(doc, _Body)
    output = body.response_format or {}
    request = Request(
        dialect="chat",
        source=doc,
        model=body.model or "",
        stream=bool(body.stream),
        messages=list(map(_message, body.messages, doc["messages"])),
        parallel_calls=False if body.functions else body.parallel_tool_calls,
        max_tokens=as_count(body.max_completion_tokens or body.max_tokens) or None,
        stop=[body.stop] if isinstance(body.stop, str) else body.stop or [],
        format=read_format(output.get("type"), as_object(output.get("json_schema"))),
        logprobs=doc.get("logprobs") is True,
        wants_images="image" in str(doc.get("modalities")),
        declines_cache=declines_cache(doc),
        last_mark=doc.get("cache_control"),  # routers take Anthropic's field
        cache_key=body.prompt_cache_key,
        extras=extras(doc, _Body.__struct_fields__),
    )
    _read_tools(body, request)
    _read_reasoning(body, request)
    if body.web_search_options is not None:
        request.search = read_search(body.web_search_options)
        request.search.forced = True  # in Chat the search always runs; the model cannot skip it
    request.essential = unknown_roles(body.messages, (*ROLES, "function"))
    if (body.n or 1) > 1:
        request.essential.append("n")
    request.wants_audio = "audio" in str(doc.get("modalities"))
    if request.wants_audio and as_object(doc.get("audio")).get("format") not in AUDIO_FORMATS:
        request.essential.append("modalities")
    if doc.get("previous_response_id"):  # from clients that mix the two APIs
        request.essential.append("previous_response_id")
    if any(message.name and message.role not in ("tool", "function") for message in body.messages):
        request.unread.append("messages.name")
    if request.mixed or "system" in doc or any(type(m.content) is list for m in body.messages):
        read_messages_shapes(request)
    return request


def _message(message: _Message, raw: Doc) -> Message:
    content = message.content
    parts: list[Part] = (
        [Prose(content)]
        if isinstance(content, str)
        else list(map(_part, content or (), raw.get("content") or ()))
    )
    if not content and (words := words_elsewhere(raw, _NOT_CONTENT)):
        parts.append(words)
    if message.role != "assistant" and (message.tool_calls or message.refusal):
        parts.append(Opaque("misplaced", {key: raw.get(key) for key in ("tool_calls", "refusal")}))
    match message.role:
        case "tool" | "function":
            result = Result(message.tool_call_id or "", parts, name=message.name or "")
            return Message("user", [result], raw)
        case "assistant":
            return Message("assistant", _assistant_parts(message, raw, parts), raw)
    return Message("user" if message.role == "user" else "system", parts, raw)


def _assistant_parts(message: _Message, raw: Doc, content: list[Part]) -> list[Part]:
    parts: list[Part] = []
    if not _PLAIN_FIELDS.issuperset(raw):
        opaque = opaque_fields(raw)
        if details := raw.get("reasoning_details"):
            opaque["reasoning_details"] = details
        if (reasoning := reasoning_of(raw)) or opaque:
            parts.append(Thought(reasoning, Seal("chat", {"message": opaque}) if opaque else None))
        if transcript := as_text(as_object(raw.get("audio")).get("transcript")):
            parts.append(Prose(transcript))
    parts += content
    if message.refusal:
        parts.append(Prose(message.refusal))
    if legacy := message.function_call:
        parts.append(Call("", legacy.name, arguments_text(legacy.arguments)))
    for position, call in enumerate(message.tool_calls or ()):
        raw_call = raw["tool_calls"][position]
        if len(raw_call) > 3 and (signed := opaque_fields(raw_call)):
            parts.append(Thought("", Seal("chat", {"call": signed, "at": position})))
        if call.custom and (call.type == "custom" or not call.function):
            name, arguments = call.custom.name, dump_text({"input": call.custom.input})
        elif call.function:
            name, arguments = call.function.name, arguments_text(call.function.arguments)
        else:
            parts.append(Opaque(f"tool_calls.{call.type}", raw_call))
            continue
        parts.append(Call(call.id or "", name, arguments, raw=raw_call))
    return parts


def _part(part: _Part | str, raw: Any) -> Part:
    if isinstance(part, str):
        return Prose(part)
    if part.type in ("thinking", "reasoning"):
        return Thought(thinking_text({"thinking": part.thinking, "text": part.text}))
    mark = part.cache_control or part.prompt_cache_breakpoint
    if media := None if part.type == "text" and part.text else _media(part):
        media.cache, media.caption = mark, part.text or ""
        return media
    if part.type in TEXT_PARTS and (part.text is not None or part.refusal is not None):
        return Prose(part.text or part.refusal or "", mark)
    return Opaque(part.type, raw)


def _media(part: _Part) -> Media | None:
    if image := part.image_url:
        if isinstance(image, str):
            return read_media("image", image)
        detail = as_text(image.get("detail")) or None
        return read_media("image", as_text(image.get("url")), detail=detail)
    if audio := part.input_audio:
        return Media("audio", f"audio/{audio.get('format')}", as_text(audio.get("data")))
    if video := as_text(part.video_url) or as_text(as_object(part.video_url).get("url")):
        return read_media("video", video)
    if part.document_url:
        return read_media("document", part.document_url, part.document_name or "")
    if file := part.file:
        name = as_text(file.get("filename"))
        if source := as_text(file.get("file_data") or file.get("file_url")):
            return read_media("document", source, name)
        return Media("document", file_id=as_text(file.get("file_id")), name=name)
    return None


def _read_tools(body: _Body, request: Request) -> None:
    specs = request.source.get("tools") or ()
    for tool, spec in zip_longest(
        [*(body.tools or ()), *(_Tool(function=f) for f in body.functions or ())], specs
    ):
        if function := tool.function:
            about, cache = function.description or "", tool.cache_control
            offered = Tool(function.name, about, function.parameters, function.strict, cache)
            request.tools.append(offered)
        elif custom := tool.custom:
            request.tools.append(custom_tool(custom.name, custom.description or "", custom.format))
        elif is_web_search(spec):
            request.search = read_search(spec)
        elif shaped := tool_by_shape(spec):
            if tool.type == "custom" and shaped.schema is None:
                shaped = custom_tool(shaped.name, shaped.description, spec.get("format"))
            request.tools.append(shaped)
            request.mixed |= "name" in spec
        else:
            request.unread.append(f"tools.{tool.type}")
    read_tool_choice(body.tool_choice or body.function_call, request, _chosen_name)


def _chosen_name(choice: Doc) -> str:
    return as_text(as_object(choice.get("function") or choice.get("custom") or choice).get("name"))


def _read_reasoning(body: _Body, request: Request) -> None:
    """OpenAI's field, OpenRouter's `reasoning` object, or the `thinking` switch of others."""
    reasoning, thinking = (as_object(request.source.get(key)) for key in ("reasoning", "thinking"))
    request.effort = body.reasoning_effort or as_text(reasoning.get("effort")) or None
    request.budget = as_count(reasoning.get("max_tokens") or thinking.get("budget_tokens")) or None
    if thinking.get("type") == "disabled" or reasoning.get("enabled") is False:
        request.effort, request.budget = None, 0
    elif (thinking or reasoning.get("enabled")) and not (request.effort or request.budget):
        request.effort = "medium"
