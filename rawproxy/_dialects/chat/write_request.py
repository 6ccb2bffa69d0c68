"""Writes a Chat Completions request."""

from ..._model import Doc, Edits, Upstream
from ..._model.request import (
    Call,
    Media,
    Message,
    OutputFormat,
    Part,
    Prose,
    Request,
    Result,
    Thought,
    Tool,
    text_of,
)
from ..._wire.json import as_object, as_objects
from ..marks import mark_field
from ..media import as_prose, media_url
from ..requests import present
from ..seals import PLACEHOLDER_SIGNATURE
from ..unreadable import refuse_unguarded, with_originals
from ..writing import (
    JSON_ONLY,
    as_sent,
    capped,
    effort_of,
    instructed,
    needs_the_word_json,
    result_text,
    short_id,
    split_results,
    without_system,
    write_tools,
)
from .content import OPAQUE_FIELDS, reasoning_of

LIMIT_FIELDS = ("max_tokens", "max_completion_tokens")
REASONING_FIELDS = ("reasoning_effort", "reasoning", "thinking")
# The fields that make a backend go on with the last message: on that message, and on the request.
_PREFILLS: dict[str | None, tuple[Doc, Doc]] = {
    "prefix": ({"prefix": True}, {}),
    "partial": ({"partial": True}, {}),
    "continue": ({}, {"continue_final_message": True, "add_generation_prompt": False}),
}
_GAP_TOKENS = 1024  # without a limit, /completions stops after 16 tokens
_PLACEHOLDER = {"google": {"thought_signature": PLACEHOLDER_SIGNATURE}}


