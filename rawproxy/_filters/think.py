"""Reads a leading `<think>` block as reasoning. A tag anywhere else is the model's own text."""

from .._model.events import Event, Reasoning, ReasoningEnd, Text
from .base import Filter, Markers

_OPENING = "<think>"
_CLOSING = Markers(["</think>"])
_MOST_LEADING_SPACE = 256


class ThinkTags(Filter):
    def __init__(self) -> None:
        self._held = ""
        self._read = ThinkTags._before

    def feed(self, event: Event) -> list[Event]:
        if self.passes_text:
            return [event]
        if type(event) is Text:
            text, self._held = self._held + event.text, ""
            return self._read(self, text)
        return [event] if type(event) in (Reasoning, ReasoningEnd) else [*self.flush(), event]

    def flush(self) -> list[Event]:
        held, self._held = self._held, ""
        if not held:
            return []
        return [Reasoning(held)] if self._read is ThinkTags._inside else self._plain(held)

    def _before(self, text: str) -> list[Event]:
        start = text.lstrip()
        if len(text) - len(start) > _MOST_LEADING_SPACE:
            return self._plain(text)
        if start.startswith(_OPENING):
            self._read = ThinkTags._inside
            return self._inside(start.removeprefix(_OPENING))
        if not _OPENING.startswith(start):
            return self._plain(text)
        self._held = text
        return []

    def _inside(self, text: str) -> list[Event]:
        closing = _CLOSING.search(text)
        end = closing.start() if closing else _CLOSING.undecided_from(text)
        events: list[Event] = [Reasoning(text[:end])] if end else []
        if not closing:
            self._held = text[end:]
            return events
        self._read = ThinkTags._after
        return [*events, ReasoningEnd(), *self._after(text[closing.end() :])]

    def _after(self, text: str) -> list[Event]:
        # The line breaks after the tag belong to the template, not to the answer.
        return self._plain(text) if (text := text.lstrip("\r\n")) else []

    def _plain(self, text: str) -> list[Event]:
        self.passes_text = True
        return [Text(text)]
