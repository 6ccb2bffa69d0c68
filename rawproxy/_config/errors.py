"""Mistakes in the settings. No message repeats a value that could be a secret."""

from collections.abc import Collection, Iterable


class ConfigError(ValueError):
    """The settings cannot be used. The message names the place and the likely fix."""


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known name of which `word` is most likely a typo, if there is one."""
    import difflib

    bare = {name.lstrip("-"): name for name in known}
    word = word.lower().lstrip("-")
    # One wrong letter in three is still close.
    cutoff = 0.66 if len(word) == 3 else 0.75
    close = difflib.get_close_matches(word, bare, n=1, cutoff=cutoff)
    return bare[close[0]] if close else None


def suggestion(word: str, known: Collection[str]) -> str:
    close = closest(word, known)
    return f"did you mean {close!r}?" if close else f"use one of {', '.join(known)}"