def write_request(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    if request.gap:
        return _completion(request, request.gap, upstream, edits)
    if needs_the_word_json(request, ("system", "user")):
        request = instructed(request, JSON_ONLY)
        request = request if upstream.system_role else without_system(request, edits)
        edits.change("json-instruction")
    doc = present(
        model=request.model or None,
        messages=write_history(request.messages, upstream, edits),
        stream=request.stream,
        stream_options={"include_usage": True} if request.stream else None,
        stop=request.stop or None,
        response_format=request.format and _format(request.format),
        logprobs=request.logprobs or None,
        modalities=["image", "text"] if request.wants_images else None,
        prompt_cache_key=short_id(request.cache_key),
    )
    if (
        upstream.prefill in _PREFILLS
        and doc["messages"][-1:]
        and doc["messages"][-1]["role"] == "assistant"
    ):
        on_message, on_request = _PREFILLS[upstream.prefill]
        doc["messages"][-1] |= on_message
        doc |= on_request
        edits.change("prefill")
    if limit := capped(request.max_tokens, upstream, edits):
        doc[upstream.max_tokens_field or "max_tokens"] = limit
    if upstream.thinking and (effort := effort_of(request)):
        doc["reasoning_effort"] = effort
    doc |= write_tools(request, _tool, {"function": {"name": request.forced_tool}})
    if request.search and upstream.settings.search_tool:
        doc["tools"] = [*doc.get("tools", ()), upstream.settings.search_tool]
    elif search := request.search:
        place = {"type": "approximate", "approximate": search.location} if search.location else None
        doc["web_search_options"] = present(search_context_size=search.depth, user_location=place)
    return doc


def _completion(request: Request, gap: tuple[str, str], upstream: Upstream, edits: Edits) -> Doc:
    """A request for the older /completions API, which applies no chat template."""
    if request.logprobs:
        edits.drop("logprobs")
    return present(
        model=request.model or None,
        prompt=gap[0],
        suffix=gap[1] or None,
        stream=request.stream,
        stream_options={"include_usage": True} if request.stream else None,
        max_tokens=capped(request.max_tokens or _GAP_TOKENS, upstream, edits),
        stop=request.stop or None,
    )


def patch_request(request: Request, upstream: Upstream, edits: Edits, new_history: bool) -> Doc:
    refuse_unguarded(request, upstream, *LIMIT_FIELDS)
    streamed = bool(request.source.get("stream"))
    doc = as_sent(request, streamed)
    if request.stream and not streamed:
        doc["stream_options"] = {"include_usage": True}
    elif streamed and not request.stream:
        doc.pop("stream_options", None)
    if new_history or (upstream.reasoning_content is not None and as_objects(doc.get("messages"))):
        doc["messages"] = with_originals(request, write_history(request.messages, upstream, edits))
    for field in LIMIT_FIELDS:
        if doc.get(field) is not None:
            doc[upstream.max_tokens_field or field] = capped(doc.pop(field), upstream, edits)
            if upstream.max_tokens_field not in (None, field):
                edits.change(field)
    if not upstream.thinking:
        for field in doc.keys() & REASONING_FIELDS:
            del doc[field]
            edits.drop(field)
    return doc


def write_history(history: list[Message], upstream: Upstream, edits: Edits) -> list[Doc]:
    messages: list[Doc] = []
    for message in history:
        if message.role == "assistant":
            messages.append(_assistant(message, upstream))
        elif message.raw and not message.edited:
            messages.append(message.raw)
        else:
            results, rest = split_results(message.parts)
            messages += map(_result, results)
            if rest:
                messages.append({"role": message.role, "content": _content(rest, edits)})
    return _alternating(messages) if upstream.strict_roles else messages


def _assistant(message: Message, upstream: Upstream) -> Doc:
    texts, calls, thoughts = [], [], []
    for part in message.parts:
        if type(part) is Call:
            function = {"name": part.name, "arguments": part.arguments}
            call = {"id": part.id, "type": "function", "function": function}
            calls.append(_over_own_call(call, part.raw) if part.raw else call)
        elif type(part) is Prose:
            texts.append(part.text)
        elif type(part) is Thought:
            thoughts.append(part)
    doc: Doc = {"role": "assistant", "content": "\n\n".join(texts) or (None if calls else "")}
    if message.raw and not message.edited:
        doc, calls, thoughts = dict(message.raw), [], []
    elif message.raw:
        # Remove all opaque state. The seals that this backend may see put theirs back below.
        stale = (*OPAQUE_FIELDS, "reasoning_details", "function_call")
        doc = {key: value for key, value in message.raw.items() if key not in stale}
    if calls:
        doc["tool_calls"] = calls
    if thoughts or upstream.reasoning_content is not None:
        _add_reasoning(doc, thoughts, upstream.reasoning_content)
    if calls and upstream.adjustments.placeholder_signatures:
        calls[0].setdefault("extra_content", _PLACEHOLDER)
    return doc


def _add_reasoning(message: Doc, thoughts: list[Thought], always: bool | None) -> None:
    """Put seals and reasoning text back on an assistant message.

    Thinking models need their reasoning on turns with calls. `always` is True for a backend that
    needs it on every turn, and False for one that refuses it.
    """
    for thought in thoughts:
        if thought.seal:
            _apply_seal(thought.seal.data, message)
    own = reasoning_of(message)
    text = own or "".join(thought.text for thought in thoughts)
    if always is False:
        message.pop("reasoning_content", None)
    elif always or (text and not own and message.get("tool_calls")):
        message["reasoning_content"] = text or " "


def _over_own_call(call: Doc, raw: Doc) -> Doc:
    if raw.get("type") == "custom":
        return dict(raw)
    return {key: value for key, value in raw.items() if key not in OPAQUE_FIELDS} | call


def _apply_seal(data: Doc, message: Doc) -> None:
    for key, value in as_object(data.get("message")).items():
        if key in OPAQUE_FIELDS or key == "reasoning_details":
            earlier = message.get(key)
            message[key] = earlier + value if type(earlier) is type(value) is list else value
    for position, call in enumerate(message.get("tool_calls") or ()):
        if position == data.get("at"):
            call |= {k: v for k, v in as_object(data.get("call")).items() if k in OPAQUE_FIELDS}


def _result(result: Result) -> Doc:
    content: str | list[Doc] = result_text(result)
    if not result.call_id:
        return {"role": "function", "name": result.name, "content": content}
    if result.cache:
        content = [{"type": "text", "text": content, **mark_field(result.cache)}]
    return {"role": "tool", "tool_call_id": result.call_id, "content": content}


def _content(parts: list[Part], edits: Edits) -> str | list[Doc]:
    # A plain string is the one form that every backend takes.
    if all(type(part) is Prose and not part.cache for part in parts):
        return text_of(parts)
    return [
        _part(part, edits) | mark_field(part.cache)
        for part in parts
        if isinstance(part, Prose | Media)
    ]


def _part(part: Prose | Media, edits: Edits) -> Doc:
    match part:
        case Prose(text):
            return {"type": "text", "text": text}
        case Media("image") if part.data or part.url:
            if part.detail == "original":
                edits.change("detail")
            image = present(
                url=media_url(part), detail=part.detail and part.detail.replace("original", "high")
            )
            return {"type": "image_url", "image_url": image}
        case Media("audio") if part.data:
            audio = {"data": part.data, "format": part.media_type.removeprefix("audio/")}
            return {"type": "input_audio", "input_audio": audio}
        case Media("video") if part.data or part.url:
            # OpenAI has no part for video. This is the one that routers and open servers share.
            return {"type": "video_url", "video_url": {"url": media_url(part)}}
        case Media("document") if (part.data or part.url) and part.media_type[:5] != "text/":
            if part.detail not in (None, "auto"):
                edits.drop("detail")
            file = {"filename": part.name or "document.pdf", "file_data": media_url(part)}
            return {"type": "file", "file": file}
    return _part(as_prose(part, edits), edits)


def _alternating(messages: list[Doc]) -> list[Doc]:
    """Some chat templates refuse a user turn straight after a tool's."""
    result: list[Doc] = []
    for message in messages:
        if result and (result[-1]["role"], message["role"]) == ("tool", "user"):
            result.append({"role": "assistant", "content": "OK."})
        result.append(message)
    return result


def _tool(tool: Tool) -> Doc:
    function: Doc = {"name": tool.name}
    if tool.description:
        function["description"] = tool.description
    if tool.schema is not None:
        function["parameters"] = tool.schema
    if tool.strict:
        function["strict"] = tool.strict
    doc = {"type": "function", "function": function}
    return doc if tool.cache is None else doc | {"cache_control": tool.cache}


def _format(output: OutputFormat) -> Doc:
    if output.schema is None:
        return {"type": "json_object"}
    schema = present(
        name=output.name, description=output.description, schema=output.schema, strict=output.strict
    )
    return {"type": "json_schema", "json_schema": schema}
