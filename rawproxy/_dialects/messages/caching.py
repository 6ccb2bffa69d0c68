"""Adds or removes the `cache_control` marks of a Messages request, without changing the input."""

from typing import Any

from ..._model import Doc
from ..._wire.json import as_objects

_HOLDERS = ("tools", "system", "messages", "content")
_MARK = {"cache_control": {"type": "ephemeral"}}


def without_cache_control(doc: Doc) -> Doc:
    # Only blocks are walked: a schema or a call's input may have a property of the same name.
    return {
        key: [without_cache_control(block) for block in as_objects(value)]
        if key in _HOLDERS and type(value) is list
        else value
        for key, value in doc.items()
        if key != "cache_control"
    }


def with_breakpoints(doc: Doc) -> Doc:
    """Mark the tools, the system prompt and the last two user turns, if the client marks none."""
    if _is_marked(doc):
        return doc
    doc = doc | {key: _marked(doc[key]) for key in ("tools", "system") if doc.get(key)}
    messages = doc["messages"] = list(doc["messages"])
    # The earlier of the two is where the previous request wrote its cache entry.
    for index in [i for i, message in enumerate(messages) if message["role"] == "user"][-2:]:
        if content := messages[index]["content"]:
            messages[index] = messages[index] | {"content": _marked(content)}
    return doc


def _is_marked(doc: Doc) -> bool:
    blocks = (block for key in _HOLDERS for block in as_objects(doc.get(key)))
    return bool(doc.get("cache_control")) or any(map(_is_marked, blocks))


def _marked(content: Any) -> list[Doc]:
    blocks = [{"type": "text", "text": content}] if type(content) is str else content
    return [*blocks[:-1], blocks[-1] | _MARK]
