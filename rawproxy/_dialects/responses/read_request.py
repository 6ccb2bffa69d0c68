"""Reads a Responses request. Each input item becomes one message."""

import re
from collections.abc import Iterator
from typing import Any, Literal

from msgspec import Struct, field

from ..._model import Doc, invalid
from ..._model.request import (
    Call,
    Media,
    Message,
    Opaque,
    Part,
    Prose,
    Request,
    Result,
    Thought,
)
from ..._wire.json import as_count, as_object, as_objects, as_text, dump_text
from ..media import MediaKind, read_media
from ..reading import (
    TEXT_PARTS,
    check,
    declines_cache,
    extras,
    read_format,
    read_tool_choice,
    words_elsewhere,
)
from ..requests import arguments_text
from ..seals import unwrap
from ..search import force_search, is_web_search, read_search
from ..words import GAP, text_in, written_out
from .read_tools import (
    TOOL_SEARCH,
    ToolSpec,
    async_names,
    chosen_name,
    flat_name,
    flatten,
    is_client_tool_search,
)
from .settings import LOGPROBS, MEDIA_PARTS

# State that only an OpenAI server holds.
_SERVER_STATE = ("conversation", "prompt", "background")
_OF_VENDOR_TOOLS = re.compile("_call|_output$|^mcp_|^program").search
_CALL_FIELDS = ("type", "id", "call_id", "name", "namespace", "status", "execution", "arguments")
_MEDIA_KINDS: dict[str, MediaKind] = {"input_file": "document", "input_audio": "audio"}
_MEDIA_KINDS |= {"input_video": "video"}
# The prefix of OpenAI's ciphertext. Other backends' models put plain text in the same field.
_ENCRYPTED = "gAAAA"


class _Part(Struct, gc=False):
    type: str = "input_text"
    text: str | None = None
    refusal: str | None = None
    image_url: str | Doc | None = None
    detail: str | None = None
    file_data: str | None = None
    file_url: str | None = None
    file_id: str | None = None
    filename: str | None = None
    audio_url: str | None = None
    input_audio: Doc | None = None
    video_url: str | Doc | None = None
    prompt_cache_breakpoint: Doc | None = None


class _Item(Struct, gc=False):
    type: str | None = None
    id: str | None = None
    role: Literal["user", "assistant", "system", "developer"] | None = None
    content: str | list[_Part] | None = None
    call_id: str | None = None
    name: str | None = None
    namespace: str | None = None
    arguments: Any = None
    input: Any = None
    output: str | list[_Part] | Doc | None = None
    summary: list[_Part] | None = None
    encrypted_content: str | None = None
    execution: str | None = None
    tools: list[ToolSpec] | None = None
    is_async: Any = field(default=None, name="async")


class _Body(Struct):
    input: str | list[_Item] | None = None
    model: str | None = None
    instructions: str | None = None
    stream: bool | None = None
    tools: list[ToolSpec] | None = None
    tool_choice: str | Doc | None = None
    parallel_tool_calls: bool | None = None
    max_output_tokens: int | float | None = None
    temperature: float | None = None
    top_p: float | None = None
    text: Doc | None = None
    reasoning: Doc | None = None
    user: str | None = None
    prompt_cache_key: str | None = None
    previous_response_id: str | None = None
    store: bool | None = None
    include: list[str] | None = None
    generate: bool | None = None


class ResponsesRequest(Request, kw_only=True):
    as_sent: Doc  # `source`, before stored turns were filled in
    # The `previous` and the inherited blocks with which this turn will be stored.
    lineage: tuple[str | None, list[str]] | None = None
    only_held_here: bool = False  # only the proxy can have the turn that this request continues

    @property
    def previous_id(self) -> str | None:
        return self.as_sent.get("previous_response_id")

    def stand_for(self, source: Doc) -> None:
        self.source = self.as_sent = source  # `generate` is never skipped, so `idle` stands


