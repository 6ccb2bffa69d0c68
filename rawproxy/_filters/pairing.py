"""Puts every tool result straight after its call, and gives every call a result.

Backends refuse a history in which a call has no result, a result has no call, or something stands
between the two. Clients make such histories when they truncate a conversation, or when a user
interrupts a tool. The defect then comes back with every later request.

There are three repairs. A late result moves up to its call. A call without a result gets an error
result that says so. An orphan, which is a result that answers no open call, becomes plain text, so
that its content is not lost. The input is never changed, and a sound history costs only the single
pass of `is_in_order`.
"""

from collections import deque
from itertools import groupby

from msgspec.structs import replace

from .._dialects.words import written_out
from .._model import Edits, Repair
from .._model.request import Call, Media, Message, Opaque, Part, Prose, Result, text_of

_UNAVAILABLE = "[Tool result unavailable - conversation history was truncated]"


def in_call_order(messages: list[Message], edits: Edits) -> list[Message]:
    """Each turn's calls are followed at once by their results, in the same order."""
    return messages if is_in_order(messages) else _Pairs(messages, edits).rebuilt()


def paired(messages: list[Message], edits: Edits) -> list[Message]:
    """Like `in_call_order`, but a history without defects keeps the order of its results."""
    if is_in_order(messages):
        return messages
    pairs = _Pairs(messages, edits)
    return pairs.rebuilt() if pairs.defective else messages


def is_in_order(messages: list[Message]) -> bool:
    """Whether every call is answered at once, by id, and in the order of the calls."""
    waiting: deque[str] = deque()
    answering = False
    for message in messages:
        is_assistant = message.role == "assistant"
        if is_assistant and answering:
            return False
        for part in message.parts:
            if type(part) is Result:
                if not (waiting and part.call_id and waiting.popleft() == part.call_id):
                    return False
                answering = bool(waiting)
            elif type(part) is Call:
                waiting.append(part.id)
            elif waiting and not is_assistant:
                return False
    return not waiting


class _Pairs:
    """Works out which result answers which call, and rebuilds the history from that.

    Parts are keyed by `id()`, because call ids may be repeated or missing.
    """

    def __init__(self, messages: list[Message], edits: Edits) -> None:
        self._messages = messages
        self._edits = edits
        self._answers: dict[int, Message] = {}  # for each call, a message with only its result
        self._orphans: set[int] = set()
        # Unanswered calls by call id, from the latest turn that used the id.
        self._waiting: dict[str, deque[Call]] = {}
        self._turn: dict[int, Call] = {}  # the latest turn's calls that are still open
        # The latest turn's calls in order: by tool name, and all of them under None. Answered calls
        # are removed lazily, by `_first_open`.
        self._in_order: dict[str | None, deque[Call]] = {}
        self.defective = False
        unanswered = 0
        for is_assistant, group in groupby(messages, lambda message: message.role == "assistant"):
            if is_assistant:
                unanswered += self._note_calls(_calls_in(list(group)))
            else:
                self._note_results(list(group))
        for _ in range(unanswered - len(self._answers)):
            self._note(Repair.MISSING_RESULT)

    def rebuilt(self) -> list[Message]:
        history: list[Message] = []
        for is_assistant, group in groupby(self._messages, lambda m: m.role == "assistant"):
            turn = list(group)
            if is_assistant:
                history += turn + [self._answer_to(call) for call in _calls_in(turn)]
            else:
                history += filter(None, map(self._without_results, turn))
        return history

    def _note(self, repair: Repair) -> None:
        self.defective = True
        self._edits.repair(repair)

    def _note_calls(self, calls: list[Call]) -> int:
        self._turn = {id(call): call for call in calls}
        self._waiting |= {call.id: deque() for call in calls}
        self._in_order = {None: deque(calls)}
        for call in calls:
            self._waiting[call.id].append(call)
            self._in_order.setdefault(call.name, deque()).append(call)
        return len(calls)

    def _note_results(self, messages: list[Message]) -> None:
        interrupted = False
        for message in messages:
            for part in message.parts:
                if type(part) is not Result:
                    interrupted = True
                elif (call := self._call_for(part)) is None or id(call) in self._answers:
                    self._orphans.add(id(part))
                    self._note(Repair.ORPHAN_RESULT)
                else:
                    alone = len(message.parts) == 1
                    self._answers[id(call)] = message if alone else Message("user", [part])
                    if self._turn.pop(id(call), None) is None or interrupted:
                        self._note(Repair.LATE_RESULT)

    def _call_for(self, result: Result) -> Call | None:
        if result.call_id and self._waiting.get(result.call_id):
            return self._waiting[result.call_id].popleft()
        first = self._first_open(None)
        if first is None or (result.call_id and first.id):
            return None
        # Without ids, a result answers the first open call of its name, or the first of all.
        return (result.name and self._first_open(result.name)) or first

    def _first_open(self, name: str | None) -> Call | None:
        calls = self._in_order.get(name)
        while calls and id(calls[0]) not in self._turn:
            calls.popleft()
        return calls[0] if calls else None

    def _answer_to(self, call: Call) -> Message:
        made_up = Result(call.id, [Prose(_UNAVAILABLE)], error=True, name=call.name)
        return self._answers.get(id(call)) or Message("user", [made_up])

    def _without_results(self, message: Message) -> Message | None:
        if not any(type(part) is Result for part in message.parts):
            return message
        parts: list[Part] = []
        for part in message.parts:
            if type(part) is not Result:
                parts.append(part)
            elif id(part) in self._orphans:
                kind = "Error from" if part.error else "Result of"
                label = f"[{kind} an earlier tool call {part.name or part.call_id}]"
                parts.append(Prose(f"{label}\n{text_of(part.parts)}"))
                parts += [inner for inner in part.parts if type(inner) is Media]
                unknown = (inner.raw for inner in part.parts if type(inner) is Opaque)
                parts += [Prose(words) for raw in unknown if (words := "\n".join(written_out(raw)))]
        return replace(message, parts=parts, edited=True) if parts else None


def _calls_in(turn: list[Message]) -> list[Call]:
    return [part for message in turn for part in message.parts if type(part) is Call]
