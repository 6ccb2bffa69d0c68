"""Puts calls one after another, for writers whose blocks must not overlap.

A backend may interleave the arguments of several calls, put text between them, and never say that a
call has ended. Writers need CallStart, Arguments and CallEnd for one call at a time. So at most one
call is open, and its arguments stream as they arrive. Other calls and events wait in a queue, in
the order of their arrival.

The open call closes once it is known to be whole, or at Finish. Each CallStart that is given out
gets one CallEnd, with the complete arguments and a flag that says whether they were cut. More
arguments for a closed call fail the reply, since the client may already be running that call.
Unless the backend hit a limit or a content filter, the stop reason follows from the calls, and not
from what the backend claimed.
"""

from collections import deque

from .._dialects.endings import bad_call
from .._model.events import Arguments, CallEnd, CallStart, Event, Finish, Stop
from .._wire.arguments import GrowingJson, is_cut, same_json
from .base import Filter


class _Queued:
    def __init__(self, start: CallStart) -> None:
        self.start = start
        self.arguments = GrowingJson()
        self.ended = False  # the backend has ended the call
        self.sent = False  # the call's CallEnd has been given out


class Sequencer(Filter):
    """The last filter before a writer. It orders and closes calls, and corrects the stop reason."""

    passes_text = True

    def __init__(self) -> None:
        self._open: _Queued | None = None
        self._calls: dict[int, _Queued] = {}
        self._waiting: deque[_Queued | Event] = deque()
        self._last: CallEnd | None = None

    def feed(self, event: Event) -> list[Event]:
        if type(event) is Arguments:
            call = self._calls.get(event.key)
            if call and not call.sent:
                call.arguments.add(event.text)
            elif call and event.text.strip():
                raise bad_call("sent more arguments for a call that was over")
            if call is self._open and call:
                return [event, *self._advance()] if self._waiting else [event]
            return []
        if type(event) is Finish:
            events = self._advance(event.stop)
            return [*events, Finish(self._stop(event.stop), event.usage, event.stop_sequence)]
        if type(event) is CallEnd:
            if call := self._calls.get(event.key):
                call.ended = True
                _compare(call.arguments.text(), event.arguments)
        elif type(event) is CallStart:
            if not event.name:
                # The token limit fell before the name. Any other nameless call counts as a cut.
                return []
            self._calls[event.key] = _Queued(event)
            self._waiting.append(self._calls[event.key])
        elif self._open:
            self._waiting.append(event)
        else:
            return [event]
        return self._advance()

    def _stop(self, claimed: Stop) -> Stop:
        if claimed in (Stop.LENGTH, Stop.FILTER):
            return claimed
        if self._last is None:
            return Stop.END
        return Stop.LENGTH if self._last.cut else Stop.TOOL_CALLS

    def _advance(self, final: Stop | None = None) -> list[Event]:
        """Close the open call if it is whole, and release what waits. `final` closes every call."""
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
        self._open, call.sent = None, True
        # When the limit falls after a call's name, some servers make up the `{}`.
        unproven = arguments.strip() == "{}" or not call.arguments.is_closed()
        broken = (limited and unproven) or is_cut(arguments)
        filler = "" if broken or arguments.strip() else "{}"
        self._last = CallEnd(start.key, start.id, start.name, filler or arguments, broken)
        return [Arguments(start.key, filler), self._last] if filler else [self._last]


def _compare(streamed: str, restated: str) -> None:
    if restated and restated != streamed and not same_json(restated, streamed):
        raise bad_call("ended a call with other arguments than it had streamed")
