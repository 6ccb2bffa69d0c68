"""Makes every content block of a Messages stream start, get its deltas, and stop.

A block is open from `content_block_start` to `content_block_stop`. After mending, blocks are
numbered from 0 in order of appearance, and every delta belongs to an open block. A missing start is
supplied for text and thinking. A call's start cannot be supplied, since it holds the name, so input
outside a block is a cut.

Clients run a call as soon as its block stops. If the stop arrives while the input is incomplete, it
is therefore held, and the block stays open until the stop reason has been checked.
"""

import weakref

from ..._model import Doc, Repair
from ..._wire.arguments import GrowingJson, is_cut
from ..._wire.frame import Frame
from ..._wire.json import as_index, as_object, as_text, dump_text
from ..endings import bad_call, one_object
from ..mender import Mender
from ..words import text_in
from .thinking import THINKING_BLOCKS
from .whole import DELTA_FIELDS

_BLOCK_FOR_DELTA = {"text_delta": "text", "thinking_delta": "thinking"}
_EMPTY_BLOCKS = {"text": {"text": ""}, "thinking": {"thinking": "", "signature": ""}}


class Block:
    """What has arrived of one content block."""

    def __init__(self, index: int, kind: str) -> None:
        self.index = index
        self.kind = kind
        self.name = ""
        self.given_id: object = None
        self.arguments = GrowingJson()
        self.early_stop: Frame | None = None  # a stop that came before the input was whole
        self.early_input = ""  # input from the start event, used unless deltas follow

    def input(self) -> str:
        """The call's input so far. In this dialect, an empty delta means `{}`."""
        return self.arguments.text() or self.early_input or ("{}" if self.arguments.pieces else "")


