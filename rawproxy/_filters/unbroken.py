"""Keeps an answer in one piece, for clients that show each block on its own.

Some backends scatter scraps of reasoning among the text, or put a signature on its last piece.
"""

from .._model import Edits
from .._model.events import Citation, Event, Finish, Reasoning, ReasoningEnd, Text
from .base import Filter

# A longer run of reasoning, in characters, is a new thought and gets a block where it stands.
_LONGEST_SCRAP = 200


class UnbrokenText(Filter):
    """Holds back short reasoning that interrupts the text, and releases it after the text."""

    def __init__(self, edits: Edits) -> None:
        self._edits = edits
        self._in_text = False
        self._held: list[Event] = []
        self._stretch = 0
        self._has_thought = False  # reasoning with words has come since the latest text

    def feed(self, event: Event) -> list[Event]:
        if type(event) is Text:
            # A finished thought keeps its place. A signature without words is no thought.
            sealed = self._has_thought and type(self._held[-1]) is ReasoningEnd
            events = [*(self.flush() if sealed else ()), event]
            self._stretch, self._has_thought = 0, False
            self._in_text = self.passes_text = self._in_text or not event.text.isspace()
            return events
        if not self._in_text or type(event) is Citation:
            return [event]
        if type(event) is Finish and not any(map(_has_words, self._held)):
            # Drop a signature that trails the text, because some clients take the last block for
            # the answer.
            if self.flush():
                self._edits.drop("reply.trailing_signature")
        elif isinstance(event, Reasoning | ReasoningEnd):
            self._held.append(event)
            self._stretch += len(event.text) if type(event) is Reasoning else 0
            self._has_thought |= _has_words(event)
            self.passes_text = False
            return self.flush() if self._has_thought and self._stretch > _LONGEST_SCRAP else []
        return [*self.flush(), event]

    def flush(self) -> list[Event]:
        held, self._held = self._held, []
        self._in_text = self.passes_text = self._has_thought = False
        return held


def _has_words(event: Event) -> bool:
    return type(event) is Reasoning and bool(event.text.strip())
