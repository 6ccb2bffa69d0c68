"""Reads a leading think block as reasoning. A tag anywhere else stays in the text."""

from functools import cache

from .._model.events import Event, Reasoning, ReasoningEnd, Text
from .base import Filter, Markers

# Each opening tag with its closing tag. If one tag is a prefix of another, the longer comes first.
THINK_TAGS = {
    "<think>": "</think>",
    "<thought>": "</thought>",  # Gemini's Chat endpoint
    "<seed:think>": "</seed:think>",
    "<mm:think>": "</mm:think>",  # MiniMax M3
    "<longcat_think>": "</longcat_think>",
    "<think:opensource>": "</think:opensource>",  # Hunyuan
    "[THINK]": "[/THINK]",  # Mistral
    "<|channel>thought\n": "<channel|>",  # Gemma 4
    "<|channel>thought": "<channel|>",
    "\u25c1think\u25b7": "\u25c1/think\u25b7",  # Kimi VL
    "<|open|>think<|sep|>": "<|close|>think<|sep|>",  # Kimi K3
    "<|START_THINKING|>": "<|END_THINKING|>",  # Command
    "<|inner_prefix|>": "<|inner_suffix|>",  # Apertus
    "<|think:start|>": "<|think:end|>",  # Solar
    "<|plamo:begin_think:plamo|>": "<|plamo:end_think:plamo|>",
    # K2 Horizon, by effort
    **{f"<ifm|think{pace}>": f"</ifm|think{pace}>" for pace in ("", "_fast", "_faster")},
}
# A reply starts with a closing tag when the template opened reasoning and the model had none.
TAGS = (*THINK_TAGS, *THINK_TAGS.values())
_BEGINNINGS = frozenset(tag[:size] for tag in TAGS for size in range(len(tag)))
_MAX_LEADING_SPACE = 256


def may_begin_tag(text: str) -> bool:
    """Whether a reply that starts with this text could still turn out to start with a tag."""
    start = text.lstrip()
    return start in _BEGINNINGS and len(text) - len(start) <= _MAX_LEADING_SPACE


@cache
def _finder(closing: str) -> Markers:
    return Markers([closing])


class _Deduplicator:
    """Removes the second copy of reasoning that a backend sends both in a field and in tags.

    Either source may be ahead. Text from the leading source passes at once, and text from the other
    is dropped for as long as it matches.
    """

    def __init__(self) -> None:
        self._tags_lead: bool | None = None
        self._fresh: list[str] = []  # the leading source's text, not yet moved to `_ahead`
        self._ahead = ""  # its earlier text without white space, in which the copies may differ
        self._matched = 0

    def unseen(self, text: str, in_tags: bool) -> list[Event]:
        if self._tags_lead in (None, in_tags):
            self._tags_lead = in_tags
            self._fresh.append(text)
            return [Reasoning(text)]
        letters = "".join(text.split())
        if len(self._ahead) - self._matched < len(letters):
            self._ahead = self._ahead[self._matched :] + "".join("".join(self._fresh).split())
            self._fresh, self._matched = [], 0
        if self._ahead.startswith(letters, self._matched):
            self._matched += len(letters)
            return []
        # This source has overtaken the other or says something else, so it takes the lead.
        rest = self._ahead[self._matched :]
        if letters.startswith(rest):
            ends = [position + 1 for position, letter in enumerate(text) if not letter.isspace()]
            text = text[ends[len(rest) - 1] :] if rest else text
        self._tags_lead, self._fresh, self._ahead, self._matched = in_tags, [text], "", 0
        return [Reasoning(text)]


class ThinkTags(Filter):
    """Turns a think block at the start of the text into Reasoning events.

    `_read` is the state: `_before` the opening tag, `_inside` the block, or just `_after` it. Once
    the answer has begun, every event passes unchanged.
    """

    _closing: Markers

    def __init__(self) -> None:
        self._held = ""
        self._read = ThinkTags._before
        self._deduplicator = _Deduplicator()

    def feed(self, event: Event) -> list[Event]:
        if self.passes_text:
            return [event]
        if type(event) is Text:
            text, self._held = self._held + event.text, ""
            return self._read(self, text)
        if type(event) is Reasoning:
            return self._deduplicator.unseen(event.text, False)
        return [event] if type(event) is ReasoningEnd else [*self.flush(), event]

    def flush(self) -> list[Event]:
        held, self._held = self._held, ""
        if not held:
            return []
        return [Reasoning(held)] if self._read is ThinkTags._inside else self._plain(held)

    def _before(self, text: str) -> list[Event]:
        start = text.lstrip()
        if len(text) - len(start) > _MAX_LEADING_SPACE:
            return self._plain(text)
        if start in _BEGINNINGS:
            self._held = text
            return []
        if not start.startswith(TAGS):
            return self._plain(text)
        tag = next(filter(start.startswith, TAGS))
        if tag in THINK_TAGS:
            self._read, self._closing = ThinkTags._inside, _finder(THINK_TAGS[tag])
        else:
            self._read = ThinkTags._after
        return self._read(self, start.removeprefix(tag))

    def _inside(self, text: str) -> list[Event]:
        closing = self._closing.search(text)
        end = closing.start() if closing else self._closing.undecided_from(text)
        events = self._deduplicator.unseen(text[:end], True) if end else []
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
