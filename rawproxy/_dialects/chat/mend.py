"""Mends a Chat Completions stream: its chunks, its usage and its ending.

A healthy stream is a series of chunks with one id. Each choice gives its role once, then deltas,
then one finish reason. Usage comes last, followed by `[DONE]`. Chat has no events that start or
stop a call, and it is the most imitated dialect, so the work is divided: `mend_choice` handles one
choice, `mend_calls` assigns fragments to calls, and `mend_arguments` joins their arguments.

Some fragments can only be understood from later ones. While any choice is undecided, all frames are
held, in order, so that an earlier frame can still be rewritten. Skimming starts once the first
chunks prove sound, and stops while frames are held or after a finish reason.

https://developers.openai.com/api/reference/resources/chat/subresources/completions/streaming-events
"""

import time
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from ..._model import Doc, Edits, Repair, fresh_id
from ..._model.events import Arguments, Event, Reasoning, Text
from ..._model.request import Request
from ..._wire.frame import DONE, Frame, frame_of
from ..._wire.json import as_count, as_index, as_object, as_objects, as_text
from ..errors import NoVendorError, read_error
from ..mender import Mender
from .mend_choice import ChoiceMender
from .one_choice import OneChoice
from .splice import ChatSplice

CHUNK = "chat.completion.chunk"
_FOREIGN_COUNTS = {"prompt_tokens": "input_tokens", "completion_tokens": "output_tokens"}


# The shape of a healthy delta. What does not fit it takes the slow path.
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


class _Chunk(NoVendorError, gc=False):
    id: str
    object: Literal["chat.completion.chunk"]
    choices: tuple[_Choice]
    usage: None = None
    error: None = None


# The shape of a stream's first chunks. Any field that is not listed forces the slow path.
class _FirstDelta(Struct, gc=False, forbid_unknown_fields=True):
    role: Literal["assistant"] | None = None
    content: str | None = None
    refusal: None = None


class _FirstChoice(Struct, gc=False, forbid_unknown_fields=True):
    index: Literal[0]
    delta: _FirstDelta
    logprobs: None = None
    finish_reason: None = None


class _FirstChunk(Struct, gc=False, forbid_unknown_fields=True):
    id: Annotated[str, Meta(min_length=1)]
    object: Literal["chat.completion.chunk"]
    created: Annotated[int, Meta(gt=0, lt=2**53)]
    model: Annotated[str, Meta(min_length=1)]
    choices: tuple[_FirstChoice]
    usage: None = None
    service_tier: Literal["default"] | None = None  # any other must be read, for its price
    system_fingerprint: str | None = None
    obfuscation: str | None = None


_decode_first = msgspec.json.Decoder(_FirstChunk).decode
_decode_plain = msgspec.json.Decoder(_Chunk).decode


