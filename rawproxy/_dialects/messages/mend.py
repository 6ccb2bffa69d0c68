"""Mends a Messages stream, event by event.

A healthy stream is `message_start`, then the content blocks, then `message_delta` with the stop
reason and usage, then `message_stop`. SDKs build the message from these events, and fail if one is
missing or out of order. This module supplies the message's own events and checks the stop reason
against the calls. `mend_blocks` does the same for each block.

After mending, there is exactly one `message_start`, every `event:` line agrees with its `type`, and
every block has stopped before the stop reason is given.

https://platform.claude.com/docs/en/build-with-claude/streaming
"""

from typing import Literal

import msgspec
from msgspec import Struct

from ..._model import Doc, Edits, Repair, fresh_id
from ..._model.events import Arguments, Event, Reasoning, Stop, Text
from ..._model.request import Request
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_count, as_object, as_objects, as_text
from ..endings import read_stop
from ..errors import NoVendorError, read_error
from ..mender import CallSummary, Mender
from .mend_blocks import BlockMender
from .splice import MessagesSplice
from .whole import block_events

STOP_REASONS = {
    Stop.END: "end_turn",
    Stop.TOOL_CALLS: "tool_use",
    Stop.LENGTH: "max_tokens",
    Stop.FILTER: "refusal",
}
_OWN_REASONS = (*STOP_REASONS.values(), "stop_sequence", "model_context_window_exceeded")
_INPUT_COUNTS = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
_GROUPS_OF_COUNTS = ("cache_creation", "server_tool_use", "output_tokens_details")


class _Delta(Struct, gc=False):
    type: str
    text: str = ""
    thinking: str = ""
    partial_json: str = ""


class _DeltaEvent(NoVendorError, gc=False):
    type: Literal["content_block_delta"]
    index: int
    delta: _Delta


_decode_delta = msgspec.json.Decoder(_DeltaEvent).decode


