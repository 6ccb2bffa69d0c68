"""Writes an /api/chat request."""

from ..._model import Doc, Edits, Upstream
from ..._model.request import Call, Media, Message, Part, Request, Thought, Tool, text_of
from ..._wire.arguments import arguments_object
from ..._wire.json import as_object
from ..media import as_prose
from ..requests import present
from ..schema import Subset, fit
from ..unreadable import refuse_skipped, refuse_unguarded, with_originals
from ..writing import as_sent, capped, effort_of, nearest_level, result_text, split_results

_LEVELS = {"minimal": "low", "xhigh": "high", "max": "high"}
# Ollama decodes a tool's schema into a struct, which has no field for any other keyword.
_KEPT = Subset()


def write_request(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    options = present(
        num_predict=capped(request.max_tokens, upstream, edits),
        stop=request.stop or None,
    )
    if request.dialect == "ollama":
        options = as_object(request.source.get("options")) | options
    if upstream.settings.num_ctx:
        options.setdefault("num_ctx", upstream.settings.num_ctx)
    return present(
        model=request.model,
        messages=_messages(request, edits),
        stream=request.stream,
        tools=_tools(request, edits) or None,
        format=request.format and (request.format.described or "json"),
        logprobs=request.logprobs or None,
        think=_think(request, edits) if upstream.thinking else None,
        options=options or None,
    )


def patch_request(request: Request, upstream: Upstream, edits: Edits, new_history: bool) -> Doc:
    refuse_unguarded(request, upstream, "options", "options.num_predict")
    doc = as_sent(request, request.source.get("stream") is not False)
    if new_history:
        doc["messages"] = with_originals(request, _messages(request, edits))
    limit = capped(request.max_tokens, upstream, edits)
    if upstream.settings.num_ctx or limit != request.max_tokens:
        refuse_skipped(request, "options")
        options = as_object(doc.get("options"))
        doc["options"] = (
            present(num_ctx=upstream.settings.num_ctx) | options | present(num_predict=limit)
        )
    if not upstream.thinking and doc.pop("think", None) is not None:
        edits.drop("think")
    return doc


def _think(request: Request, edits: Edits) -> bool | str | None:
    if request.dialect == "ollama":
        return request.source.get("think")
    effort = effort_of(request)
    return False if effort == "none" else effort and nearest_level(effort, _LEVELS, edits)


def _tools(request: Request, edits: Edits) -> list[Doc]:
    """Ollama has no tool choice, so a model that must call none is offered none."""
    return [] if request.tool_choice == "none" else [_tool(tool, edits) for tool in request.tools]


def _tool(tool: Tool, edits: Edits) -> Doc:
    schema = fit(tool.schema or {}, _KEPT, edits)
    # Ollama drops a description at a schema's root, so that text joins the tool's description.
    about = "\n\n".join(filter(None, (tool.description, schema.pop("description", ""))))
    function = {"name": tool.name, "description": about, "parameters": schema}
    return {"type": "function", "function": function}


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
