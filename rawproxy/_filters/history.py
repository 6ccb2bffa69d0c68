"""Rebuilds a history in the plain form that every backend accepts.

Clients send histories that only their own vendor takes: late system messages, one assistant turn
split over several messages, empty text, and ids or blocks that mean nothing elsewhere. After
`normalise` there is at most one system message, and it comes first. Each assistant turn is a single
message, followed at once by its results, and every call has a legal, unique id.

Each step looks only backwards, and nothing is random. So the history written for one turn is a
prefix of the history written for the next, and the backend's prompt cache keeps hitting.
"""

from collections import deque
from collections.abc import Iterable

from msgspec.structs import replace

from .._dialects import DIALECTS
from .._dialects.marks import converted, is_breakpoint
from .._dialects.requests import legal_name
from .._dialects.words import written_out
from .._dialects.writing import as_user_text
from .._model import Doc, Edits, Upstream
from .._model.request import (
    BILLING_HEADER,
    Call,
    Media,
    Message,
    Opaque,
    Part,
    Prose,
    Result,
    Role,
    Thought,
)
from .names import CallIds
from .pairing import in_call_order
from .past_parts import valid_arguments


def normalise(
    messages: list[Message], upstream: Upstream, edits: Edits, used_ids: Iterable[str] = ()
) -> list[Message]:
    """One system message at most, whole assistant turns, and all results right after them."""
    carry = _PartAdapter(upstream, edits, used_ids).carry
    turns: list[Message] = []
    last = Message("system", [])
    for message in in_call_order(messages, edits):
        role, parts = message.role, carry(message.parts, message.role)
        if not parts:
            if role != "user" or last.role == "user":
                continue
            # Keep an empty user turn, or the assistant's turn before it would read as a prefill,
            # and templates would refuse a history that no user opens.
            parts = [Prose("")]
        if role == "system" and last.role != "system":
            # Chat templates refuse a late system message, and moving it to the front would spoil
            # the prompt cache.
            role, parts = "user", as_user_text(parts)
            edits.change("system-message")
        is_result = type(parts[0]) is Result
        if turns and role == last.role and (role != "user" or (is_result and _only_results(last))):
            last.parts += parts
            continue
        if last.role == "assistant" and _only_thoughts(last):
            turns.pop()
        turns.append(last := Message(role, parts))
    if last.role == "assistant" and _only_thoughts(last):
        turns.pop()
    if upstream.strict_roles:
        return merge_neighbours(turns)
    if upstream.adjustments.calls_apart:
        return [half for turn in turns for half in _text_then_calls(turn)]
    return turns


def carried_mark(mark: Doc, role: str, upstream: Upstream, edits: Edits) -> Doc | None:
    """A cache mark in the form that this backend takes, or None if it gets none there.

    Few servers that speak OpenAI's dialects know any mark. So unless a setting says otherwise, they
    get only marks that came in OpenAI's form, which shows that the client means such a model.
    """
    rules, wanted = DIALECTS[upstream.dialect].history, upstream.cache_control
    if wanted is None:
        wanted = rules.needs_cache_marks or is_breakpoint(mark)
    asks_for_control = upstream.settings.cache_control or not is_breakpoint(mark)
    as_control = rules.needs_cache_marks or (rules.may_take_cache_control and asks_for_control)
    if wanted and (as_control if role == "tool" else role in rules.marked_roles):
        return converted(mark, not as_control, edits)
    edits.drop("cache_control")
    return None


def with_last_marked(messages: list[Message], mark: object, edits: Edits) -> list[Message]:
    """Put a mark that was given for the whole request where it takes effect."""
    last = messages[-1].parts[-1] if messages and messages[-1].parts else None
    if type(mark) is not dict or not isinstance(last, Prose | Media | Call | Result):
        edits.drop("cache_control")
        return messages
    parts = [*messages[-1].parts[:-1], replace(last, cache=last.cache or mark, raw=None)]
    return [*messages[:-1], Message(messages[-1].role, parts)]


