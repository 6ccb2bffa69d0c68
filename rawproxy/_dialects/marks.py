"""The two forms of a cache mark: Anthropic's `cache_control`, and OpenAI's breakpoint.

A part keeps its mark in the form that the client gave it, until a history is adapted to a backend.
"""

from .._model import Doc, Edits


def is_breakpoint(mark: Doc) -> bool:
    return "mode" in mark


def converted(mark: Doc, to_breakpoint: bool, edits: Edits) -> Doc:
    """Each vendor has a short lifetime and a long one, though not the same two."""
    if is_breakpoint(mark) == to_breakpoint:
        return mark
    if "ttl" in mark:
        edits.change("cache_control.ttl")
    is_long = mark.get("ttl") in ("1h", "12h")
    if to_breakpoint:
        return {"mode": "explicit"} | ({"ttl": "12h"} if is_long else {})
    return {"type": "ephemeral"} | ({"ttl": "1h"} if is_long else {})


def mark_field(mark: Doc | None) -> Doc:
    """The field that puts this mark on a part, in one of OpenAI's APIs."""
    if not mark:
        return {}
    return {"prompt_cache_breakpoint" if is_breakpoint(mark) else "cache_control": mark}
