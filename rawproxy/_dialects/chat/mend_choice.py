"""Mends one choice of a Chat stream: its deltas and its finish reason.

After mending, a choice gives its role exactly once, its content is a string, and its finish reason
agrees with its calls. A choice is open until its finish reason, and opens again if content follows.

One finish reason has to wait. If the last call's arguments are empty, the token limit may have
fallen just after the call's name. Only the usage can show that, so the frame is held until the
usage arrives or the stream ends. A reason that the mender doubts waits too: see `mend_finish`.
"""

import weakref
from collections.abc import Sequence

from ..._model import Doc, Repair
from ..._model.events import NORMAL_STOPS, Stop
from ..._wire.arguments import GrowingJson
from ..._wire.frame import Frame
from ..._wire.json import as_object, as_objects, as_text
from ..endings import is_abnormal_stop, read_stop, says_failure
from ..errors import read_error
from ..mender import CallSummary, Mender
from .content import REASONING_KEYS, reasoning_of, split_content
from .mend_calls import CallMender

NO_FINISH = ("", "null", "none")


class ChoiceMender:
    """The state of one choice. Its tool calls are delegated to a `CallMender`."""

    def __init__(self, mender: Mender) -> None:
        self.calls = CallMender(mender)
        self.finished = False
        self.owed: str | None = None  # a reason that was taken off a chunk, to be sent at the end
        self._mender: Mender = weakref.proxy(mender)  # a cycle would keep the request in memory
        request = mender.request
        self._wants_legacy = request.dialect == "chat" and bool(request.source.get("functions"))
        self.has_role = False
        self._list_sizes: dict[str, int] = {}
        self._last_message: str | None = None
        # How many messages extended the previous message, minus how many did not.
        self._totals_lead = 0
        self._legacy_arguments: GrowingJson | None = None
        self._reason = ""  # the latest finish reason, after mending
        self._unproven: tuple[Frame, Doc] | None = None  # a finish that waits for the usage

    @property
    def undecided(self) -> bool:
        """Whether frames must be held, because one already seen may yet be rewritten."""
        return bool(self._unproven) or self.calls.undecided

    @property
    def mid_legacy_call(self) -> bool:
        return bool(self._legacy_arguments and not self._legacy_arguments.is_closed())

    def mend(self, frame: Frame, choice: Doc, tokens: int, is_alone: bool) -> list[Doc]:
        """Mend a choice in place. Returns any call fragments that must be sent before `frame`."""
        mender = self._mender
        if choice.get("error"):
            raise read_error({"error": choice["error"]}, "chat")
        if not (delta := choice.get("delta")) or type(delta) is not dict:
            mender.ensure(
                frame, choice, "delta", self._substitute_delta(choice), Repair.REPLY_FIELDS
            )
        has_content = self._mend_delta(frame, choice["delta"])
        if choice.get("finish_reason") is None:
            return []
        claimed = _claimed(choice, mender)
        if claimed.lower() in NO_FINISH:
            mender.ensure(frame, choice, "finish_reason", None, Repair.FINISH_REASON)
            return []
        earlier, repeated = self._reason, self.finished
        reason, fragments = self.finish(claimed, 0 if choice.get("stop_reason") else tokens, frame)
        # Clients run the calls again at a second finish reason, so a repeat is removed.
        repeated &= reason == earlier or reason in NORMAL_STOPS
        mender.ensure(
            frame, choice, "finish_reason", None if repeated else reason, Repair.FINISH_REASON
        )
        if not repeated:
            self.owed = None
            mender.early_finish.withdraw()
            if is_alone and reason in NORMAL_STOPS and mender.doubts(Stop(reason)):
                if not has_content:
                    mender.early_finish.hold(frame, choice, finish_reason=None)
                elif mender.finishes_early:  # content never waits, so its reason goes out later
                    self.owed = reason
                    mender.ensure(frame, choice, "finish_reason", None, Repair.FINISH_REASON)
                    return fragments
        is_empty = reason == Stop.TOOL_CALLS and self.calls.all[-1].arguments.text() == "{}"
        if is_empty and mender.limit and not (tokens or repeated):
            self._unproven = frame, choice
        return fragments

    def reconsider(self, tokens: int) -> None:
        """Change a held finish reason to `length` if the usage shows that the limit was hit."""
        if self._unproven and self._mender.is_at_limit(tokens):
            self._mender.ensure(*self._unproven, "finish_reason", "length", Repair.FINISH_REASON)
        self._unproven = None

    def decide(self) -> None:
        self._unproven = None
        self.calls.decide()

    def finish(
        self, claimed: str | None, tokens: int, frame: Frame | None = None
    ) -> tuple[str, list[Doc]]:
        """The true finish reason, and the fragments that calls without arguments still need."""
        self.calls.decide()
        calls = self.calls.all
        if claimed == "function_call" and self._wants_legacy and not calls:
            reason = claimed
        else:
            word = claimed or "stop"
            stop = self._mender.true_stop(word, self._calls_made(claimed), tokens)
            reason = word if stop is Stop.UNKNOWN else stop.value
        self.finished, self._reason = True, reason
        fragments = []
        for call in calls if reason == "tool_calls" else calls[:-1]:
            if call.arguments.size or call.first["type"] != "function":
                continue
            if self._mender.needs_arguments(call.name):
                continue
            call.arguments.add("{}")
            if frame and call.first_frame is frame:
                function = call.first["function"]
                self._mender.ensure(frame, function, "arguments", "{}", Repair.TOOL_ARGUMENTS)
            else:
                self._mender.edits.repair(Repair.TOOL_ARGUMENTS)
                fragments.append({"index": call.position, "function": {"arguments": "{}"}})
        return reason, fragments

    def _calls_made(self, claimed: str | None) -> Sequence[CallSummary]:
        """The calls so far. Only a known finish reason shows that empty arguments are complete."""
        if claimed and not self._mender.passes(claimed):
            return self.calls.made()
        made = [self._mender.unconfirmed(*call) for call in self.calls.made()]
        return [*made, ("function_call", None)] if claimed and self.mid_legacy_call else made

    def _substitute_delta(self, choice: Doc) -> Doc:
        """The delta for a choice that has a `message` or a `text` in its place."""
        if as_text(choice.get("text")):
            return {"content": choice["text"]}
        if self._mender.has_content and self.has_role and self._last_message is None:
            # A message that follows real deltas repeats them. Only its calls may be new.
            calls = as_object(choice.get("message")).get("tool_calls")
            return {"tool_calls": calls} if calls and not self.calls.all else {}
        delta = as_object(choice.pop("message", None))
        if text := as_text(delta.get("content")):
            delta["content"] = self._new_part(text)
        return delta

    def _new_part(self, text: str) -> str:
        """The new text in a `message`, which may hold either a piece or all the text so far.

        A piece can start with the previous piece by chance, so the majority so far decides.
        """
        last, self._last_message = self._last_message, text
        if last and text != last:
            self._totals_lead += 1 if text.startswith(last) else -1
        return text.removeprefix(last or "") if self._totals_lead >= 0 else text

    def _take_back_finish(self) -> None:
        self.finished, self.owed = False, None
        self._mender.take_back_finish()

    def _mend_delta(self, frame: Frame, delta: Doc) -> bool:
        """Returns whether the delta holds any content."""
        mender, has_content = self._mender, False
        # SDKs join every string that a stream repeats, so the role must come exactly once.
        if not self.has_role:
            self.has_role = True
            mender.ensure(frame, delta, "role", "assistant", Repair.ROLE)
        elif delta.get("role") is not None:
            del delta["role"]
            mender.rewrite(frame, Repair.ROLE)
        if not delta.get("content") and as_text(delta.get("text")):
            mender.ensure(frame, delta, "content", delta.pop("text"), Repair.CONTENT_PARTS)
        if type(delta.get("content")) in (list, dict):
            split_content(delta)
            mender.rewrite(frame, Repair.CONTENT_PARTS)
        if self.finished and (delta.get("content") or reasoning_of(delta)):
            self._take_back_finish()
        if (legacy := delta.get("function_call")) and not self._wants_legacy:
            del delta["function_call"]
            if not delta.get("tool_calls") and any(as_object(legacy).values()):
                delta["tool_calls"] = [{"index": 0, "function": legacy}]
            mender.rewrite(frame, Repair.LEGACY_FUNCTION_CALL)
        elif legacy:
            self._legacy_arguments = self._legacy_arguments or GrowingJson()
            self._legacy_arguments.add(as_text(as_object(legacy).get("arguments")))
        if self.calls.all or delta.get("tool_calls"):
            self._mend_calls(frame, delta)
        for key, value in delta.items():
            if value and key != "role":
                mender.has_content = has_content = True
                mender.has_answer |= key not in REASONING_KEYS
                if type(value) is list and key != "tool_calls":
                    self._index_entries(frame, as_objects(value), key)
        return has_content

    def _mend_calls(self, frame: Frame, delta: Doc) -> None:
        given = delta.get("tool_calls")
        fragments = [given] if type(given) is dict else as_objects(given)
        fragments = self.calls.mend(frame, fragments)
        if given:
            self._mender.ensure(frame, delta, "tool_calls", fragments, Repair.REPLY_FIELDS)
        if self.finished and any(any(as_object(f.get("function")).values()) for f in fragments):
            self._take_back_finish()

    def _index_entries(self, frame: Frame, entries: list[Doc], key: str) -> None:
        """The openai SDK raises when a list grows by entries that have no index."""
        size = self._list_sizes.get(key, 0)
        self._list_sizes[key] = size + len(entries)
        for position, entry in enumerate(entries, size):
            if size and "index" not in entry:
                self._mender.ensure(frame, entry, "index", position, Repair.LIST_INDEX)


def _claimed(choice: Doc, mender: Mender) -> str:
    """The backend's finish reason, preferring an abnormal one in a `*_finish_reason` field.

    Routers report `stop` for any reason that they do not know, and put the original beside it.
    """
    given = choice["finish_reason"]
    claimed = as_text(given)
    if given and not claimed:  # a number or an object is no word that a client could know
        claimed = read_stop(str(given)) or f"invalid: {given}"
    beside = (as_text(word) for key, word in choice.items() if key.endswith("_finish_reason"))
    original = next(filter(is_abnormal_stop, beside), "")
    if mender.passes(claimed):
        return original if says_failure(original) else claimed
    if not original or is_abnormal_stop(claimed):
        return claimed
    # An unknown original already reaches the client, but `stop` must not hide a limit or a filter.
    return (read_stop(original) or claimed) if mender.passes(original) else original