def merge_neighbours(messages: list[Message]) -> list[Message]:
    merged: list[Message] = []
    for message in messages:
        if merged and merged[-1].role == message.role:
            merged[-1].parts += message.parts
        else:
            merged.append(Message(message.role, list(message.parts)))
    return merged


def _text_then_calls(turn: Message) -> list[Message]:
    text: list[Part] = [part for part in turn.parts if type(part) is Prose]
    if not (text and Call in map(type, turn.parts)):
        return [turn]
    rest = [part for part in turn.parts if type(part) is not Prose]
    return [Message(turn.role, text), Message(turn.role, rest)]


def _last_mark(parts: list[Part]) -> Doc | None:
    return next((p.cache for p in reversed(parts) if type(p) is Prose and p.cache), None)


def _only_results(message: Message) -> bool:
    return type(message.parts[-1]) is Result


def _only_thoughts(message: Message) -> bool:
    return type(message.parts[-1]) is Thought and all(type(p) is Thought for p in message.parts)


class _PartAdapter:
    """Rewrites parts into forms that one backend accepts.

    It must be given the parts in order, because each result takes the id of the oldest unanswered
    call.
    """

    def __init__(self, upstream: Upstream, edits: Edits, used_ids: Iterable[str]) -> None:
        self._upstream = upstream
        self._dialect = DIALECTS[upstream.dialect]
        self._keeps_media = upstream.images
        self._only_plain_text = upstream.adjustments.opaque_in_words
        self._edits = edits
        self._ids = CallIds(upstream, used_ids)
        self._unanswered: deque[Call] = deque()

    def carry(self, parts: list[Part], role: Role = "user") -> list[Part]:
        carried: list[Part] = []
        for part in parts:
            if type(part) is Prose:
                if not part.text:
                    continue
                if part.raw and self._only_plain_text:
                    part = Prose(part.text, part.cache)
            elif type(part) is Call:
                arguments = valid_arguments(part, self._edits)
                name = legal_name(part.name, self._dialect.names_are_identifiers)
                part = Call(self._ids.legal(part.id), name, arguments, part.cache)
                self._unanswered.append(part)
            elif type(part) is Result:
                call, inner, mark = self._unanswered.popleft(), part.parts, part.cache
                if not (
                    len(inner) == 1
                    and type(only := inner[0]) is Prose
                    and only.text
                    and not (only.cache or self._only_plain_text)
                ):
                    inner = self.carry(inner)
                    if not self._dialect.history.needs_cache_marks:  # a result is one text there
                        mark = mark or _last_mark(inner)
                part = Result(call.id, inner, part.error, call.name, mark)
            elif type(part) is Thought and role == "assistant":
                carried.append(part)
                continue
            elif isinstance(part, Thought | Opaque):
                carried += self._in_words(part)
                continue
            elif type(part) is Media:
                if part.caption:
                    carried.append(Prose(part.caption))
                if not (self._keeps_media and role == "user"):
                    self._edits.drop(part.kind)
                    label = f"{part.kind} {part.url or part.file_id}".strip()
                    part = Prose(f"[{label} left out: this model cannot take it here]")
            if part.cache:
                mark = carried_mark(part.cache, role, self._upstream, self._edits)
                part = part if mark is part.cache else replace(part, cache=mark, raw=None)
            carried.append(part)
        return carried

    def _in_words(self, part: Thought | Opaque) -> list[Part]:
        """Turn a part that the backend has no form for into text, or drop it if it has none."""
        if isinstance(part, Thought):
            return [Prose(part.text)] if part.text else []
        lines = [] if part.kind == BILLING_HEADER else list(written_out(part.raw))
        if not lines:
            self._edits.drop(part.kind)
            return []
        self._edits.change(part.kind)
        return [Prose("\n".join([f"[{part.kind}]", *lines]))]
