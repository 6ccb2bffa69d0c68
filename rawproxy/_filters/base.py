"""What a reply filter is, and how filters find markers in text that may be split anywhere."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable

from .._model.events import Event


class Filter(ABC):
    # True while a Text event would pass unchanged, so that the caller may skip the filter.
    passes_text = False
    # True while the filter holds what may be half a tool call.
    mid_call = False
    # True if the filter looks for tool calls in the text.
    reads_markup = False

    @abstractmethod
    def feed(self, event: Event) -> list[Event]: ...

    def flush(self) -> list[Event]:
        """Release the events that the filter is holding back."""
        return []


class Markers:
    """Finds any of several fixed strings in text that arrives in pieces."""

    def __init__(self, markers: Iterable[str]) -> None:
        markers = sorted(markers, key=len, reverse=True)
        self.search = re.compile("|".join(map(re.escape, markers))).search
        self._beginnings = {marker[:size] for marker in markers for size in range(1, len(marker))}
        self._first = re.compile("|".join({re.escape(marker[0]) for marker in markers}))
        self._longest = len(markers[0])

    def undecided_from(self, text: str, start: int = 0) -> int:
        """Where the longest tail that could begin a marker starts; the end if there is none."""
        for match in self._first.finditer(text, max(start, len(text) - self._longest)):
            if text[match.start() :] in self._beginnings:
                return match.start()
        return len(text)