def read_request(doc: Doc) -> ResponsesRequest:
    body = check(doc, _Body)
    continues = any(map(doc.get, ("previous_response_id", "prompt", "conversation")))
    if body.input is None and not continues and body.generate is not False:
        raise invalid("input", "Field required")
    output = as_object(as_object(body.text).get("format"))
    caching = as_object(doc.get("prompt_cache_options"))
    request = ResponsesRequest(
        dialect="responses",
        source=doc,
        as_sent=doc,
        model=body.model or "",
        stream=bool(body.stream),
        messages=[Message("system", [Prose(body.instructions)])] if body.instructions else [],
        parallel_calls=body.parallel_tool_calls,
        max_tokens=as_count(body.max_output_tokens) or None,
        format=read_format(output.get("type"), output),
        effort=as_text(as_object(body.reasoning).get("effort")) or None,
        logprobs=LOGPROBS in (body.include or ()) or bool(doc.get("top_logprobs")),
        declines_cache=declines_cache(doc),
        caches_for_long=caching.get("ttl") == "12h",
        warms_cache=caching.get("prewarm") is True,
        cache_key=body.prompt_cache_key,
        continues=body.previous_response_id,
        private=body.store is False,
        extras=extras(doc, _Body.__struct_fields__),
        essential=[name for name in _SERVER_STATE if doc.get(name)],
        idle=body.generate is False,
    )
    specs = body.tools or []
    request.tools = flatten(specs, request, hide_deferred=any(map(is_client_tool_search, specs)))
    raw_items = input_items(doc)
    items = check(raw_items, list[_Item]) if isinstance(body.input, str) else body.input or []
    started, async_tools = set(), async_names(specs) if specs else ()
    for position, (item, raw) in enumerate(zip(items, raw_items, strict=True)):
        if item.type in (None, "message") and item.role is None and not item.id:
            raise invalid(f"input[{position}].role", "Field required")
        request.messages.append(_message(item, raw, request))
        if item.is_async or (async_tools and item.name in async_tools):
            started.add(item.call_id)
    request.tools = list({tool.name: tool for tool in request.tools}.values())
    read_tool_choice(body.tool_choice, request, chosen_name)
    for spec in filter(is_web_search, doc.get("tools") or ()):
        if request.allowed is None or spec["type"] in request.allowed:
            request.search = read_search(spec)
            force_search(request)
    # An async call may wait for its result over later turns.
    # https://developers.openai.com/api/docs/guides/async-tool-calling
    if started:
        answered = {item.call_id for item in items if (item.type or "").endswith("_output")}
        request.awaits_results = not started <= answered
    request.compacts = bool(items) and items[-1].type == "compaction_trigger"
    if "tools.image_generation" in request.unread:
        _read_wish_for_images(request)
    return request


def _read_wish_for_images(request: Request) -> None:
    """Agents offer the tool on every turn, so it is a wish only if it is forced or alone."""
    if request.forced_tool == "image_generation":
        request.tools, request.forced_tool = [], None
    request.wants_images = not (request.tools or request.search or request.tool_choice == "none")


def read_compact_request(doc: Doc) -> ResponsesRequest:
    if not doc.get("model"):
        raise invalid("model", "Field required")
    request = read_request(doc)
    if not (doc.get("input") or request.continues or request.essential):
        raise invalid("input", "there is nothing to compact")
    request.compacts, request.stream, request.own_path = True, False, "/responses/compact"
    return request


def input_items(doc: Doc) -> list[Any]:
    """The items are all objects, unless the request is unreadable."""
    given = doc.get("input") or []
    if type(given) is list:
        return given
    return [{"role": "user", "content": given} if type(given) is str else given]


def user_messages(doc: Doc) -> Iterator[Doc]:
    for item in as_objects(input_items(doc)):
        if item.get("role") == "user" and (content := item.get("content")):
            parts = [{"type": "input_text", "text": content}] if type(content) is str else content
            yield {"role": "user", "content": parts}


def _message(item: _Item, raw: Doc, request: ResponsesRequest) -> Message:
    kind = item.type or "message"
    if kind == "message" and item.role:
        role = "system" if item.role == "developer" else item.role
        words = (
            None
            if item.content
            else words_elsewhere(raw, ("type", "id", "role", "status", "phase"))
        )
        return Message(role, [words] if words else _parts(item.content, raw.get("content")), raw)
    if kind == "function_call" and item.call_id and item.name:
        name = flat_name(item.namespace, item.name)
        return Message("assistant", [Call(item.call_id, name, arguments_text(item.arguments))], raw)
    if kind == "function_call_output" and item.call_id and type(item.output) is str:
        return Message("user", [Result(item.call_id, [Prose(item.output)])], raw)
    if kind == "reasoning":
        text = GAP.join(part.text for part in item.summary or () if part.text)
        text = text or text_in(raw.get("content"))
        sealed = item.encrypted_content or ""
        seal = unwrap(sealed, "responses", {"id": item.id, "encrypted_content": sealed})
        return Message("assistant", [Thought(text, seal)], raw)
    if kind in ("additional_tools", "tool_search_output"):
        found = flatten(item.tools or [], request)
        request.tools += found
        if any(map(is_web_search, as_objects(raw.get("tools")))):
            request.unread.append("input.tools.web_search")
        if kind == "additional_tools":
            return Message("system", [], raw)
        item.output = "Tools now available: " + (", ".join(tool.name for tool in found) or "none")
    if item.execution != "server" and kind.endswith("_output") and (item.call_id or item.id):
        output = item.output
        if isinstance(output, dict) or kind == "shell_call_output":
            output = dump_text(raw.get("output"))
        elif output is None:
            output = "\n".join(written_out(raw))
        return Message(
            "user", [Result(item.call_id or item.id or "", _parts(output, raw.get("output")))], raw
        )
    if item.execution != "server" and kind.endswith("_call") and item.call_id:
        return Message("assistant", [_call(kind, item, raw)], raw)
    return _special(kind, item, raw, request)


