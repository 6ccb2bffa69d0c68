"""Mistakes in the settings. No message repeats a value that could be a secret."""

from collections.abc import Iterable


class ConfigError(ValueError):
    """The settings cannot be used. The message names the place and the likely fix."""


def suggestion(word: str, known: Iterable[str]) -> str:
    import difflib

    known = list(known)
    if close := difflib.get_close_matches(word.lower(), known, n=1):
        return f"did you mean {close[0]!r}?"
    return f"use one of {', '.join(known)}"
