"""Reads an /api/chat or /api/generate request."""

from typing import Any

from msgspec import Struct

from ..._model import Doc, invalid
from ..._model.request import (
    Call,
    Message,
    OutputFormat,
    Part,
    Prose,
    Request,
    Result,
    Thought,
    Tool,
)
from ..._wire.json import as_count
from ..media import read_media
from ..reading import ROLES, check, extras, unknown_roles, words_elsewhere
from ..requests import arguments_text


class _Function(Struct):
    name: str
    arguments: Any = None
    description: str | None = None
    parameters: Doc | None = None


class _Wrapper(Struct):
    function: _Function
    id: str | None = None


class _Message(Struct):
    role: str
    content: str | None = None
    thinking: str | None = None
    images: list[str] | None = None
    tool_calls: list[_Wrapper] | None = None
    tool_name: str | None = None
    tool_call_id: str | None = None


class _Options(Struct):
    num_predict: float | None = None
    stop: str | list[str] | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: float | None = None
    seed: int | None = None
    presence_penalty: float | None = None
    frequency_penalty: float | None = None


class _Common(Struct, kw_only=True):
    model: str | None = None
    stream: bool | None = None
    format: str | Doc | None = None
    options: _Options | None = None
    think: bool | str | None = None


class _Chat(_Common, kw_only=True):
    messages: list[_Message] | None = None
    tools: list[_Wrapper] | None = None


class _Generate(_Common, kw_only=True):
    prompt: str | None = None
    system: str | None = None
    images: list[str] | None = None
    suffix: str | None = None
    raw: bool | None = None


class BarePrompt(Request, kw_only=True):
    """A request to /api/generate."""

    rebuildable: bool = False


def read_request(doc: Doc) -> Request:
    body = check(doc, _Chat)
    messages = list(map(_message, body.messages or (), doc.get("messages") or ()))
    request = _request(Request, doc, body, messages)
    request.essential = unknown_roles(body.messages or (), ROLES)
    for tool in body.tools or ():
        function = tool.function
        request.tools.append(Tool(function.name, function.description or "", function.parameters))
    return request


def read_generate_request(doc: Doc) -> Request:
    body = check(doc, _Generate)
    messages = []
    if body.prompt or body.images or body.suffix:
        messages = [Message("system", [Prose(body.system)])] if body.system else []
        messages.append(Message("user", [Prose(body.prompt or ""), *_images(body.images)]))
    request = _request(BarePrompt, doc, body, messages)
    # These fields depend on the model's own template or tokens, so they cannot be translated.
    request.essential = [key for key in ("suffix", "template", "raw", "context") if doc.get(key)]
    if (body.suffix or body.raw) and not (body.images or body.format):
        request.gap = body.prompt or "", body.suffix or ""
        if body.system:
            request.unread.append("system")
    return request


def _request(kind: type[Request], doc: Doc, body: _Common, messages: list[Message]) -> Request:
    if not (body.model or messages):
        raise invalid("model", "Field required")
    options = body.options or _Options()
    request = kind(
        dialect="ollama",
        source=doc,
        model=body.model or "",
        stream=body.stream is not False,
        messages=messages,
        max_tokens=as_count(options.num_predict) or None,  # negative means no limit
        stop=[options.stop] if isinstance(options.stop, str) else options.stop or [],
        extras={k: v for k, v in extras(doc, body.__struct_fields__).items() if v != ""},
        logprobs=doc.get("logprobs") is True,
        idle=not messages,
    )
    if body.format:
        request.format = OutputFormat(body.format if isinstance(body.format, dict) else None)
    if body.think:
        request.effort = body.think if isinstance(body.think, str) else "medium"
    elif body.think is False:
        request.budget = 0
    return request


def _images(images: list[str] | None) -> list[Part]:
    return [read_media("image", image) for image in images or ()]


def _message(message: _Message, raw: Doc) -> Message:
    parts: list[Part] = [Prose(message.content or ""), *_images(message.images)]
    if not message.content and (words := words_elsewhere(raw, _Message.__struct_fields__)):
        parts.append(words)
    if message.role == "tool":
        result = Result(message.tool_call_id or "", parts, name=message.tool_name or "")
        return Message("user", [result], raw)
    if message.role != "assistant":
        return Message("user" if message.role == "user" else "system", parts, raw)
    if message.thinking:
        parts.insert(0, Thought(message.thinking))
    for call in message.tool_calls or ():
        parts.append(
            Call(call.id or "", call.function.name, arguments_text(call.function.arguments))
        )
    return Message("assistant", parts, raw)
