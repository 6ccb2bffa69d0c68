"""The many places where a Chat message keeps its text, reasoning and opaque state."""

from ..._model import Doc
from ..._wire.json import as_object, as_objects, as_text
from ..words import text_in

REASONING_NAMES = ("reasoning_content", "reasoning", "thinking", "reasoning_text")
# Signatures that a backend wants back, on the message or on the call where it put them.
OPAQUE_FIELDS = ("extra_content", "thought_signature", "reasoning_opaque", "thinking_blocks")
REASONING_KEYS = (*REASONING_NAMES, *OPAQUE_FIELDS, "reasoning_details")  # text and signatures
_THOUGHT_FLAG = {"google": {"thought": True}}


def reasoning_of(message: Doc) -> str:
    """A message's reasoning. Backends mirror it in several fields, so only the first counts."""
    for field in REASONING_NAMES:
        if text := as_text(message.get(field)):
            return text
    details = as_objects(message.get("reasoning_details"))
    return "".join(as_text(detail.get("text") or detail.get("summary")) for detail in details)


def split_content(delta: Doc) -> None:
    """Turn a list of content parts into a string, which SDKs can join across chunks.

    Reasoning, images and other parts move to fields of their own in the delta.
    """
    content, text, reasoning = delta["content"], [], []
    for part in content if type(content) is list else [content]:
        if type(part) is not dict:
            text.append(as_text(part))
        elif part.get("type") in ("thinking", "reasoning"):
            reasoning.append(thinking_text(part))
        elif (said := text_in(part)) or part.get("type") in ("text", "output_text"):
            text.append(said)
        else:
            field = "images" if part.get("type") == "image_url" else "content_parts"
            delta[field] = [*as_objects(delta.get(field)), part]
    delta["content"] = "".join(text)
    if any(reasoning):
        delta["reasoning_content"] = "".join(reasoning)


def thinking_text(part: Doc) -> str:
    inner = part.get("thinking") or part.get("text")
    return as_text(inner) or "".join(as_text(piece.get("text")) for piece in as_objects(inner))


def opaque_fields(doc: Doc) -> Doc:
    fields = {field: doc[field] for field in OPAQUE_FIELDS if doc.get(field)}
    if fields.get("extra_content") == _THOUGHT_FLAG:
        del fields["extra_content"]
    return fields


def is_flagged_thought(delta: Doc) -> bool:
    return as_object(as_object(delta.get("extra_content")).get("google")).get("thought") is True
