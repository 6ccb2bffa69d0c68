"""Puts calls one after another, for writers whose blocks must not overlap.

The open call streams as it arrives. Whatever the backend interleaves with it waits its turn.
"""

from collections import deque

from .._dialects.base import true_stop
from .._model import Edits
from .._model.events import Arguments, CallEnd, CallStart, Event, Finish, Stop
from .._wire.json import GrowingJson, is_cut
from .base import Filter


class _Queued:
    def __init__(self, start: CallStart) -> None:
        self.start = start
        self.arguments = GrowingJson()
        self.ended = False


class Sequencer(Filter):
    passes_text = True

    def __init__(self, edits: Edits) -> None:
        self._edits = edits
        self._open: _Queued | None = None
        self._calls: dict[int, _Queued] = {}  # open or waiting
        self._waiting: deque[_Queued | Event] = deque()
        self._last_arguments: list[str] = []

    def feed(self, event: Event) -> list[Event]:
        if type(event) is Arguments:
            call = self._calls.get(event.key)
            if call:
                call.arguments.add(event.text)
            elif event.text.strip():
                self._edits.drop("reply.late_arguments")
            if call is self._open and call:
                return [event, *self._advance()] if self._waiting else [event]
            return []
        if type(event) is Finish:
            events = self._advance(event.stop)
            stop = true_stop(event.stop, self._last_arguments)
            return [*events, Finish(stop, event.usage, event.stop_sequence)]
        if type(event) is CallEnd:
            if call := self._calls.get(event.key):
                call.ended = True
        elif type(event) is CallStart:
            self._calls[event.key] = _Queued(event)
            self._waiting.append(self._calls[event.key])
        elif self._open:
            self._waiting.append(event)
        else:
            return [event]
        return self._advance()

    def _advance(self, final: Stop | None = None) -> list[Event]:
        events: list[Event] = []
        while True:
            if call := self._open:
                # A call with no arguments is whole only once something else follows it.
                whole = call.arguments.is_closed() or (call.ended and bool(self._waiting))
                if not (final or (whole and (self._waiting or call.ended))):
                    break
                limited = final in (Stop.LENGTH, Stop.FILTER) and not self._waiting
                events += self._close(call, limited)
            if not self._waiting:
                break
            item = self._waiting.popleft()
            if isinstance(item, _Queued):
                self._open = item
                events.append(item.start)
                if item.arguments.size:
                    events.append(Arguments(item.start.key, item.arguments.text()))
            else:
                events.append(item)
        self.passes_text = self._open is None
        return events

    def _close(self, call: _Queued, limited: bool) -> list[Event]:
        start, arguments = call.start, call.arguments.text()
        self._open = None
        self._calls.pop(start.key, None)
        empty = not arguments.strip()
        cut = limited if empty else is_cut(arguments)
        self._last_arguments = [arguments]
        if empty and not cut:
            return [Arguments(start.key, "{}"), CallEnd(start.key, start.id, start.name, "{}")]
        return [CallEnd(start.key, start.id, start.name, arguments, cut)]
