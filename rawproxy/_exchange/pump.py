"""Moves one attempt's bytes through its Reply to the client, each in the wake-up it came in.

A pump reads the backend's response, feeds it to the reply, and sends whatever the reply gives out.
Until the first content the reply gives out nothing, so the attempt can still fail, time out or be
overtaken without the client knowing. The terminal event is held back until the attempt has stored
what the next turn needs, and has been charged.

A turn of trio's loop costs more than all the rest of a token's way. So once a stream is steady, the
pump lends it to the poller, whose thread calls `_step` for each read while the pump's task sleeps.
`_step` hands the stream back for anything that needs trio: the end, an error, a full client socket
or a heavy frame. Only one party may touch the reply at a time. A keepalive, which runs in another
task, therefore recalls the loan first, and is skipped while the intake has the reply in a thread.

No timer is set for a token. The pump only notes the times of its reads and writes, and the watch in
delivery.py looks at them when it wakes.
"""

import math
from collections.abc import Callable
from functools import partial

import trio

from .._hub.handover import Handover
from .._hub.reply import COMMITTED, ENDED, HELD
from .._model import Failure, Headers, Origin
from .._net.poller import Loan
from .._refusals.evidence import TOO_SLOW
from .._upstream.response import HttpResponse
from .attempt import Attempt
from .intake import Intake
from .meter import Meter
from .state import UNFINISHED, BackendState, ClientState, State, Step, Times

# After the terminal event, how long the rest of the body may take. Reading it saves the connection.
_GRACE_SECONDS = 0.25


class OvertakenError(Exception):
    """The attempt was given up before its first token, because another brought one first."""


