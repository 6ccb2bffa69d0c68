"""Moves a backend's bytes through a Reply to the client, each in the wake-up it came in."""

import math
from collections.abc import Awaitable, Callable

import trio

from .._hub.reply import Reply
from .._model import Headers
from .._model.failure import Failure
from .._upstream.response import Response
from .outlet import Outlet
from .recorder import Tape
from .report import Report

# After the terminal event, how long the rest of the body may take. Reading it saves the connection.
_GRACE_SECONDS = 0.25


class Pump:
    """Serves all the attempts of one exchange, one after another."""

    def __init__(self, outlet: Outlet, report: Report, stream_headers: Headers | None) -> None:
        self.outlet = outlet
        self.stream_headers = stream_headers
        self.finished = False  # the client has its whole answer, or its error
        self.url = ""
        self.now = trio.lowlevel.current_clock().current_time
        self.began = self.last_read = self.last_write = self.now()
        self.status_at = math.inf  # when this attempt's good status line came
        self._report = report
        self._reply: Reply | None = None
        self._conclude: Callable[[], Awaitable[None]] | None = None  # None between attempts
        self._scope = trio.CancelScope()
        self._interruption: Failure | None = None
        self._final = False
        self._closed = False

    def begin(
        self, reply: Reply, url: str, conclude: Callable[[], Awaitable[None]]
    ) -> trio.CancelScope:
        """Start an attempt, which must run inside the returned scope."""
        self._reply, self.url, self._conclude = reply, url, conclude
        self.last_read, self.status_at = self.now(), math.inf
        if not self._final:
            self._scope, self._interruption = trio.CancelScope(), None
        elif self._interruption:
            raise self._interruption
        return self._scope

    def pause(self) -> None:
        self._conclude = None

    def interrupt(self, failure: Failure, final: bool = False) -> None:
        """Stop waiting for the backend. After a `final` interruption, no attempt follows."""
        if not (self._final or (self._reply and self._reply.done)):
            self._interruption, self._final = failure, final
            self._scope.cancel()

    def can_retry(self) -> bool:
        return not (self._final or (self._reply and self._reply.committed))

    async def run(self, response: Response, tape: Tape | None) -> None:
        reply, report = self._reply, self._report
        assert reply
        read, feed, send, now = response.read, reply.feed, self.outlet.send, self.now
        report.status = response.status
        self.status_at = self.last_read = now()
        while data := await read():
            if tape:
                tape.add(data)
            if not (data := feed(data)):
                self.last_read = now()
            elif reply.done and not self.finished:
                await self._send_terminal(data, last=response.exhausted)
                self._scope.deadline = now() + _GRACE_SECONDS
            else:
                await send(data)
                self.last_read = self.last_write = now()
                if report.first_token is None:
                    report.first_token = self.last_write - report.began

    async def end(self, cut: Failure | None) -> None:
        """The backend has no more to say. Raises Failure if its answer is not whole."""
        assert self._reply
        data = self._reply.end(self._interruption or cut)
        if not self.finished:
            await self._send_terminal(data, last=True)
        elif not self._closed:
            await self.outlet.send(data, last=True)

    async def keep_alive(self) -> None:
        self.last_write = self.now()
        if self._conclude and self._reply and (data := self._reply.keepalive()):
            if self.status_at == math.inf:
                self.outlet.stage(200, self.stream_headers or [], streamed=True)
                self._report.status = 200
            await self.outlet.send(data)

    async def fail(self, failure: Failure) -> bool:
        """End a stream with its error event. False if it is not too late for an error status."""
        reply = self._reply
        if not (reply and (self.outlet.started or reply.committed)):
            return False
        # Where the format has no error event, the missing end of the body has to tell.
        if not self._closed and ((data := reply.fail(failure)) or reply.done):
            await self.outlet.send(data, last=True)
        return True

    async def _send_terminal(self, data: bytes, last: bool) -> None:
        if self._conclude:
            await self._conclude()
        if self._report.first_token is None:
            self._report.first_token = self.now() - self._report.began
        self._closed = last or self.stream_headers is None
        await self.outlet.send(data, self._closed)
        self.finished = True
