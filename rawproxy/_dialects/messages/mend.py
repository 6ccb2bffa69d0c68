"""Mends a Messages stream, event by event."""

from typing import Literal

import msgspec
from msgspec import Struct

from ..._model import Doc, Edits, Repair, fresh_id
from ..._model.events import Arguments, Event, Reasoning, Stop, Text
from ..._model.request import Request
from ..._wire.frame import Frame, frame_of
from ..._wire.json import GrowingJson, as_index, as_object, as_objects, as_text, dump_text
from ..base import Mender, read_stop, true_stop
from ..errors import looks_like_error, read_error
from .whole import block_events

STOP_REASONS = {
    Stop.END: "end_turn",
    Stop.TOOL_CALLS: "tool_use",
    Stop.LENGTH: "max_tokens",
    Stop.FILTER: "refusal",
}
_FOREIGN_REASONS = ("stop", "eos", "length", "tool_calls", "function_call", "content_filter")
_BLOCK_FOR_DELTA = {"text_delta": "text", "thinking_delta": "thinking"}
_EMPTY_BLOCKS = {"text": {"text": ""}, "thinking": {"thinking": ""}}


class _Delta(Struct, gc=False):
    type: str
    text: str = ""
    thinking: str = ""
    partial_json: str = ""


class _DeltaEvent(Struct, gc=False):
    type: Literal["content_block_delta"]
    index: int
    delta: _Delta


_decode_delta = msgspec.json.Decoder(_DeltaEvent).decode


class _Block:
    def __init__(self, index: int, kind: str) -> None:
        self.index = index
        self.kind = kind
        self.arguments = GrowingJson()
        self.early_input = ""  # came in the start event; stands unless deltas follow


