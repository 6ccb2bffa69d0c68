"""Reads the start of a reply as reasoning, where the model's template has opened the think block.

Such a reply shows only the closing tag. A stream cannot wait for it, so the text goes out as
reasoning at once. If the model ends without the tag, that text was the answer after all, and is
given out again as text. A whole reply can wait, and so has each word only once.
"""

from .._model.events import Event, Finish, Reasoning, ReasoningEnd, Stop, Text
from .base import Filter, Markers
from .think import TAGS, THINK_TAGS, may_begin_tag

_CLOSINGS = Markers(THINK_TAGS.values())


class OpenedReasoning(Filter):
    """Comes before ThinkTags, and leaves to it a reply that starts with a tag of its own."""

    def __init__(self, streams: bool, is_expected: bool) -> None:
        """`is_expected` is false if the request may have kept the template from opening a block."""
        self._streams = streams
        self._is_expected = is_expected
        self._pieces: list[str] = []  # the text that has been taken for reasoning so far
        self._held = ""  # the text after it, which could begin a tag

    def feed(self, event: Event) -> list[Event]:
        if self.passes_text:
            return [event]
        if type(event) is Text:
            return self._read(self._held + event.text)
        is_limited = type(event) is Finish and event.stop in (Stop.LENGTH, Stop.FILTER)
        if is_limited and self._is_expected:
            return [*self.flush(), event]  # the model was stopped while it was still reasoning
        # Reasoning in a field, a call or the end all show that the text is the answer.
        return [*self._as_answer(), event]

    def flush(self) -> list[Event]:
        unsent = self._held if self._streams else "".join([*self._pieces, self._held])
        self._pieces, self._held, self.passes_text = [], "", True
        return [Reasoning(unsent)] if unsent else []

    def _read(self, text: str) -> list[Event]:
        self._held = text
        if not self._pieces:
            if may_begin_tag(text):
                return []
            if text.lstrip().startswith(TAGS):
                return self._as_answer()
        if closing := _CLOSINGS.search(text):
            self._held = text[: closing.start()]
            # ThinkTags removes a leading closing tag, and the line breaks after it.
            return [*self.flush(), ReasoningEnd(), Text(text[closing.start() :])]
        end = _CLOSINGS.undecided_from(text)
        self._pieces.append(text[:end])
        self._held = text[end:]
        return [Reasoning(text[:end])] if end and self._streams else []

    def _as_answer(self) -> list[Event]:
        text = "".join([*self._pieces, self._held])
        events: list[Event] = [ReasoningEnd()] if self._streams and any(self._pieces) else []
        self._pieces, self._held, self.passes_text = [], "", True
        return [*events, Text(text)] if text else []
