"""Writes an /api/chat request."""

from ..._model import Doc, Edits, Upstream
from ..._model.request import Call, Media, Message, Part, Request, Thought, text_of
from ..._wire.json import arguments_object, as_object
from ..requests import (
    SAMPLING,
    as_prose,
    capped,
    effort_of,
    present,
    result_text,
    schema_of,
    split_results,
    with_model,
    write_sampling,
)


def write_request(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    options = present(
        **write_sampling(request, SAMPLING, edits),
        num_predict=capped(request.max_tokens, upstream),
        stop=request.stop or None,
        num_ctx=upstream.num_ctx,
    )
    if request.dialect == "ollama":
        options = as_object(request.source.get("options")) | options
    return present(
        model=request.model,
        messages=_messages(request, edits),
        stream=request.stream,
        tools=_tools(request, edits) or None,
        format=request.format and (request.format.schema or "json"),
        think=_think(request) if upstream.thinking else None,
        options=options or None,
    )


def patch_request(request: Request, upstream: Upstream, edits: Edits, new_history: bool) -> Doc:
    doc = with_model(request)
    if new_history:
        doc["messages"] = _messages(request, edits)
    limit = capped(request.max_tokens, upstream)
    if upstream.num_ctx or limit != request.max_tokens:
        options = as_object(doc.get("options"))
        doc["options"] = present(num_ctx=upstream.num_ctx) | options | present(num_predict=limit)
    if not upstream.thinking:
        doc.pop("think", None)
    return doc


def _think(request: Request) -> bool | str | None:
    effort = effort_of(request)
    if effort == "none" or request.budget == 0:
        return False
    # Only gpt-oss takes a level. Other models refuse one.
    if effort and "gpt-oss" in request.model:
        return effort if effort in ("low", "medium") else "low" if effort == "minimal" else "high"
    return True if effort else None


def _tools(request: Request, edits: Edits) -> list[Doc]:
    """Ollama has no tool choice. Offering only what may be called is the nearest thing."""
    if request.tool_choice == "none":
        return []
    if request.tool_choice == "required":
        edits.drop("tool_choice")
    if request.tools and request.parallel_calls is False:
        edits.drop("parallel_tool_calls")
    return [
        {
            "type": "function",
            "function": {"name": t.name, "description": t.description, "parameters": schema_of(t)},
        }
        for t in request.tools
        if request.forced_tool in (None, t.name)
    ]


def _messages(request: Request, edits: Edits) -> list[Doc]:
    messages = []
    for message in request.messages:
        if message.raw and not message.edited:
            messages.append(message.raw)
            continue
        results, rest = split_results(message.parts)
        for result in results:
            names = present(tool_name=result.name or None, tool_call_id=result.call_id or None)
            messages.append({"role": "tool", "content": result_text(result), **names})
        if rest:
            messages.append(_message(message, rest, edits))
    return messages


def _message(message: Message, parts: list[Part], edits: Edits) -> Doc:
    words: list[Part] = []
    images = []
    for part in parts:
        if type(part) is Media and part.kind == "image" and part.data:
            images.append(part.data)
        else:
            words.append(as_prose(part, edits) if type(part) is Media else part)
    calls = [
        {"id": p.id, "function": {"name": p.name, "arguments": arguments_object(p.arguments)}}
        for p in parts
        if type(p) is Call
    ]
    thinking = "".join(part.text for part in parts if type(part) is Thought) if calls else ""
    return present(
        role=message.role,
        content=text_of(words),
        thinking=thinking or None,
        images=images or None,
        tool_calls=calls or None,
    )
