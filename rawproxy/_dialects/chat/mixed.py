"""Reads bodies that arrive on Chat's path wholly or partly in another API's shape.

Cursor sends such bodies, and still expects a Chat reply.
"""

from ..._model import Doc
from ..._model.request import Call, Message, Opaque, Part, Request, Result
from ..._wire.json import as_object, dump_text, load_object
from ..messages.read_request import read_blocks
from ..responses.read_request import read_request as read_responses

_BLOCKS = ("tool_use", "tool_result", "image", "document", "redacted_thinking")


def read_responses_body(doc: Doc) -> Request:
    request = read_responses(doc)
    request.form, request.dialect, request.mixed = request.dialect, "chat", True
    if request.continues:
        request.essential.append("previous_response_id")
    _wrap_free_text(request)
    return request


def read_messages_shapes(request: Request) -> None:
    for message in request.messages:
        if any(map(_is_block, message.parts)):
            message.parts = [_read(part, message) for part in message.parts]
            request.mixed = True
    if type(system := request.extras.get("system")) in (str, list):
        request.messages.insert(0, Message("system", read_blocks(system, "system")))
        del request.extras["system"]
        request.mixed = True
    if request.mixed:
        kind = as_object(request.source.get("tool_choice")).get("type")
        if kind in ("auto", "none"):
            request.tool_choice = kind
        _wrap_free_text(request)


def _is_block(part: Part) -> bool:
    return type(part) is Opaque and part.kind in _BLOCKS


def _read(part: Part, message: Message) -> Part:
    if not (type(part) is Opaque and _is_block(part)):
        return part
    (read,) = read_blocks([part.raw], "messages.content")
    # A call or a result under the wrong role stays opaque, and is later rendered as text.
    role = {Call: "assistant", Result: "user"}.get(type(read), message.role)
    return read if role == message.role else part


def _wrap_free_text(request: Request) -> None:
    """Wrap past free-text inputs as JSON. These clients send them bare, as `arguments`."""
    free = {tool.name for tool in request.tools if tool.kind == "custom"}
    if not free:
        return
    for call in request.calls():
        if call.name in free and "input" not in (load_object(call.arguments) or {}):
            call.arguments = dump_text({"input": call.arguments})
