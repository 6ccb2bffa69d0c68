"""Notices a client that leaves, keeps a waiting one alive, and limits a backend's silence.

It sleeps and then looks at the times that the pump has noted, so a token touches no timer.
"""

import math

import trio

from .._model import Settings, over_limit
from .downstream import ClientGoneError
from .pump import Pump
from .state import ClientState

# A slow error should keep its HTTP status, so the first keepalive waits longer for a status line.
_INTERVALS_FOR_STATUS = 3


async def watch(pump: Pump, settings: Settings, exchange: trio.CancelScope) -> None:
    silence = settings.limits.silence_seconds
    interval = (settings.server.keepalive if pump.stream_headers else 0) or math.inf
    try:
        while True:
            due = min(_keepalive_due(pump, interval), pump.last_read + silence)
            with trio.move_on_at(min(due, pump.now() + interval)):
                await pump.downstream.wait_until_gone()
                break
            if pump.now() >= pump.last_read + silence:
                pump.last_read = pump.now()
                message = f"{pump.url} sent nothing for too long"
                pump.interrupt(over_limit(504, message, "silence_seconds", silence))
            elif pump.now() >= _keepalive_due(pump, interval):
                await pump.keep_alive()
    except ClientGoneError as gone:
        pump.log.error = str(gone) or pump.log.error
    # SDKs hang up at the terminal event, when the backend's connection is still worth saving.
    if not pump.state.is_served:
        exchange.cancel()


def _keepalive_due(pump: Pump, interval: float) -> float:
    if pump.state.client is not ClientState.SILENT or pump.last_write > pump.began:
        return pump.last_write + interval
    return min(pump.status_at + interval, pump.began + _INTERVALS_FOR_STATUS * interval)