class MessagesMender(Mender):
    """Mends the `message_*` events, and passes the blocks' events to a `BlockMender`."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._id = ""  # empty until `message_start`
        self._given_id: str | None = None  # the id in the backend's own start, once that has come
        self._blocks = BlockMender(self)
        self._start_usage: Doc = {}
        self._late_usage: Doc = {}  # from a start that came after the proxy had supplied one
        self._ending: Doc | None = None  # the latest event with a stop reason
        self._output_tokens = 0  # according to the latest usage
        self._early_reason = ""

    def skim(self, frame: Frame) -> Event | None:
        try:
            event = _decode_delta(frame.data)
        except (ValueError, RecursionError):
            return None
        block, delta = self._blocks.open.get(event.index), event.delta
        if block is None or block.index != event.index or frame.name != b"content_block_delta":
            return None
        if not self.has_content:
            return None
        if delta.text and block.kind == "text" and delta.type == "text_delta":
            return Text(delta.text)
        if delta.thinking and block.kind == "thinking" and delta.type == "thinking_delta":
            return Reasoning(delta.thinking)
        text = delta.partial_json
        if text and block.kind == "tool_use" and delta.type == "input_json_delta":
            return Arguments(block.index, text) if block.arguments.add_plain(text) else None
        return None

    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        return self.early_finish.gate(self._mend_event(frame, doc))

    def supplied(self, *docs: Doc) -> list[Frame]:
        # These frames pass the gate later, together with the frame that they were supplied for.
        return [frame for doc in docs for frame in self._mend_event(frame_of(doc), doc)]

    def _mend_event(self, frame: Frame, doc: Doc) -> list[Frame]:
        kind = as_text(doc.get("type")) or frame.name.decode("utf-8", "replace")
        if kind == "error":
            raise read_error(doc, "messages")
        if not kind.startswith(("message", "content")):
            self.check_event(kind, doc, "messages")
        if not kind:
            return self.stray()
        self.ensure(frame, doc, "type", kind, Repair.EVENT_NAME)
        frames = []
        if not self._id and kind.startswith(("content_block_", "message_delta")):
            self.edits.repair(Repair.MISSING_START)
            frames, self._given_id = self.supplied({"type": "message_start"}), None
        self.ensure_name(frame, kind)
        match kind:
            case "message_start":
                return self._start(frame, doc)
            case "content_block_start":
                return frames + self._blocks.start(frame, doc)
            case "content_block_delta":
                return frames + self._blocks.delta(frame, doc)
            case "content_block_stop":
                return frames + self._blocks.stop(frame, doc)
            case "message_delta":
                return frames + self._finish(frame, doc)
            case "message_stop" if not self._id:
                return []
            case "message_stop":
                frames = self._supply_finish()
                self.ended = True
                self.early_finish.confirm()
        return [*frames, frame]

    def close(self) -> list[Frame]:
        self.edits.repair(Repair.MISSING_DONE)
        return self.early_finish.gate(self.supplied({"type": "message_stop"}))

    def splice(self) -> MessagesSplice:
        return MessagesSplice()

    def counts_in(self, doc: Doc) -> Doc | None:
        usage = as_object(doc.get("usage"))
        return {"type": "message_delta", "delta": {}, "usage": usage} if usage else None

    def mid_call(self) -> bool:
        calls = [block for block in self._blocks.open.values() if block.kind == "tool_use"]
        return not all(call.early_input or call.arguments.is_closed() for call in calls)

    def _start(self, frame: Frame, doc: Doc) -> list[Frame]:
        given = as_object(doc.get("message"))
        earlier, self._given_id = self._given_id, as_text(given.get("id"))
        if self._id:
            if earlier is None:
                self._late_usage = as_object(given.get("usage"))
            return self.second_start(same_id=earlier in (None, self._given_id))
        self.supply(frame, doc, {"message": {}})
        message = doc["message"]
        if not as_text(message.get("id")):
            self.ensure(frame, message, "id", fresh_id("msg_"), Repair.REPLY_ID)
        self._id = message["id"]
        required = {"type": "message", "role": "assistant", "model": self.request.model}
        self.supply(frame, message, {**required, "content": [], "usage": {}})
        self.supply(frame, message["usage"], {"input_tokens": 0, "output_tokens": 0})
        self._start_usage = message["usage"]
        self._clear_empty_counts(frame, message["usage"])
        self._output_tokens = message["usage"]["output_tokens"]
        self._early_reason = as_text(message.get("stop_reason"))
        frames = [frame]
        if blocks := as_objects(message["content"]):
            message |= {"content": [], "stop_reason": None}
            self.rewrite(frame, Repair.CONTENT_IN_START)
            for index, block in enumerate(blocks):
                frames += self.supplied(*block_events(index, block))
        return frames

    def _finish(self, frame: Frame, doc: Doc) -> list[Frame]:
        if type(doc.get("usage")) is not dict:
            self.ensure(frame, doc, "usage", {}, Repair.USAGE)
        self.supply(frame, usage := doc["usage"], {"output_tokens": self._output_tokens})
        self._output_tokens = usage["output_tokens"]
        self._clear_empty_counts(frame, usage)
        for key in _INPUT_COUNTS:
            if not usage.get(key) and (count := as_count(self._late_usage.get(key))):
                self.ensure(frame, usage, key, count, Repair.USAGE)
        if not any(as_count(usage.get(key)) for key in _INPUT_COUNTS):
            for key in _INPUT_COUNTS:  # zeros would replace the counts that the start gave
                if usage.get(key) == 0 and as_count(self._start_usage.get(key)):
                    self.ensure(frame, usage, key, self._start_usage[key], Repair.USAGE)
        self.supply(frame, doc, {"delta": {}})
        claimed = as_text(doc["delta"].get("stop_reason"))
        if not claimed:
            return [frame]
        made: list[CallSummary] = [
            (block.name, block.input()) for block in self._blocks.all if block.kind == "tool_use"
        ]
        if self.passes(claimed):  # only a known reason shows that an empty input is complete
            made += [call for call in self._open_calls() if call[1] is None]
        tokens = 0 if claimed == "stop_sequence" else as_count(usage["output_tokens"])
        stop = self.true_stop(claimed, made, tokens)
        if stop is not Stop.UNKNOWN and (stop != read_stop(claimed) or claimed not in _OWN_REASONS):
            self.ensure(
                frame, doc["delta"], "stop_reason", STOP_REASONS[stop], Repair.FINISH_REASON
            )
        if self.finished and doc == self._ending:
            # A repeat with new counts has to keep its reason, or the SDK would forget that.
            self.edits.repair(Repair.FINISH_REASON)
            return []
        self.finished, self._ending = True, doc
        self.early_finish.withdraw()
        self.has_answer = self.has_content and self._blocks.has_answer
        if self.doubts(stop):
            self.early_finish.hold(frame, doc["delta"], stop_reason=None)
        return [*self._blocks.close(list(self._blocks.open)), frame]

    def _clear_empty_counts(self, frame: Frame, usage: Doc) -> None:
        """Typed clients take null for a group of counts, but not an object without them."""
        for key in _GROUPS_OF_COUNTS:
            if usage.get(key) == {}:
                self.ensure(frame, usage, key, None, Repair.USAGE)

    def _open_calls(self) -> list[CallSummary]:
        """The calls whose blocks have not stopped."""
        blocks = [block for block in self._blocks.open.values() if block.kind == "tool_use"]
        return [self.unconfirmed(block.name, block.input()) for block in blocks]

    def _supply_finish(self) -> list[Frame]:
        if self.finished:
            return self._blocks.close(list(self._blocks.open))
        self.raise_possible_error()
        self.edits.repair(Repair.MISSING_FINISH)
        for call in self._open_calls():
            self.check_call(*call)
        delta = {"stop_reason": self._early_reason or "end_turn", "stop_sequence": None}
        usage = {"output_tokens": self._output_tokens}
        return self.supplied({"type": "message_delta", "delta": delta, "usage": usage})
