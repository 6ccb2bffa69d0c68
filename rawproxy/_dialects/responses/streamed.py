"""Records the items that a Responses stream sent, and matches them with its final output."""

from typing import TypeAlias

from ..._model import Doc
from ..._wire.arguments import GrowingJson
from ..._wire.json import as_objects, as_text, load_object
from ..endings import cut, one_object
from ..mender import CallSummary
from ..requests import arguments_text
from .items import ARGUMENTS, Channel


class Item:
    """What has arrived of one output item."""

    def __init__(self, index: int, doc: Doc) -> None:
        self.index = index
        self.doc = doc
        self.id: str = doc["id"]
        self.kind: str = doc["type"]
        self.done = False
        self.needs_parsing = False  # whether its deltas must go through `mend`
        self.early_end: Doc | None = None  # the call from a `done` event that came too early
        self.announced_parts = 0
        self.renumbered: dict[int, int] = {}  # new indexes of unannounced parts, by the backend's
        self.json = GrowingJson()  # a call's deltas
        self.streams: dict[tuple[Channel, int], list[str]] = {}

    def arguments(self, finished: Doc) -> str:
        """A call's arguments, from its deltas if the finished item has blanked them."""
        text = stated_arguments(finished)
        streamed = "".join(self.streams.get((ARGUMENTS, 0), ())) or self.doc["arguments"]
        return streamed or text if text in ("", "{}") else text

    def as_call(self, listed: Doc | None) -> CallSummary:
        """The call's name and arguments, given its entry in the final output, if any."""
        last = listed or self.early_end or {}
        name, text = as_text(self.doc.get("name") or last.get("name")), self.arguments(last)
        if not self.done:
            return name, text if text or last else None
        if self.doc["arguments"] in ("", "{}") and load_object(text):
            raise cut(f"sent the arguments for {name[:100]!r} after the call was done")
        return name, self.doc["arguments"]

    def as_streamed(self) -> Doc:
        """The finished item, from its deltas alone."""
        doc = self.doc | ({"status": "completed"} if "status" in self.doc else {})
        for (channel, _), pieces in self.streams.items():
            if channel.part_list:
                earlier = as_objects(doc.get(channel.part_list))
                doc[channel.part_list] = [*earlier, channel.part("".join(pieces))]
            else:
                doc[channel.field] = "".join(pieces)
        return doc


Matches: TypeAlias = list[tuple[Doc, Item | None]]


def matched(streamed: list[Item], final: list[Doc]) -> Matches:
    """Pair final items with streamed ones, by id or else by order, since ids may rotate."""
    by_id = {item.id: item for item in streamed}
    named = [by_id.get(as_text(doc.get("id"))) for doc in final]
    taken = set(named)
    spare: dict[str, list[Item]] = {}
    for item in reversed(streamed):
        if item not in taken:
            spare.setdefault(item.kind, []).append(item)
    return [
        (doc, item or (left.pop() if (left := spare.get(as_text(doc.get("type")))) else None))
        for doc, item in zip(final, named, strict=True)
    ]


def calls_made(streamed: list[Item], matches: Matches) -> list[CallSummary]:
    """The name and the arguments of each call."""
    listed = {item: doc for doc, item in matches if item}
    calls = [item.as_call(listed.get(item)) for item in streamed if item.kind == "function_call"]
    unseen = [doc for doc, item in matches if not item and doc.get("type") == "function_call"]
    return calls + [(as_text(doc.get("name")), stated_arguments(doc)) for doc in unseen]


def stated_arguments(call: Doc) -> str:
    text = "" if call.get("arguments") is None else arguments_text(call["arguments"])
    return text if text.isprintable() and text.count("{") < 2 else one_object(GrowingJson(), text)