def _call(kind: str, item: _Item, raw: Doc) -> Call:
    name = flat_name(item.namespace, item.name or kind.removesuffix("_call"))
    if kind == "custom_tool_call":
        arguments = dump_text({"input": item.input})
    else:
        given = item.arguments or raw.get("action") or raw.get("operation")
        rest = {key: raw[key] for key in raw if key not in _CALL_FIELDS}
        arguments = arguments_text(given or rest)
    return Call(item.call_id or "", TOOL_SEARCH if "search" in kind else name, arguments)


def _special(kind: str, item: _Item, raw: Doc, request: ResponsesRequest) -> Message:
    if kind == "compaction_trigger":
        return Message("system", [], raw)
    if kind == "configuration_update":
        _reconfigure(request, raw)
        return Message("system", [], raw)
    if kind == "agent_message":
        # A subagent's task or answer. The agent that receives it reads it as a user turn.
        return Message("user", _parts(item.content, raw.get("content")), raw)
    if kind == "compaction":
        seal = unwrap(item.encrypted_content or "", "responses", {})
        if seal and "summary" in seal.data:
            text = f"Summary of the conversation so far:\n\n{seal.data['summary']}"
            return Message("user", [Prose(text)])
        request.essential.append("input.compaction")
    elif kind in ("item_reference", "message"):  # a reference may leave out its type
        request.essential.append("input.item_reference")
    if item.role:
        return Message(
            "system" if item.role == "developer" else item.role, [Opaque(kind, raw)], raw
        )
    # An unknown item belongs to the assistant if it follows a call or is named like a vendor's
    # tool.
    last = request.messages[-1].parts if request.messages else []
    own = Call in map(type, last) or _OF_VENDOR_TOOLS(kind)
    return Message("assistant" if own else "user", [Opaque(kind, raw)], raw)


def _reconfigure(request: Request, update: Doc) -> None:
    """Each setting in an update holds until a later update replaces it."""
    if effort := as_text(as_object(update.get("reasoning")).get("effort")):
        request.effort = request.updates["reasoning.effort"] = effort
    if output := as_object(as_object(update.get("text")).get("format")):
        request.format = read_format(output.get("type"), output)
        request.updates["text.format"] = output


def _parts(content: str | list[_Part] | None, raw: Any) -> list[Part]:
    return (
        [Prose(content)] if isinstance(content, str) else list(map(_part, content or (), raw or ()))
    )


def _part(part: _Part, raw: Doc) -> Part:
    if part.type in TEXT_PARTS and (part.text is not None or part.refusal is not None):
        return Prose(part.text or part.refusal or "", part.prompt_cache_breakpoint)
    if part.type == "encrypted_content" and (said := as_text(raw.get(part.type))):
        unreadable = "[This part was encrypted for another backend, and cannot be read here.]"
        return Prose(unreadable if said.startswith(_ENCRYPTED) else said)
    if part.type not in MEDIA_PARTS:
        return Opaque(part.type, raw)
    media = _media(part, _MEDIA_KINDS.get(part.type, "image"))
    media.caption, media.cache = part.text or "", part.prompt_cache_breakpoint
    return media


def _media(part: _Part, kind: MediaKind) -> Media:
    if audio := part.input_audio:
        return Media(kind, f"audio/{audio.get('format')}", as_text(audio.get("data")))
    link = part.image_url or part.video_url or part.audio_url or part.file_data or part.file_url
    if source := as_text(link) or as_text(as_object(link).get("url")):
        detail = part.detail if part.detail in ("low", "high", "auto", "original") else None
        return read_media(kind, source, part.filename or "", detail)
    return Media(kind, file_id=part.file_id or "", name=part.filename or "")
