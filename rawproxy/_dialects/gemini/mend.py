"""Mends a Gemini stream.

Every chunk has the shape of a whole reply, and there is no start or terminal event. The reply is
finished when every candidate has a finish reason, or the prompt was blocked. It has ended only when
the input does, so `close` adds a frame named `END`, for which the writer closes the array if the
stream is one.

A call usually arrives whole in one part. Vertex can also stream one over several parts, marked by
`willContinue`. While such a call is open, another call or a normal finish is a cut. After mending,
known field names are in camel case, and a call's `args` are an object.

https://ai.google.dev/api
"""

import re
from typing import Any, Literal

import msgspec
from msgspec import Raw, Struct

from ..._model import Doc, Edits, Repair
from ..._model.events import Event, Reasoning, Stop, Text
from ..._model.request import Request
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_count, as_object, as_objects, as_text, load_object
from ..endings import as_input, bad_call, read_stop, stopped_for
from ..errors import NoVendorError, looks_like_error, read_error
from ..mender import CallSummary, Mender
from ..requests import arguments_text
from .spelling import camel, listed
from .splice import GeminiSplice

FINISH_REASONS = {Stop.END: "STOP", Stop.TOOL_CALLS: "STOP"}
FINISH_REASONS |= {Stop.LENGTH: "MAX_TOKENS", Stop.FILTER: "SAFETY"}
_REPEATED = ("usageMetadata", "modelVersion", "responseId")
END = b"end"  # names the frame that stands for the end of the stream
# The dialect's own fields in snake case. Any other name with an underscore is a vendor's own.
_IS_SNAKE_CASE = re.compile(
    "(usage|grounding|citation|url_context)_metadata|prompt_feedback|model_version|response_id"
    "|finish_(reason|message)|block_reason(_message)?|safety_ratings|continuation_token"
    "|[a-z_]+_token_count|(function|tool)_(call|response)|(inline|file)_data|thought_signature"
    "|executable_code|code_execution_result|logprobs_result"
).fullmatch


# The shape of a healthy delta. What does not fit it takes the slow path.
class _Part(Struct, gc=False, forbid_unknown_fields=True):
    text: str
    thought: bool = False


class _Content(Struct, gc=False):
    role: Literal["model"]
    parts: tuple[_Part]


class _Candidate(Struct, gc=False, forbid_unknown_fields=True, rename="camel"):
    content: _Content
    index: Literal[0] = 0
    safety_ratings: Raw = Raw()


class _Chunk(NoVendorError, gc=False, rename="camel"):
    candidates: tuple[_Candidate]
    usage_metadata: Raw = Raw()
    response_id: str = ""
    error: None = None


_decode_plain = msgspec.json.Decoder(_Chunk).decode


