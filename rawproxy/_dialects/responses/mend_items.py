"""Makes every output item of a Responses stream open, stream its text, and close.

An item is open from `output_item.added` to `output_item.done`. In between, each of its parts is
announced and streams its text. Backends skip any of these steps, change an item's id midway, or
send text only in a closing event. After mending, an item's events carry one id and one index, no
delta comes before its item, and text that only a closing event held is also sent as a delta.

Clients run a call as soon as its item is done. If `done` arrives while the call lacks its name or
part of its arguments, the event is therefore withheld, and the item stays open until the terminal
event shows how the reply ended.
"""

import weakref

from ..._model import Doc, Repair, fresh_id
from ..._wire.arguments import is_cut
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_index, as_object, as_objects, as_text
from ..endings import bad_call, one_object
from ..mender import Mender
from ..words import text_in
from . import items
from .free_text import is_mistyped_call
from .items import ARGUMENTS, INPUT, TEXT, Channel
from .streamed import Item, Matches, stated_arguments


class ItemMender:
    """Tracks the output items of one response, and mends or supplies their events."""

    def __init__(self, mender: Mender) -> None:
        self._mender: Mender = weakref.proxy(mender)  # a cycle would keep the request in memory
        self.all: list[Item] = []
        self.by_index: dict[int, Item] = {}  # by the backend's index, and by the mended index
        self._by_id: dict[str, Item] = {}
        self._given_indexes: set[int] = set()
        self._unannounced: set[Item] = set()  # opened by the proxy, for an event that came first
        self._maybe_repeated: set[Item] = set()  # of those, announced after the response's start
        self._closing = False

    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        event, _, stage = doc["type"].rpartition(".")
        if event == "response.output_item" and as_object(doc.get("item")):
            if stage not in ("added", "done"):
                return [frame]
            return self._added(frame, doc) if stage == "added" else self._done(frame, doc)
        if stage in ("delta", "done") and (channel := items.CHANNELS.get(event)):
            return self._text(frame, doc, channel, stage)
        item = self._find(doc)
        if event == "response.content_part" and stage == "added":
            frames = [] if item else self._open_for(doc, TEXT)
            item = item or self.all[-1]
            item.announced_parts += 1
            self._ensure_position(frame, doc, item, "content_index", item.announced_parts - 1)
            self._mend_part(frame, as_object(doc.get("part")))
            return [*frames, frame]
        if item and "item_id" in doc:
            self._ensure_position(
                frame, doc, item, "content_index" if "content_part" in event else ""
            )
            self._mend_part(frame, as_object(doc.get("part")))
        if item or doc.get("delta") or text_in(doc):
            self._mender.has_content |= not event.startswith(
                ("response.reason", "response.content")
            )
        return [frame]

    def close(self, matches: Matches, whole: bool) -> list[Frame]:
        """Finish the items that are still open, and stream those that only the final output has."""
        frames: list[Frame] = []
        listed = {owner: doc for doc, owner in matches if owner}
        self._closing = True
        for item in self.all:
            if not item.done and (whole or self._may_close(item.doc, listed.get(item, {}))):
                self._mender.edits.repair(Repair.BLOCK_EVENTS)
                doc = (listed.get(item) or item.early_end or item.as_streamed()) | {"id": item.id}
                if not whole and item.kind == "function_call" and self._lacks_parts(item, doc):
                    doc["status"] = "incomplete"
                done = {"type": "response.output_item.done", "item": doc}
                frames += self._done(frame_of(done), done, item)
        for doc, owner in matches:
            if owner is None and (whole or self._may_close(doc, doc)):
                frames += self._stream_whole(doc)
        return frames

    def _may_close(self, item: Doc, final: Doc) -> bool:
        """Whether an item of a cut reply may be closed.

        A free-text call may not, unless it is marked completed: half its input would look whole,
        and the client would run it.
        """
        is_text = item.get("type") == INPUT.item_type or is_mistyped_call(
            item, self._mender.request
        )
        if is_text and final.get("status") != "completed":
            self._mender.edits.drop("reply.cut_call")
            return False
        return True

    def _supplied(self, *docs: Doc) -> list[Frame]:
        return [frame for doc in docs for frame in self.mend(frame_of(doc), doc)]

    def _stream_whole(self, doc: Doc) -> list[Frame]:
        """Supply all the events of a finished item that was never streamed."""
        self._mender.edits.repair(Repair.BLOCK_EVENTS)
        self._identify(frame_of(doc), doc)
        return self._supplied(*items.item_events(self._next_index(), doc))

    def _next_index(self) -> int:
        return max(self.by_index, default=-1) + 1

    def _find(self, doc: Doc) -> Item | None:
        item_id = as_text(doc.get("item_id") or as_object(doc.get("item")).get("id"))
        index = as_index(doc.get("output_index"))
        at_index = None if index is None else self.by_index.get(index)
        if at_index and not at_index.done:
            named = self._by_id.get(item_id)
            return named if named and not named.done else at_index
        if index is None and not item_id and self.all and not self.all[-1].done:
            return self.all[-1]
        return self._by_id.get(item_id)

    def _identify(self, frame: Frame, doc: Doc) -> None:
        self._mender.supply(frame, doc, {"type": "message"})
        if doc["type"] in (ARGUMENTS.item_type, INPUT.item_type):
            self._mender.respell_name(frame, doc)
        if not as_text(doc.get("id")):
            new_id = fresh_id(items.ITEM_PREFIXES.get(doc["type"], "item_"))
            self._mender.ensure(frame, doc, "id", new_id, Repair.ITEM_ID)
        if doc["type"] == "message":
            said = "" if type(doc.get("content")) is list else text_in(doc)
            content = [TEXT.part(said)] if said else []
            self._mender.supply(frame, doc, {"role": "assistant", "content": content})
        elif doc["type"] == "reasoning":
            self._mender.supply(frame, doc, {"summary": []})
        elif doc["type"] == "function_call":
            self._mend_arguments(frame, doc)
            if not as_text(doc.get("call_id")):
                self._mender.ensure(frame, doc, "call_id", doc["id"], Repair.TOOL_ID)

    def _mend_arguments(self, frame: Frame, holder: Doc) -> None:
        self._mender.find_arguments(frame, holder, "arguments")
        text = stated_arguments(holder)
        self._mender.ensure(frame, holder, "arguments", text, Repair.TOOL_ARGUMENTS)

    def _added(self, frame: Frame, doc: Doc) -> list[Frame]:
        given = as_index(doc.get("output_index"))
        known = self._by_id.get(as_text(doc["item"].get("id")))
        if known and known in self._unannounced and not known.done:
            self._unannounced.remove(known)
            if self._mender.restarted:
                self._maybe_repeated.add(known)
            return self._mender.stray()  # the proxy has supplied this event already
        if self._mender.restarted and (known or (frame.data and given in self._given_indexes)):
            return self._mender.second_start(same_id=False)
        if known:
            call_id = doc["item"].get("call_id")
            if known.doc.get("call_id") == call_id and (known.index == given or call_id):
                return self._mender.stray()
        self._identify(frame, doc["item"])
        if doc["item"]["type"] == "function_call":
            self._mender.ensure_new_id(frame, doc["item"], "call_id", "call_")
        fresh = given is not None and given not in self.by_index
        item = Item(given if given is not None and fresh else self._next_index(), doc["item"])
        request = self._mender.request
        item.needs_parsing = items.is_commentary(item.doc, request) or is_mistyped_call(
            item.doc, request
        )
        item.announced_parts = len(as_objects(item.doc.get("content")))
        self.all.append(item)
        self._by_id[item.id] = self.by_index[item.index] = item
        if given is not None:
            self.by_index[given] = item
            self._given_indexes.add(given)
        self._mender.ensure(frame, doc, "output_index", item.index, Repair.BLOCK_INDEX)
        self._mender.underway = True
        self._mender.has_content |= item.kind not in ("message", "reasoning")
        return [frame]

    def _done(self, frame: Frame, doc: Doc, item: Item | None = None) -> list[Frame]:
        finished = doc["item"]
        item = item or self._find(doc)
        if item is None:
            return self._stream_whole(finished)
        if item.done:
            return self._mender.stray()
        self._mender.ensure(frame, finished, "id", item.id, Repair.ITEM_ID)
        for key in ("call_id", "name"):
            if item.doc.get(key) and (key == "call_id" or not finished.get(key)):
                self._mender.ensure(frame, finished, key, item.doc[key], Repair.TOOL_ID)
        if item.kind == "function_call":
            self._mender.find_arguments(frame, finished, "arguments")
            ends = self._closing or finished.get("status") == "incomplete"
            if not ends and self._lacks_parts(item, finished):
                item.early_end = finished  # clients run a call as soon as it is done
                return []
            self._finish_call(frame, finished, item)
        self._identify(frame, finished)
        self._mender.ensure(frame, doc, "output_index", item.index, Repair.BLOCK_INDEX)
        frames = []
        for channel, index, holder in items.texts(finished):
            self._mend_part(frame, holder)
            frames += self._catch_up(item, channel, index, as_text(holder.get(channel.field)))
        item.doc, item.done, item.needs_parsing = finished, True, True
        self._mender.has_content |= bool(finished.get("encrypted_content"))
        return [*frames, frame]

    def _lacks_parts(self, item: Item, finished: Doc) -> bool:
        name, text = as_text(finished.get("name")), item.arguments(finished)
        if self._closing and not text:
            return True
        is_empty = text in ("", "{}") and not item.streams and self._mender.needs_arguments(name)
        return not name or is_empty or is_cut(text)

    def _finish_call(self, frame: Frame, finished: Doc, item: Item) -> None:
        text = item.arguments(finished) or ("" if finished.get("status") == "incomplete" else "{}")
        self._mender.ensure(frame, finished, "arguments", text, Repair.TOOL_ARGUMENTS)

    def _text(self, frame: Frame, doc: Doc, channel: Channel, stage: str) -> list[Frame]:
        item, frames = self._find(doc), []
        if item is None or item.kind != channel.item_type or (item.done and stage == "delta"):
            ran_empty = item and item.done and item.doc.get("arguments") == "{}"
            if ran_empty and as_text(doc.get("delta")).strip() not in ("", "{}"):
                raise bad_call("sent more arguments for a call that was over")
            if not channel.part_list or stage != "delta":
                # The finished item will bring the text, and a call's name with it.
                return self._mender.stray()
            frames = self._open_for(doc, channel)
            item = self.all[-1]
        index_key = channel.index_key if channel.part_list else ""
        self._ensure_position(frame, doc, item, index_key)
        # A frame that the proxy supplied has no `data`, and its part index is already right.
        if item.kind == "message" and frame.data and doc[index_key] in item.renumbered:
            self._mender.ensure(
                frame, doc, index_key, item.renumbered[doc[index_key]], Repair.BLOCK_INDEX
            )
        elif item.kind == "message" and doc[index_key] >= item.announced_parts:
            item.renumbered.setdefault(doc[index_key], item.announced_parts)
            item.needs_parsing |= doc[index_key] != item.announced_parts
            self._mender.ensure(frame, doc, index_key, item.announced_parts, Repair.BLOCK_INDEX)
            self._mender.edits.repair(Repair.BLOCK_EVENTS)
            where = items.place(item.doc, item.index, channel, doc[index_key])
            part = {"type": "response.content_part.added", **where, "part": channel.part("")}
            frames += self._supplied(part)
        index = doc.get(index_key, 0)
        if stage == "delta":
            self._mender.supply(frame, doc, {"delta": ""})
            if channel is ARGUMENTS:
                text = one_object(item.json, doc["delta"])
                self._mender.ensure(frame, doc, "delta", text, Repair.TOOL_ARGUMENTS)
            item.streams.setdefault((channel, index), []).append(doc["delta"])
            self._mender.has_content |= bool(doc["delta"])
        elif not item.done:
            if channel is ARGUMENTS:
                self._mend_arguments(frame, doc)
            frames += self._catch_up(item, channel, index, as_text(doc.get(channel.field)))
        return [*frames, frame]

    def _catch_up(self, item: Item, channel: Channel, index: int, whole: str) -> list[Frame]:
        """A delta for any text that a closing event holds and no delta brought."""
        streamed = "".join(item.streams.get((channel, index), ()))
        if item in self._maybe_repeated and whole and not whole.startswith(streamed):
            self._mender.second_start(same_id=False)
        if len(whole) <= len(streamed) or not whole.startswith(streamed):
            return []
        if not streamed and any("".join(pieces) == whole for pieces in item.streams.values()):
            return []  # the text was streamed under another index or channel
        self._mender.edits.repair(Repair.BLOCK_EVENTS)
        where = items.place(item.doc, item.index, channel, index)
        return self._supplied(channel.delta(where, whole[len(streamed) :]))

    def _open_for(self, doc: Doc, channel: Channel) -> list[Frame]:
        self._mender.edits.repair(Repair.BLOCK_EVENTS)
        item_id = as_text(doc.get("item_id"))
        item = {"type": channel.item_type, "id": "" if item_id in self._by_id else item_id}
        parts: Doc = {"summary": []} if channel.item_type == "reasoning" else {}
        added = {"type": "response.output_item.added", "output_index": doc.get("output_index")}
        frames = self._supplied(added | {"item": item | {"status": "in_progress", **parts}})
        self._unannounced.update(self.all[-1:])
        return frames

    def _ensure_position(
        self, frame: Frame, doc: Doc, item: Item, index_key: str, index: int = 0
    ) -> None:
        """Make the event say which item, and which part of it, it belongs to."""
        self._mender.ensure(frame, doc, "item_id", item.id, Repair.ITEM_ID)
        self._mender.ensure(frame, doc, "output_index", item.index, Repair.BLOCK_INDEX)
        if index_key and as_index(doc.get(index_key)) is None:
            self._mender.ensure(frame, doc, index_key, index, Repair.BLOCK_INDEX)

    def _mend_part(self, frame: Frame, part: Doc) -> None:
        if part.get("type") == TEXT.part_type:
            self._mender.supply(frame, part, {"text": "", "annotations": []})
