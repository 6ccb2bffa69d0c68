"""Writes a Messages request."""

from ..._model import Doc, Edits, Upstream
from ..._model.request import Call, Media, Opaque, Part, Prose, Request, Result, Thought, Tool
from ..._wire.json import arguments_object, as_object, as_objects
from ..requests import (
    as_prose,
    budget_of,
    capped,
    effort_of,
    present,
    schema_of,
    with_model,
    write_sampling,
)
from .caching import with_breakpoints, without_cache_control

# The API requires a limit. A model with a lower ceiling says so, and the proxy learns it.
_DEFAULT_LIMIT = 32000
_SMALLEST_BUDGET = 1024
_THINKING_BLOCKS = ("thinking", "redacted_thinking")


def write_request(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    doc = present(
        model=request.model or None,
        max_tokens=request.max_tokens or upstream.max_output_tokens or _DEFAULT_LIMIT,
        **_history(request, edits),
        stream=request.stream,
        **write_sampling(request, ("temperature", "top_p", "top_k"), edits),
        stop_sequences=request.stop or None,
        metadata={"user_id": request.user} if request.user else None,
    )
    if doc.get("temperature", 0) > 1:
        doc["temperature"] = 1
        edits.drop("temperature.above_1")
    if request.tools:
        doc["tools"] = [_tool(tool) for tool in request.tools]
        doc |= present(tool_choice=_tool_choice(request))
        if any(tool.strict for tool in request.tools):
            edits.drop("tools.strict")
    if request.format and request.format.schema:
        doc["output_config"] = {"format": {"type": "json_schema", "schema": request.format.schema}}
    elif request.format:
        instruction = {"type": "text", "text": "Answer with one JSON object and nothing else."}
        doc["system"] = [*doc.get("system", ()), instruction]
    doc["max_tokens"] = capped(doc["max_tokens"], upstream)
    if upstream.thinking and effort_of(request) not in (None, "none"):
        _add_thinking(doc, request, upstream, edits)
    return _apply_settings(doc, upstream, edits)


def patch_request(request: Request, upstream: Upstream, edits: Edits, new_history: bool) -> Doc:
    doc = with_model(request)
    if new_history:
        doc["messages"] = _history(request, edits)["messages"]
        if as_object(doc.get("thinking")).get("type") == "enabled" and _lacks_its_thinking(doc):
            _remove_thinking(doc, edits)
    if doc.get("system") and not upstream.billing_header:
        parts: list[Part] = [p for p in request.messages[0].parts if type(p) is not Opaque]
        doc["system"] = _blocks(parts, edits)
    if request.max_tokens and request.max_tokens != capped(request.max_tokens, upstream):
        doc["max_tokens"] = limit = capped(request.max_tokens, upstream)
        if (request.budget or 0) >= limit and "thinking" in doc:
            doc["thinking"] = doc["thinking"] | {"budget_tokens": limit * 3 // 4}
    return _apply_settings(doc, upstream, edits)


def _apply_settings(doc: Doc, upstream: Upstream, edits: Edits) -> Doc:
    if not upstream.thinking and "thinking" in doc:
        _remove_thinking(doc, edits)
    if upstream.cache_control is False:
        return without_cache_control(doc)
    return with_breakpoints(doc) if upstream.cache_breakpoints else doc


def _remove_thinking(doc: Doc, edits: Edits) -> None:
    # Context management edits thinking blocks, and is refused without them.
    for field in doc.keys() & {"thinking", "context_management"}:
        del doc[field]
        edits.drop(field)


def _add_thinking(doc: Doc, request: Request, upstream: Upstream, edits: Edits) -> None:
    budget = max(min(budget_of(request), doc["max_tokens"] * 3 // 4), _SMALLEST_BUDGET)
    prefilled = bool(doc["messages"]) and doc["messages"][-1]["role"] == "assistant"
    forced = request.tool_choice == "required"
    if forced or prefilled or budget >= doc["max_tokens"] or _lacks_its_thinking(doc):
        edits.drop("thinking")  # the API refuses each of these together with thinking
        return
    if upstream.adaptive_thinking:
        effort = {"minimal": "low", "xhigh": "max"}.get(word := effort_of(request) or "", word)
        doc["thinking"] = {"type": "adaptive"}
        doc["output_config"] = doc.get("output_config", {}) | {"effort": effort}
    else:
        doc["thinking"] = {"type": "enabled", "budget_tokens": budget}
    for name in ("temperature", "top_p", "top_k"):
        if doc.pop(name, 1) != 1:
            edits.drop(name)


def _lacks_its_thinking(doc: Doc) -> bool:
    """Whether a tool loop is under way whose first turn does not begin with a thinking block."""
    first_turn: list[Doc] = []
    for message in reversed(doc["messages"]):
        blocks = as_objects(message["content"])
        if message["role"] == "assistant":
            first_turn = blocks or [{}]
        elif message["role"] == "user" and not any(b.get("type") == "tool_result" for b in blocks):
            break
    return bool(first_turn) and first_turn[0].get("type") not in _THINKING_BLOCKS


def _history(request: Request, edits: Edits) -> Doc:
    system: list[Doc] = []
    messages: list[Doc] = []
    for message in request.messages:
        raw = message.raw or {}
        if message.role == "system" and not raw:
            system += _blocks(message.parts, edits)
        elif messages and messages[-1]["role"] == message.role != "system":
            messages[-1] = _joined(messages[-1], _blocks(message.parts, edits))
        elif raw and not message.edited:
            messages.append(raw)
        elif blocks := _blocks(message.parts, edits):
            messages.append({**raw, "role": message.role, "content": blocks})
        elif message.role == "user":
            messages.append({"role": "user", "content": [{"type": "text", "text": "(empty)"}]})
    if request.dialect != "messages":
        _mend_ends(messages)
    return present(system=system or None, messages=messages)


def _joined(message: Doc, blocks: list[Doc]) -> Doc:
    content = message["content"]
    earlier = [{"type": "text", "text": content}] if type(content) is str else content
    return message | {"content": earlier + blocks}


def _mend_ends(messages: list[Doc]) -> None:
    """The user must speak first, and a prefill must not end in white space."""
    if not messages or messages[0]["role"] != "user":
        messages.insert(0, {"role": "user", "content": [{"type": "text", "text": "(continue)"}]})
    last = messages[-1]["content"][-1]
    if messages[-1]["role"] == "assistant" and last["type"] == "text":
        last["text"] = last["text"].rstrip()


def _blocks(parts: list[Part], edits: Edits) -> list[Doc]:
    return [block for part in parts if (block := _block(part, edits))]


def _block(part: Part, edits: Edits) -> Doc | None:
    block: Doc
    match part:
        case Thought():
            return _thinking(part)
        case Opaque():
            return part.raw
        case Prose(text) if not text.strip():
            return None
        case Call():
            arguments = arguments_object(part.arguments)
            block = {"type": "tool_use", "id": part.id, "name": part.name, "input": arguments}
            block = (part.raw or {}) | block
        case Result():
            block = {"type": "tool_result", "tool_use_id": part.call_id}
            block = (part.raw or _result_fields(part, edits)) | block
        case _ if part.raw:
            return part.raw
        case Prose(text):
            block = {"type": "text", "text": text}
        case Media(kind) if kind == "audio" or part.file_id or part.media_type.startswith("text/"):
            return _block(as_prose(part, edits), edits)
        case Media():
            inline = {"type": "base64", "media_type": part.media_type, "data": part.data}
            source = {"type": "url", "url": part.url} if part.url else inline
            title = part.name if part.kind == "document" else ""
            block = present(type=part.kind, source=source, title=title or None)
    return block | {"cache_control": part.cache} if part.cache else block


def _result_fields(result: Result, edits: Edits) -> Doc:
    content = _blocks(result.parts, edits)
    plain = len(content) == 1 and content[0].keys() == {"type", "text"}
    return present(
        content=content[0]["text"] if plain else content or "", is_error=result.error or None
    )


def _thinking(thought: Thought) -> Doc | None:
    if thought.seal is None:
        return None  # unsigned thinking is refused
    if "data" in thought.seal.data:
        return {"type": "redacted_thinking", "data": thought.seal.data["data"]}
    signature = thought.seal.data.get("signature")
    return {"type": "thinking", "thinking": thought.text, "signature": signature}


def _tool(tool: Tool) -> Doc:
    return present(
        name=tool.name,
        description=tool.description or None,
        input_schema=schema_of(tool),
        cache_control=tool.cache,
    )


def _tool_choice(request: Request) -> Doc | None:
    choice: Doc = {"type": "any" if request.tool_choice == "required" else request.tool_choice}
    if request.forced_tool:
        choice = {"type": "tool", "name": request.forced_tool}
    if request.parallel_calls is False and request.tool_choice != "none":
        return choice | {"type": choice["type"] or "auto", "disable_parallel_tool_use": True}
    return choice if choice["type"] else None
