"""The client's side of an exchange, which outlasts its attempts."""

import math

import trio

from .._hub.handover import Handover
from .._model import Failure, Headers, over_limit
from .context import Context
from .downstream import ClientGoneError
from .pump import Pump
from .state import ClientState, State, Step, Times

# A slow error should keep its HTTP status, so the first keepalive waits longer for a status line.
_INTERVALS_FOR_STATUS = 3


class Delivery:
    """Runs each attempt's pump in turn, and watches over the client meanwhile.

    The watch notices a client that leaves, keeps a waiting client alive, and limits the backend's
    silence. It sleeps until one of those could be due, and then looks at the times that the pump
    has noted.
    """

    def __init__(self, ctx: Context, stream_headers: Headers | None) -> None:
        self.state = State()
        self.times = Times()
        self.stream_headers = stream_headers
        self._ctx = ctx
        self._pump: Pump | None = None  # of the latest attempt that was sent
        self._stopped_by: Failure | None = None

    async def run(self, pump: Pump) -> None:
        self._pump = pump
        if self._stopped_by:
            raise self._stopped_by
        await pump.run()

    def stop(self, failure: Failure) -> None:
        """End the exchange with this error, unless its reply is complete. No attempt follows."""
        if self.state.awaits_backend:
            self._stopped_by = failure
            self.state.take(Step.STOP)
            if self._pump:
                self._pump.interrupt(failure)

    async def fail(self, failure: Failure) -> None:
        """End a stream that has begun with its error event."""
        assert self._pump
        self._ctx.log.note_failure(failure)
        await self._pump.fail(failure)

    async def hand_over(self) -> Handover | None:
        assert self._pump
        return await self._pump.hand_over()

    async def watch(self, exchange: trio.CancelScope) -> None:
        """Cancels the `exchange` if the client leaves before it has its reply."""
        try:
            await self._until_client_leaves()
        except ClientGoneError as gone:
            self._ctx.log.note_client_gone(str(gone))
        # SDKs hang up at the terminal event, when the backend's connection is still worth saving.
        if not self.state.is_served:
            exchange.cancel()

    async def _until_client_leaves(self) -> None:
        settings, times = self._ctx.snapshot.settings, self.times
        silence = settings.limits.silence_seconds
        interval = (settings.server.keepalive if self.stream_headers else 0) or math.inf
        while True:
            due = min(self._keepalive_due(interval), times.last_read + silence)
            with trio.move_on_at(min(due, times.now() + interval)):
                return await self._ctx.downstream.wait_until_gone()
            if times.now() >= times.last_read + silence:
                times.last_read = times.now()
                if self._pump and self.state.awaits_backend:
                    message = f"{self._pump.attempt.url} sent nothing for too long"
                    self._pump.interrupt(over_limit(504, message, "silence_seconds", silence))
            elif times.now() >= self._keepalive_due(interval):
                times.last_write = times.now()
                if self._pump:
                    await self._pump.keep_alive()

    def _keepalive_due(self, interval: float) -> float:
        times = self.times
        if self.state.client is not ClientState.SILENT or times.last_write > times.began:
            return times.last_write + interval
        return min(times.status_at + interval, times.began + _INTERVALS_FOR_STATUS * interval)
