"""The retry loop: one for every dialect, streamed or whole, through any door.

A `Job` says what is wanted, and its `Plan` says where to ask next. Each turn of the loop makes one
`Attempt` from the plan's choice, and has a `Pump` move its reply to the client. An attempt ends in
one of three ways. It is served, and the exchange is over. It is overtaken by a hedge, and the hedge
becomes the next attempt (race.py). Or it fails, and the plan decides what follows (`_retry`).

These always hold:

- An answer comes from one attempt. A reply gives out nothing before its first content, and once it
  has, `State.may_retry` is false and a failure is final. The one exception is a reply that fails
  in making its call after only reasoning. It hands the open stream over to one further attempt.
- The client gets one ending: the reply's terminal event, an error status while it has been sent
  nothing, or an error event after that. `FinalError` chooses the error.
- The request leaves first. Whatever can wait is set up while the backend thinks.
- One cancel scope holds the attempt, any hedge and the watch on the client, so a client that leaves
  ends them all.
"""

from abc import ABC, abstractmethod

import trio

from .._model import Failure, Headers, Repair
from .._model.failure import out_of_memory
from .._model.settings import Route
from .._refusals.evidence import Evidence, Sent
from .._retry.candidate import Choice
from .._retry.plan import Plan
from .app import shutting_down
from .attempt import Attempt
from .context import Context
from .delivery import Delivery
from .downstream import ClientGoneError
from .pump import OvertakenError, Pump
from .race import Race
from .state import ClientState, Step


class Job(ABC):
    """A request, as the retry loop sees it. It holds only what all of its attempts share."""

    plan: Plan
    stream_headers: Headers | None = None  # if the client waits for a stream, and can be kept alive
    hedged_route: Route | None = None  # if a second attempt may be sent beside a slow one

    @abstractmethod
    def attempt(self, choice: Choice) -> Attempt: ...


class Exchange:
    """Serves one job, through all its attempts."""

    def __init__(self, ctx: Context, job: Job) -> None:
        self._ctx = ctx
        self._job = job
        self._plan = job.plan

    async def run(self) -> Attempt | None:
        """Returns the attempt whose whole reply the client got, if there is one."""
        first = await self._next_attempt()
        ctx, plan, served = self._ctx, self._plan, None
        delivery = Delivery(ctx, self._job.stream_headers)
        race = Race(ctx, plan, self._job.hedged_route, self._job.attempt)
        ctx.app.exchanges.add(delivery.stop)
        if ctx.app.is_stopped:  # the shutdown came before this exchange could be told of it
            delivery.stop(shutting_down())
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(delivery.watch, nursery.cancel_scope)
                try:
                    served = await self._serve(first, delivery, race, nursery)
                except ClientGoneError as gone:
                    ctx.log.note_client_gone(str(gone))
                nursery.cancel_scope.cancel()
        finally:
            ctx.app.exchanges.discard(delivery.stop)
            ctx.log.note_attempts(plan.attempts, plan.failed_attempts, race.outcome)
            if not delivery.state.is_served:
                ctx.log.note_client_left()
        return served

    async def _serve(
        self, attempt: Attempt | None, delivery: Delivery, race: Race, nursery: trio.Nursery
    ) -> Attempt | None:
        latest = None
        while attempt:
            latest = attempt
            self._ctx.log.note_attempt(attempt.choice.target, attempt.edits)
            try:
                await self._receive(attempt, delivery, race, nursery)
            except OvertakenError:
                self._plan.count_billable(attempt.was_resent)
                attempt = race.take_hedge() or await self._next_attempt()
            except Failure as failure:
                attempt = await self._recover(attempt, failure, delivery, race)
            else:
                await self._plan.share_keys()
                return attempt
        await self._plan.share_keys()
        await self._give_up(latest, delivery)
        return None

    async def _next_attempt(self) -> Attempt | None:
        """Writes and sends it. None if the plan has nothing left."""
        if (choice := await self._plan.next_choice()) is None:
            return None
        return await self._start(self._job.attempt(choice))

    async def _start(self, attempt: Attempt) -> Attempt:
        try:
            await attempt.write()
            if self._ctx.app.is_stopped:
                raise shutting_down()
        except Failure as failure:
            attempt.unwritable = failure  # it fails in the loop, like any other attempt
        except BaseException:
            attempt.choice.end_probe()
            raise
        else:
            attempt.send(may_resend=self._plan.affords(2))
        return attempt

    async def _receive(
        self, attempt: Attempt, delivery: Delivery, race: Race, nursery: trio.Nursery
    ) -> None:
        """Raises Failure or OvertakenError, unless the client gets the whole reply."""
        try:
            if attempt.unwritable:
                raise attempt.unwritable
            attempt.open_reply(is_stream_open=delivery.state.client is not ClientState.SILENT)
            pump = Pump(attempt, delivery.state, delivery.times, delivery.stream_headers)
            race.start_beside(pump, nursery)
            await delivery.run(pump)
        except MemoryError:
            raise out_of_memory() from None
        finally:
            if attempt.call:
                attempt.call.close()
            attempt.choice.end_probe()
            race.note_attempt_over()

    async def _recover(
        self, attempt: Attempt, failure: Failure, delivery: Delivery, race: Race
    ) -> Attempt | None:
        """Let the plan learn from a failure. Returns the attempt that follows, if any does."""
        plan, choice = self._plan, attempt.choice
        if failure.is_lack_of_memory:
            failure.clear_traceback()
            plan.final_error.note_unretriable(failure)
            return None
        evidence = attempt.examine(failure)
        plan.count_failure(choice, evidence, attempt.was_resent)
        if (
            attempt.earlier
            and not evidence.is_final
            and delivery.state.client is ClientState.RESUMED
        ):
            plan.blame(choice, evidence)
            return None  # it brought nothing, so the client gets the error that broke its reply
        if evidence.is_final or not delivery.state.may_retry:
            plan.final_error.note_unretriable(failure)
            return await self._second_try(attempt, evidence, delivery, race)
        if race.has_hedge_on(choice.candidate):
            plan.blame(choice, evidence)  # the hedge already is this target's next try
        else:
            await plan.advance(choice, evidence, self._rehearse)
        return race.take_hedge() or await self._next_attempt()

    async def _second_try(
        self, failed: Attempt, evidence: Evidence, delivery: Delivery, race: Race
    ) -> Attempt | None:
        """An attempt that goes on in the open stream, if both the plan and the reply allow one."""
        if evidence.is_final or failed.earlier or not delivery.state.may_hand_over:
            return None
        race.give_up_hedge()  # it is still out if the content came in one read with the failure
        choice = self._plan.second_try(failed.choice, evidence, failed.was_resent)
        if not (choice and (handover := await delivery.hand_over())):
            return None
        self._plan.attempts += 1
        attempt = self._job.attempt(choice)
        attempt.earlier, attempt.earlier_charge = handover, self._ctx.charge
        attempt.edits.repair(Repair.CALL_RETRIED)
        return await self._start(attempt)

    async def _rehearse(self, choice: Choice) -> Sent | None:
        attempt = self._job.attempt(choice)
        try:
            await attempt.write()
        except Failure as failure:
            failure.clear_traceback()
            return None
        return attempt.sent

    async def _give_up(self, latest: Attempt | None, delivery: Delivery) -> None:
        failure = self._plan.final_error.chosen()
        await self._ctx.settle()
        if delivery.state.client is ClientState.SILENT:
            await self._ctx.refuse(failure, latest.own_headers() if latest else [])
        else:
            await delivery.fail(failure)
        delivery.state.take(Step.CLOSE)