class ChatMender(Mender):
    """Mends what a chunk's choices share (id, usage, ending), and holds undecided frames."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._choices: dict[int, ChoiceMender] = {}
        self._first_choice = ChoiceMender(self)
        self._is_opening = True  # every chunk so far was skimmed
        self._envelope: Doc = {}
        self._steady_id: str | None = None  # the reply's id, while plain deltas need no mending
        self._held: list[Frame] = []
        self._too_early: list[Frame] = []  # bare chunks that came before the envelope was known
        self._one_choice = OneChoice(edits) if as_count(request.source.get("n")) <= 1 else None
        self._sound_chunks = 0  # consecutive chunks with the reply's id and all required fields
        self._usage: Doc | None = None
        self._usage_is_last = False
        self._tokens = 0  # output tokens, according to the latest usage

    def skim(self, frame: Frame) -> Event | None:
        if self._steady_id is None:
            return self._skim_first(frame) if self._is_opening else None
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
            self.has_answer = True
            return None if reasoning else Text(delta.content)
        return Reasoning(reasoning) if reasoning else None

    def _skim_first(self, frame: Frame) -> Event | None:
        """Skim the role chunk and the first text. A chunk without text gives an empty Text."""
        try:
            chunk = _decode_first(frame.data)
        except (ValueError, RecursionError):
            return None
        delta = chunk.choices[0].delta
        if frame.name:
            return None
        if self._choices:
            if delta.role or chunk.id != self._envelope["id"] or not delta.content:
                return None
            self._steady_id = chunk.id
        elif delta.role:
            self._envelope |= {
                "id": chunk.id,
                "object": CHUNK,
                "created": chunk.created,
                "model": chunk.model,
            }
            self._choices[0], self._first_choice.has_role = self._first_choice, True
        else:
            return None
        if self._one_choice:
            self._one_choice.note_first(bool(delta.content))
        self._sound_chunks += 1
        self.has_content = self.has_answer = bool(delta.content) or self.has_content
        return Text(delta.content or "")

    def _skim_call(self, fragment: _Fragment) -> Event | None:
        call = self._choices[0].calls.by_index.get(fragment.index)
        text = fragment.function.arguments
        if call is None or call.position != fragment.index or not call.arguments.size:
            return None
        if call.cumulative or call.successor or not (text and call.arguments.add_plain(text)):
            return None
        return Arguments(call.position, text)

    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        self._is_opening, choices = False, as_objects(doc.get("choices"))
        if doc.get("error") or frame.name == b"error":
            raise read_error(doc, "chat")
        if choices:
            self.possible_error = None  # the reply goes on
        else:
            self.check_event(_event_kind(frame, doc), doc, "chat")
        self._lift_usage(frame, doc, choices)
        if not choices and not doc.get("usage"):
            return self._unless_held(self._mend_bare(frame, doc))
        if self._sound_chunks > 1 and self._starts_again(doc, choices):
            return self.second_start(same_id=False)
        self._mend_envelope(frame, doc)
        self.ensure(frame, doc, "choices", choices, Repair.REPLY_FIELDS)
        if self._one_choice:
            choices = doc["choices"] = self._one_choice.merge(frame, choices)
        before: list[Frame] = []
        for position, choice in enumerate(choices):
            before += self._mend_choice(frame, choice, position)
        if self._usage_is_last and 0 in self._choices:
            self._choices[0].reconsider(self._tokens)
        self.finished = bool(self._choices) and all(c.finished for c in self._choices.values())
        return self._unless_held([*before, frame])

    def sentinel(self, frame: Frame) -> list[Frame]:
        if not self._choices:
            return []  # `[DONE]` alone is not a reply
        self.finished = self.ended = True
        if frame.data != DONE:
            frame.data = DONE
            self.rewrite(frame, Repair.DATA_SPACE)
        return [*self._last_chunks(), frame]

    def close(self) -> list[Frame]:
        self.edits.repair(Repair.MISSING_DONE)
        self.finished = self.ended = True
        return [*self._last_chunks(), Frame(DONE)]

    def bypass(self, frame: Frame) -> list[Frame]:
        return self._unless_held([frame])

    def release(self) -> list[Frame]:
        for choice in self._choices.values():
            choice.decide()
        self.early_finish.confirm()
        return self._unless_held([])

    def splice(self) -> ChatSplice:
        return ChatSplice(self._envelope)

    def counts_in(self, doc: Doc) -> Doc | None:
        return {"usage": doc["usage"]} if as_object(doc.get("usage")) else None

    def mid_call(self) -> bool:
        calls = [call for choice in self._choices.values() for call in choice.calls.all]
        return any(choice.mid_legacy_call for choice in self._choices.values()) or any(
            call.successor or not (call.name and call.arguments.is_closed()) for call in calls
        )

    def _starts_again(self, doc: Doc, choices: list[Doc]) -> bool:
        """Whether this chunk opens a second reply.

        Chat has no start event, so the sign is a role together with a new id.
        """
        if doc.get("id") in (self._envelope["id"], "", None) or not self.has_content:
            return False
        delta = as_object(choices[0].get("delta")) if choices else {}
        goes_on = doc.get("usage") or (delta.get("tool_calls") and not self.mid_call())
        return bool(delta.get("role")) and not (goes_on or choices[0].get("finish_reason"))

    def _unless_held(self, frames: list[Frame]) -> list[Frame]:
        self._held += frames
        undecided = any(choice.undecided for choice in self._choices.values())
        steady = self.has_content and self._sound_chunks > 1 and 0 in self._choices
        steady = steady and not (undecided or self._usage_is_last or self._choices[0].finished)
        self._steady_id = self._envelope["id"] if steady and not self.possible_error else None
        if undecided:
            return []
        frames, self._held = self._held, []
        return self.early_finish.gate(frames)

    def _mend_bare(self, frame: Frame, doc: Doc) -> list[Frame]:
        """Mend a chunk with neither choices nor usage, such as a filter's report or a cost."""
        if not doc or doc.get("type") == "ping":
            return self.stray()  # such a chunk crashes some clients
        if self.same_dialect and _event_kind(frame, doc):
            return [frame]
        self.ensure(frame, doc, "choices", [], Repair.REPLY_FIELDS)
        if self._envelope:
            self.supply(frame, doc, self._envelope)
        else:
            # No frame reaches a Chat client before the first content, so it can be mended later.
            self._too_early.append(frame)
        if doc.get("object") == CHUNK:
            self._usage_is_last = False
        return [frame]

    def _mend_envelope(self, frame: Frame, doc: Doc) -> None:
        envelope = self._envelope
        if not envelope:
            envelope |= {
                "id": as_text(doc.get("id")) or fresh_id("chatcmpl-"),
                "object": CHUNK,
                "created": as_count(doc.get("created")) or int(time.time()),
                "model": as_text(doc.get("model")) or self.request.model,
            }
        while self._too_early:
            bare = self._too_early.pop()
            self.supply(bare, as_object(bare.doc), envelope)
        if doc.items() >= envelope.items():
            self._sound_chunks += 1
        else:
            # The time may move on, and a router may name the model that it chose.
            sound = doc.get("id") == envelope["id"] and doc.keys() >= envelope.keys()
            self._sound_chunks = self._sound_chunks + 1 if sound else 0
            self.ensure(frame, doc, "id", envelope["id"], Repair.REPLY_ID)
            self.ensure(frame, doc, "object", CHUNK, Repair.REPLY_FIELDS)
            self.supply(frame, doc, envelope)
        self._usage_is_last = bool(as_object(doc.get("usage")))
        if self._usage_is_last:
            self._usage = doc["usage"]
            # With several choices, usage is their sum.
            if len(self._choices) <= 1 and self._one_choice:
                self._tokens = doc["usage"]["completion_tokens"]

    def _lift_usage(self, frame: Frame, doc: Doc, choices: list[Doc]) -> None:
        """Bring usage to its standard place and names, from a choice or a vendor's own field."""
        if not as_object(doc.get("usage")):
            for holder in (*choices, *doc.values()):
                if type(holder) is dict and "prompt_tokens" in as_object(holder.get("usage")):
                    self.ensure(frame, doc, "usage", holder["usage"], Repair.USAGE)
        if not (usage := as_object(doc.get("usage"))):
            if doc.get("usage") is not None:  # typed clients take null, but not `{}`
                self.ensure(frame, doc, "usage", None, Repair.USAGE)
            return
        earlier = self._usage or {}
        if earlier and not any(map(as_count, usage.values())):
            # Usage that is all zeros is a placeholder, and must not replace real counts.
            self.ensure(frame, doc, "usage", usage := usage | earlier, Repair.USAGE)
        for own, foreign in _FOREIGN_COUNTS.items():
            if as_index(usage.get(own)):
                continue
            found = (usage.get(own), usage.get(foreign), earlier.get(own))
            self.ensure(
                frame, usage, own, next(filter(None, map(as_count, found)), 0), Repair.USAGE
            )
        total = as_count(usage.get("total_tokens")) or sum(map(usage.__getitem__, _FOREIGN_COUNTS))
        self.ensure(frame, usage, "total_tokens", total, Repair.USAGE)

    def _mend_choice(self, frame: Frame, doc: Doc, position: int) -> list[Frame]:
        index = as_index(doc.get("index"))
        if index is None:
            self.ensure(frame, doc, "index", index := position, Repair.BLOCK_INDEX)
        if index not in self._choices:
            self._choices[index] = ChoiceMender(self) if index else self._first_choice
        is_alone = self._one_choice is not None and len(self._choices) == 1
        if not is_alone:
            self.early_finish.confirm()  # holding one choice's reason would delay the others
        fragments = self._choices[index].mend(frame, doc, self._tokens, is_alone)
        return self._calls_chunk(index, fragments)

    def _calls_chunk(self, index: int, fragments: list[Doc]) -> list[Frame]:
        return [self._chunk(index, {"tool_calls": fragments})] if fragments else []

    def _chunk(self, index: int, delta: Doc, reason: str | None = None) -> Frame:
        choice = {"index": index, "delta": delta, "finish_reason": reason}
        return frame_of({**self._envelope, "choices": [choice]})

    def _last_chunks(self) -> list[Frame]:
        frames = self.release()
        for index, choice in self._choices.items():
            if not choice.finished:
                self.raise_possible_error()
                self.edits.repair(Repair.MISSING_FINISH)
            if choice.owed or not choice.finished:
                reason, fragments = choice.finish(choice.owed, self._tokens)
                frames += [*self._calls_chunk(index, fragments), self._chunk(index, {}, reason)]
                self._usage_is_last = False
        if self._usage and not self._usage_is_last:
            # The openai SDK keeps only the last chunk's usage.
            self.edits.repair(Repair.USAGE)
            frames.append(frame_of({**self._envelope, "choices": [], "usage": self._usage}))
        return frames


def _event_kind(frame: Frame, doc: Doc) -> str:
    """What a frame calls itself, if it is some other event than a chunk."""
    if "choices" in doc:
        return ""
    name = frame.name.decode("utf-8", "replace")
    kinds = (as_text(doc.get("object")), as_text(doc.get("type")), name)
    return " ".join(kind for kind in kinds if kind not in ("", "message", "chat.completion", CHUNK))
