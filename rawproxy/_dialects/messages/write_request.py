"""Writes a Messages request."""

from ..._model import Doc, Edits, Upstream
from ..._model.request import (
    BILLING_HEADER,
    Call,
    Media,
    Opaque,
    Part,
    Prose,
    Request,
    Result,
    Thought,
    Tool,
)
from ..._wire.arguments import arguments_object
from ..._wire.json import as_object
from ..media import as_prose
from ..requests import present
from ..schema import Subset, fit
from ..unreadable import refuse_skipped, refuse_unguarded, with_originals
from ..writing import JSON_ONLY, as_sent, capped
from .caching import (
    has_marks,
    with_breakpoints,
    with_few_marks,
    with_long_marks,
    without_cache_control,
)
from .search import search_tool
from .thinking import add_thinking, lacks_its_thinking, patch_thinking, remove_thinking

# The subset of JSON Schema that strict tools and output formats may use.
# https://platform.claude.com/docs/en/build-with-claude/structured-outputs
_FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "uri", "ipv4", "ipv6")
_ENFORCED = Subset(
    keywords=frozenset(("title", "default")),
    formats=(*_FORMATS, "uuid"),
    closed=True,
)
_LOST_BY_CLOSING = {"schema.$ref", "schema.additionalProperties", "schema.patternProperties"}


def write_request(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    doc = present(
        model=request.model or None,
        max_tokens=capped(request.max_tokens, upstream, edits)
        or upstream.max_output_tokens
        or upstream.usual_limit,
        **_history(request, edits),
        stream=request.stream,
        stop_sequences=request.stop or None,
    )
    if request.tools or request.search:
        doc["tools"] = [_tool(tool, edits) for tool in request.tools]
        if request.search:
            doc["tools"].append(search_tool(request.search))
        doc |= present(tool_choice=_tool_choice(request))
    if request.format and (described := request.format.described):
        schema = fit(described, _ENFORCED, edits)
        doc["output_config"] = {"format": {"type": "json_schema", "schema": schema}}
    elif request.format:
        doc["system"] = [*doc.get("system", ()), {"type": "text", "text": JSON_ONLY}]
        edits.change("json-instruction")
    if upstream.thinking:
        add_thinking(doc, request, upstream, edits)
    if _may_have_marks(request):
        doc = with_few_marks(doc, edits)
    elif _is_worth_caching(request, upstream):
        doc = with_breakpoints(doc)
        edits.change("cache_breakpoints")
    doc = _apply_settings(doc, upstream, edits)
    return with_long_marks(doc) if request.caches_for_long else doc


def patch_request(request: Request, upstream: Upstream, edits: Edits, new_history: bool) -> Doc:
    refuse_unguarded(request, upstream, "max_tokens")
    doc = as_sent(request, bool(request.source.get("stream")))
    # The reader has turned the search results that the proxy wrote into text.
    if new_history or (request.search and any(message.edited for message in request.messages)):
        doc["messages"] = with_originals(request, _history(request, edits)["messages"])
        has_budget = as_object(doc.get("thinking")).get("type") == "enabled"
        if has_budget and lacks_its_thinking(doc):
            remove_thinking(doc, edits)
    if doc.get("system") and not upstream.settings.billing_header:
        refuse_skipped(request, "system")
        parts = request.messages[0].parts
        if type(parts[0]) is Opaque and parts[0].kind == BILLING_HEADER:
            parts = parts[1:]
        doc["system"] = _blocks(parts, edits)
    if (limit := capped(request.max_tokens, upstream, edits)) != request.max_tokens:
        doc["max_tokens"] = limit
    patch_thinking(doc, request, upstream, edits)
    return _apply_settings(doc, upstream, edits)


def _apply_settings(doc: Doc, upstream: Upstream, edits: Edits) -> Doc:
    if not upstream.thinking and "thinking" in doc:
        remove_thinking(doc, edits)
    if upstream.cache_control is False:
        if (unmarked := without_cache_control(doc)) != doc:
            edits.drop("cache_control")
        return unmarked
    is_wanted = upstream.settings.cache_breakpoints and not has_marks(doc)
    return with_breakpoints(doc) if is_wanted else doc


def _is_worth_caching(request: Request, upstream: Upstream) -> bool:
    """Other vendors cache unasked, so their clients set no marks.

    Writing to the cache costs extra, so a first turn, which may be the only one, gets none.
    """
    is_settled = upstream.settings.cache_breakpoints is not None or upstream.cache_control is False
    if is_settled or request.declines_cache:
        return False
    has_earlier_turn = any(message.role == "assistant" for message in request.messages[:-1])
    return has_earlier_turn or request.warms_cache


def _may_have_marks(request: Request) -> bool:
    """A quick test for cache marks, which spares most translated requests a walk of the JSON."""
    holders = (*request.tools, *request.parts())
    return request.dialect == "messages" or any(getattr(each, "cache", None) for each in holders)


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
        case _ if part.raw and "type" in part.raw:
            return part.raw
        case Prose(text):
            block = {"type": "text", "text": text}
        case Media(kind) if (
            kind in ("audio", "video") or part.file_id or part.media_type[:5] == "text/"
        ):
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
        return thought.raw  # the client's own block, or None if its seal was withheld
    if "data" in thought.seal.data:
        return {"type": "redacted_thinking", "data": thought.seal.data["data"]}
    signature = thought.seal.data.get("signature")
    return {"type": "thinking", "thinking": thought.text, "signature": signature}


def _tool(tool: Tool, edits: Edits) -> Doc:
    schema = _enforceable(tool.schema or {}, edits) if tool.strict else None
    return present(
        name=tool.name,
        description=tool.description or None,
        input_schema=schema or tool.schema,
        strict=True if schema else None,
        cache_control=tool.cache,
    )


def _enforceable(schema: Doc, edits: Edits) -> Doc | None:
    """The schema fitted for strict mode, or None if that would rule out valid arguments."""
    lost = Edits()
    fitted = fit(schema, _ENFORCED, lost)
    if lost.dropped.keys() & _LOST_BY_CLOSING:
        edits.drop("tools.strict")
        return None
    edits.add(lost)
    return fitted


def _tool_choice(request: Request) -> Doc | None:
    choice: Doc = {"type": "any" if request.tool_choice == "required" else request.tool_choice}
    if request.forced_tool:
        choice = {"type": "tool", "name": request.forced_tool}
    if request.parallel_calls is False and request.tool_choice != "none":
        return choice | {"type": choice["type"] or "auto", "disable_parallel_tool_use": True}
    return choice if choice["type"] else None
