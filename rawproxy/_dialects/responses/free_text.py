"""Some backends accept a free-text tool, and then call it as a function. Clients abort on that."""

from ..._model import Doc, Edits, Repair
from ..._model.request import Request
from ..._wire.arguments import is_cut
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_object, as_objects, as_text
from ..endings import cut
from ..requests import custom_input
from .items import ARGUMENTS, INPUT, TERMINAL, item_events


def is_disguised(item: Doc, request: Request) -> bool:
    """Another dialect's client has its free-text tools offered as functions."""
    if item.get("type") != ARGUMENTS.item_type or request.dialect != "responses":
        return False
    kinds = {tool.kind for tool in request.tools if item.get("name") in (tool.name, tool.own_name)}
    return kinds == {"custom"}


class FreeTextCalls:
    """Works on mended frames. Such a call is held until it is done, and then told afresh."""

    def __init__(self, request: Request, edits: Edits) -> None:
        self._request = request
        self._edits = edits
        self._held: set[int] = set()
        self._retold: dict[str, list[Doc]] = {}  # by the item's id

    def mend(self, frame: Frame) -> list[Frame]:
        doc = as_object(frame.doc)
        index, item = doc.get("output_index"), as_object(doc.get("item"))
        if doc["type"] in TERMINAL and self._retold:
            output = as_objects(doc["response"]["output"])
            retold = [self._retold.get(as_text(each.get("id")), [each]) for each in output]
            doc["response"]["output"], frame.raw = [each for told in retold for each in told], None
        elif doc["type"] == "response.output_item.added" and is_disguised(item, self._request):
            self._edits.repair(Repair.TOOL_TYPE)
            self._held.add(doc["output_index"])
        if type(index) is not int or index not in self._held:
            return [frame]
        if doc["type"] != "response.output_item.done":
            return []
        self._held.remove(index)
        told = self._retold[item["id"]] = self._told(item)
        return [frame_of(event) for call in told for event in item_events(index, call)]

    def _told(self, item: Doc) -> list[Doc]:
        """Nothing for a call that was cut, since free text would not show that."""
        arguments = as_text(item.get("arguments"))
        if is_cut(arguments) or item.get("status") == "incomplete":
            self._edits.drop("reply.cut_call")
            return []
        if arguments.strip() in ("", "{}"):
            raise cut(f"called {as_text(item.get('name'))[:100]!r}, but never sent its input")
        rest = {key: value for key, value in item.items() if key != "arguments"}
        return [rest | {"type": INPUT.item_type, "input": custom_input(arguments)}]
