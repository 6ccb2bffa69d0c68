"""The same dialect on both sides: frames pass as they came, unless they had to be mended."""

from .._dialects import DIALECTS
from .._dialects.base import Writer
from .._dialects.usage import usage_in
from .._filters.names import check_allowed
from .._model import Edits, Failure, Limits, Origin, over_limit
from .._model.events import CallStart, Event, Reasoning, Usage
from .._wire import sse
from .._wire.frame import Frame
from .._wire.masking import StreamMask
from .outgoing import Outgoing
from .reply import COMMITTED, ENDED, HELD, FramedReply, Reply

_ENDING = 2048  # bytes in which a body's usage is looked for


class Relay(FramedReply):
    def __init__(self, writer: Writer, outgoing: Outgoing, limits: Limits, edits: Edits) -> None:
        super().__init__(writer, outgoing, limits, edits)
        self._prelude: list[Frame] = []  # frames before the first content
        self._prelude_size = 0

    def keepalive(self) -> bytes:
        if self.writer.opens_for_keepalive and self._prelude:
            # The backend's own opening is better than one made up.
            if self._mender.underway:
                self._commit()
            self._release_prelude()
        return super().keepalive()

    def memories(self) -> dict[str, bytes]:
        return self._thoughts.entries(unwrapped=True)

    def _pass_delta(self, frame: Frame, event: Event) -> bytes:
        if type(event) is Reasoning:
            self._thoughts.feed(event)
        return self.writer.relay(frame)

    def _give(self, frames: list[Frame], events: list[Event]) -> None:
        for event in events:
            if type(event) is CallStart:
                check_allowed(self.writer.request, event.name)
            self._thoughts.feed(event)
        self._prelude_size += sum(len(frame.raw or b"") for frame in frames)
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


class Compaction(Relay):
    """Held until it shows that the backend compacted. Many take the request for a plain turn."""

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
    """Passes bytes through: for other API paths, and for `repair = false`.

    `watcher` reads along, to count tokens and to tell a finished reply from a cut one.
    """

    def __init__(
        self, secrets: list[bytes], watcher: Relay | None = None, counts: bool = False
    ) -> None:
        self._mask = StreamMask(secrets)
        self._counts = counts  # a usage near the body's end is this request's own
        self._ending = b""
        self._watcher = watcher
        self._failed = False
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
            self._ending = (self._ending + data[-_ENDING:])[-_ENDING:]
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
