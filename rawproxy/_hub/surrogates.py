"""Joins a character whose two UTF-16 halves a backend put in different deltas."""

from typing import Any, TypeAlias

from .._model import Doc

Path: TypeAlias = tuple[str | int, ...]
_DEEPEST = 8


def find_half(value: Any, path: Path = ()) -> Path | None:
    """The path of a string that ends in a high surrogate, which is the first half of a pair."""
    if type(value) is str:
        return path if "\ud800" <= value[-1:] <= "\udbff" else None
    if type(value) not in (dict, list) or len(path) > _DEEPEST:
        return None
    entries = value.items() if type(value) is dict else enumerate(value)
    return next(filter(None, (find_half(inner, (*path, key)) for key, inner in entries)), None)


def complete_half(first: Doc, second: Doc, path: Path) -> None:
    """Move the low surrogate from `second` to `first`, if the string at `path` starts with one.

    A surrogate that stays unpaired is later written as U+FFFD.
    """
    before: Any = first
    after: Any = second
    try:
        for step in path[:-1]:
            before, after = before[step], after[step]
        text = after[path[-1]]
        if "\udc00" <= text[:1] <= "\udfff":
            pair = before[path[-1]][-1] + text[0]
            whole = pair.encode("utf-16", "surrogatepass").decode("utf-16")
            before[path[-1]], after[path[-1]] = before[path[-1]][:-1] + whole, text[1:]
    except (LookupError, TypeError):
        pass
