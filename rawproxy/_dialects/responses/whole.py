"""A whole response as a stream, and the reverse."""

from collections.abc import Iterable

from ..._model import Doc
from ..._wire.frame import Frame, frame_of
from ..._wire.json import as_objects
from .items import TERMINAL, item_events


def unfold(response: Doc) -> list[Frame]:
    if "output" not in response:
        return [frame_of(response)]  # perhaps an error
    opening: Doc = response | {"status": "in_progress", "output": [], "usage": None, "error": None}
    events: list[Doc] = [
        {"type": kind, "response": opening} for kind in ("response.created", "response.in_progress")
    ]
    for index, item in enumerate(as_objects(response["output"])):
        events += item_events(index, item)
    status = response.get("status")
    # Only a background response may be handed over before it has ended.
    if status not in ("queued", "in_progress", "cancelled") or response.get("background"):
        ending = "response.incomplete" if status == "incomplete" else "response.completed"
        events.append({"type": ending, "response": response})
    return [frame_of(event | {"sequence_number": n}) for n, event in enumerate(events)]


def fold(events: Iterable[Doc]) -> Doc:
    response: Doc = next(event for event in events if event.get("type") in TERMINAL)["response"]
    return response
