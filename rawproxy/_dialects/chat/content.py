"""The many places where a Chat message keeps its text, reasoning and opaque state."""

from typing import Any

from ..._model import Doc, Edits
from ..._wire.json import as_objects, as_text

_REASONING_FIELDS = ("reasoning_content", "reasoning", "thinking", "reasoning_text")
# Signatures that a backend wants back, on the message or on the call where it put them.
OPAQUE_FIELDS = ("extra_content", "thought_signature", "reasoning_opaque", "thinking_blocks")


def reasoning_of(message: Doc) -> str:
    """Backends mirror reasoning under several names, so only the first that has any counts."""
    for field in _REASONING_FIELDS:
        if text := as_text(message.get(field)):
            return text
    details = as_objects(message.get("reasoning_details"))
    return "".join(as_text(detail.get("text") or detail.get("summary")) for detail in details)


def split_content(content: Any, edits: Edits) -> tuple[str, str]:
    """The text and the reasoning in a list of content parts."""
    text, reasoning = [], []
    for part in content if type(content) is list else [content]:
        if type(part) is not dict:
            text.append(as_text(part))
        elif part.get("type") in ("thinking", "reasoning"):
            reasoning.append(thinking_text(part))
        elif "text" in part:
            text.append(as_text(part["text"]))
        else:
            edits.drop(f"reply.content.{as_text(part.get('type'))}")
    return "".join(text), "".join(reasoning)


def thinking_text(part: Doc) -> str:
    inner = part.get("thinking") or part.get("text")
    return as_text(inner) or "".join(as_text(piece.get("text")) for piece in as_objects(inner))


def opaque_fields(doc: Doc) -> Doc:
    return {field: doc[field] for field in OPAQUE_FIELDS if doc.get(field)}
