"""A whole Ollama reply is a stream of one line."""

from collections.abc import Iterable

from ..._model import Doc
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_text


def unfold(reply: Doc) -> list[Frame]:
    is_answer = type(reply.get("message")) is dict or "response" in reply
    return [frame_of({"done": True} | reply if is_answer else reply)]


def fold(lines: Iterable[Doc]) -> Doc:
    docs = [line for line in lines if "done" in line]  # an unknown event has no place in a reply
    holders = [doc.get("message", doc) for doc in docs]
    reply = total = _merged(docs)
    if "message" in docs[-1]:
        total = reply["message"] = _merged(holders)
    for field in ("content", "response", "thinking"):
        if text := "".join(as_text(holder.get(field)) for holder in holders):
            total[field] = text
    return reply


def _merged(docs: list[Doc]) -> Doc:
    """Every field's latest value, except that lists, such as the calls, are joined."""
    total: Doc = {}
    for doc in docs:
        for key, value in doc.items():
            if type(total.get(key)) is not list:
                total[key] = value
            elif type(value) is list:
                total[key] += value
    return total