class MessagesMender(Mender):
    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._started = False
        self._blocks: list[_Block] = []
        self._open: dict[int | None, _Block] = {}  # by the backend's index
        self._start_usage: Doc = {}
        self._early_reason = ""
        self._used_ids: set[str] | None = None

    def skim(self, frame: Frame) -> Event | None:
        try:
            event = _decode_delta(frame.data)
        except (ValueError, RecursionError):
            return None
        block, delta = self._open.get(event.index), event.delta
        if block is None or block.index != event.index or frame.name != b"content_block_delta":
            return None
        if not self.has_content:
            return None
        if delta.text and block.kind == "text" and delta.type == "text_delta":
            return Text(delta.text)
        if delta.thinking and block.kind == "thinking" and delta.type == "thinking_delta":
            return Reasoning(delta.thinking)
        if delta.partial_json and block.kind == "tool_use" and delta.type == "input_json_delta":
            block.arguments.add(delta.partial_json)
            return Arguments(block.index, delta.partial_json)
        return None

    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        kind = as_text(doc.get("type")) or frame.name.decode("utf-8", "replace")
        if kind == "error" or (
            not kind.startswith(("message", "content")) and looks_like_error(doc)
        ):
            raise read_error(doc, "messages")
        if not kind:
            self.edits.repair(Repair.STRAY_FRAME)
            return []
        self.ensure(frame, doc, "type", kind, Repair.EVENT_NAME)
        frames = []
        if not self._started and kind.startswith(("content_block_", "message_delta")):
            self.edits.repair(Repair.MISSING_START)
            frames = self._supplied({"type": "message_start"})
        self.ensure_name(frame, kind)
        match kind:
            case "message_start":
                return self._start(frame, doc)
            case "content_block_start":
                return frames + self._start_block(frame, doc)
            case "content_block_delta":
                return frames + self._delta(frame, doc)
            case "content_block_stop":
                return frames + self._stop_block(frame, doc)
            case "message_delta":
                return frames + self._finish(frame, doc)
            case "message_stop" if not self._started:
                return []
            case "message_stop":
                frames = self._supply_finish()
                self.ended = True
        return [*frames, frame]

    def close(self) -> list[Frame]:
        self.edits.repair(Repair.MISSING_DONE)
        return self._supplied({"type": "message_stop"})

    def mid_call(self) -> bool:
        calls = [block for block in self._open.values() if block.kind == "tool_use"]
        return any(not (call.early_input or call.arguments.is_closed()) for call in calls)

    def _supplied(self, *docs: Doc) -> list[Frame]:
        return [frame for doc in docs for frame in self.mend(frame_of(doc), doc)]

    def _start(self, frame: Frame, doc: Doc) -> list[Frame]:
        if self._started:
            self.edits.repair(Repair.STRAY_FRAME)
            return []
        self._started = True
        self.supply(frame, doc, {"message": {}})
        message = doc["message"]
        if not as_text(message.get("id")):
            self.ensure(frame, message, "id", fresh_id("msg_"), Repair.REPLY_ID)
        required = {"type": "message", "role": "assistant", "model": self.request.model}
        self.supply(frame, message, {**required, "content": [], "usage": {}})
        self.supply(frame, message["usage"], {"input_tokens": 0, "output_tokens": 0})
        self._start_usage = message["usage"]
        self._early_reason = as_text(message.get("stop_reason"))
        frames = [frame]
        if blocks := as_objects(message["content"]):
            message |= {"content": [], "stop_reason": None}
            self.rewrite(frame, Repair.CONTENT_IN_START)
            for index, block in enumerate(blocks):
                frames += self._supplied(*block_events(index, block))
        return frames

    def _start_block(self, frame: Frame, doc: Doc) -> list[Frame]:
        given = as_index(doc.get("index"))
        frames = self._close_blocks([given] if given in self._open else [])
        self.supply(frame, doc, {"content_block": {}})
        content = doc["content_block"]
        self.supply(frame, content, {"type": "text"})
        block = self._open[given] = _Block(len(self._blocks), content["type"])
        self._blocks.append(block)
        self.ensure(frame, doc, "index", block.index, Repair.BLOCK_INDEX)
        self.supply(frame, content, _EMPTY_BLOCKS.get(block.kind, {}))
        if block.kind == "tool_use":
            self._start_call(frame, content, block)
        self.underway = True
        self.has_content |= block.kind not in _EMPTY_BLOCKS or bool(content[block.kind])
        return [*frames, frame]

    def _start_call(self, frame: Frame, content: Doc, block: _Block) -> None:
        if self._used_ids is None:
            self._used_ids = {"", *(call.id for call in self.request.calls())}
        # Claude Code erases a call and its result from the history if the id was used before.
        if as_text(content.get("id")) in self._used_ids:
            self.ensure(frame, content, "id", fresh_id("toolu_"), Repair.TOOL_ID)
        self._used_ids.add(content["id"])
        if early := content.get("input"):
            block.early_input = as_text(early) or dump_text(early)
            self.ensure(frame, content, "input", {}, Repair.CONTENT_IN_START)
        self.supply(frame, content, {"name": "", "input": {}})

    def _delta(self, frame: Frame, doc: Doc) -> list[Frame]:
        given, delta = as_index(doc.get("index")), as_object(doc.get("delta"))
        kind = as_text(delta.get("type"))
        if given is None and self._open:
            given = next(reversed(self._open))
        block, needed = self._open.get(given), _BLOCK_FOR_DELTA.get(kind)
        frames = []
        if needed and (block is None or block.kind != needed):
            self.edits.repair(Repair.BLOCK_EVENTS)
            content = {"type": needed, **_EMPTY_BLOCKS[needed]}
            start = {"type": "content_block_start", "index": given, "content_block": content}
            frames = self._supplied(start)
            block = self._open[given]
        if block is None or not kind:
            self.edits.repair(Repair.STRAY_FRAME)
            return []
        self.ensure(frame, doc, "index", block.index, Repair.BLOCK_INDEX)
        if needed:
            self.supply(frame, delta, _EMPTY_BLOCKS[needed])
        elif kind == "input_json_delta":
            value = delta.get("partial_json")
            text = dump_text(value) if type(value) is dict else as_text(value)
            self.ensure(frame, delta, "partial_json", text, Repair.TOOL_ARGUMENTS)
            block.arguments.add(text)
        self.has_content |= not needed or bool(delta[needed])
        return [*frames, frame]

    def _stop_block(self, frame: Frame, doc: Doc) -> list[Frame]:
        given = as_index(doc.get("index"))
        if given is None and self._open:
            given = next(reversed(self._open))
        block = self._open.get(given)
        if block is None:
            self.edits.repair(Repair.STRAY_FRAME)
            return []
        frames = []
        if block.early_input and not block.arguments.size:
            delta = {"type": "input_json_delta", "partial_json": block.early_input}
            frames = self._supplied({"type": "content_block_delta", "index": given, "delta": delta})
        del self._open[given]
        self.ensure(frame, doc, "index", block.index, Repair.BLOCK_INDEX)
        return [*frames, frame]

    def _close_blocks(self, indexes: list[int | None]) -> list[Frame]:
        if indexes:
            self.edits.repair(Repair.BLOCK_EVENTS)
        return self._supplied(*({"type": "content_block_stop", "index": i} for i in indexes))

    def _finish(self, frame: Frame, doc: Doc) -> list[Frame]:
        if type(doc.get("usage")) is not dict:
            self.ensure(frame, doc, "usage", {}, Repair.USAGE)
        self.supply(frame, doc["usage"], {"output_tokens": self._start_usage["output_tokens"]})
        self.supply(frame, doc, {"delta": {}})
        claimed = as_text(doc["delta"].get("stop_reason"))
        if not claimed:
            return [frame]
        frames = self._close_blocks(list(self._open))
        self.finished = True
        calls = [block.arguments.text() for block in self._blocks if block.kind == "tool_use"]
        stop = true_stop(read_stop(claimed), calls)
        if claimed != "pause_turn" and (stop != read_stop(claimed) or claimed in _FOREIGN_REASONS):
            self.ensure(
                frame, doc["delta"], "stop_reason", STOP_REASONS[stop], Repair.FINISH_REASON
            )
        return [*frames, frame]

    def _supply_finish(self) -> list[Frame]:
        if self.finished:
            return self._close_blocks(list(self._open))
        self.edits.repair(Repair.MISSING_FINISH)
        delta = {"stop_reason": self._early_reason or "end_turn", "stop_sequence": None}
        usage = {"output_tokens": self._start_usage["output_tokens"]}
        return self._supplied({"type": "message_delta", "delta": delta, "usage": usage})
