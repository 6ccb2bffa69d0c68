"""Puts every tool result straight after its call, and gives every call a result."""

from collections.abc import Iterator
from itertools import groupby

from msgspec.structs import replace

from .._model.repairs import Repair, Tally
from .._model.request import Call, Media, Message, Part, Prose, Result, text_of

_UNAVAILABLE = "[Tool result unavailable - conversation history was truncated]"


class Pairs:
    """Which result answers which call. Parts are told apart by identity, since ids may repeat."""

    def __init__(self, messages: list[Message], tally: Tally) -> None:
        self._messages = messages
        self._tally = tally
        self._answers: dict[int, tuple[Result, Message]] = {}
        self._orphans: set[int] = set()
        self.defective = False
        waiting: dict[str, list[Call]] = {}
        turn: list[Call] = []  # the latest assistant turn's calls
        previous, interrupted, calls = "", False, 0
        for message in messages:
            if message.role == "assistant" and previous != "assistant":
                turn, interrupted = [], False
                in_turn: dict[str, list[Call]] = {}
            previous = message.role
            for part in message.parts:
                if type(part) is Call and previous == "assistant":
                    calls += 1
                    turn.append(part)
                    waiting[part.id] = in_turn.setdefault(part.id, [])
                    waiting[part.id].append(part)
                elif type(part) is Result:
                    call = self._answer(part, message, waiting, turn)
                    if call and (interrupted or waiting[call.id] is not in_turn.get(call.id)):
                        self._note(Repair.LATE_RESULT)
                elif previous != "assistant":
                    interrupted = True
        for _ in range(calls - len(self._answers)):
            self._note(Repair.MISSING_RESULT)

    def turns(self) -> Iterator[tuple[Message, list[tuple[Call, Result, Message | None]]]]:
        """Each message without its results. An assistant turn's last one comes with its pairs.

        A pair also names the message that its result came in, if there was one.
        """
        for is_assistant, group in groupby(self._messages, lambda m: m.role == "assistant"):
            if not is_assistant:
                yield from ((rest, []) for m in group if (rest := self._without_results(m)))
                continue
            turn = list(group)
            calls = [part for message in turn for part in message.parts if type(part) is Call]
            yield from ((message, []) for message in turn[:-1])
            yield turn[-1], [(call, *self._result_of(call)) for call in calls]

    def _note(self, repair: Repair) -> None:
        self.defective = True
        self._tally.repair(repair)

    def _answer(
        self, result: Result, origin: Message, waiting: dict[str, list[Call]], turn: list[Call]
    ) -> Call | None:
        call = None
        if result.call_id and waiting.get(result.call_id):
            call = waiting[result.call_id].pop(0)
        elif not result.call_id or waiting.get(""):
            # Without ids, a result answers the first open call of its name, or the first of all.
            while turn and id(turn[0]) in self._answers:
                del turn[0]
            still_open = (call for call in turn if id(call) not in self._answers)
            call = next((c for c in still_open if c.name == result.name), turn[0] if turn else None)
        if call is None or id(call) in self._answers:
            self._orphans.add(id(result))
            self._note(Repair.ORPHAN_RESULT)
            return None
        self._answers[id(call)] = result, origin
        return call

    def _result_of(self, call: Call) -> tuple[Result, Message | None]:
        if answer := self._answers.get(id(call)):
            return answer
        return Result(call.id, [Prose(_UNAVAILABLE)], error=True, name=call.name), None

    def _without_results(self, message: Message) -> Message | None:
        if not any(type(part) is Result for part in message.parts):
            return message
        parts: list[Part] = []
        for part in message.parts:
            if type(part) is not Result:
                parts.append(part)
            elif id(part) in self._orphans:
                label = f"[Result of an earlier tool call {part.name or part.call_id}]"
                parts.append(Prose(f"{label}\n{text_of(part.parts)}"))
                parts += [inner for inner in part.parts if type(inner) is Media]
        return replace(message, parts=parts, edited=True) if parts else None


def pair_in_place(messages: list[Message], tally: Tally) -> list[Message]:
    """For a backend of the client's own dialect. A sound history is returned as it is."""
    pairs = Pairs(messages, tally)
    if not pairs.defective:
        return messages
    mended = []
    for message, answered in pairs.turns():
        mended.append(message)
        for _, result, origin in answered:
            alone = origin is not None and len(origin.parts) == 1
            mended.append(origin if origin and alone else Message("user", [result]))
    return mended
