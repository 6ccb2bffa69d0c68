"""Mends a Chat Completions stream, chunk by chunk."""

from typing import Literal

import msgspec
from msgspec import Struct

from ..._model import Doc
from ..._model.events import Arguments, Event, Reasoning, Text
from ..._model.failure import Failure, Origin
from ..._model.ids import fresh_id
from ..._model.repairs import Repair, Tally
from ..._model.request import Request
from ..._wire.frame import DONE, Frame, frame_of
from ..._wire.json import as_count, as_index, as_object, as_objects, as_text
from ..base import Mender, read_stop, true_stop
from ..errors import looks_like_error, read_error
from .content import split_content
from .mend_calls import Calls

CHUNK = "chat.completion.chunk"
_NO_FINISH = ("", "null", "none")
_FAILED = ("error", "abort", "network_error", "insufficient_system_resource")


# The shape of a healthy delta. Anything else fails to decode, and takes the slow path.
class _Function(Struct, gc=False):
    arguments: str
    name: None = None


class _Fragment(Struct, gc=False):
    index: int
    function: _Function
    id: None = None
    type: Literal["function"] | None = None


class _Delta(Struct, gc=False, forbid_unknown_fields=True):
    content: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    tool_calls: tuple[_Fragment] | None = None
    role: None = None
    refusal: None = None
    function_call: None = None


class _Choice(Struct, gc=False):
    index: Literal[0]
    delta: _Delta
    finish_reason: None = None


class _Chunk(Struct, gc=False):
    id: str
    object: Literal["chat.completion.chunk"]
    choices: tuple[_Choice]
    usage: None = None
    error: None = None


_decode_plain = msgspec.json.Decoder(_Chunk).decode


class _ChoiceState:
    def __init__(self, mender: Mender) -> None:
        self.calls = Calls(mender)
        self.has_role = False
        self.finished = False
        self.list_sizes: dict[str, int] = {}


