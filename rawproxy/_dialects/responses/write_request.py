"""Writes a Responses request."""

from itertools import groupby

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
    WebSearch,
    text_of,
)
from ..marks import mark_field
from ..media import as_prose, media_url
from ..requests import present
from ..search import approximate_location
from ..unreadable import refuse_unguarded, with_originals
from ..writing import (
    JSON_ONLY,
    as_sent,
    capped,
    effort_of,
    marked_error,
    needs_the_word_json,
    short_id,
    write_tools,
)
from .items import response_of
from .settings import LOGPROBS

_SMALLEST_LIMIT = 16


def write_request(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    system = [part for m in request.messages if m.role == "system" for part in m.parts]
    limit = capped(request.max_tokens, upstream, edits)
    if limit and limit < _SMALLEST_LIMIT:
        limit = _SMALLEST_LIMIT
        edits.change("max_tokens")
    items = _input(request, edits)
    if any(type(part) is Prose and part.cache for part in system):  # `instructions` takes no mark
        items.insert(0, {"type": "message", "role": "system", "content": _content(system, edits)})
        system = []
    if upstream.prefill == "continue" and request.dialect != "responses":
        _leave_unfinished(items, edits)
    doc = present(
        model=request.model or None,
        instructions=text_of(system) or None,
        input=_with_phases(items) if upstream.adjustments.phases else items,
        stream=request.stream,
        # The whole history goes with every request, so reasoning has to travel with it.
        # https://developers.openai.com/api/docs/guides/reasoning
        store=False,
        include=["reasoning.encrypted_content"] if upstream.thinking else None,
        max_output_tokens=limit,
        text=request.format and {"format": _format(request.format)},
        prompt_cache_key=short_id(request.cache_key),
    )
    if needs_the_word_json(request, ("user",)):  # the word does not count in `instructions`
        doc["input"].insert(0, {"type": "message", "role": "developer", "content": JSON_ONLY})
        edits.change("json-instruction")
    if upstream.thinking and (effort := effort_of(request)):
        doc["reasoning"] = present(effort=effort, summary=None if effort == "none" else "auto")
    doc |= write_tools(request, _tool, {"name": request.forced_tool})
    if request.logprobs:
        doc["include"] = [*doc.get("include", ()), LOGPROBS]
    if request.wants_images:
        doc["tools"] = [*doc.get("tools", ()), {"type": "image_generation"}]
    if request.search:
        doc["tools"] = [*doc.get("tools", ()), _search_tool(request.search)]
        doc["include"] = [*doc.get("include", ()), "web_search_call.action.sources"]
        doc |= present(tool_choice=doc.get("tool_choice") or request.tool_choice)
    return doc


def patch_request(request: Request, upstream: Upstream, edits: Edits, new_history: bool) -> Doc:
    refuse_unguarded(request, upstream, "max_output_tokens")
    doc = as_sent(request, bool(request.source.get("stream")))
    if new_history or any(map(_is_proxy_made, request.messages)):
        doc["input"] = with_originals(request, _input(request, edits))
    if request.max_tokens:
        doc["max_output_tokens"] = capped(request.max_tokens, upstream, edits)
    if not upstream.thinking and doc.pop("reasoning", None):
        edits.drop("reasoning")
    return doc


def _is_proxy_made(message: Message) -> bool:
    """Whether the proxy made this message, so that the backend would not know its id."""
    return bool(response_of(message.raw.get("id"))) if message.raw else message.role != "system"


def _input(request: Request, edits: Edits) -> list[Doc]:
    items: list[Doc] = []
    call_types: dict[str, str] = {}
    for message in request.messages:
        raw, ours = message.raw, _is_proxy_made(message)
        if raw and not message.edited and not (ours and raw.get("type") == "reasoning"):
            items.append({key: raw[key] for key in raw if key != "id"} if ours else raw)
            if message.parts and type(call := message.parts[0]) is Call:
                call_types[call.id] = raw["type"]
        elif message.role != "system":
            items += _items(message, call_types, edits)
    return items


def _leave_unfinished(items: list[Doc], edits: Edits) -> None:
    """vLLM goes on with a last item that is an incomplete output message."""
    if items and items[-1].get("role") == "assistant":
        part = {"type": "output_text", "text": items[-1]["content"], "annotations": []}
        items[-1] |= {"id": "msg_prefill", "status": "incomplete", "content": [part]}
        edits.change("prefill")


def _with_phases(items: list[Doc]) -> list[Doc]:
    """Restore the `phase` of assistant messages, which other dialects cannot carry.

    A message is commentary if a call or another message follows it in the same turn.
    """
    phase = "final_answer"
    for item in reversed(items):
        if item.get("role") == "assistant":
            item["phase"], phase = phase, "commentary"
        elif item["type"] != "reasoning":
            phase = "commentary" if item["type"] == "function_call" else "final_answer"
    return items


def _items(message: Message, call_types: dict[str, str], edits: Edits) -> list[Doc]:
    items: list[Doc] = []
    for is_content, group in groupby(message.parts, lambda part: isinstance(part, Prose | Media)):
        if is_content:
            parts = list(group)
            content = text_of(parts) if message.role == "assistant" else _content(parts, edits)
            items.append({"type": "message", "role": message.role, "content": content})
            continue
        for part in group:
            if type(part) is Call:
                call = {"call_id": part.id, "name": part.name, "arguments": part.arguments}
                items.append({"type": "function_call", **call})
            elif type(part) is Result:
                items.append(_result(part, call_types.get(part.call_id, "function_call"), edits))
            elif type(part) is Thought and part.seal:
                summary = [{"type": "summary_text", "text": part.text}] if part.text else []
                state = {key: part.seal.data.get(key) for key in ("id", "encrypted_content")}
                items.append(present(type="reasoning", **state, summary=summary))
    return items


def _result(result: Result, call_type: str, edits: Edits) -> Doc:
    if call_type == "tool_search_call":
        nothing_found: Doc = {"execution": "client", "status": "completed", "tools": []}
        return {"type": "tool_search_output", "call_id": result.call_id, **nothing_found}
    output = _content(result.parts, edits)
    if result.error and isinstance(output, str):
        output = marked_error(output)
    if result.cache and isinstance(output, str):
        output = [{"type": "input_text", "text": output, **mark_field(result.cache)}]
    return {"type": f"{call_type}_output", "call_id": result.call_id, "output": output}


def _content(parts: list[Part], edits: Edits) -> str | list[Doc]:
    if not any(type(part) is Media or (type(part) is Prose and part.cache) for part in parts):
        return text_of(parts)
    kept = (part for part in parts if isinstance(part, Prose | Media))
    return [_part(part, edits) | mark_field(part.cache) for part in kept]


def _part(part: Prose | Media, edits: Edits) -> Doc:
    match part:
        case Prose(text):
            return {"type": "input_text", "text": text}
        case Media("image") if part.data or part.url:
            detail = part.detail or "auto"
            return {"type": "input_image", "image_url": media_url(part), "detail": detail}
        case Media("audio") if part.data:
            url = media_url(part).replace("audio/mp3", "audio/mpeg", 1)
            return {"type": "input_audio", "audio_url": url}
        case Media("video") if part.data or part.url:
            return {"type": "input_video", "video_url": media_url(part)}  # as in Open Responses
        case Media("document") if part.url:
            return {"type": "input_file", "file_url": part.url}
        case Media("document") if part.data and not part.media_type.startswith("text/"):
            name = part.name or "document.pdf"
            return {"type": "input_file", "filename": name, "file_data": media_url(part)}
    return _part(as_prose(part, edits), edits)


def _tool(tool: Tool) -> Doc:
    return present(
        type="function",
        name=tool.name,
        description=tool.description or None,
        parameters=tool.schema,
        strict=bool(tool.strict),  # the API's default is true
    )


def _search_tool(search: WebSearch) -> Doc:
    return present(
        type="web_search",
        filters={"allowed_domains": search.allowed_domains} if search.allowed_domains else None,
        user_location=approximate_location(search),
        search_context_size=search.depth,
        external_web_access=None if search.live else False,
    )


def _format(output: OutputFormat) -> Doc:
    if output.schema is None:
        return {"type": "json_object"}
    about = present(name=output.name, description=output.description)
    return {"type": "json_schema", **about, "schema": output.schema, "strict": bool(output.strict)}
