"""Reads a Messages request."""

from itertools import count, repeat
from typing import Any, Literal

from msgspec import Struct

from ..._model import Doc, Failure, invalid
from ..._model.request import (
    BILLING_HEADER,
    Call,
    Media,
    Message,
    Opaque,
    OutputFormat,
    Part,
    Prose,
    Request,
    Result,
    Thought,
    Tool,
)
from ..._wire.json import as_count, as_object, as_objects, as_text, dump_text
from ..media import true_type
from ..reading import check, extras, tool_by_shape
from ..requests import arguments_text
from ..seals import unwrap
from ..search import force_search, is_web_search, read_search
from ..words import written_out
from .search import PROXY_SEARCH_PREFIX

# Claude Code opens its system prompt with this line, and changes it from request to request.
_BILLING_LINE = "x-anthropic-billing-header:"
_ROLE_OF_BLOCK = {"tool_use": "assistant", "tool_result": "user"}
_TOOL_CHANGES = {"tool_addition": "now available", "tool_removal": "no longer available"}
# For each role, the blocks that it may not have, and those that may change the tools.
_NOTABLE = {
    role: {*_TOOL_CHANGES, "compaction", *(k for k, own in _ROLE_OF_BLOCK.items() if own != role)}
    for role in ("user", "assistant", "system")
}


class _Block(Struct, gc=False):
    type: str
    text: str | None = None
    source: Doc | str | None = None
    title: str | None = None
    id: str = ""
    name: str = ""
    input: Any = None
    tool_use_id: str = ""
    tool_name: str = ""
    content: "str | list[_Block] | Doc | None" = None
    is_error: bool | None = None
    thinking: str | None = None
    signature: str | None = None
    data: Any = None
    cache_control: Doc | None = None


class _Message(Struct, gc=False):
    role: Literal["user", "assistant", "system"]
    content: str | list[_Block] | None = None  # a system message may hold only `output_config`
    output_config: Doc | None = None
    clear_at: Any = None


class _Tool(Struct):
    name: str = ""
    type: str | None = None
    description: str | None = None
    input_schema: Doc | None = None
    strict: bool | None = None
    defer_loading: bool | None = None
    input_examples: Any = None
    cache_control: Doc | None = None


class _Choice(Struct):
    type: Literal["auto", "any", "tool", "none"]
    name: str | None = None
    disable_parallel_tool_use: bool | None = None


class _Thinking(Struct):
    type: str
    budget_tokens: int | None = None


class _Body(Struct):
    messages: list[_Message]
    model: str | None = None
    system: str | list[_Block] | None = None
    stream: bool | None = None
    max_tokens: int | float | None = None
    tools: list[_Tool] | None = None
    tool_choice: _Choice | None = None
    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    stop_sequences: list[str] | None = None
    thinking: _Thinking | None = None
    output_config: Doc | None = None
    output_format: Doc | None = None


def read_request(doc: Doc) -> Request:
    body = check(doc, _Body)
    changes: list[Doc] = []
    messages = list(map(_message, body.messages, doc["messages"], count(), repeat(changes)))
    updates: Doc = {}
    for position, message in enumerate(body.messages):
        if message.output_config:
            updates |= message.output_config
        if message.clear_at == "next_user_message" and _user_follows(body.messages, position):
            messages[position].parts = []
    if body.system:
        messages.insert(0, Message("system", _system(body.system, doc["system"])))
    config = (body.output_config or {}) | updates
    schema = as_object(as_object(config.get("format") or body.output_format).get("schema"))
    request = Request(
        dialect="messages",
        source=doc,
        model=body.model or "",
        stream=bool(body.stream),
        messages=messages,
        max_tokens=as_count(body.max_tokens) or None,
        warms_cache=body.max_tokens == 0,
        last_mark=doc.get("cache_control"),
        stop=body.stop_sequences or [],
        format=OutputFormat(schema) if schema else None,
        effort=as_text(config.get("effort")) or None,
        extras=extras(doc, _Body.__struct_fields__),
        updates={f"output_config.{name}": value for name, value in updates.items()},
        essential=[field for field in ("mcp_servers", "compaction") if doc.get(field)],
    )
    _read_thinking(body.thinking, request)
    _read_tools(body, changes, request)
    if request.search:
        for turn in messages:
            _proxy_searches_to_text(turn)
    # Only the request that creates a thread holds the whole conversation.
    if (thread := doc.get("thread")) and as_object(thread).get("type") != "create":
        request.essential.append("thread")
    return request