class GeminiMender(Mender):
    """Mends each chunk's candidates, and tracks which of them have finished."""

    relays_unparsed = False

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._calls: dict[int, list[CallSummary]] = {}  # by candidate
        self._unfinished: set[int] = set()
        self._reasons: dict[int, str] = {}  # by candidate, until more content voids them
        self._owed: set[int] = set()  # candidates whose reason was put off until the end
        self._in_call = False  # whether a call's arguments are being streamed
        self._reply_id = ""
        self._steady = 0  # chunks in a row with that id
        self._skimmed_usage = Raw()
        self._tokens = 0
        self._closing_fields: Doc = {}  # the id and the usage, for a chunk with an owed reason
        self._ending = Frame(b"", name=END)

    def skim(self, frame: Frame) -> Event | None:
        # With web search nothing is skimmed: the reader needs all the text to convert the
        # citations' offsets.
        if self.finished or self.request.search or not self.has_content:
            return None
        try:
            chunk = _decode_plain(frame.data)
        except (ValueError, RecursionError):
            return None
        part = chunk.candidates[0].content.parts[0]
        if not part.text or chunk.response_id != self._reply_id:
            return None
        self._skimmed_usage = chunk.usage_metadata or self._skimmed_usage
        self._steady += 1
        if part.thought:
            return Reasoning(part.text)
        self.has_answer = True
        return Text(part.text)

    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        self._respell(frame, doc)
        candidates = as_objects(doc.get("candidates"))
        if doc.get("error") or frame.name == b"error" or (not candidates and looks_like_error(doc)):
            raise read_error(doc, "gemini")
        if self._starts_again(reply_id := as_text(doc.get("responseId"))):
            return self.second_start(same_id=False)
        self._reply_id = reply_id
        if "candidates" in doc:
            self.ensure(frame, doc, "candidates", candidates, Repair.REPLY_FIELDS)
        self._note_usage(frame, doc, any(each.get("finishReason") for each in candidates))
        for position, candidate in enumerate(candidates):
            self._mend_candidate(frame, candidate, as_count(candidate.get("index", position)))
        if self._owed:
            self._closing_fields |= {key: doc[key] for key in _REPEATED if key in doc}
        if candidates:
            self.finished = not self._unfinished
        elif is_blocked(doc):
            self.finished = True
        return self.early_finish.gate([frame])

    def bypass(self, frame: Frame) -> list[Frame]:
        if frame.raw and frame.raw.strip() == b"]":
            self._ending.raw = frame.raw  # hold the bracket, since an error may have to precede it
            return []
        # Gemini clients fail on a comment or on text that is not JSON.
        return self.stray() if frame.raw and frame.raw.strip() else super().bypass(frame)

    def close(self) -> list[Frame]:
        self.early_finish.confirm()
        frames = self.early_finish.gate([])
        if not self.finished:
            self.edits.repair(Repair.MISSING_FINISH)
        if self._owed or not self.finished:
            last = {"content": {"role": "model", "parts": [{"text": ""}]}, "finishReason": "STOP"}
            ends = [
                last | {"index": index} for index in sorted(self._unfinished | self._owed) or [0]
            ]
            frames.append(frame_of({"candidates": ends} | self._closing_fields))
        self.finished = self.ended = True
        return [*frames, self._ending]

    def splice(self) -> GeminiSplice:
        return GeminiSplice()

    def counts_in(self, doc: Doc) -> Doc | None:
        # Plain deltas carry running counts, which the reader has not seen.
        usage = as_object(doc.get("usageMetadata"))
        if "promptTokenCount" not in usage:
            usage = as_object(load_object(bytes(self._skimmed_usage)))
        return {"usageMetadata": usage}

    def mid_call(self) -> bool:
        return self._in_call

    def _respell(self, frame: Frame, doc: Doc) -> None:
        """Convert field names to camel case.

        Gateways that dump an SDK's objects write snake case, which JavaScript clients do not read.
        """
        proper = dict(_respelled(doc))
        for key in proper.keys() & {"usageMetadata", "promptFeedback"}:
            proper[key] = _respelled(proper[key])
        if type(proper.get("candidates")) is list:
            proper["candidates"] = list(map(_respelled, proper["candidates"]))
        if proper != doc:
            doc.clear()
            doc |= proper
            self.rewrite(frame, Repair.REPLY_FIELDS)

    def _starts_again(self, reply_id: str) -> bool:
        """Whether a new id means a second reply.

        Some gateways give every chunk its own id, so a change counts only after a steady id.
        """
        changed = bool(reply_id and self._reply_id) and reply_id != self._reply_id
        self._steady = 0 if changed and self._steady < 2 else self._steady + 1
        return changed and self._steady > 0 and self.has_content and not self.finished

    def _note_usage(self, frame: Frame, doc: Doc, is_last: bool) -> None:
        usage = as_object(doc.get("usageMetadata"))
        if "promptTokenCount" not in usage and self._skimmed_usage and is_last:
            earlier = as_object(load_object(bytes(self._skimmed_usage)))
            if "promptTokenCount" in earlier:
                self.ensure(frame, doc, "usageMetadata", usage := earlier, Repair.USAGE)
        if "promptTokenCount" in usage:
            self._skimmed_usage, self._tokens = Raw(), output_tokens(usage)

    def _mend_candidate(self, frame: Frame, candidate: Doc, index: int) -> None:
        calls = self._calls.setdefault(index, [])
        if content := as_object(candidate.get("content")):
            if "parts" in content:
                parts = [_respelled(part) for part in as_objects(listed(content["parts"]))]
                self.ensure(frame, content, "parts", parts, Repair.CONTENT_PARTS)
            if content.get("parts"):
                self.ensure(frame, content, "role", "model", Repair.ROLE)
        said = False
        for part in content.get("parts", ()):
            if type(part.get("functionCall")) is dict:
                self._mend_call(frame, part["functionCall"], calls)
            if any(value for key, value in part.items() if not key.startswith("thought")):
                said = True
                self.has_answer |= not part.get("thought")
        self.finishes_early |= said and self.finished
        if len(self._calls) > 1:
            self.early_finish.confirm()  # holding one candidate's reason would delay the others
        if said:
            self._reasons.pop(index, None)
            self._owed.discard(index)
            self.early_finish.withdraw()
        reason = as_text(candidate.get("finishReason"))
        if is_finish_reason(reason):
            self._finish(frame, candidate, calls, said)
            self._unfinished.discard(index)
            self._place_reason(frame, candidate, index, said)
        elif said or not self.finished:
            self._unfinished.add(index)
        self.has_content |= said

    def _place_reason(self, frame: Frame, candidate: Doc, index: int, said: bool) -> None:
        """See to it that a candidate's finish reason goes out once, and after its content."""
        reason = candidate["finishReason"]
        is_pending = self.early_finish.is_held or index in self._owed
        is_repeat = self._reasons.get(index) == reason and not is_pending
        self._reasons[index] = reason
        self._owed.discard(index)
        self.early_finish.withdraw()
        is_doubted = reason == "STOP" and len(self._calls) == 1 and self.doubts(Stop.END)
        if is_doubted and said and self.finishes_early:
            self._owed.add(index)  # content never waits, so its reason goes out later
        if is_repeat or index in self._owed:
            del candidate["finishReason"]
            self.rewrite(frame, Repair.FINISH_REASON)
        elif is_doubted and not said:
            self.early_finish.hold(frame, candidate, finishReason=...)

    def _mend_call(self, frame: Frame, call: Doc, calls: list[CallSummary]) -> None:
        self.respell_name(frame, call)
        name, was_open = as_text(call.get("name")), self._in_call
        if was_open and name:
            raise bad_call("left a call's arguments unfinished")
        self._in_call = call.get("willContinue") is True
        if was_open and calls and not name:
            if call.get("partialArgs") or call.get("args"):
                calls[-1] = calls[-1][0], "{}"
            if not self._in_call:
                self.check_call(*calls[-1])
            return
        if not (name or any(call.values())):
            return  # an empty part only repeats the end of a call
        self.find_arguments(frame, call, "args")
        if call.get("args") is not None and type(call["args"]) is not dict:
            self.ensure(
                frame, call, "args", as_input(arguments_text(call["args"])), Repair.TOOL_ARGUMENTS
            )
        if call.get("id"):
            self.ensure_new_id(frame, call, "id", "call_")
        calls.append(
            (name, "{}" if call.get("args") is not None or call.get("partialArgs") else "")
        )
        if not (self._in_call and name):
            self.check_call(*calls[-1])

    def _finish(self, frame: Frame, candidate: Doc, calls: list[CallSummary], said: bool) -> None:
        reason, claimed = candidate["finishReason"], read_stop(candidate["finishReason"])
        if claimed is None and (self._in_call or not self.passes(reason)):
            detail = as_text(candidate.get("finishMessage"))[:500]
            if calls:  # no call that the backend rejected or left unfinished may run
                raise stopped_for(reason, detail)
            self.cut_off(stopped_for(reason, detail))
            reason = "STOP"  # used only if `on_cut` forgives the cut
        if self._in_call and claimed not in (Stop.LENGTH, Stop.FILTER):
            raise bad_call("left a call's arguments unfinished")
        self.has_content |= said
        stop = self.true_stop(reason, calls, self._tokens)
        # Gemini has many finish reasons for filters. Keep whichever of them the backend gave.
        if stop is not Stop.UNKNOWN and not (stop is Stop.FILTER and reason.isupper()):
            self.ensure(
                frame, candidate, "finishReason", FINISH_REASONS[stop], Repair.FINISH_REASON
            )


def is_finish_reason(word: str) -> bool:
    """In protocol buffers, the value `UNSPECIFIED` is the same as no value."""
    return bool(word) and not word.endswith("UNSPECIFIED")


def _respelled(holder: Any) -> Any:
    """An object in camel case, if a known field shows that it was written in snake case."""
    return camel(holder) if any(map(_IS_SNAKE_CASE, as_object(holder))) else holder


def is_blocked(doc: Doc) -> bool:
    feedback = as_object(doc.get("promptFeedback"))
    return bool(feedback.get("blockReason") or feedback.get("blockReasonMessage"))


def output_tokens(usage: Doc) -> int:
    return as_count(usage.get("candidatesTokenCount")) + as_count(usage.get("thoughtsTokenCount"))
