"""Mends one choice of a Chat stream: its deltas and its finish reason."""

import weakref

from ..._model import Doc, Failure, Origin, Repair
from ..._wire.frame import Frame
from ..._wire.json import as_index, as_object, as_objects, as_text
from ..base import Mender, read_stop, true_stop
from ..errors import read_error
from .content import split_content
from .mend_calls import CallMender

_NO_FINISH = ("", "null", "none")
_FAILED = ("error", "abort", "network_error", "insufficient_system_resource")


class ChoiceMender:
    def __init__(self, mender: Mender) -> None:
        self.calls = CallMender(mender)
        self.finished = False
        self._mender: Mender = weakref.proxy(mender)  # a cycle would keep the request in memory
        request = mender.request
        self._wants_legacy = request.dialect == "chat" and bool(request.source.get("functions"))
        self._has_role = False
        self._list_sizes: dict[str, int] = {}
        self._last_message: str | None = None

    def mend(self, frame: Frame, choice: Doc) -> list[Doc]:
        """Returns any call fragments that must be sent before `frame`."""
        mender = self._mender
        if choice.get("error"):
            raise read_error({"error": choice["error"]}, "chat")
        if type(choice.get("delta")) is not dict:
            mender.ensure(frame, choice, "delta", self._stand_in(choice), Repair.REPLY_FIELDS)
        self._mend_delta(frame, choice["delta"])
        if (claimed := choice.get("finish_reason")) is None:
            return []
        if as_text(claimed).lower() in _NO_FINISH:
            mender.ensure(frame, choice, "finish_reason", None, Repair.FINISH_REASON)
            return []
        if claimed in _FAILED:
            message = f"the backend stopped with finish reason {claimed!r}"
            raise Failure(502, message, origin=Origin.BACKEND)
        reason, fragments = self.finish(claimed, frame)
        mender.ensure(frame, choice, "finish_reason", reason, Repair.FINISH_REASON)
        return fragments

    def finish(self, claimed: str, frame: Frame | None = None) -> tuple[str, list[Doc]]:
        """The true finish reason, and the fragments that calls without arguments still need."""
        self.calls.settle()
        self.finished, calls = True, self.calls.all
        if claimed == "function_call" and self._wants_legacy and not calls:
            return claimed, []
        reason = true_stop(read_stop(claimed), [call.arguments.text() for call in calls]).value
        fragments = []
        for call in calls if reason == "tool_calls" else calls[:-1]:
            if call.arguments.size or call.first["type"] != "function":
                continue
            call.arguments.add("{}")
            if frame and call.first_frame is frame:
                function = call.first["function"]
                self._mender.ensure(frame, function, "arguments", "{}", Repair.TOOL_ARGUMENTS)
            else:
                self._mender.edits.repair(Repair.TOOL_ARGUMENTS)
                fragments.append({"index": call.position, "function": {"arguments": "{}"}})
        return reason, fragments

    def _stand_in(self, choice: Doc) -> Doc:
        """The delta for a choice that has a `message` or a `text` in its place."""
        if as_text(choice.get("text")):
            return {"content": choice["text"]}
        if self._mender.has_content and self._has_role and self._last_message is None:
            return {}  # after real deltas, a message only sums them up
        delta = as_object(choice.pop("message", None))
        if text := as_text(delta.get("content")):  # which may be a running total
            delta["content"], self._last_message = text.removeprefix(self._last_message or ""), text
        return delta

    def _mend_delta(self, frame: Frame, delta: Doc) -> None:
        mender = self._mender
        # SDKs join every string that a stream repeats, so the role must come exactly once.
        if not self._has_role:
            self._has_role = True
            mender.ensure(frame, delta, "role", "assistant", Repair.ROLE)
        elif delta.get("role") is not None:
            del delta["role"]
            mender.rewrite(frame, Repair.ROLE)
        if type(delta.get("content")) in (list, dict):
            delta["content"], reasoning = split_content(delta["content"], mender.edits)
            if reasoning:
                delta["reasoning_content"] = reasoning
            mender.rewrite(frame, Repair.CONTENT_PARTS)
        if (legacy := delta.get("function_call")) and not self._wants_legacy:
            del delta["function_call"]
            if not delta.get("tool_calls") and any(as_object(legacy).values()):
                delta["tool_calls"] = [{"index": 0, "function": legacy}]
            mender.rewrite(frame, Repair.LEGACY_FUNCTION_CALL)
        if self.calls.all or delta.get("tool_calls"):
            self._mend_calls(frame, delta)
        for key, value in delta.items():
            if value and key != "role":
                mender.has_content = True
                if type(value) is list and key != "tool_calls":
                    self._index_entries(frame, as_objects(value), key)

    def _mend_calls(self, frame: Frame, delta: Doc) -> None:
        given = delta.get("tool_calls")
        fragments = [given] if type(given) is dict else as_objects(given)
        fragments = [fragment for fragment in fragments if _says_something(fragment)]
        if given:
            self._mender.ensure(frame, delta, "tool_calls", fragments, Repair.REPLY_FIELDS)
        known = len(self.calls.all)
        self.calls.mend(frame, fragments)
        self.finished &= len(self.calls.all) == known  # else an earlier finish came too soon

    def _index_entries(self, frame: Frame, entries: list[Doc], key: str) -> None:
        """The openai SDK raises when a list grows by entries that have no index."""
        size = self._list_sizes.get(key, 0)
        self._list_sizes[key] = size + len(entries)
        for position, entry in enumerate(entries, size):
            if size and "index" not in entry:
                self._mender.ensure(frame, entry, "index", position, Repair.LIST_INDEX)


def _says_something(fragment: Doc) -> bool:
    """Some servers write a zero-valued call where they mean none."""
    return as_index(fragment.get("index")) is not None or bool(
        fragment.get("id") or any(as_object(fragment.get("function")).values())
    )