def _user_follows(messages: list[_Message], position: int) -> bool:
    return any(messages[later].role == "user" for later in range(position + 1, len(messages)))


def read_blocks(content: Any, path: str) -> list[Part]:
    """Read Messages content that appears in another dialect's request."""
    try:
        return _parts(content if type(content) is str else check(content, list[_Block]), content)
    except Failure as failure:
        raise invalid(path, failure.message) from None


def _proxy_searches_to_text(message: Message) -> None:
    """Turn search blocks that the proxy wrote into text.

    Anthropic refuses search results that it did not encrypt.
    """
    raws = [part.raw or {} for part in message.parts]
    if any(as_text(raw.get("tool_use_id")).startswith(PROXY_SEARCH_PREFIX) for raw in raws):
        message.edited = True
        for position, (part, raw) in enumerate(zip(message.parts, raws, strict=True)):
            if type(part) is Prose:
                part.raw = None  # this drops the text's citations
            elif as_text(raw.get("tool_use_id") or raw.get("id")).startswith(PROXY_SEARCH_PREFIX):
                message.parts[position] = Prose("\n".join([f"[{raw['type']}]", *written_out(raw)]))


def _message(message: _Message, raw: Doc, position: int, changes: list[Doc]) -> Message:
    """The message's additions and removals of tools are appended to `changes`."""
    role, content = message.role, message.content
    if isinstance(content, str):
        return Message(role, [Prose(content)], raw)
    if content is None:
        if role != "system":
            raise invalid(f"messages[{position}].content", "Field required")
        return Message(role, [], raw)
    notable = _NOTABLE[role]
    for block in content:
        if block.type in notable:
            changes += _tool_changes(raw["content"], role, f"messages[{position}]")
            break
    return Message(role, list(map(_part, content, raw["content"])), raw)


def _tool_changes(blocks: list[Doc], role: str, path: str) -> list[Doc]:
    """The changes that these blocks make or sum up. Refuses a block under the wrong role."""
    changes = []
    for block in blocks:
        if (needed := _ROLE_OF_BLOCK.get(block["type"], role)) != role:
            raise invalid(f"{path}.role", f"this content needs the role {needed!r}")
        held = as_objects(block.get("tool_changes")) if block["type"] == "compaction" else [block]
        changes += [each for each in held if as_text(each.get("type")) in _TOOL_CHANGES]
    return changes


def _definition(change: Doc) -> Doc:
    return as_object(as_object(change.get("tool")).get("definition"))


def _changed_name(change: Doc) -> str:
    """The name of the tool that is added or removed. A set of tools goes by its server or type."""
    tool = _definition(change) or as_object(change.get("tool"))
    server = as_text(tool.get("server_name") or tool.get("mcp_server_name"))
    return "_".join(filter(None, (server, as_text(tool.get("name"))))) or as_text(tool.get("type"))


def _system(system: str | list[_Block], raw: Any) -> list[Part]:
    parts = _inner_parts(system, raw)
    first = parts[0]
    if type(first) is Prose and first.text.startswith(_BILLING_LINE):
        line, _, rest = first.text.partition("\n")
        parts[:1] = [
            Opaque(BILLING_HEADER, {"type": "text", "text": line}),
            Prose(rest, first.cache),
        ]
    return parts


def _parts(content: str | list[_Block], raw: Any) -> list[Part]:
    return [Prose(content)] if isinstance(content, str) else list(map(_part, content, raw))


def _inner_parts(content: str | list[_Block], raw: Any) -> list[Part]:
    """Read a system prompt or a result's content, where calls and results have no meaning."""
    parts = _parts(content, raw)
    return [Opaque("nested_tool_block", p.raw) if type(p) in (Call, Result) else p for p in parts]


def _part(block: _Block, raw: Doc) -> Part:
    cache = block.cache_control
    match block.type:
        case "text" if block.text is not None:
            return Prose(block.text, cache, raw)
        case "tool_use":
            return Call(block.id, block.name, arguments_text(block.input), cache, raw)
        case "tool_result" if type(text := block.content) is str and text:
            return Result(block.tool_use_id, [Prose(text)], bool(block.is_error), "", cache, raw)
        case "tool_result":
            content = dump_text(block.content) if isinstance(block.content, dict) else block.content
            parts = _inner_parts(content, raw.get("content")) if content else []
            return Result(block.tool_use_id, parts, bool(block.is_error), "", cache, raw)
        case "thinking":
            signature = block.signature or ""
            seal = unwrap(signature, "messages", {"signature": signature})
            return Thought(block.thinking or "", seal, raw)
        case "redacted_thinking":
            return Thought("", unwrap(as_text(block.data), "messages", {"data": block.data}), raw)
        case "image" | "document":
            return _attachment(block, raw)
        case "tool_reference":
            return Prose(f"The tool {block.tool_name} is now available.", cache, raw)
        case "tool_addition" | "tool_removal" if name := _changed_name(raw):
            return Prose(f"The tool {name} is {_TOOL_CHANGES[block.type]}.", cache, raw)
        case "search_result":
            lines = [block.title or "", as_text(block.source), _texts(raw.get("content"))]
            return Prose("\n".join(filter(None, lines)), cache, raw)
        case "compaction" if isinstance(block.content, str):
            return Prose(block.content, cache, raw)
    return Opaque(block.type, raw)


