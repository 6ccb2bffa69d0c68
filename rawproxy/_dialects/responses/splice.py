"""Joins a further attempt to an open Responses stream, whose items it goes on numbering.

The writer keeps the response's id and assigns the sequence numbers, as it does after a keepalive.
"""

from ..._model import Doc, fresh_id
from ..._wire.frame import Frame
from ..._wire.json import as_index, as_object, as_objects, as_text
from ..splice import Splice
from .items import ITEM_PREFIXES, TERMINAL
from .streamed import Item

_ADDED, _DONE = "response.output_item.added", "response.output_item.done"
OPENING = ("response.created", "response.queued", "response.in_progress")


class ResponsesSplice(Splice):
    def __init__(self, streamed: list[Item]) -> None:
        """`streamed` is the mender's own list, which has the text of any item that is left open."""
        self._streamed = streamed
        self._output: dict[int, Doc] = {}  # the earlier attempt's items, by index
        self._open: set[int] = set()
        self._new_ids: dict[str, str] = {}  # for an item of the next attempt that reuses an id

    def note(self, doc: Doc) -> bool:
        kind, item = doc["type"], as_object(doc.get("item"))
        if kind in (_ADDED, _DONE) and item:
            self._output[doc["output_index"]] = item
            (self._open.add if kind == _ADDED else self._open.discard)(doc["output_index"])
            return item.get("type") == "reasoning"
        is_known = kind in OPENING or as_index(doc.get("output_index")) in self._output
        return is_known or not kind.startswith("response.")

    def close(self) -> list[Frame]:
        frames = []
        for item in self._streamed:
            if item.index in self._open:
                finished = self._output[item.index] = item.doc if item.done else item.as_streamed()
                done = {"type": _DONE, "output_index": item.index, "item": finished}
                frames.append(Frame(b"", name=_DONE.encode(), doc=done))
        prefix = ITEM_PREFIXES["reasoning"]
        self._new_ids = {item["id"]: fresh_id(prefix) for item in self._output.values()}
        return frames

    def join(self, doc: Doc) -> bool:
        if "sequence_number" in doc:
            doc["sequence_number"] = None  # the writer then takes the next one
        if as_index(doc.get("output_index")) is not None:
            doc["output_index"] += max(self._output, default=-1) + 1
        if new_id := self._new_ids.get(as_text(doc.get("item_id"))):
            doc["item_id"] = new_id
        if item := as_object(doc.get("item")):
            doc["item"] = self._with_unique_id(item)
        if doc["type"] in TERMINAL:
            response = doc["response"]
            later = map(self._with_unique_id, as_objects(response["output"]))
            response["output"] = [*self._output.values(), *later]
            if usage := as_object(response.get("usage")):
                response["usage"] = self._with_earlier_output(
                    usage, "output_tokens", "total_tokens"
                )
        return doc["type"] not in OPENING

    def _with_unique_id(self, item: Doc) -> Doc:
        new_id = self._new_ids.get(as_text(item.get("id")))
        return item | {"id": new_id} if new_id else item
