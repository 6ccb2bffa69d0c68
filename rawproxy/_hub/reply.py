"""A backend's bytes in, a client's bytes out: the interface that the pump drives.

A failed attempt can be retried only while the client has seen none of its content. So a reply
starts HELD, and keeps its output back. It becomes COMMITTED when it gives out content, after which
a failure can only be reported inside the stream, unless `hand_over` lets a further attempt go on
from there. It is ENDED once it has given out its terminal
event. Progress never goes backwards, and an empty reply goes straight from HELD to ENDED.

A cut reply must not look finished, or an agent could act on half an answer. When the input ends
before the backend has finished, `end` raises a Failure. The exception is `on_cut = "finish"`, and
even that never closes a reply in the middle of a call.

`FramedReply.feed` is on the per-token path, and may run in the poller's thread. A frame that the
mender's `skim` accepts as a plain delta goes straight to `_pass_delta`. Every other frame is parsed
and mended, and reaches `_give` together with its events.
"""

import re
from abc import ABC, abstractmethod
from enum import Enum, auto

from .._dialects.base import Writer
from .._dialects.errors import unwrapped
from .._filters.reasoning import ThoughtKeeper
from .._model import Edits, Failure, Limits, Origin, Repair
from .._model.events import Event, Stop, Text, Usage
from .._wire.frame import DONE, Frame, run_together
from .._wire.json import parse
from .deframer import Deframer
from .fields import value_at
from .handover import Handover
from .outgoing import Outgoing
from .surrogates import Path, complete_half, find_half

_HELD_CONTENT = re.compile(rb'"(delta|message|response|content_block|item|parts)"').search
_SAYS_ERROR = re.compile(rb"\[?error\b", re.IGNORECASE).match
_NO_TEXT = Text("")
_STREAM_OPENINGS = (b"{", b":", b"data:", b"event:")
# How long a backend that has finished may take over its terminator, and over its usage.
_SECONDS_TO_END, _SECONDS_FOR_USAGE = 2.0, 10.0
# How long the answer may take to begin, after a finish reason that came before any.
_SECONDS_FOR_ANSWER = 30.0


class Progress(Enum):
    HELD = auto()  # no content has been given out, so another attempt could replace this one
    COMMITTED = auto()  # content has been given out, so no other attempt can replace this one
    ENDED = auto()  # the terminal event has been given out


HELD, COMMITTED, ENDED = Progress  # aliases, since looking up an enum member slows every token


class Reply(ABC):
    """One attempt's reply. It gives out nothing before its first content, unless kept alive."""

    progress = HELD
    # Once the answer is complete: how many more seconds to wait for usage and the terminator.
    grace = 0.0
    # The most bytes that can be processed in one go without holding up other streams.
    max_inline_bytes = 512 * 1024

    @abstractmethod
    def feed(self, data: bytes) -> bytes:
        """Take body bytes, and return any that are ready for the client.

        Raises Failure if the backend reports an error.
        """

    @abstractmethod
    def end(self, cut: Failure | None) -> bytes:
        """The input is over; `cut` says why, unless HTTP ended it properly.

        Raises Failure if the reply was not whole.
        """

    def keepalive(self) -> bytes:
        return b""

    def _commit(self) -> None:
        if self.progress is HELD:
            self.progress = COMMITTED

    def fail(self, failure: Failure) -> bytes:
        """The last bytes of a stream that cannot go on. Empty if the format cannot say so."""
        return b""

    def hand_over(self) -> Handover | None:
        """After a failure, leave the stream open for a further attempt.

        None if the client has got more than reasoning. Otherwise the `closing` must be sent.
        """
        return None

    @property
    def has_token(self) -> bool:
        """Whether the backend has sent any content, even if it is still held here."""
        return self.progress is not HELD

    @property
    def usage(self) -> Usage:
        return Usage()

    def store_entries(self) -> dict[str, bytes]:
        """The store entries that later turns of the conversation may need."""
        return {}


