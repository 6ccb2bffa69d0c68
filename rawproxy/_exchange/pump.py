"""Moves a backend's bytes through a Reply to the client, each in the wake-up it came in."""

import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

import trio

from .._hub.reply import COMMITTED, ENDED, HELD, Reply
from .._model import Failure, Headers, Origin
from .._net.poller import Loan, Poller
from .._observe.log import RequestLog
from .._observe.recorder import RecordingBuilder
from .._refusals.evidence import TOO_SLOW
from .._upstream.response import HttpResponse
from .downstream import Downstream
from .intake import Intake
from .state import UNFINISHED, BackendState, ClientState, State, Step

# After the terminal event, how long the rest of the body may take. Reading it saves the connection.
_GRACE_SECONDS = 0.25


class OvertakenError(Exception):
    """A hedge has brought a token first."""


class Hooks(NamedTuple):
    """What one attempt has to do at its turning points."""

    heard: Callable[[], None] | None  # at the backend's first token, though that may be held
    introduce: Callable[[], Awaitable[None]]  # as the client gets to see its opening
    accepted: Callable[[], None]  # at its first content
    conclude: Callable[[], Awaitable[None]]  # just before its terminal event is sent
    hold: Callable[[int], None]  # for bytes that stay in memory


class Pump:
    """Serves all the attempts of one exchange, one after another."""

    def __init__(self, downstream: Downstream, log: RequestLog, head: Headers | None) -> None:
        self.state = State()
        self.downstream = downstream
        self.stream_headers = head  # for a keepalive that is due before the backend's own head
        self.url = ""
        self.now = trio.lowlevel.current_clock().current_time
        self.began = self.last_read = self.last_write = self.now()
        self.status_at = math.inf  # when this attempt's good status line came
        self.log = log
        self._reply: Reply | None = None
        self._intake: Intake  # of that reply
        self._hooks: Hooks | None = None
        self._awaits_token = False  # and something depends on when it comes
        self._too_slow: Failure | None = None  # while it is due
        self._is_overtaken = False
        self._scope = trio.CancelScope()
        self._interruption: Failure | None = None
        self._loan: Loan | None = None  # while the poller has the stream
        # What is still to be sent. Empty where the poller left the rest in a full socket's backlog.
        self._left_over: bytes | None = None

    def begin(
        self, intake: Intake, url: str, hooks: Hooks, patience: float | None
    ) -> trio.CancelScope:
        """Start an attempt, which must run inside the returned scope.

        `patience` is how long the backend may take to its first token.
        """
        self._reply, self._intake, self.url, self._hooks = intake.reply, intake, url, hooks
        if self._interruption and self.state.backend is BackendState.STOPPED:
            raise self._interruption
        self.state.take(Step.ATTEMPT)
        self.last_read, self.status_at = self.now(), math.inf
        self._scope, self._interruption = trio.CancelScope(), None
        self._awaits_token, self._is_overtaken = bool(patience or hooks.heard), False
        if patience:
            self._scope.deadline = self.last_read + patience
            message = f"{url} sent no token in time (first_token_seconds = {patience:g})"
            self._too_slow = Failure(504, message, code=TOO_SLOW, origin=Origin.UNUSABLE)
        return self._scope

    def end_attempt(self) -> None:
        self._hooks = self._too_slow = None
        self._awaits_token = False
        self.state.take(Step.ATTEMPT_OVER)
        if self._reply and self._reply.progress is not HELD and self.state.client in UNFINISHED:
            self.state.take(Step.CONTENT)  # it came in one read with the failure

    def interrupt(self, failure: Failure, final: bool = False) -> None:
        """Stop waiting for the backend. After a `final` interruption, no reply is awaited."""
        if self.state.awaits_backend:
            self._interruption = failure
            self._scope.cancel()
            if final:
                self.state.take(Step.STOP)

    def overtake(self) -> None:
        if self._awaits_token:
            self._is_overtaken = True
            self._scope.cancel()

    async def run(
        self, response: HttpResponse, recording: RecordingBuilder | None, poller: Poller | None
    ) -> None:
        intake, reply, log = self._intake, self._intake.reply, self.log
        self.state.take(Step.STATUS)
        log.status = response.status
        self.status_at = self.last_read = self.now()
        while data := await (self._read_rest(response, reply) if reply.grace else response.read()):
            if recording:
                recording.add(data)
            if self._awaits_token:
                # It may have been given up in the wake-up that brought these bytes.
                await trio.lowlevel.checkpoint_if_cancelled()
                if intake.is_heavy(data):  # an attempt cannot be given up while a thread has it
                    self._note_token_heard()
            log.reads += 1
            size, data = len(data), await intake.feed(data)
            if self._awaits_token and (data or reply.has_token):
                self._note_token_heard()
            if data:
                await self._send(data, response, reply)
            elif reply.progress is HELD and self._hooks:
                self._hooks.hold(size)
            self.last_read = self.now()
            while poller and not recording and (fd := self._steady_fd(response, reply)):
                self._loan = poller.lend(fd, partial(self._step, response, reply))
                try:
                    await self._loan.wait()
                finally:
                    self._loan = None
                if (left_over := self._left_over) is not None:
                    self._left_over = None
                    await self._send(left_over, response, reply)
                    self.last_read = self.now()

    def _steady_fd(self, response: HttpResponse, reply: Reply) -> int | None:
        is_steady = reply.progress is COMMITTED and self.state.client is ClientState.COMMITTED
        return (
            response.live_fd
            if is_steady and not (reply.grace or self._intake.is_heavy(b""))
            else None
        )

    def _step(self, response: HttpResponse, reply: Reply) -> bool:
        """One read, in the poller's thread. False hands the stream back."""
        if data := response.read_nowait():
            if self._intake.is_heavy(data):
                response.put_back(data)
                return False
            self.log.reads += 1
            data = self._intake.feed_now(data)
            if reply.progress is ENDED:
                self._left_over = data
                return False
            if not data:
                self.last_read = self.now()
            elif self.downstream.send_nowait(data):
                self.last_read = self.last_write = self.now()
            else:
                self._left_over = b""
                return False
        return not (response.exhausted or reply.grace)

    async def _send(self, data: bytes, response: HttpResponse, reply: Reply) -> None:
        if reply.progress is ENDED and not self.state.is_served:
            await self._send_terminal(data, last=response.exhausted)
            if not response.exhausted:
                self._scope.deadline = self.now() + _GRACE_SECONDS
            return
        if is_first := self.log.first_token is None:
            self.state.take(Step.CONTENT)
        await self.downstream.send(data)
        self.last_write = self.now()
        if is_first:
            self._note_first_token()
            if self._hooks:
                await self._hooks.introduce()

    async def end(self, cut: Failure | None) -> None:
        """The backend has no more to say. Raises Failure if its reply is not whole."""
        if self._is_overtaken and self.state.may_retry:
            raise OvertakenError
        late = self._too_slow if self._scope.cancelled_caught else None
        data = (self._left_over or b"") + await self._intake.end(self._interruption or late or cut)
        if not self.state.is_served:
            await self._send_terminal(data, last=True)
        elif self.state.client is not ClientState.CLOSED:
            self.state.take(Step.CLOSE)
            await self.downstream.send(data, last=True)

    async def keep_alive(self) -> None:
        if self._loan:
            self._loan.recall()
        self.last_write, state = self.now(), self.state
        waiting = state.awaits_backend and state.backend is not BackendState.IDLE
        reply = None if self._scope.cancel_called else self._reply
        if waiting and reply and not self._intake.is_busy and (data := reply.keepalive()):
            if state.backend is BackendState.ASKED:
                headers = [*(self.stream_headers or ()), *self.log.headers()]
                self.downstream.stage(200, headers, streamed=True)
                self.log.status = 200
            # It may have had to give out a block's start, which no other attempt could go on from.
            state.take(Step.KEEPALIVE if reply.progress is HELD else Step.CONTENT)
            if self._awaits_token and reply.progress is not HELD:
                self._note_token_heard()
            await self.downstream.send(data)
            if self._hooks and self.log.first_token is None:
                await self._hooks.introduce()

    async def fail(self, failure: Failure) -> None:
        """End a stream that has begun with its error event."""
        assert self._reply
        self.log.note(failure)
        data = self._reply.fail(failure)
        # Where the format has no error event, the missing end of the body has to tell.
        if self.state.client is not ClientState.CLOSED and (data or self._reply.progress is ENDED):
            await self.downstream.send(data, last=True)

    async def _read_rest(self, response: HttpResponse, reply: Reply) -> bytes:
        """Some backends finish, and then keep the stream open with heartbeats for ever."""
        with trio.move_on_after(reply.grace) as scope:
            data = await response.read()
            reply.grace = max(scope.deadline - self.now(), math.ulp(0))
            return data
        return b""

    def _note_token_heard(self) -> None:
        self._awaits_token, self._too_slow, self._scope.deadline = False, None, math.inf
        if self._hooks and self._hooks.heard:
            self._hooks.heard()

    def _note_first_token(self) -> None:
        if self._awaits_token:
            self._note_token_heard()
        self.log.first_token = self.now() - self.log.began
        if self._hooks:
            self._hooks.accepted()

    async def _send_terminal(self, data: bytes, last: bool) -> None:
        self.state.take(Step.TERMINAL)
        if self.log.first_token is None:
            self._note_first_token()
        if self._hooks:
            self._left_over = data  # for `end`, should an interruption land here
            await self._hooks.conclude()
        self._left_over = None
        last = last or self.stream_headers is None
        await self.downstream.send(data, last)
        self.state.take(Step.CLOSE if last else Step.DELIVERED)
