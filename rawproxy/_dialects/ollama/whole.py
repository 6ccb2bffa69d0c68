"""A whole Ollama reply is a stream of one line."""

from collections.abc import Iterable

from ..._model import Doc
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_objects, as_text


def unfold(reply: Doc) -> list[Frame]:
    is_answer = type(reply.get("message")) is dict or "response" in reply
    return [frame_of({"done": True} | reply if is_answer else reply)]


def fold(lines: Iterable[Doc]) -> Doc:
    docs = list(lines)
    holders = [doc.get("message", doc) for doc in docs]
    reply, total = docs[-1], holders[-1]
    for field in ("content", "response", "thinking"):
        if text := "".join(as_text(holder.get(field)) for holder in holders):
            total[field] = text
    if calls := [call for holder in holders for call in as_objects(holder.get("tool_calls"))]:
        total["tool_calls"] = calls
    return reply
