"""Hedging: a second attempt, sent beside a first that has brought no token yet.

The retry loop only ever serves one attempt, and a hedge never reaches the client by itself. It
scouts: its response is read through a reply that no client sees, as far as the first token, and the
bytes are then put back. If the loop takes the hedge up, it reads that response from its start, as
it does any other. So an answer can never be made of both attempts.

An exchange sends at most one hedge. Once it is out, one of these happens:

- The first attempt brings a token. The hedge is closed, and has lost.
- The hedge brings a token first. The first attempt is overtaken and closed, and the loop takes the
  hedge up.
- The hedge fails. Nothing happens yet, and the first attempt goes on. The failure is kept for
  later.
- The first attempt fails. The loop takes the hedge up, whether it is still waiting or has failed,
  if the plan still has the hedge's target in line. The loop then meets the hedge's failure as its
  own, and the plan reacts as to any other. If the plan has dropped that target, the hedge is
  closed. If both went to one target, the hedge already is its next try. The first failure then
  counts only against its key or the backend's health, and no remedy is sought for it.
- The client leaves. Both attempts are closed, and nothing is held against either.

A hedge that has failed and then loses also counts against its key or its backend's health, but
leads to no other attempt, and the client never sees its error. Any other attempt that is closed
counts as billable, since its backend may have worked on it.
"""

import contextlib
from collections.abc import Callable

import trio

from .._dialects.errors import read_error_body
from .._model import Failure
from .._model.settings import Route
from .._retry.candidate import Candidate, Choice
from .._retry.plan import Plan
from .._upstream.call import BackendCall
from .._upstream.response import HttpResponse
from .attempt import Attempt
from .context import Context
from .intake import Intake
from .pump import Pump

# A backend that is slow for everyone must not get twice the load. So each request earns its route
# one credit, up to a small store of them, and a hedge costs several.
_CREDITS_PER_HEDGE = 5
_MOST_CREDITS = 3 * _CREDITS_PER_HEDGE


class _Hedge:
    """Stands in for the second attempt's BackendCall, whose response it reads ahead."""

    was_sent = True

    def __init__(self, call: BackendCall, scope: trio.CancelScope) -> None:
        self.failure: Failure | None = None
        self.is_racing = True  # until the loop takes it up, or it is closed
        self._call = call
        self._scope = scope  # around the task that scouts
        self._has_outcome = trio.Event()
        self._is_handed_over = False
        self._seconds_to_failure = 0.0

    @property
    def was_resent(self) -> bool:
        return self._call.was_resent

    @property
    def seconds_waited(self) -> float:
        return self._seconds_to_failure or self._call.seconds_waited

    async def response(self) -> HttpResponse:
        """The response from its start, once the scouting is over. Raises Failure."""
        await self._has_outcome.wait()
        self._is_handed_over = True
        return await self._call.response()

    def close(self) -> None:
        """Until the hand-over, the scouting task is using the connection, and closes it itself."""
        self.is_racing = False
        self._scope.cancel()
        if self._is_handed_over:
            self._call.close()

    async def scout(self, attempt: Attempt, on_token: Callable[[], None]) -> None:
        """Runs until it is closed."""
        try:
            try:
                if await _brings_token(attempt, await self._call.response()) and self.is_racing:
                    on_token()
            except Failure as failure:
                failure.clear_traceback()
                self.failure, self._seconds_to_failure = failure, self._call.seconds_waited
            self._has_outcome.set()
            await trio.sleep_forever()
        finally:
            if not self._is_handed_over:
                self._call.close()


