"""Feeds a backend's bytes to a Reply, in a thread when that could take long.

A reply holds bytes back until a frame, a call or a whole answer is complete, and then does all the
work on them at once. So the bytes since its last output tell how long the next piece may take.
"""

from collections.abc import Callable
from functools import partial

from .._hub.reply import Reply
from .._model import Failure
from .context import Context
from .meter import Meter


class Intake:
    def __init__(self, ctx: Context, reply: Reply, meter: Meter | None = None) -> None:
        self.reply = reply
        self.meter = meter
        self.is_busy = False  # a thread has the reply, so nothing else may touch it
        self._ctx = ctx
        self._held = 0  # bytes fed since the reply last gave output

    def is_heavy(self, data: bytes) -> bool:
        return self._held + len(data) > self.reply.max_inline_bytes

    def feed_now(self, data: bytes) -> bytes:
        if self.meter:
            self.meter.feed(data)
        output = self.reply.feed(data)
        self._held = 0 if output else self._held + len(data)
        return output

    async def feed(self, data: bytes) -> bytes:
        if self.is_heavy(data):
            return await self._in_thread(partial(self.feed_now, data))
        return self.feed_now(data)

    async def end(self, cut: Failure | None) -> bytes:
        if self.is_heavy(b""):
            return await self._in_thread(partial(self.reply.end, cut))
        return self.reply.end(cut)

    async def _in_thread(self, work: Callable[[], bytes]) -> bytes:
        self.is_busy = True
        try:
            return await self._ctx.app.reply_threads.run(self._ctx.hold.client, work)
        finally:
            self.is_busy = False
