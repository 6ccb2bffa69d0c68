"""Different dialects, or a text filter: frames become events, and events are written afresh."""

from .._dialects.base import Writer
from .._filters.base import Filter
from .._filters.names import RestoreNames
from .._filters.sequence import Sequencer
from .._filters.stop import StopSequences
from .._filters.think import ThinkTags
from .._model.events import Event, Finish, Text
from .._model.failure import Failure
from .._model.repairs import Tally
from .._model.settings import Limits
from .._wire.frame import Frame
from .outgoing import Outgoing
from .reply import FramedReply


class Translation(FramedReply):
    def __init__(self, writer: Writer, outgoing: Outgoing, limits: Limits, tally: Tally) -> None:
        super().__init__(writer, outgoing, limits, tally)
        request = writer.request
        recovers = outgoing.upstream.tools != "native"
        self._filters: list[Filter] = [ThinkTags()]
        if recovers and request.tools and request.tool_choice != "none":
            from .._filters.markup.recover import RecoverCalls

            self._filters.append(RecoverCalls(request, tally))
        if stops := [stop for stop in request.stop[outgoing.backend.most_stops :] if stop]:
            self._filters.append(StopSequences(stops))
        self._filters += [RestoreNames(request, recovers), self._notes, Sequencer(tally)]
        self._text_filters = self._filters  # those that a Text event cannot skip

    def fail(self, failure: Failure) -> bytes:
        if self.committed and not self.done:
            for position, stage in enumerate(self._filters, 1):
                self._output.append(self._write(stage.flush(), self._filters[position:]))
        return super().fail(failure)

    def memories(self) -> dict[str, bytes]:
        return self._notes.entries(unwrapped=False)

    def _can_finish_cut(self) -> bool:
        return super()._can_finish_cut() and not any(stage.mid_call for stage in self._filters)

    def _pass_delta(self, frame: Frame, event: Event) -> bytes:
        if type(event) is Text and not self._text_filters:
            return self.writer.write(event)
        return self._write([event], self._filters)

    def _pass(self, frames: list[Frame]) -> None:
        reader = self._reader
        events = [event for frame in frames if frame.doc for event in reader.read(frame.doc)]
        if self._mender.ended and not self.done:
            self.done = True
            events.append(Finish(reader.stop, reader.usage, reader.stop_sequence))
        if events:
            self._output.append(self._write(events, self._filters))

    def _write(self, events: list[Event], filters: list[Filter]) -> bytes:
        for stage in filters:
            if len(events) == 1:
                events = stage.feed(events[0])
            else:
                events = [result for event in events for result in stage.feed(event)]
        data = b"".join(map(self.writer.write, events))
        self.committed |= bool(data)
        self._text_filters = [stage for stage in self._filters if not stage.passes_text]
        return data