class ChatMender(Mender):
    def __init__(self, request: Request, tally: Tally) -> None:
        super().__init__(request, tally)
        self._choices: dict[int, _ChoiceState] = {}
        self._envelope: Doc = {}
        self._steady_id: str | None = None  # the reply's id, while plain deltas need no mending
        self._held: list[Frame] = []
        self._usage: Doc | None = None
        self._usage_is_last = False
        self._wants_legacy = request.dialect == "chat" and bool(request.source.get("functions"))

    def skim(self, frame: Frame) -> Event | None:
        if self._steady_id is None:
            return None
        try:
            chunk = _decode_plain(frame.data)
        except (ValueError, RecursionError):
            return None
        if chunk.id != self._steady_id:
            return None
        delta = chunk.choices[0].delta
        reasoning = delta.reasoning_content or delta.reasoning
        if delta.tool_calls:
            return None if delta.content or reasoning else self._skim_call(delta.tool_calls[0])
        if delta.content:
            return None if reasoning else Text(delta.content)
        return Reasoning(reasoning) if reasoning else None

    def _skim_call(self, fragment: _Fragment) -> Event | None:
        call = self._choices[0].calls.by_index.get(fragment.index)
        text = fragment.function.arguments
        if call is None or call.position != fragment.index or not call.arguments.size:
            return None
        if not text or text.lstrip()[:1] == "{" or call.cumulative:
            return None
        call.arguments.add(text)
        return Arguments(call.position, text)

    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        choices = as_objects(doc.get("choices"))
        if doc.get("error") or (not choices and looks_like_error(doc)):
            raise read_error(doc, "chat")
        self._lift_usage(frame, doc, choices)
        if not choices and not doc.get("usage"):
            return self._unless_held(self._mend_bare(frame, doc))
        self._mend_envelope(frame, doc)
        self.ensure(frame, doc, "choices", choices, Repair.REPLY_FIELDS)
        before: list[Frame] = []
        for position, choice in enumerate(choices):
            before += self._mend_choice(frame, choice, position)
        self.finished = bool(self._choices) and all(c.finished for c in self._choices.values())
        return self._unless_held([*before, frame])

    def sentinel(self, frame: Frame) -> list[Frame]:
        if not self._choices:
            return []  # nothing came before it, so this is no answer
        self.finished = self.ended = True
        if frame.data != DONE:
            frame.data = DONE
            self.rewrite(frame, Repair.DATA_SPACE)
        return [*self._last_chunks(), frame]

    def close(self) -> list[Frame]:
        self.tally.repair(Repair.MISSING_DONE)
        self.finished = self.ended = True
        return [*self._last_chunks(), Frame(DONE)]

    def bypass(self, frame: Frame) -> list[Frame]:
        return self._unless_held([frame])

    def release(self) -> list[Frame]:
        for state in self._choices.values():
            state.calls.settle()
        return self._unless_held([])

    def mid_call(self) -> bool:
        calls = [call for state in self._choices.values() for call in state.calls.all]
        return any(not call.arguments.is_closed() for call in calls)

    def _unless_held(self, frames: list[Frame]) -> list[Frame]:
        self._held += frames
        undecided = any(state.calls.undecided for state in self._choices.values())
        steady = self.has_content and 0 in self._choices and not (undecided or self._usage_is_last)
        self._steady_id = self._envelope["id"] if steady else None
        if undecided:
            return []
        frames, self._held = self._held, []
        return frames

    def _mend_bare(self, frame: Frame, doc: Doc) -> list[Frame]:
        """A chunk with neither choices nor usage, such as a content filter's report."""
        if not doc or doc.get("type") == "ping":
            self.tally.repair(Repair.STRAY_FRAME)  # fatal for some clients
            return []
        self.ensure(frame, doc, "choices", [], Repair.REPLY_FIELDS)
        if doc.get("object") == CHUNK:
            self._usage_is_last = False
        return [frame]

    def _mend_envelope(self, frame: Frame, doc: Doc) -> None:
        if not self._envelope:
            self._envelope = {key: doc[key] for key in ("created", "model") if key in doc}
            self._envelope |= {"id": as_text(doc.get("id")) or fresh_id("chatcmpl-")}
            self._envelope |= {"object": CHUNK}
        self.ensure(frame, doc, "id", self._envelope["id"], Repair.REPLY_ID)
        self.ensure(frame, doc, "object", CHUNK, Repair.REPLY_FIELDS)
        self._usage_is_last = bool(as_object(doc.get("usage")))
        if self._usage_is_last:
            self._usage = doc["usage"]

    def _lift_usage(self, frame: Frame, doc: Doc, choices: list[Doc]) -> None:
        """Usage may go by other names, or hide in a choice or in a field of the vendor's own."""
        if usage := as_object(doc.get("usage")):
            if self._usage and not any(map(as_count, usage.values())):
                self.ensure(frame, doc, "usage", self._usage, Repair.USAGE)  # only a placeholder
            for own, foreign in (("prompt", "input"), ("completion", "output")):
                if f"{own}_tokens" not in usage and f"{foreign}_tokens" in usage:
                    self.ensure(
                        frame, usage, f"{own}_tokens", usage[f"{foreign}_tokens"], Repair.USAGE
                    )
            return
        for holder in (*choices, *doc.values()):
            if type(holder) is dict and "prompt_tokens" in as_object(holder.get("usage")):
                self.ensure(frame, doc, "usage", holder["usage"], Repair.USAGE)

    def _mend_choice(self, frame: Frame, choice: Doc, position: int) -> list[Frame]:
        if as_index(choice.get("index")) is None:
            self.ensure(frame, choice, "index", position, Repair.REPLY_FIELDS)
        state = self._choices.get(choice["index"])
        if state is None:
            state = self._choices[choice["index"]] = _ChoiceState(self)
        if type(choice.get("delta")) is not dict:
            # A first chunk may hold a whole message. Later, `message` is a running total.
            whole = {} if state.has_role else as_object(choice.pop("message", None))
            self.ensure(frame, choice, "delta", whole, Repair.REPLY_FIELDS)
        self._mend_delta(frame, choice["delta"], state)
        reason = choice.get("finish_reason")
        if reason is None:
            return []
        if as_text(reason).lower() in _NO_FINISH:
            self.ensure(frame, choice, "finish_reason", None, Repair.FINISH_REASON)
            return []
        if choice.get("error"):
            raise read_error({"error": choice["error"]}, "chat")
        if reason in _FAILED:
            message = f"the backend stopped with finish reason {reason!r}"
            raise Failure(502, message, origin=Origin.BACKEND)
        true_reason = self._finish(state, reason)
        self.ensure(frame, choice, "finish_reason", true_reason, Repair.FINISH_REASON)
        return self._fill_empty_calls(frame, choice["index"], true_reason)

    def _mend_delta(self, frame: Frame, delta: Doc, state: _ChoiceState) -> None:
        # SDKs join every string that a stream repeats, so the role must come exactly once.
        if not state.has_role:
            state.has_role = True
            self.ensure(frame, delta, "role", "assistant", Repair.ROLE)
        elif delta.get("role") is not None:
            del delta["role"]
            self.rewrite(frame, Repair.ROLE)
        if type(delta.get("content")) in (list, dict):
            delta["content"], reasoning = split_content(delta["content"], self.tally)
            if reasoning:
                delta["reasoning_content"] = reasoning
            self.rewrite(frame, Repair.CONTENT_PARTS)
        if (legacy := delta.get("function_call")) and not self._wants_legacy:
            del delta["function_call"]
            if not delta.get("tool_calls") and any(as_object(legacy).values()):
                delta["tool_calls"] = [{"index": 0, "function": legacy}]
            self.rewrite(frame, Repair.LEGACY_FUNCTION_CALL)
        if state.calls.all or delta.get("tool_calls"):
            self._mend_calls(frame, delta, state)
        for key, value in delta.items():
            if value and key != "role":
                self.has_content = True
                if type(value) is list and key != "tool_calls":
                    self._index_entries(frame, as_objects(value), key, state)

    def _mend_calls(self, frame: Frame, delta: Doc, state: _ChoiceState) -> None:
        given = delta.get("tool_calls")
        fragments = [given] if type(given) is dict else as_objects(given)
        fragments = [fragment for fragment in fragments if _says_something(fragment)]
        if given:
            self.ensure(frame, delta, "tool_calls", fragments, Repair.REPLY_FIELDS)
        known = len(state.calls.all)
        state.calls.mend(frame, fragments)
        state.finished &= len(state.calls.all) == known  # an earlier finish came too soon

    def _index_entries(
        self, frame: Frame, entries: list[Doc], key: str, state: _ChoiceState
    ) -> None:
        """The openai SDK raises when a list grows by entries that have no index."""
        size = state.list_sizes.get(key, 0)
        state.list_sizes[key] = size + len(entries)
        for position, entry in enumerate(entries, size):
            if size and "index" not in entry:
                self.ensure(frame, entry, "index", position, Repair.LIST_INDEX)

    def _finish(self, state: _ChoiceState, claimed: str) -> str:
        """Close the choice, and return its true finish reason."""
        state.calls.settle()
        state.finished = True
        if claimed == "function_call" and self._wants_legacy and not state.calls.all:
            return claimed
        arguments = [call.arguments.text() for call in state.calls.all]
        return true_stop(read_stop(claimed), arguments).value

    def _fill_empty_calls(self, frame: Frame | None, index: int, reason: str) -> list[Frame]:
        """Give `{}` to finished calls without arguments, in `frame` or in a chunk before it."""
        calls = self._choices[index].calls.all
        fragments = []
        for call in calls if reason == "tool_calls" else calls[:-1]:
            if call.arguments.size or call.first["type"] != "function":
                continue
            call.arguments.add("{}")
            if frame and call.first_frame is frame:
                self.ensure(frame, call.first["function"], "arguments", "{}", Repair.TOOL_ARGUMENTS)
            else:
                self.tally.repair(Repair.TOOL_ARGUMENTS)
                fragments.append({"index": call.position, "function": {"arguments": "{}"}})
        return [self._chunk(index, {"tool_calls": fragments})] if fragments else []

    def _chunk(self, index: int, delta: Doc, reason: str | None = None) -> Frame:
        choice = {"index": index, "delta": delta, "finish_reason": reason}
        return frame_of({**self._envelope, "choices": [choice]})

    def _last_chunks(self) -> list[Frame]:
        frames = self.release()
        for index, state in self._choices.items():
            if not state.finished:
                self.tally.repair(Repair.MISSING_FINISH)
                reason = self._finish(state, "stop")
                frames += self._fill_empty_calls(None, index, reason)
                frames.append(self._chunk(index, {}, reason))
                self._usage_is_last = False
        if self._usage and not self._usage_is_last:
            # The openai SDK keeps only the last chunk's usage.
            self.tally.repair(Repair.USAGE)
            frames.append(frame_of({**self._envelope, "choices": [], "usage": self._usage}))
        return frames


def _says_something(fragment: Doc) -> bool:
    """Some servers write a zero-valued call where they mean none."""
    return as_index(fragment.get("index")) is not None or bool(
        fragment.get("id") or any(as_object(fragment.get("function")).values())
    )
