"""Merges an answer that a backend spread over several choices, when only one was asked for."""

from ..._model import Doc, Edits, Repair
from ..._model.events import NORMAL_STOPS
from ..._wire.frame import Frame
from ..._wire.json import as_index, as_object, as_objects, as_text
from ..endings import read_stop
from .mend_choice import NO_FINISH


class OneChoice:
    """Moves the parts of the one answer into choice 0, and leaves real alternatives alone.

    Some backends put the text and each tool call in choices of their own. Clients read only the
    first choice, and would lose the rest.
    """

    def __init__(self, edits: Edits) -> None:
        self._edits = edits
        self._first: int | None = None
        self._first_is_over = False  # the first choice has finished, or moved on to calls
        self._with_text: set[int] = set()  # the choices that have brought text
        self._adopted: set[int] = set()
        self._call_numbers: dict[tuple[int, int], int] = {}

    def merge(self, frame: Frame, choices: list[Doc]) -> list[Doc]:
        if len(choices) == 1 and choices[0].get("index") == 0:
            self._first = self._first or 0
            self._note(0, choices[0])
            return choices
        merged: list[Doc] = []
        rivals: list[Doc] = []
        for position, choice in enumerate(choices):
            index = as_index(choice.get("index"))
            index = position if index is None else index
            self._first = index if self._first is None else self._first
            delta = as_object(choice.get("delta"))
            if not self._belongs(index, choice, delta):
                rivals.append(choice)
                continue
            if index != self._first:
                self._renumber(index, as_objects(delta.get("tool_calls")))
            if index or merged:
                choice["index"], frame.raw = 0, None
                self._edits.repair(Repair.EXTRA_CHOICE)
            if merged:
                _absorb(merged[0], choice)
            else:
                merged.append(choice)
        return merged + rivals

    def note_first(self, has_text: bool) -> None:
        """Record a skimmed chunk of choice 0."""
        self._first = 0
        if has_text:
            self._with_text.add(0)

    def _belongs(self, index: int, choice: Doc, delta: Doc) -> bool:
        """Whether a choice is a part of the one answer, rather than a second answer."""
        calls = delta.get("tool_calls") and index not in self._with_text
        only_text = delta.get("content") and self._first_is_over and not self._with_text
        # Choices that do not start at 0 are misnumbered.
        if calls or only_text or self._first or index == 0:
            self._adopted.add(index)
        self._note(index, choice)
        return index in self._adopted

    def _note(self, index: int, choice: Doc) -> None:
        delta = as_object(choice.get("delta"))
        if delta.get("content"):
            self._with_text.add(index)
        if index == self._first and (choice.get("finish_reason") or delta.get("tool_calls")):
            self._first_is_over = True

    def _renumber(self, choice: int, fragments: list[Doc]) -> None:
        """Give a merged choice's calls negative indexes, since every choice counts from 0."""
        numbers = self._call_numbers
        for fragment in fragments:
            key = choice, as_index(fragment.get("index")) or 0
            fragment["index"] = numbers.setdefault(key, -1 - len(numbers))


def _absorb(choice: Doc, other: Doc) -> None:
    delta = choice["delta"] = as_object(choice.get("delta"))
    for key, value in as_object(other.get("delta")).items():
        joins = key != "role" and type(value) in (str, list) and type(delta.get(key)) is type(value)
        delta[key] = delta[key] + value if joins else delta.get(key) or value
    reason = as_text(choice.get("finish_reason"))
    gives_way = reason.lower() in NO_FINISH or read_stop(reason) in NORMAL_STOPS
    if other.get("finish_reason") and gives_way:
        choice["finish_reason"] = other["finish_reason"]
    choice |= {key: value for key, value in other.items() if key not in choice}
    if other.get("error"):
        choice["error"] = other["error"]
