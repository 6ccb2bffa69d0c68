"""Translation: the backend's frames become events, and the client's writer writes them afresh.

This is the path between different dialects, and within a dialect when a filter has to change the
text. The events pass through the chain of filters that `chain.py` makes.

Any filter may hold events back. So the reply is committed when the writer first produces bytes, and
not when the backend first sends content. Only this module makes the Finish event, once, after the
mender has seen the end. While every filter reports `passes_text`, a text delta skips the chain and
goes straight to the writer. Any other event turns that shortcut off until the filters have been
asked again.

Within a dialect, an unknown finish reason and the fields beside it go round the filters to the
writer. Other unknown fields and events are not carried.
"""

from operator import attrgetter

from .._dialects.base import Writer
from .._dialects.words import GAP
from .._filters.base import Filter
from .._filters.reasoning import habit_entries
from .._model import Edits, Failure, Limits
from .._model.events import Event, Finish, Reasoning, ReasoningEnd, Stop, Text
from .._model.request import Media
from .._wire.frame import Frame
from .chain import filters_for
from .handover import Handover
from .outgoing import Outgoing
from .reply import COMMITTED, ENDED, FramedReply

_LIGHT_MARKUP = 32 * 1024  # markup is parsed in Python, which is far slower than JSON
_passes_text = attrgetter("passes_text")


class Translation(FramedReply):
    """One attempt's reply, read into events, filtered, and written in the client's dialect."""

    def __init__(
        self,
        writer: Writer,
        outgoing: Outgoing,
        limits: Limits,
        edits: Edits,
        earlier: Handover | None = None,
    ) -> None:
        super().__init__(writer, outgoing, limits, edits)
        self._earlier = earlier
        self._filters = filters_for(writer, outgoing, self._thoughts, edits)
        if any(stage.reads_markup for stage in self._filters):
            self._mender.calls_in_text = True
            self.max_inline_bytes = _LIGHT_MARKUP
        writer.anticipate()
        self._text_passes = False  # no filter would change a Text event

    def fail(self, failure: Failure) -> bytes:
        """Write out the text that the filters still hold, and then the error."""
        if self.progress is COMMITTED:
            for position, stage in enumerate(self._filters, 1):
                self._output.append(self._write(_filtered(stage.flush(), self._filters[position:])))
        return super().fail(failure)

    def hand_over(self) -> Handover | None:
        """What the filters still hold is dropped, since it may be half of the failed call."""
        if not self._can_hand_over:
            return None
        return Handover(self._drain() + self.writer.write(ReasoningEnd()), self.usage)

    def store_entries(self) -> dict[str, bytes]:
        shown = habit_entries(self._reader.habits, self._outgoing.upstream)
        return self._thoughts.entries(unwrapped=False) | shown

    def _can_finish_cut(self) -> bool:
        midway = self.writer.request.compacts or any(stage.mid_call for stage in self._filters)
        return super()._can_finish_cut() and not midway

    def _pass_delta(self, frame: Frame, event: Event) -> bytes:
        if type(event) is not Text:
            return self._write(_filtered([event], self._filters))
        if self._text_passes:
            return self.writer.write(event)
        data = self._write(_filtered([event], self._filters))
        self._text_passes = all(map(_passes_text, self._filters))
        return data

    def _give(self, frames: list[Frame], events: list[Event]) -> None:
        if Media in map(type, events):
            events = [carried for event in events for carried in self._media_or_note(event)]
        if self._mender.ended and self.progress is not ENDED:
            # Mark the end only after writing, because a filter may still raise for a cut reply.
            self._output.append(self._write(self._last_events(events)))
            self.progress = ENDED
        elif events:
            self._output.append(self._write(_filtered(events, self._filters)))

    def _media_or_note(self, event: Event) -> list[Event]:
        """Replace media that the client's dialect cannot carry by a note in the text.

        Media without a URL gets one note for each kind. If the client asked for JSON there is no
        note, because it would spoil the JSON.
        """
        if type(event) is not Media or (event.data and event.kind in self.writer.media_kinds):
            return [event]
        is_told = f"reply.{event.kind}" in self._edits.dropped and not event.url
        self._edits.drop(f"reply.{event.kind}")
        label = event.url or event.media_type
        note = f"[{event.kind} made by the model, which this API cannot carry: {label}]"
        return [] if is_told or self.writer.request.format else [Text(GAP + note + GAP)]

    def _last_events(self, events: list[Event]) -> list[Event]:
        """Filter the reply's last events, followed by its Finish."""
        reader = self._reader
        events = _filtered([*events, self._finish()], self._filters)
        if self._mender.passes(reader.reason) and type(finish := events[-1]) is Finish:
            # If the proxy found a stop sequence itself, the answer ended there.
            finish.ending = reader.ending if finish.stop_sequence == reader.stop_sequence else {}
        return events

    def _finish(self) -> Finish:
        reader = self._reader
        usage = self._earlier.shown(reader.usage) if self._earlier else reader.usage
        if self._mender.passes(reader.reason) and reader.stop not in (Stop.LENGTH, Stop.FILTER):
            # This is no proof of a normal end, so no filter may complete a call from half of one.
            return Finish(Stop.UNKNOWN, usage, reader.stop_sequence)
        explained = reader.stop is Stop.FILTER or reader.stop_sequence
        limited = not explained and self._mender.is_at_limit(reader.usage.output)
        return Finish(Stop.LENGTH if limited else reader.stop, usage, reader.stop_sequence)

    def _write(self, events: list[Event]) -> bytes:
        write = self._write_and_note if self._can_hand_over else self.writer.write
        data = b"".join(map(write, events))
        if data:
            self._commit()
        self._text_passes = False
        return data

    def _write_and_note(self, event: Event) -> bytes:
        """Some writers keep a call until it is whole, so only the bytes show what has gone out."""
        data = self.writer.write(event)
        if data and type(event) is not Reasoning and type(event) is not ReasoningEnd:
            self._can_hand_over = False
        return data


def _filtered(events: list[Event], filters: list[Filter]) -> list[Event]:
    for stage in filters:
        if len(events) == 1:
            events = stage.feed(events[0])
        else:
            events = [result for event in events for result in stage.feed(event)]
    return events
