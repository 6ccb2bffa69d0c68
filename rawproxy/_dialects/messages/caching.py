"""Adds or removes the `cache_control` marks of a Messages request, without changing the input.

A mark caches the prompt up to its block, in the order tools, system, messages. The API refuses a
request with more than four marks.
https://platform.claude.com/docs/en/build-with-claude/prompt-caching
"""

from itertools import islice
from typing import Any

from ..._model import Doc, Edits
from ..._wire.json import as_object, as_objects

HOLDERS = ("tools", "system", "messages", "content")
# Marks are rare under these keys, which are searched only when marks must be removed.
_ALL_HOLDERS = {*HOLDERS, "source", "tool", "definition", "tool_changes", "tool_references"}
_MARK = {"cache_control": {"type": "ephemeral"}}
_MOST_MARKS = 4


def without_cache_control(doc: Doc, only: set[int] | None = None) -> Doc:
    """Remove all marks, or only those on the blocks whose `id()` is in `only`."""
    # Only blocks are walked: a schema or a call's input may have a property of the same name.
    return {
        key: _unmarked(value, only) if key in _ALL_HOLDERS else value
        for key, value in doc.items()
        if key != "cache_control" or (only is not None and id(doc) not in only)
    }


def with_few_marks(doc: Doc, edits: Edits) -> Doc:
    """Remove marks beyond the API's limit.

    The first mark is kept because conversations share its prefix, and the last marks because they
    cover the most of this conversation.
    """
    surplus = {id(block) for block in _marked_blocks([doc])[1 : 1 - _MOST_MARKS]}
    if not surplus:
        return doc
    edits.drop("cache_control.surplus")
    return without_cache_control(doc, surplus)


def with_long_marks(doc: Doc) -> Doc:
    """Give the lifetime of one hour to each mark that states none."""
    doc = doc | {
        key: [with_long_marks(each) if type(each) is dict else each for each in doc[key]]
        for key in HOLDERS
        if type(doc.get(key)) is list
    }
    mark = doc.get("cache_control")
    return doc | {"cache_control": {"ttl": "1h"} | mark} if mark else doc


def has_marks(doc: Doc) -> bool:
    return bool(_marked_blocks([doc]))


def with_breakpoints(doc: Doc) -> Doc:
    """Mark the tools, the system prompt and the last two user turns of a request that has none."""
    doc = doc | {key: _marked(doc[key]) for key in ("tools", "system") if doc.get(key)}
    if type(doc.get("messages")) is not list:
        return doc
    messages = doc["messages"] = list(doc["messages"])
    # The earlier of the two is where the previous request wrote its cache entry.
    latest_first = reversed(range(len(messages)))
    for index in islice(
        (i for i in latest_first if as_object(messages[i]).get("role") == "user"), 2
    ):
        if content := messages[index].get("content"):
            messages[index] = messages[index] | {"content": _marked(content)}
    return doc


def _unmarked(value: Any, only: set[int] | None) -> Any:
    if type(value) is list:
        return [_unmarked(inner, only) for inner in value]
    return without_cache_control(value, only) if type(value) is dict else value


def _marked_blocks(blocks: list[Any]) -> list[Doc]:
    marked = []
    for block in as_objects(blocks):
        for key in HOLDERS:
            if key in block and type(block[key]) is list:
                marked += _marked_blocks(block[key])
        if block.get("cache_control"):
            marked.append(block)
    return marked


def _marked(content: Any) -> Any:
    blocks = [{"type": "text", "text": content}] if type(content) is str else content
    if type(blocks) is not list or type(blocks[-1]) is not dict:
        return content  # of a shape that only the backend may know
    return [*blocks[:-1], blocks[-1] | _MARK]