class Race:
    """One exchange's hedge, from the wait before it to its end. With no route, it does nothing."""

    def __init__(
        self,
        ctx: Context,
        plan: Plan,
        route: Route | None,
        new_attempt: Callable[[Choice], Attempt],
    ) -> None:
        self._ctx = ctx
        self._plan = plan
        self._route = route
        self._new_attempt = new_attempt
        self._scope: trio.CancelScope | None = None  # around the wait for a hedge, and its writing
        self._sent: Attempt | None = None  # the hedge's attempt, whatever became of it
        self._hedge: _Hedge | None = None  # until it is taken up or closed
        if route:
            self._add_credits(route, 1)

    @property
    def outcome(self) -> str:
        """For the log: "won" if the client got the hedge's reply, and empty if none was sent."""
        return "" if self._sent is None else "won" if self._sent.has_content else "lost"

    def start_beside(self, pump: Pump, nursery: trio.Nursery) -> None:
        """Begin the wait after which the attempt in `pump` is hedged."""
        if self._route and self._sent is None and not pump.attempt.earlier:
            self._scope = trio.CancelScope()
            pump.on_token = self.give_up_hedge
            nursery.start_soon(self._run, self._route, self._scope, pump)

    def note_attempt_over(self) -> None:
        """A hedge that has not been sent yet is no longer wanted."""
        if self._scope and self._sent is None:
            self._scope.cancel()

    def has_hedge_on(self, candidate: Candidate) -> bool:
        return bool(self._hedge and self._sent and self._sent.choice.candidate is candidate)

    def take_hedge(self) -> Attempt | None:
        """The hedge as the loop's next attempt, if it is out and its target is still in line."""
        if not (self._hedge and self._sent):
            return None
        if self._sent.choice.candidate not in self._plan.queue:
            self.give_up_hedge()
            return None
        self._hedge.is_racing, self._hedge = False, None
        self._plan.move_to_front(self._sent.choice)
        return self._sent

    def give_up_hedge(self) -> None:
        if self._scope:
            self._scope.cancel()
        hedge, attempt, self._hedge = self._hedge, self._sent, None
        if not (hedge and attempt):
            return
        hedge.close()
        if hedge.failure and not hedge.failure.is_lack_of_memory:
            evidence = attempt.examine(hedge.failure)
            self._plan.count_failure(attempt.choice, evidence, hedge.was_resent)
            self._plan.blame(attempt.choice, evidence)
        else:
            self._plan.count_billable(hedge.was_resent)

    async def _run(self, route: Route, scope: trio.CancelScope, rival: Pump) -> None:
        with scope, contextlib.suppress(Failure):  # a hedge that cannot be written is not sent
            await trio.sleep(route.hedge_seconds or 0)
            first = rival.attempt.call
            sendings = first.most_sendings if isinstance(first, BackendCall) else 1
            is_affordable = (
                self._plan.affords(sendings + 1) and self._credits(route) >= _CREDITS_PER_HEDGE
            )
            # The choice comes last, because it uses up a key's turn.
            if not (is_affordable and (choice := self._spare_choice())):
                return
            self._add_credits(route, -_CREDITS_PER_HEDGE)
            attempt = self._new_attempt(choice)
            await attempt.write()
            await trio.lowlevel.checkpoint_if_cancelled()  # writing in a thread ignores that
            if self._ctx.app.is_stopped:
                return
            call = attempt.send(may_resend=self._plan.affords(sendings + 2))
            attempt.call = self._hedge = hedge = _Hedge(call, scope)
            self._sent = attempt
            self._plan.attempts += 1
            await hedge.scout(attempt, rival.overtake)

    def _spare_choice(self) -> Choice | None:
        """On the next target in line that is not resting, or else on the same target again."""
        plan = self._plan
        if plan.attempts >= plan.most_attempts:
            return None
        current, *others = plan.queue
        for candidate in [*(other for other in others if not other.is_resting), current]:
            choice = candidate.choose(is_last=not others)
            if choice and (choice.key is None or choice.key.secret):
                choice.secret = choice.key.secret if choice.key else ""
                return choice
        return None

    def _credits(self, route: Route) -> int:
        return self._ctx.snapshot.hedge_credits.get(route, _MOST_CREDITS)

    def _add_credits(self, route: Route, amount: int) -> None:
        self._ctx.snapshot.hedge_credits[route] = min(self._credits(route) + amount, _MOST_CREDITS)


async def _brings_token(attempt: Attempt, response: HttpResponse) -> bool:
    """Read as far as the first token, and put back what was read. Raises Failure."""
    intake, pieces = Intake(attempt.ctx, attempt.scouting_reply()), []
    try:
        if response.status >= 400:
            pieces.append(await response.read_error())
            failure = read_error_body(pieces[0], response.status, attempt.backend.dialect.name)
            failure.headers = response.headers
            raise failure
        while response.status < 300 and not intake.reply.has_token:
            if not (data := await response.read()):
                await intake.end(response.cut)
                break
            pieces.append(data)
            attempt.ctx.hold.take(len(data))
            await intake.feed(data)
        return intake.reply.has_token
    finally:
        response.put_back(b"".join(pieces))