class FramedReply(Reply):
    """What relay and translation share: framing, mending, and deciding whether a reply is whole.

    Subclasses decide what reaches the client, in `_pass_delta` and `_give`.
    """

    def __init__(self, writer: Writer, outgoing: Outgoing, limits: Limits, edits: Edits) -> None:
        dialect, request = outgoing.dialect, writer.request
        self.writer = writer
        same_dialect = request.dialect == dialect.name
        self.deframer = Deframer(dialect, outgoing.streamed, limits, edits, same_dialect)
        self._outgoing = outgoing
        self._reply_keys = dialect.reply_keys
        self._limits = limits
        self._edits = edits
        self._mender = dialect.mender(request, edits)
        self._mender.same_dialect = same_dialect
        for path in dialect.fields.limits:
            self._mender.limit = self._mender.limit or value_at(outgoing.doc, path)
        # A plain delta is only its text, so a reply with log probabilities needs the reader.
        self._skim = decline if request.logprobs and not outgoing.relayed else self._mender.skim
        self._reader = dialect.reader(request, edits)
        self._thoughts = ThoughtKeeper(request, outgoing.issuer)
        self._output: list[bytes] = []
        # A frame that ends in half a surrogate pair, held until the next frame brings the rest.
        self._halved: tuple[Frame, Path] | None = None
        self._saw_frame = False
        repairs = outgoing.upstream.settings.repair
        # Whether a further attempt could go on from what has been given out so far.
        self._can_hand_over = bool(request.stream and request.tools and repairs)

    @abstractmethod
    def _pass_delta(self, frame: Frame, event: Event) -> bytes:
        """Handle a healthy frame that holds one delta, after the first content."""

    @abstractmethod
    def _give(self, frames: list[Frame], events: list[Event]) -> None:
        """Handle mended frames and the events in them, adding to the output."""

    def feed(self, data: bytes) -> bytes:
        frames = self.deframer.feed(data)
        for frame in frames:
            if self._halved or self.progress is ENDED or not (event := self._skim(frame)):
                self._take(frame)
            elif self.progress is HELD:
                self._saw_frame = True
                self._give([frame], [] if event == _NO_TEXT else [event])
            elif len(frames) == 1:
                return self._pass_delta(frame, event)
            else:
                self._output.append(self._pass_delta(frame, event))
        return self._drain()

    def end(self, cut: Failure | None) -> bytes:
        for frame in self.deframer.close():
            self._take(frame)
        self._release_half()
        if self.progress is not ENDED:
            if not self._mender.finished or (cut and self._mender.finishes_early):
                self._mender.raise_possible_error()
                self._accept_cut(cut)
            self._pass(self._mender.close())
        if cut:
            self._edits.repair(Repair.CHUNK_TERMINATOR)
        return self._drain()

    def keepalive(self) -> bytes:
        return b"" if self.progress is ENDED else self._drain() + self.writer.keepalive()

    def fail(self, failure: Failure) -> bytes:
        if self.progress is ENDED:
            return self._drain()
        self.progress = ENDED
        return self._drain() + self.writer.fail(failure)

    @property
    def has_token(self) -> bool:
        return self._mender.has_content

    @property
    def usage(self) -> Usage:
        return self._reader.usage

    def _can_finish_cut(self) -> bool:
        return not self._mender.mid_call()

    def _drain(self) -> bytes:
        data = b"".join(self._output)
        self._output.clear()
        return data

    def _pass(self, frames: list[Frame]) -> None:
        """Read mended frames into events, update `grace`, and hand frames and events to `_give`."""
        mender, reader = self._mender, self._reader
        if cut := mender.cut:
            mender.cut = None
            self._accept_cut(cut)
            frames += [] if mender.finished else mender.close()
        counted = reader.usage
        events = [event for frame in frames if frame.doc for event in reader.read(frame.doc)]
        if mender.ended and self._outgoing.has_fallback and self._is_empty():
            raise Failure(502, "the backend's reply was empty", origin=Origin.UNUSABLE)
        if mender.ended or not mender.finished:
            self.grace = 0
        elif mender.early_finish.is_held and not mender.has_answer:
            self.grace = self.grace or _SECONDS_FOR_ANSWER
        elif events or reader.usage != counted or not self.grace:
            self.grace = _SECONDS_TO_END if reader.usage.output else _SECONDS_FOR_USAGE
        self._give(frames, events)

    def _is_empty(self) -> bool:
        request = self.writer.request
        said = self._mender.has_content or self._reader.usage.output
        said = said or request.idle or request.warms_cache
        is_normal = self._reader.stop is Stop.END and not self._mender.passes(self._reader.reason)
        return self.progress is HELD and is_normal and not said

    def _accept_cut(self, cut: Failure | None) -> None:
        """Return if the settings let this cut reply be finished. Otherwise raise a Failure."""
        wanted = self._outgoing.upstream.settings.on_cut == "finish" and self._mender.has_content
        if wanted and self._can_finish_cut():
            self._edits.repair(Repair.CUT_FINISHED)
            return
        if not (self._mender.finished or self._mender.ended):
            self._pass(self._mender.release())
        if cut:
            raise cut
        start, dialect = self.deframer.opening, self._outgoing.dialect.name
        plausible = any(form.startswith(start[: len(form)]) for form in _STREAM_OPENINGS)
        if (self.deframer.whole_body and not self._mender.has_content) or not (
            self._saw_frame or plausible
        ):
            message = f"the backend's reply is not in the {dialect} dialect; it begins {start!r}"
            raise Failure(502, message, origin=Origin.UNUSABLE)
        message = "the backend's reply ended before it was complete"
        raise Failure(502, message, origin=Origin.NETWORK)

    def _take(self, frame: Frame) -> None:
        """The slow path, for any frame that is not a plain delta."""
        if frame.doc is None and not frame.data.strip():
            if frame.raw and b"data" in frame.raw and not frame.raw.startswith(b":"):
                self._edits.repair(Repair.STRAY_FRAME)  # SDKs try to parse the empty data
            else:
                self._pass(self._mender.bypass(frame))
        elif self.progress is ENDED:
            self._edits.repair(Repair.STRAY_FRAME)
        elif frame.data.strip() == DONE:
            self._release_half()
            self._pass(self._mender.sentinel(frame))
        else:
            self._parse(frame)

    def _parse(self, frame: Frame) -> None:
        try:
            doc, strict = (frame.doc, True) if frame.doc is not None else parse(frame.data)
        except ValueError:
            doc, strict = None, True
        if type(doc) is not dict:
            self._take_unparsed(frame)
            return
        inner = unwrapped(doc, self._reply_keys, self._edits, self._mender.same_dialect)
        if inner is not doc:
            doc, frame.raw = inner, None
        frame.doc, self._saw_frame = doc, True
        if self._halved and self._halved[0].doc:
            complete_half(self._halved[0].doc, doc, self._halved[1])
            self._release_half()
        if not strict:
            self._mender.rewrite(frame, Repair.ENCODING)
            if path := find_half(doc):
                self._halved = frame, path
                return
        try:
            self._pass(self._mender.mend(frame, doc))
        except Failure:
            if counts := self._mender.counts_in(doc):
                self._reader.read(counts)  # the tokens were spent all the same
            raise

    def _take_unparsed(self, frame: Frame) -> None:
        """Handle a frame that is not a JSON object: joined frames, an error text, or garbage."""
        if frames := run_together(frame):
            self._edits.repair(Repair.JOINED_FRAMES)
            for each in frames:
                self._take(each)
            return
        if frame.name == b"error" or _SAYS_ERROR(frame.data):
            raise Failure(502, frame.data.decode("utf-8", "replace"), origin=Origin.BACKEND)
        self._edits.repair(Repair.UNPARSED_FRAME)
        passed_on = self._outgoing.relayed and self.writer.request.stream
        if not (passed_on and self._mender.relays_unparsed) and _HELD_CONTENT(frame.data):
            message = "the backend sent a broken frame, so part of its answer is lost"
            raise Failure(502, message, origin=Origin.NETWORK)
        self._pass(self._mender.bypass(frame))

    def _release_half(self) -> None:
        if self._halved and (doc := self._halved[0].doc):
            frame, self._halved = self._halved[0], None
            self._pass(self._mender.mend(frame, doc))


def decline(frame: Frame) -> Event | None:
    return None