def _attachment(block: _Block, raw: Doc) -> Part:
    source = as_object(block.source)
    if source.get("type") in ("text", "content"):
        body = as_text(source.get("data")) or _texts(source.get("content"))
        text = "\n\n".join(filter(None, (block.title, as_text(raw.get("context")), body)))
        return Prose(text, block.cache_control, raw)
    if not (source.get("data") or source.get("url") or source.get("file_id")):
        return Opaque(block.type, raw)
    declared = as_text(source.get("media_type"))
    media_type = true_type(as_text(source.get("data")), declared)
    return Media(
        "image" if block.type == "image" else "document",
        media_type=media_type,
        data=as_text(source.get("data")),
        url=as_text(source.get("url")),
        file_id=as_text(source.get("file_id")),
        name=block.title or "",
        caption=as_text(raw.get("context")) or block.text or "",
        cache=block.cache_control,
        raw=raw if media_type == declared else None,
    )


def _texts(content: Any) -> str:
    return "\n".join(written_out(content, "text"))


def _read_thinking(thinking: _Thinking | None, request: Request) -> None:
    if thinking is None:
        return
    if thinking.type in ("disabled", "between_tools"):
        request.effort, request.budget = None, 0
    else:
        request.budget = thinking.budget_tokens
        request.effort = request.effort or (None if request.budget else "medium")


def _read_tools(body: _Body, changes: list[Doc], request: Request) -> None:
    tools, specs = body.tools or [], request.source.get("tools") or []
    hidden = _undiscovered(tools, request)
    if changes:
        tools, specs = _after_changes(specs, changes)
        hidden -= set(map(_changed_name, changes))
    for tool, spec in zip(tools, specs, strict=True):
        if tool.input_schema is None:
            if is_web_search(spec):
                request.search = read_search(spec)
            elif shaped := tool_by_shape(spec):
                request.tools.append(shaped)
            else:
                request.unread.append(f"tools.{tool.type}")  # Anthropic runs or defines it
        elif tool.name not in hidden:
            about, cache = tool.description or "", tool.cache_control
            if tool.input_examples:
                about += f"\n\nExample inputs: {dump_text(tool.input_examples)}"
            request.tools.append(Tool(tool.name, about, tool.input_schema, tool.strict, cache))
    if choice := body.tool_choice:
        request.tool_choice = choice.type if choice.type in ("auto", "none") else "required"
        request.forced_tool = choice.name if choice.type == "tool" else None
        request.parallel_calls = False if choice.disable_parallel_tool_use else None
        force_search(request)


def _after_changes(specs: list[Doc], changes: list[Doc]) -> tuple[list[_Tool], list[Doc]]:
    """The tools that are on offer at the end of the history, and their JSON."""
    defined = {_changed_name(each): spec for each in changes if (spec := _definition(each))}
    latest = {_changed_name(each): each["type"] for each in changes}
    specs = [defined.pop(spec.get("name", ""), spec) for spec in specs] + [*defined.values()]
    specs = [spec for spec in specs if latest.get(as_text(spec.get("name"))) != "tool_removal"]
    try:
        return check(specs, list[_Tool]), specs
    except Failure as failure:
        raise invalid("messages", f"in an added tool: {failure.message}") from None


def _undiscovered(tools: list[_Tool], request: Request) -> set[str]:
    """The deferred tools that are not yet loaded. They are hidden only if ToolSearch is offered."""
    deferred = {tool.name for tool in tools if tool.defer_loading}
    if not deferred or not any(tool.name == "ToolSearch" for tool in tools):
        return set()
    results = [p for message in request.messages for p in message.parts if type(p) is Result]
    found = [p.raw for result in results for p in result.parts if p.raw and "tool_name" in p.raw]
    known = {as_text(raw["tool_name"]) for raw in found} | {c.name for c in request.calls()}
    return deferred - known
