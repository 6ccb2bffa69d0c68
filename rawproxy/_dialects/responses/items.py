"""Output items, and the events in which each kind of item streams its text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..._model import Doc
from ..._model.events import Stop
from ..._model.request import Request
from ..._wire.json import as_objects, as_text


class Channel(NamedTuple):
    """One kind of streamed text: the events `<event>.delta` and `<event>.done`."""

    event: str
    item_type: str
    field: str  # the field that holds the text, in the part or else in the item
    part_list: str = ""  # the item's list of parts; calls have none
    part_type: str = ""

    @property
    def index_key(self) -> str:
        return f"{self.part_list}_index"

    @property
    def part_event(self) -> str:
        summary = self.part_list == "summary"
        return "response.reasoning_summary_part" if summary else "response.content_part"

    def delta(self, where: Doc, text: str, logprobs: object = None) -> Doc:
        scores: Doc = {"logprobs": as_objects(logprobs)} if self is TEXT else {}
        return {"type": f"{self.event}.delta", **where, "delta": text, **scores}

    def part(self, text: str) -> Doc:
        notes: Doc = {"annotations": [], "logprobs": []} if self is TEXT else {}
        return {"type": self.part_type, self.field: text, **notes}


TEXT = Channel("response.output_text", "message", "text", "content", "output_text")
REFUSAL = Channel("response.refusal", "message", "refusal", "content", "refusal")
SUMMARY = Channel("response.reasoning_summary_text", "reasoning", "text", "summary", "summary_text")
THOUGHT = Channel("response.reasoning_text", "reasoning", "text", "content", "reasoning_text")
ARGUMENTS = Channel("response.function_call_arguments", "function_call", "arguments")
INPUT = Channel("response.custom_tool_call_input", "custom_tool_call", "input")

_ALL = (TEXT, REFUSAL, SUMMARY, THOUGHT, ARGUMENTS, INPUT)
CHANNELS = {channel.event: channel for channel in _ALL} | {"response.reasoning": THOUGHT}
DELTAS = {f"{event}.delta": channel for event, channel in CHANNELS.items()}
ITEM_PREFIXES = {"message": "msg_", "reasoning": "rs_", "function_call": "fc_"}
ITEM_PREFIXES |= {"custom_tool_call": "ctc_", "tool_search_call": "tsc_", "compaction": "cmp_"}
ITEM_PREFIXES |= {"web_search_call": "ws_", "image_generation_call": "ig_"}
INCOMPLETE = {Stop.LENGTH: "max_output_tokens", Stop.FILTER: "content_filter"}
TERMINAL = ("response.completed", "response.incomplete")


def own_item_id(kind: str, response_id: str, position: int) -> str:
    """An item id that embeds its response's id, so that an `item_reference` can be resolved."""
    return f"{ITEM_PREFIXES[kind]}{response_id.removeprefix('resp_')}{position:04x}"


def response_of(item_id: object) -> str | None:
    """The response in which the proxy made this item, if it did."""
    match = re.fullmatch("[a-z]+_([0-9a-f]{24})[0-9a-f]{4}", as_text(item_id))
    return match and f"resp_{match[1]}"


def texts(item: Doc) -> Iterator[tuple[Channel, int, Doc]]:
    """Each place where a finished item holds text: its channel, its index and its holder."""
    channels = [channel for channel in _ALL if channel.item_type == item.get("type")]
    for part_list in dict.fromkeys(channel.part_list for channel in channels):
        if not part_list:
            yield channels[0], 0, item
        for index, part in enumerate(as_objects(item.get(part_list))):
            options = [channel for channel in channels if channel.part_list == part_list]
            chosen = next((c for c in options if c.part_type == part.get("type")), options[0])
            yield chosen, index, part


def is_commentary(item: Doc, request: Request) -> bool:
    """Whether the item is commentary that would spoil the structured output that was asked for."""
    return item.get("phase") == "commentary" and request.format is not None


def emptied(item: Doc) -> Doc:
    """The item as `output_item.added` shows it."""
    blank: Doc = {"status": "in_progress"} if "status" in item else {}
    for channel, _, _ in texts(item):
        blank[channel.part_list or channel.field] = [] if channel.part_list else ""
    return item | blank


def place(item: Doc, output_index: int, channel: Channel, index: int) -> Doc:
    """The fields by which an event says which text it is about."""
    part = {channel.index_key: index} if channel.part_list else {}
    return {"item_id": item.get("id"), "output_index": output_index, **part}


def closing_events(where: Doc, channel: Channel, holder: Doc) -> list[Doc]:
    text = as_text(holder.get(channel.field))
    done: Doc = {"type": f"{channel.event}.done", **where, channel.field: text}
    if channel is TEXT:
        done["logprobs"] = as_objects(holder.get("logprobs"))
    elif channel is ARGUMENTS:
        done["name"] = holder.get("name")
    if not channel.part_list:
        return [done]
    return [done, {"type": f"{channel.part_event}.done", **where, "part": holder}]


def item_events(output_index: int, item: Doc) -> list[Doc]:
    """All the events of an item that is already complete."""
    at = {"output_index": output_index}
    events = [{"type": "response.output_item.added", **at, "item": emptied(item)}]
    for channel, index, holder in texts(item):
        where = place(item, output_index, channel, index)
        if channel.part_list:
            events.append(
                {"type": f"{channel.part_event}.added", **where, "part": channel.part("")}
            )
        if text := as_text(holder.get(channel.field)):
            events.append(channel.delta(where, text, holder.get("logprobs")))
        events += closing_events(where, channel, holder)
    return [*events, {"type": "response.output_item.done", **at, "item": item}]
