"""Compaction for a backend that has none: its model is asked for a summary."""

from msgspec.structs import replace

from .._dialects.endings import cut
from .._model.events import CallStart, Event, Finish, RefusalText, Stop, Text
from .._model.request import Message, Prose, Request
from .base import Filter

_SUMMARISE = (
    "Summarise this conversation so that another model can carry on the work from the summary "
    "alone. Keep the task, the decisions, the files touched and what remains to do. "
    "Reply with the summary only, and call no tool."
)


def asking_for_summary(request: Request, history: list[Message]) -> tuple[Request, list[Message]]:
    """Ask for a summary. The tools are removed, as many backends ignore an order to call none."""
    bare = replace(request, tools=[], search=None, tool_choice=None, forced_tool=None, format=None)
    return bare, [*history, Message("user", [Prose(_SUMMARISE)])]


class Summary(Filter):
    """Gives out the whole summary or fails, because the client replaces its history with it."""

    def __init__(self) -> None:
        self._pieces: list[str] = []

    def feed(self, event: Event) -> list[Event]:
        match event:
            case Text(text):
                self._pieces.append(text)
            case CallStart() | RefusalText():
                raise cut("did not write the summary that a compaction needs")
            case Finish(stop):
                if stop is not Stop.END or not (summary := "".join(self._pieces).strip()):
                    raise cut("did not finish the summary that a compaction needs")
                return [Text(summary), event]
        return []
