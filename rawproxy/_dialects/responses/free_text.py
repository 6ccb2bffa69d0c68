"""Restores calls of free-text (`custom`) tools that a backend reports as function calls.

Some backends accept such a tool and then call it as a function, which makes clients abort.
https://developers.openai.com/api/docs/guides/function-calling#custom-tools
"""

from ..._model import Doc, Edits, Repair
from ..._model.request import Request
from ..._wire.arguments import is_cut
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_object, as_objects, as_text
from ..endings import bad_call
from ..requests import custom_input
from .items import ARGUMENTS, INPUT, TERMINAL, item_events


def is_mistyped_call(item: Doc, request: Request) -> bool:
    """Whether the item calls a free-text tool as a function.

    That is a defect only for a Responses client. Other clients' tools are all sent as functions.
    """
    if item.get("type") != ARGUMENTS.item_type or request.dialect != "responses":
        return False
    kinds = {tool.kind for tool in request.tools if item.get("name") in (tool.name, tool.own_name)}
    return kinds == {"custom"}


class FreeTextCalls:
    """Holds such a call's mended frames until it is done, then writes it as a custom call."""

    def __init__(self, request: Request, edits: Edits) -> None:
        self._request = request
        self._edits = edits
        self._held: set[int] = set()
        self._rewritten: dict[str, list[Doc]] = {}  # by the item's id

    def mend(self, frame: Frame) -> list[Frame]:
        doc = as_object(frame.doc)
        index, item = doc.get("output_index"), as_object(doc.get("item"))
        if doc["type"] in TERMINAL and self._rewritten:
            output = as_objects(doc["response"]["output"])
            rewritten = [self._rewritten.get(as_text(each.get("id")), [each]) for each in output]
            doc["response"]["output"] = [each for calls in rewritten for each in calls]
            frame.raw = None
        elif doc["type"] == "response.output_item.added" and is_mistyped_call(item, self._request):
            self._edits.repair(Repair.TOOL_TYPE)
            self._held.add(doc["output_index"])
        if type(index) is not int or index not in self._held:
            return [frame]
        if doc["type"] != "response.output_item.done":
            return []
        self._held.remove(index)
        calls = self._rewritten[item["id"]] = self._as_custom_call(item)
        return [frame_of(event) for call in calls for event in item_events(index, call)]

    def _as_custom_call(self, item: Doc) -> list[Doc]:
        """The item as a custom call. Empty if it was cut, as free text would look complete."""
        arguments = as_text(item.get("arguments"))
        if is_cut(arguments) or item.get("status") == "incomplete":
            self._edits.drop("reply.cut_call")
            return []
        if arguments.strip() in ("", "{}"):
            raise bad_call(f"called {as_text(item.get('name'))[:100]!r}, but never sent its input")
        rest = {key: value for key, value in item.items() if key != "arguments"}
        return [rest | {"type": INPUT.item_type, "input": custom_input(arguments)}]