class Pump:
    """Serves one attempt. `state` and `times` are the exchange's, and outlast it."""

    def __init__(
        self, attempt: Attempt, state: State, times: Times, stream_headers: Headers | None
    ) -> None:
        ctx = attempt.ctx
        self.attempt = attempt
        # Called at the backend's first token, even if the reply still holds that token back.
        self.on_token: Callable[[], None] | None = None
        self._ctx = ctx
        self._state = state
        self._times = times
        self._stream_headers = stream_headers
        self._downstream = ctx.downstream
        self._reply = attempt.reply
        is_metered = attempt.is_metered and ctx.rights.settings.tokens_per_day
        self._intake = Intake(ctx, attempt.reply, Meter() if is_metered else None)
        self._scope = trio.CancelScope()  # around all waiting for the backend
        self._awaits_token = False  # no token has come, and a deadline or `on_token` depends on it
        self._interruption: Failure | None = None
        self._is_overtaken = False
        self._loan: Loan | None = None  # while the poller has the stream
        # Output that is still to be sent. It is empty if that waits in the socket's own backlog.
        self._unsent: bytes | None = None

    async def run(self) -> None:
        """Raises Failure or OvertakenError, unless the client gets the whole reply."""
        attempt, times, response, has_failed = self.attempt, self._times, None, False
        self._state.take(Step.ATTEMPT)
        times.last_read, times.status_at = times.now(), math.inf
        if seconds := attempt.first_token_seconds:
            self._scope.deadline = times.last_read + seconds
        self._awaits_token = bool(seconds or self.on_token)
        if self._ctx.app.recorder:
            attempt.start_recording()
        try:
            with self._scope:
                response = await attempt.response()
                await self._move(response)
            await self._end(response.cut if response else None)
        except Failure:
            has_failed = True
            raise
        finally:
            self._wind_up(has_failed)

    def interrupt(self, failure: Failure) -> None:
        """Stop waiting for the backend. The reply ends as if it had been cut, with this failure."""
        self._interruption = failure
        self._scope.cancel()

    def overtake(self) -> None:
        """Give the attempt up, unless it has had a token or is over."""
        if self._awaits_token:
            self._is_overtaken = True
            self._scope.cancel()

    async def keep_alive(self) -> None:
        if self._loan:
            self._loan.recall()
        state, reply = self._state, self._reply
        is_waiting = state.awaits_backend and state.backend is not BackendState.IDLE
        if not is_waiting or self._scope.cancel_called or self._intake.is_busy:
            return
        if not (data := reply.keepalive()):
            return
        if state.backend is BackendState.ASKED:
            headers = [*(self._stream_headers or ()), *self.attempt.own_headers()]
            self._downstream.stage(200, headers, streamed=True)
            self._ctx.log.status = 200
        # The reply may have had to give out a block's start, which no other attempt could continue.
        state.take(Step.KEEPALIVE if reply.progress is HELD else Step.CONTENT)
        if self._awaits_token and reply.progress is not HELD:
            self._note_token()
        await self._downstream.send(data)
        if not self.attempt.has_content:
            await self.attempt.introduce()

    async def fail(self, failure: Failure) -> None:
        """End a stream that has begun with its error event."""
        data = self._reply.fail(failure)
        # Where the format has no error event, the client can tell only by the body's missing end.
        if self._state.client is not ClientState.CLOSED and (data or self._reply.progress is ENDED):
            await self._downstream.send(data, last=True)

    async def hand_over(self) -> Handover | None:
        """Leave the stream open for a further attempt, if the failed reply allows that."""
        if handover := self._reply.hand_over():
            self._state.take(Step.HANDOVER)
            if handover.closing:
                await self._downstream.send(handover.closing)
                self._times.last_write = self._times.now()
            if not self.attempt.has_content:  # the content came in one read with the failure
                self._note_content()
        return handover

    async def _move(self, response: HttpResponse) -> None:
        intake, reply, times, log = self._intake, self._reply, self._times, self._ctx.log
        recording = self.attempt.recording
        self._state.take(Step.STATUS)
        log.status = response.status
        times.status_at = times.last_read = times.now()
        while data := await (self._read_rest(response) if reply.grace else response.read()):
            log.has_reply = True
            if recording:
                recording.add(data)
            if self._awaits_token:
                # The attempt may have been given up in the same wake-up that brought these bytes.
                await trio.lowlevel.checkpoint_if_cancelled()
                if intake.is_heavy(data):  # an attempt cannot be given up while a thread has it
                    self._note_token()
            output = await intake.feed(data)
            if self._awaits_token and (output or reply.has_token):
                self._note_token()
            if output:
                await self._send(output, response)
            elif reply.progress is HELD:
                self._ctx.hold.take(len(data))
            times.last_read = times.now()
            if not recording:
                await self._lend_while_steady(response)

    async def _lend_while_steady(self, response: HttpResponse) -> None:
        poller = self._ctx.app.poller
        while poller and self._is_steady() and (fd := response.live_fd):
            self._loan = poller.lend(fd, partial(self._step, response))
            try:
                await self._loan.wait()
            finally:
                self._loan = None
            if (unsent := self._unsent) is not None:
                self._unsent = None
                await self._send(unsent, response)
                self._times.last_read = self._times.now()

    def _is_steady(self) -> bool:
        reply = self._reply
        is_committed = reply.progress is COMMITTED and self._state.client is ClientState.COMMITTED
        return is_committed and not (reply.grace or self._intake.is_heavy(b""))

    def _step(self, response: HttpResponse) -> bool:
        """One read, in the poller's thread. False hands the stream back to the task."""
        reply, times = self._reply, self._times
        if data := response.read_nowait():
            if self._intake.is_heavy(data):
                response.put_back(data)
                return False
            data = self._intake.feed_now(data)
            if reply.progress is ENDED:
                self._unsent = data
                return False
            if not data:
                times.last_read = times.now()
            elif self._downstream.send_nowait(data):
                times.last_read = times.last_write = times.now()
            else:
                self._unsent = b""
                return False
        return not (response.exhausted or reply.grace)

    async def _read_rest(self, response: HttpResponse) -> bytes:
        """Some backends finish, and then keep the stream open with heartbeats for ever."""
        with trio.move_on_after(self._reply.grace) as scope:
            data = await response.read()
            self._reply.grace = max(scope.deadline - self._times.now(), math.ulp(0))
            return data
        return b""

    async def _send(self, data: bytes, response: HttpResponse) -> None:
        if self._reply.progress is ENDED and not self._state.is_served:
            await self._send_terminal(data, last=response.exhausted)
            if not response.exhausted:
                self._scope.deadline = self._times.now() + _GRACE_SECONDS
            return
        if is_first := not self.attempt.has_content:
            self._state.take(Step.CONTENT)
        await self._downstream.send(data)
        self._times.last_write = self._times.now()
        if is_first:
            self._note_content()
            await self.attempt.introduce()

    async def _send_terminal(self, data: bytes, last: bool) -> None:
        self._state.take(Step.TERMINAL)
        if not self.attempt.has_content:
            self._note_content()
        self._unsent = data  # `_end` sends it, should an interruption land in the next lines
        await self.attempt.conclude()
        self._note_usage(is_charged=True)
        await self._ctx.settle()
        self._unsent = None
        last = last or self._stream_headers is None
        await self._downstream.send(data, last)
        self._state.take(Step.CLOSE if last else Step.DELIVERED)

    async def _end(self, cut: Failure | None) -> None:
        """The backend has ended, or is no longer awaited. Raises if the reply is not whole."""
        if self._is_overtaken and self._state.may_retry:
            raise OvertakenError
        cut = self._interruption or self._lateness() or cut
        data = (self._unsent or b"") + await self._intake.end(cut)
        if not self._state.is_served:
            await self._send_terminal(data, last=True)
        elif self._state.client is not ClientState.CLOSED:
            self._state.take(Step.CLOSE)
            await self._downstream.send(data, last=True)

    def _lateness(self) -> Failure | None:
        seconds = self.attempt.first_token_seconds
        if not (seconds and self._awaits_token and self._scope.cancelled_caught):
            return None
        message = f"{self.attempt.url} sent no token in time (first_token_seconds = {seconds:g})"
        return Failure(504, message, code=TOO_SLOW, origin=Origin.UNUSABLE)

    def _wind_up(self, has_failed: bool) -> None:
        attempt, reply, state = self.attempt, self._reply, self._state
        self._awaits_token, self.on_token = False, None
        state.take(Step.ATTEMPT_OVER)
        if reply.progress is not HELD and state.client in UNFINISHED:
            state.take(Step.CONTENT)  # the content came in one read with the failure
        if attempt.recording and (recorder := self._ctx.app.recorder):
            recorder.save(attempt.recording)
        # A client pays for a request that it walks away from, but not for a backend's failure.
        was_sent = bool(attempt.call and attempt.call.was_sent)
        self._note_usage(is_charged=reply.has_token if has_failed else was_sent)
        if key := attempt.choice.key:
            key.spent += reply.usage.total

    def _note_token(self) -> None:
        self._awaits_token, self._scope.deadline = False, math.inf
        if self.on_token:
            self.on_token()

    def _note_content(self) -> None:
        if self._awaits_token:
            self._note_token()
        self.attempt.has_content = True
        if not self.attempt.earlier:
            self._ctx.log.note_first_token()
            self.attempt.choice.candidate.note_success(self.attempt.choice)

    def _note_usage(self, is_charged: bool) -> None:
        ctx, reply, meter = self._ctx, self._reply, self._intake.meter
        earlier, ctx.charge = self.attempt.earlier, self.attempt.earlier_charge
        ctx.log.usage = earlier.spent(reply.usage) if earlier else reply.usage
        if meter and is_charged:
            ctx.charge += meter.charge(ctx.prompt_tokens, reply.usage, reply.progress is ENDED)