class BlockMender:
    """Tracks the blocks of one message, and mends their start, delta and stop events."""

    def __init__(self, mender: Mender) -> None:
        self._mender: Mender = weakref.proxy(mender)  # a cycle would keep the request in memory
        self.all: list[Block] = []
        self.open: dict[int | None, Block] = {}  # by the backend's index
        self._indexes: set[int | None] = set()  # every index that the backend has used

    @property
    def has_answer(self) -> bool:
        return any(block.kind not in THINKING_BLOCKS for block in self.all)

    def start(self, frame: Frame, doc: Doc) -> list[Frame]:
        given = as_index(doc.get("index"))
        if self._mender.restarted and given in self._indexes:
            return self._mender.second_start(same_id=False)
        self._indexes.add(given)
        earlier, call_id = self.open.get(given), as_object(doc.get("content_block")).get("id")
        if earlier and call_id and earlier.given_id == call_id and not earlier.input():
            return self._mender.stray()
        if earlier and self._lacks_input(earlier):
            raise bad_call(f"left the arguments for {earlier.name[:100]!r} unfinished")
        self._mender.take_back_finish()
        frames = self.close([given] if given in self.open else [])
        self._mender.supply(frame, doc, {"content_block": {}})
        content = doc["content_block"]
        self._mender.supply(frame, content, {"type": "text"})
        block = self.open[given] = Block(len(self.all), content["type"])
        self.all.append(block)
        self._mender.ensure(frame, doc, "index", block.index, Repair.BLOCK_INDEX)
        if block.kind in _EMPTY_BLOCKS and type(content.get(block.kind)) is not str:
            self._mender.supply(frame, content, {block.kind: text_in(content)})
        self._mender.supply(frame, content, _EMPTY_BLOCKS.get(block.kind, {}))
        if block.kind == "tool_use":
            self._start_call(frame, content, block)
        self._mender.underway = True
        self._mender.has_content |= block.kind not in _EMPTY_BLOCKS or bool(content[block.kind])
        return [*frames, frame]

    def _start_call(self, frame: Frame, content: Doc, block: Block) -> None:
        self._mender.respell_name(frame, content)
        block.name, block.given_id = as_text(content.get("name")), content.get("id")
        self._mender.find_arguments(frame, content, "input")
        self._mender.check_call(block.name, "{}")
        self._mender.ensure_new_id(frame, content, "id", "toolu_")
        if early := content.get("input"):
            block.early_input = as_text(early) or dump_text(early)
            self._mender.ensure(frame, content, "input", {}, Repair.CONTENT_IN_START)
        self._mender.supply(frame, content, {"input": {}})

    def delta(self, frame: Frame, doc: Doc) -> list[Frame]:
        given, delta = self._index_of(doc), as_object(doc.get("delta"))
        implied = (kind for kind, (field, _) in DELTA_FIELDS.items() if field in delta)
        kind = as_text(delta.get("type")) or next(implied, "")
        block, needed = self.open.get(given), _BLOCK_FOR_DELTA.get(kind)
        frames = []
        if needed and (block is None or block.kind != needed):
            self._mender.edits.repair(Repair.BLOCK_EVENTS)
            content = {"type": needed, **_EMPTY_BLOCKS[needed]}
            start = {"type": "content_block_start", "index": given, "content_block": content}
            frames = self._mender.supplied(start)
            if self._mender.cut:
                return []  # the backend is repeating its reply
            block = self.open[given]
        if block and block.kind == "tool_use":
            self._mender.find_arguments(frame, delta, "partial_json")
            kind = "input_json_delta" if "partial_json" in delta else kind
            if delta.get("partial_json") is None:
                if any(value for key, value in delta.items() if key not in ("type", "signature")):
                    raise bad_call(f"sent input for {block.name[:100]!r} in an unknown form")
                return self._mender.stray()
        if delta.get("partial_json") and (block is None or block.kind in _EMPTY_BLOCKS):
            raise bad_call("sent a tool's input outside its block")
        if block is None or not kind:
            return self._mender.stray()
        self._mender.ensure(frame, doc, "index", block.index, Repair.BLOCK_INDEX)
        self._mender.ensure(frame, delta, "type", kind, Repair.REPLY_FIELDS)
        if needed:
            self._mender.supply(frame, delta, {needed: text_in(delta)})
        elif kind == "input_json_delta":
            self._add_input(frame, delta, block)
        self._mender.has_content |= not needed or bool(delta[needed])
        return [*frames, frame]

    def _add_input(self, frame: Frame, delta: Doc, block: Block) -> None:
        value = delta.get("partial_json")
        text = one_object(block.arguments, value if type(value) is str else dump_text(value))
        self._mender.ensure(frame, delta, "partial_json", text, Repair.TOOL_ARGUMENTS)

    def _lacks_input(self, block: Block) -> bool:
        if block.kind != "tool_use":
            return False
        return is_cut(text) if (text := block.input()) else self._mender.needs_arguments(block.name)

    def stop(self, frame: Frame, doc: Doc) -> list[Frame]:
        given = self._index_of(doc)
        if given not in self.open:
            return self._mender.stray()
        if self._lacks_input(self.open[given]):
            self.open[given].early_stop = frame
            return []
        return self._end(self.open.pop(given), frame)

    def close(self, indexes: list[int | None]) -> list[Frame]:
        frames = []
        for block in map(self.open.pop, indexes):
            if not block.early_stop:
                self._mender.edits.repair(Repair.BLOCK_EVENTS)
            frames += self._end(block, block.early_stop or _event("content_block_stop", block))
        return frames

    def _end(self, block: Block, stop: Frame) -> list[Frame]:
        self._mender.ensure(stop, as_object(stop.doc), "index", block.index, Repair.BLOCK_INDEX)
        if block.arguments.size or not block.early_input:
            return [stop]
        text = one_object(block.arguments, block.early_input)
        delta = {"type": "input_json_delta", "partial_json": text}
        return [_event("content_block_delta", block, delta=delta), stop]

    def _index_of(self, doc: Doc) -> int | None:
        """The backend's index for an event. An event without an index means the latest block."""
        given = as_index(doc.get("index"))
        return next(reversed(self.open), None) if given is None else given


def _event(kind: str, block: Block, **fields: Doc) -> Frame:
    return Frame(b"", name=kind.encode(), doc={"type": kind, "index": block.index, **fields})
