"""Relay: with the same dialect on both sides, frames pass as they came unless they were mended.

Passing on the backend's own bytes keeps every field that the proxy does not know. The frames are
still read into events, but only to count usage, to check the names of calls and to save reasoning.

A stream opens with frames that hold no content, such as `message_start`. If the client got those, a
retry would show it two openings. So they wait in the prelude while the reply is HELD, and leave
with the first content or with the end. The prelude is bounded by `limits.frame_bytes`. It leaves
early only if a keepalive is due and the dialect needs its stream opened for that.

`Compaction` holds its frames for longer. `SplicedRelay` goes on where an earlier attempt failed.
`Verbatim` mends nothing and holds no frames back.
"""

from .._dialects import DIALECTS
from .._dialects.base import Writer
from .._dialects.splice import Splice
from .._dialects.usage import usage_in
from .._filters.names import check_allowed
from .._model import Edits, Failure, Limits, Origin, Repair, over_limit
from .._model.events import CallStart, Event, Reasoning, Text, Usage
from .._wire import sse
from .._wire.frame import Frame
from .._wire.masking import StreamMask
from .handover import Handover
from .outgoing import Outgoing
from .reply import COMMITTED, ENDED, HELD, FramedReply, Reply, decline

_USAGE_WINDOW = 2048  # how many bytes at the end of a body are scanned for its usage


class Relay(FramedReply):
    """One attempt's reply, passed on frame by frame to a client of the backend's dialect."""

    def __init__(self, writer: Writer, outgoing: Outgoing, limits: Limits, edits: Edits) -> None:
        super().__init__(writer, outgoing, limits, edits)
        self._prelude: list[Frame] = []  # frames before the first content
        self._prelude_size = 0
        self._splice = self._mender.splice()

    def hand_over(self) -> Handover | None:
        # A frame that did not parse may have held anything.
        if not self._can_hand_over or Repair.UNPARSED_FRAME in self._edits.repairs:
            return None
        self._splice.output_tokens = self.usage.output
        self._output += map(self.writer.relay, self._splice.close())
        return Handover(self._drain(), self.usage, self._splice, self.store_entries())

    def keepalive(self) -> bytes:
        if self.writer.opens_for_keepalive and self._prelude:
            # The keepalive needs an open stream. Prefer the backend's opening to an invented one.
            if self._mender.underway:
                self._commit()
            self._release_prelude()
        return super().keepalive()

    def store_entries(self) -> dict[str, bytes]:
        return self._thoughts.entries(unwrapped=True)

    def _pass_delta(self, frame: Frame, event: Event) -> bytes:
        if type(event) is Reasoning:
            self._thoughts.feed(event)
        else:
            self._can_hand_over = False
        return self.writer.relay(frame)

    def _give(self, frames: list[Frame], events: list[Event]) -> None:
        for event in events:
            if type(event) is CallStart:
                check_allowed(self.writer.request, event.name)
            self._thoughts.feed(event)
        if self._can_hand_over:
            docs = (frame.doc for frame in frames if frame.doc)
            self._can_hand_over = Text not in map(type, events) and all(
                map(self._splice.note, docs)
            )
        self._prelude_size += sum(len(frame.raw or frame.data) for frame in frames)
        self._prelude += frames
        if self._mender.ended:
            self.progress = ENDED
        elif self._mender.has_content and frames:
            self._commit()
        if self.progress is not HELD:
            self._release_prelude()
        elif self._prelude_size > (limit := self._limits.frame_bytes):
            problem = "the backend sent too much before any content"
            raise over_limit(502, problem, "frame_bytes", limit)

    def _release_prelude(self) -> None:
        self._output += map(self.writer.relay, self._prelude)
        self._prelude.clear()
        self._prelude_size = 0


class SplicedRelay(Relay):
    """The relay of a further attempt, whose frames are all rewritten to fit the open stream."""

    def __init__(
        self, writer: Writer, outgoing: Outgoing, limits: Limits, edits: Edits, earlier: Splice
    ) -> None:
        super().__init__(writer, outgoing, limits, edits)
        self._earlier = earlier
        self._skim, self._can_hand_over = decline, False

    def _give(self, frames: list[Frame], events: list[Event]) -> None:
        frames = [frame for frame in frames if not frame.doc or self._earlier.join(frame.doc)]
        for frame in frames:
            if frame.doc:
                frame.raw = None
        super()._give(frames, events)


class Compaction(Relay):
    """The relay for a compaction request, held until the reply proves to be a compaction.

    Many backends take such a request for an ordinary turn. Holding the frames lets that attempt
    fail before the client has seen any of it.
    """

    def _pass_delta(self, frame: Frame, event: Event) -> bytes:
        self._give([frame], [])
        return self._drain()

    def _commit(self) -> None:
        if self._reader.compacted:
            super()._commit()

    def _release_prelude(self) -> None:
        if self._reader.compacted:
            super()._release_prelude()

    def _give(self, frames: list[Frame], events: list[Event]) -> None:
        if self._mender.ended and not self._reader.compacted:
            raise Failure(422, "the backend's reply held no compaction", origin=Origin.BACKEND)
        super()._give(frames, events)


class Verbatim(Reply):
    """Passes bytes through with only keys masked: for other API paths, and for `repair = false`.

    `watcher` is a Relay that is fed the same bytes and whose output is discarded. It counts tokens,
    and tells a finished reply from a cut one.
    """

    def __init__(
        self, secrets: list[bytes], watcher: Relay | None = None, counts: bool = False
    ) -> None:
        self._mask = StreamMask(secrets)
        self._counts = counts  # whether usage at the end of the body counts for this request
        self._ending = b""
        self._watcher = watcher
        self._failed = False
        # The last bytes sent, which show whether the stream is between two events.
        self._tail = b"\n\n"

    def feed(self, data: bytes) -> bytes:
        self.progress = COMMITTED
        if self._watcher and not self._failed:
            self._tail = (self._tail + data[-3:])[-3:]
            try:
                self._watcher.feed(data)
            except Failure:
                self._failed = True  # the client sees the backend's own error
        elif self._counts:
            self._ending = (self._ending + data[-_USAGE_WINDOW:])[-_USAGE_WINDOW:]
        return self._mask.feed(data)

    def end(self, cut: Failure | None) -> bytes:
        whole = self._failed
        if self._watcher and not self._failed:
            try:
                whole = bool(self._watcher.end(None)) or self._watcher.progress is ENDED
            except Failure:
                whole = False
        if cut and not whole:
            raise cut
        self.progress = ENDED
        return self._mask.held

    def keepalive(self) -> bytes:
        between_events = self._tail.endswith((b"\n\n", b"\n\r\n"))
        return (
            self._watcher.writer.filler
            if self._watcher and between_events and self._is_sse()
            else b""
        )

    def fail(self, failure: Failure) -> bytes:
        if self._watcher is None or not self._watcher.writer.request.stream:
            return b""
        between_events = self._tail.endswith(b"\n\n" if self._is_sse() else b"\n")
        gap = b"" if between_events else b"\n\n" if self._is_sse() else b"\n"
        return gap + self._watcher.writer.fail(failure)

    @property
    def usage(self) -> Usage:
        return self._watcher.usage if self._watcher else usage_in(self._ending)

    @property
    def shadow(self) -> Writer | None:
        """The writer that has seen what the client got."""
        return self._watcher.writer if self._watcher else None

    def _is_sse(self) -> bool:
        if self._watcher is None or self._watcher.deframer.is_whole:
            return False
        request = self._watcher.writer.request
        return (request.stream_type or DIALECTS[request.dialect].stream_type) == sse.CONTENT_TYPE
