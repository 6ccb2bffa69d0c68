"""A second attempt, sent while the first still has no token.

It only scouts: what it reads goes through a reply that no client sees, and is then put back. If it
wins, the retry loop takes it up as its next attempt. So an answer can never be made of both.
"""

import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeAlias

import trio

from .._dialects.errors import read_error_body
from .._hub.reply import Reply
from .._model import Failure
from .._refusals.evidence import Sent
from .._upstream.call import BackendCall
from .._upstream.plan import Plan
from .._upstream.response import HttpResponse
from .._upstream.routes import Hedging
from .._upstream.trial import Attempt, Trial
from .context import Context
from .intake import Intake
from .pump import Pump

Launch: TypeAlias = Callable[[Attempt], Awaitable[tuple[BackendCall, Reply, Sent]]]


class Hedge:
    """Once it is out, it stands in for its BackendCall."""

    trial: Trial
    attempt: Attempt
    sent: Sent
    failure: Failure | None = None
    was_sent = True
    _trip: BackendCall

    def __init__(self, hedging: Hedging, plan: Plan, ctx: Context) -> None:
        self.is_out = False
        self._hedging = hedging
        self._plan = plan
        self._ctx = ctx
        self._scope = trio.CancelScope()
        self._settled = trio.Event()  # it has a token, or has failed
        self._races = True  # until the other attempt has won or is over
        self._is_taken = False

    @property
    def resent(self) -> bool:
        return self._trip.resent

    async def run(self, launch: Launch, pump: Pump) -> None:
        with self._scope, contextlib.suppress(Failure):
            await trio.sleep(self._hedging.seconds)
            if (spare := self._plan.spare()) and self._hedging.afford():
                self.trial, self.attempt = spare
                self._trip, reply, self.sent = await launch(self.attempt)
                await self._scout(reply, pump)

    async def response(self) -> HttpResponse:
        """From its start. Raises Failure."""
        self._races = False
        await self._settled.wait()
        self._is_taken = True
        return await self._trip.response()

    def close(self) -> None:
        self._races = False
        self._scope.cancel()
        if self._is_taken:
            self._trip.close()

    async def _scout(self, reply: Reply, pump: Pump) -> None:
        self.is_out, self._ctx.log.hedge = True, "lost"
        self._plan.attempts += 1
        try:
            try:
                if await self._brings_token(await self._trip.response(), reply) and self._races:
                    pump.overtake()
            except Failure as failure:  # whoever takes it up will meet the same
                failure.forget_frames()
                self.failure = failure
            self._settled.set()
            await trio.sleep_forever()
        finally:
            if not self._is_taken:
                self._trip.close()

    async def _brings_token(self, response: HttpResponse, reply: Reply) -> bool:
        ctx, pieces = self._ctx, []
        intake = Intake(reply, partial(ctx.app.reply_threads.run, ctx.hold.client))
        try:
            if response.status >= 400:
                pieces.append(await response.read_error())
                failure = read_error_body(pieces[0], response.status, self.attempt.upstream.dialect)
                failure.headers = response.headers
                raise failure
            while response.status < 300 and not reply.has_token:
                if not (data := await response.read()):
                    await intake.end(response.cut)
                    break
                pieces.append(data)
                ctx.hold.take(len(data))
                await intake.feed(data)
            return reply.has_token
        finally:
            response.put_back(b"".join(pieces))
