"""Mends a Responses stream: its opening, its ending, and what every event must carry.

A healthy stream is `response.created`, then the output items, then a terminal event that repeats
the whole output. Every event has a rising sequence number. Some clients read the deltas, some the
finished items, and some only the terminal event, so all three must tell the same story.

This module supplies a missing opening or ending, keeps one response id throughout, and decides the
true status. At the terminal event, the final output is matched with the streamed items: open items
are closed, items that were never streamed are written out, and the output is replaced if it still
disagrees. `mend_items` mends the items themselves.

https://developers.openai.com/api/reference/resources/responses/streaming-events
"""

import time

import msgspec

from ..._model import Doc, Edits, Repair, fresh_id
from ..._model.events import NORMAL_STOPS, Arguments, Event, Reasoning, Stop, Text
from ..._model.request import Request
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_count, as_index, as_object, as_objects, as_text
from ..errors import NoVendorError, looks_like_error, read_error
from ..mender import Mender
from ..words import text_in
from .envelope import new_response
from .free_text import FreeTextCalls
from .items import ARGUMENTS, DELTAS, INCOMPLETE, TERMINAL, TEXT, texts
from .mend_items import ItemMender
from .mend_names import LateNames
from .read_request import ResponsesRequest
from .splice import OPENING, ResponsesSplice
from .streamed import Matches, calls_made, matched

_HEARTBEATS = ("keepalive", "keep_alive", "keep-alive", "ping", "heartbeat")
# The counts that the openai SDK requires in each side's details. Codex requires the first.
_DETAILS = {"input": ("cached_tokens", "cache_write_tokens"), "output": ("reasoning_tokens",)}


class _Delta(NoVendorError, gc=False):
    type: str
    sequence_number: int
    item_id: str
    output_index: int
    delta: str
    content_index: int | None = None
    summary_index: int | None = None


_decode_delta = msgspec.json.Decoder(_Delta).decode


