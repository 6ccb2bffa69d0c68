"""Applies stop sequences in the proxy, for backends that take none or too few."""

from .._model.events import Event, Finish, Stop, Text
from .base import Filter, Markers


class StopSequences(Filter):
    def __init__(self, sequences: list[str]) -> None:
        self._sequences = Markers(sequences)
        self._held = ""
        self._found: str | None = None

    def feed(self, event: Event) -> list[Event]:
        if self._found is not None:
            # Read on to the backend's own end, which brings the usage.
            return [Finish(Stop.END, event.usage, self._found)] if type(event) is Finish else []
        if type(event) is not Text:
            return [*self.flush(), event]
        text = self._held + event.text
        if match := self._sequences.search(text):
            self._found, self._held, text = match[0], "", text[: match.start()]
        else:
            end = self._sequences.undecided_from(text)
            text, self._held = text[:end], text[end:]
        return [Text(text)] if text else []

    def flush(self) -> list[Event]:
        held, self._held = self._held, ""
        return [Text(held)] if held else []
