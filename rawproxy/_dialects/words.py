"""Extracts the text from JSON of an unknown kind, so that the text is not lost in translation."""

import re
from collections.abc import Iterator
from typing import Any

from .._wire.json import as_object, as_text, dump_text

GAP = "\n\n"  # separates two items that are joined into one text
_TEXT_FIELDS = ("text", "content", "refusal", "transcript")
_BOOKKEEPING = re.compile(
    r"(.*_)?(ids?|type|signature|index)|role|status|phase|execution|cache_control|encrypted_.*"
).fullmatch
_BYTES = re.compile(r"data:[\w/+.-]*;base64,|[\w+/=-]{512}", re.ASCII).match


def text_in(value: Any, depth: int = 8) -> str:
    """The text that a piece of a reply holds under any of the usual field names."""
    if type(value) is str or not depth:
        return as_text(value)
    if type(value) is list:
        return "".join(text_in(inner, depth - 1) for inner in value)
    held = (text_in(value[key], depth - 1) for key in _TEXT_FIELDS if key in as_object(value))
    return next(filter(None, held), "")


def written_out(value: Any, key: str = "") -> Iterator[str]:
    """Render a piece of a request as text: a line for each value that a model could use."""
    if type(value) is dict:
        for name, inner in value.items():
            # Inside a call's own arguments, even an id is content.
            if name in ("input", "arguments", "args", "response") and type(inner) is dict:
                yield f"{name}: {dump_text(inner)}"
            elif not _BOOKKEEPING(name):
                yield from written_out(inner, name)
    elif type(value) is list:
        for inner in value:
            yield from written_out(inner, key)
    elif type(value) is str and _BYTES(value):
        yield f"{key}: (not available to this model)"
    elif value not in (None, ""):
        yield str(value) if key in _TEXT_FIELDS else f"{key}: {value}"