class ResponsesMender(Mender):
    """Mends the response's own events, and passes the items' events to an `ItemMender`."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._items = ItemMender(self)
        self._free_text = FreeTextCalls(request, edits)
        self._late_names = LateNames(edits)
        self._response: Doc | None = None
        self._given_id: str | None = None  # the id by which the backend itself opened the reply
        self._sequence = -1

    def skim(self, frame: Frame) -> Event | None:
        try:
            event = _decode_delta(frame.data)
        except (ValueError, RecursionError):
            return None
        item, channel = self._items.by_index.get(event.output_index), DELTAS.get(event.type)
        if not (item and channel and event.delta and self.has_content) or item.needs_parsing:
            return None
        if item.id != event.item_id or item.index != event.output_index or self._late_names.held:
            return None
        if event.sequence_number <= self._sequence or frame.name != event.type.encode():
            return None
        index = event.summary_index if channel.part_list == "summary" else event.content_index
        index = 0 if channel is ARGUMENTS else index
        if index is None or (pieces := item.streams.get((channel, index))) is None:
            return None
        first_reasoning = item.kind == "reasoning" and next(iter(item.streams))[0] is channel
        if not (channel is TEXT or channel is ARGUMENTS or first_reasoning):
            return None
        if channel is ARGUMENTS and not item.json.add_plain(event.delta):
            return None
        self._sequence = event.sequence_number
        pieces.append(event.delta)
        if channel is TEXT:
            return Text(event.delta)
        return (
            Arguments(item.index, event.delta) if channel is ARGUMENTS else Reasoning(event.delta)
        )

    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        kind = as_text(doc.get("type")) or frame.name.decode("utf-8", "replace")
        self._raise_if_error(kind, doc)
        if not kind or kind.rpartition(".")[2] in _HEARTBEATS:
            return self.stray()  # typed clients abort on an event that they do not know
        if kind == "response.created":
            earlier = self._given_id
            self._given_id = as_text(as_object(doc.get("response")).get("id"))
            if self._response is not None:
                return self.second_start(same_id=earlier in (None, self._given_id))
        self.ensure(frame, doc, "type", kind, Repair.EVENT_NAME)
        self._check_sequence(frame, doc)
        if not kind.startswith("response."):
            # The openai SDK raises on any event before `response.created`.
            frames = [frame] if self._response is not None else self.stray()
        elif kind in OPENING:
            frames = [*self._open(doc), self._mend_lifecycle(frame, doc)]
        elif kind in TERMINAL or kind == "response.done":
            frames = self._open(doc) + self._end(frame, doc)
        else:
            frames = self._open(doc) + self._items.mend(frame, doc)
        frames = self._late_names.mend(frames)
        frames = [told for each in frames for told in self._free_text.mend(each)]
        for each in frames:
            self.ensure_name(each, as_object(each.doc)["type"])
        return frames

    def sentinel(self, frame: Frame) -> list[Frame]:
        self.edits.repair(Repair.STRAY_FRAME)
        items = self._items.all
        complete = items and items[-1].kind != "reasoning" and all(item.done for item in items)
        return self.close() if complete else []

    def close(self) -> list[Frame]:
        self.edits.repair(Repair.MISSING_DONE)
        response = as_object(self._response) | {"status": "completed", "output": []}
        return self.supplied({"type": "response.completed", "response": response})

    def splice(self) -> ResponsesSplice:
        return ResponsesSplice(self._items.all)

    def counts_in(self, doc: Doc) -> Doc | None:
        if not (usage := as_object(as_object(doc.get("response")).get("usage"))):
            return None
        usage = {"input_tokens": 0, "output_tokens": 0} | usage
        return {"type": TERMINAL[0], "response": {"status": "completed", "usage": usage}}

    def mid_call(self) -> bool:
        return any(item.kind.endswith("_call") and not item.done for item in self._items.all)

    def _raise_if_error(self, kind: str, doc: Doc) -> None:
        response = as_object(doc.get("response"))
        if kind == "response.failed" or response.get("status") == "failed" or response.get("error"):
            error = response.get("error") or {"message": "the response failed"}
            raise read_error({"error": error}, "responses")
        if kind in ("error", "response.error") or (not kind and looks_like_error(doc)):
            raise read_error({"error": doc["error"]} if doc.get("error") else doc, "responses")

    def _check_sequence(self, frame: Frame, doc: Doc) -> None:
        """Mark a frame with a bad sequence number as changed.

        The writer assigns the new number, since its keepalives use up numbers too.
        """
        number = as_index(doc.get("sequence_number"))
        if number is not None and number > self._sequence:
            self._sequence = number
        elif frame.data and is_numbered(doc):
            self.rewrite(frame, Repair.SEQUENCE_NUMBER)

    def _open(self, doc: Doc) -> list[Frame]:
        if self._response is not None or doc["type"] == "response.created":
            return []
        self.edits.repair(Repair.MISSING_START)
        self._given_id = as_text(as_object(doc.get("response")).get("id")) or None
        own = new_response(self.request) if isinstance(self.request, ResponsesRequest) else {}
        opening = own | as_object(doc.get("response")) | {"status": "in_progress", "output": []}
        created = {"type": "response.created", "response": opening | {"usage": None}}
        return [self._mend_lifecycle(frame_of(created), created)]

    def _mend_lifecycle(self, frame: Frame, doc: Doc) -> Frame:
        self.supply(frame, doc, {"response": {}})
        response, first = doc["response"], self._response or {}
        reply_id = first.get("id") or as_text(response.get("id")) or fresh_id("resp_")
        self.ensure(frame, response, "id", reply_id, Repair.REPLY_ID)
        required = {"object": "response", "model": first.get("model", self.request.model)}
        status = "in_progress" if doc["type"] in OPENING else doc["type"].removeprefix("response.")
        self.supply(frame, response, {**required, "status": status, "output": []})
        if response.get("created_at") is None:
            self.supply(frame, response, {"created_at": first.get("created_at", int(time.time()))})
        if usage := as_object(response.get("usage")):
            self._mend_usage(frame, usage)
        elif response.get("usage") is not None:
            self.ensure(frame, response, "usage", None, Repair.USAGE)
        self._response = self._response or response
        return frame

    def _end(self, frame: Frame, doc: Doc) -> list[Frame]:
        if doc["type"] not in TERMINAL:
            self.ensure(frame, doc, "type", TERMINAL[0], Repair.FINISH_REASON)
        response = as_object(self._mend_lifecycle(frame, doc).doc)["response"]
        usage = as_object(response.get("usage"))
        if not (self._items.all or response["output"]) and (
            text := text_in(response.get("output_text"))
        ):
            response["output"] = [{"type": "message", "content": text}]
            self.rewrite(frame, Repair.FINAL_OUTPUT)
        matches = matched(self._items.all, as_objects(response["output"]))
        stop = self._stop(doc, matches, as_count(usage.get("output_tokens")))
        frames = self._items.close(matches, whole=stop in NORMAL_STOPS)
        self._mend_output(frame, response)
        if stop in INCOMPLETE and response["status"] != "incomplete":
            response |= {"status": "incomplete", "incomplete_details": {"reason": INCOMPLETE[stop]}}
            self.rewrite(frame, Repair.FINISH_REASON)
        if response["status"] == "incomplete":
            self.ensure(frame, doc, "type", TERMINAL[1], Repair.FINISH_REASON)
        self.finished = self.ended = True
        return [*frames, frame]

    def _mend_output(self, frame: Frame, response: Doc) -> None:
        streamed = [item.doc for item in self._items.all if item.done]
        if sorted(map(_outline, as_objects(response["output"]))) != sorted(map(_outline, streamed)):
            response["output"] = streamed
            self.rewrite(frame, Repair.FINAL_OUTPUT)

    def _stop(self, doc: Doc, matches: Matches, tokens: int) -> Stop:
        word, last = doc["response"]["status"], matches[-1][0] if matches else {}
        reason = as_text(as_object(doc["response"].get("incomplete_details")).get("reason"))
        if reason or doc["type"] == TERMINAL[1] or "incomplete" in (word, last.get("status")):
            if not reason or (word == "incomplete" and self.passes(reason)):
                return Stop.LENGTH  # the status tells the client that the reply is not whole
            word = reason
        elif word in ("queued", "in_progress"):
            word = "completed"  # a background response, or a status copied from the opening
        return self.true_stop(word, calls_made(self._items.all, matches), tokens)

    def _mend_usage(self, frame: Frame, usage: Doc) -> None:
        """Supply missing counts. Codex generates the whole reply again if one is missing."""

        def count(holder: Doc, key: str, fallback: int = 0) -> int:
            if as_index(holder.get(key)) is None:
                self.ensure(frame, holder, key, fallback, Repair.USAGE)
            return as_count(holder[key])

        if any(as_index(usage.get(f"{side}_tokens")) is None for side in (*_DETAILS, "total")):
            # Many healthy backends give no details, so they are added only to a defective usage.
            for side, keys in _DETAILS.items():
                self.supply(frame, usage, {f"{side}_tokens_details": {}})
                self.supply(frame, usage[f"{side}_tokens_details"], dict.fromkeys(keys, 0))
        total = count(usage, "input_tokens", as_count(usage.get("prompt_tokens")))
        total += count(usage, "output_tokens", as_count(usage.get("completion_tokens")))
        count(usage, "total_tokens", total)
        for side, (key, *_) in _DETAILS.items():
            if type(details := usage.get(f"{side}_tokens_details")) is dict:
                count(details, key)


def is_numbered(event: Doc) -> bool:
    """Whether an event needs a sequence number. A vendor's own kind of event may have none."""
    return "sequence_number" in event or as_text(event.get("type")).startswith("response.")


def _outline(item: Doc) -> str:
    """What clients check of a final item against the one that was streamed."""
    typed = [
        (type(holder.get(channel.field)), channel is TEXT and type(holder.get("annotations")))
        for channel, _, holder in texts(item)
        if channel.item_type != "reasoning"
    ]
    arguments = item.get("arguments") if item.get("type") == "function_call" else "{}"
    filled = arguments if arguments in (None, "", "{}") else str(arguments).isprintable()
    summed = item.get("type") == "reasoning" and type(item.get("summary"))
    return repr((*map(item.get, ("type", "id", "call_id", "name")), typed, filled, summed))
