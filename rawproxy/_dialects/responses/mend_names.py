"""Gives a call its name from the start, when a Responses backend names it only at its end."""

from ..._model import Edits, Repair
from ..._wire.frame import Frame
from ..._wire.json import as_object
from .items import ARGUMENTS, TERMINAL


class LateNames:
    """Holds mended frames, in order, from the start of a nameless call until that call is done.

    The name decides whether the call is a free-text one. And a call that never gets a name has then
    not reached the client, so the reply can still be tried again.
    """

    def __init__(self, edits: Edits) -> None:
        self.held: list[Frame] = []
        self._edits = edits
        self._nameless: dict[int, Frame] = {}  # each such call's first frame, by its index

    def mend(self, frames: list[Frame]) -> list[Frame]:
        for frame in frames:
            self._note(frame)
        self.held += frames
        if self._nameless:
            return []
        frames, self.held = self.held, []
        return frames

    def _note(self, frame: Frame) -> None:
        doc = as_object(frame.doc)
        kind, item = doc["type"], as_object(doc.get("item"))
        if kind in TERMINAL:
            self._nameless.clear()
        elif kind == "response.output_item.added":
            if item.get("type") == ARGUMENTS.item_type and not item.get("name"):
                self._nameless[doc["output_index"]] = frame
        elif kind == "response.output_item.done" and item:
            first = self._nameless.pop(doc["output_index"], None)
            if first and first.doc and item.get("name"):
                first.doc["item"], first.raw = first.doc["item"] | {"name": item["name"]}, None
                self._edits.repair(Repair.TOOL_NAME)
