"""Removes a backend's repeat of the prefill, since the client expects only what follows it."""

from .._model.events import Event, Text
from .base import Filter


class RepeatedPrefill(Filter):
    """Holds the reply's first text for as long as it matches the prefill.

    Only a repeat of all its words is removed. White space at its end may be missing from the
    repeat.
    """

    def __init__(self, prefill: str) -> None:
        self._prefill = prefill
        self._words_end = len(prefill.rstrip())
        self._matched = 0

    def feed(self, event: Event) -> list[Event]:
        if self.passes_text:
            return [event]
        if type(event) is not Text:
            return [*self.flush(), event] if self._matched else [event]
        expected = self._prefill[self._matched : self._matched + len(event.text)]
        size = _common_length(expected, event.text)
        self._matched += size
        if size == len(event.text) and self._matched < len(self._prefill):
            return []
        text = self._release() + event.text[size:]
        return [Text(text)] if text else []

    def flush(self) -> list[Event]:
        return [Text(held)] if (held := self._release()) else []

    def _release(self) -> str:
        """Stop matching. Returns the text that has matched, unless it is the whole repeat."""
        matched, self._matched, self.passes_text = self._matched, 0, True
        return self._prefill[:matched] if matched < self._words_end else ""


def _common_length(start: str, text: str) -> int:
    if text.startswith(start):
        return len(start)
    return next(position for position, letter in enumerate(start) if letter != text[position])
