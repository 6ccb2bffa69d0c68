"""The retry loop: one for every dialect, streamed or whole, over HTTP or WebSocket."""

import contextlib
from abc import ABC, abstractmethod
from functools import cached_property, partial

import trio
from msgspec import Struct

from .._dialects.errors import read_error_body
from .._hub.relay import Verbatim
from .._hub.reply import ENDED, Reply
from .._model import Doc, Failure, Headers, Origin
from .._model.failure import out_of_memory
from .._observe.log import CLIENT_LEFT
from .._observe.recorder import RecordingBuilder
from .._refusals.evidence import Evidence, Sent
from .._refusals.sizes import overflow_tokens
from .._refusals.table import Verdict
from .._refusals.waits import stated_wait
from .._upstream.call import BackendCall, HttpRequest
from .._upstream.headers import BODY_HEADERS, response_headers
from .._upstream.plan import Plan
from .._upstream.response import HttpResponse
from .._upstream.routes import Hedging
from .._upstream.trial import Attempt
from .._wire.masking import masked_headers, scrub
from .context import Context
from .downstream import ClientGoneError
from .hedge import Hedge
from .intake import Intake
from .meter import Meter
from .pump import Hooks, OvertakenError, Pump
from .state import ClientState, Step
from .watch import watch

_SHORTEST_REAL_KEY = 12
# For a known error that came inside a 200. Any other is a 400.
_STATUSES = {
    Verdict.BAD_KEY: 401,
    Verdict.SPENT: 402,
    Verdict.RATE_LIMIT: 429,
    Verdict.OVERLOAD: 503,
}


class _Leg(Struct):
    attempt: Attempt
    trip: BackendCall | Hedge | Failure  # the last if its request could not be made


class Exchange(ABC):
    """A subclass says what each attempt sends, and which head its response gets."""

    is_metered = True  # it may cost tokens
    _secrets: list[bytes]
    _hedging: Hedging | None = None
    _hedge: Hedge | None = None  # beside the attempt under way

    def __init__(self, ctx: Context, plan: Plan) -> None:
        self.plan = plan
        self._ctx = ctx
        # The latest attempt's request, and its JSON if the proxy read it.
        self._http: HttpRequest | None = None
        self._sent: Doc = {}

    @cached_property
    def _pump(self) -> Pump:
        return Pump(self._ctx.downstream, self._ctx.log, self._stream_headers())

    @abstractmethod
    async def _prepare(self, attempt: Attempt) -> HttpRequest: ...

    @abstractmethod
    def _open_reply(self, attempt: Attempt) -> Reply:
        """For the request that was just prepared, which may be on its way already."""

    @abstractmethod
    def _accept(self, response: HttpResponse, reply: Reply, url: str) -> None:
        """Stage the client's head for a response below 400, or raise Failure."""

    def _stream_headers(self) -> Headers | None:
        """For a client that waits for a stream, and so can be kept alive."""
        return None

    async def _launch_hedge(self, attempt: Attempt) -> tuple[BackendCall, Reply, Sent]:
        """Send `attempt`, and give a reply for it that shares nothing with the client's."""
        raise NotImplementedError

    async def _rehearse(self, attempt: Attempt) -> Sent | None:
        """What `attempt` would send, or None if it could not be made."""
        return None

    def _patience(self, attempt: Attempt) -> float | None:
        """How long the backend may take to its first token."""
        return None

    async def _introduce(self, reply: Reply) -> None:  # noqa: B027
        """Runs as the client gets the reply's opening, with its first content or a keepalive."""

    async def _conclude(self, attempt: Attempt, reply: Reply) -> None:  # noqa: B027
        """Runs just before the terminal event is sent, since the next turn may follow at once."""

    async def _finish(self, attempt: Attempt, intake: Intake) -> None:
        await self._conclude(attempt, intake.reply)
        self._note_usage(intake, is_charged=True)
        await self._ctx.settle()

    def _note_usage(self, intake: Intake, is_charged: bool) -> None:
        ctx, reply = self._ctx, intake.reply
        ctx.log.usage, ctx.charge = reply.usage, 0
        if intake.meter and is_charged:
            ctx.charge = intake.meter.charge(
                ctx.prompt_tokens, reply.usage, reply.progress is ENDED
            )

    async def run(self) -> None:
        # The request leaves first. All the rest is set up while the backend thinks.
        leg = await self._next_leg()
        app, log, pump = self._ctx.app, self._ctx.log, self._pump
        app.pumps.add(pump)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(watch, pump, self._ctx.snapshot.settings, nursery.cancel_scope)
                try:
                    await self._serve(leg, nursery)
                except ClientGoneError as gone:
                    log.error = str(gone) or log.error
                nursery.cancel_scope.cancel()
        finally:
            app.pumps.discard(pump)
            self._hedge = None
            log.attempts, log.failed_attempts = self.plan.attempts, self.plan.failed_attempts
            if not pump.state.is_served:
                log.status = CLIENT_LEFT

    async def _next_leg(self) -> _Leg | None:
        ctx, plan, hedge = self._ctx, self.plan, self._hedge
        if hedge and plan.is_open(hedge.trial):
            plan.switch_to(hedge.trial, attempt := hedge.attempt)
            self._hedge = None
        else:
            self._drop_hedge()
            if (found := await plan.next()) is None:
                return None
            hedge, attempt = None, found
        backend, ctx.log.upstream_model = attempt.target
        ctx.log.upstream, self._http, self._sent = backend.name, None, {}
        try:
            self._http = await self._prepare(attempt)
        except Failure as failure:
            return _Leg(attempt, failure)
        except BaseException:
            plan.end_attempt()
            raise
        settings = ctx.snapshot.settings
        trip = hedge or BackendCall(ctx.app.pool, backend, self._http, settings, plan.affords_two)
        return _Leg(attempt, trip)

    async def _serve(self, leg: _Leg | None, nursery: trio.Nursery) -> None:
        plan, state = self.plan, self._pump.state
        while leg:
            try:
                await self._try(leg, nursery)
            except OvertakenError:
                plan.abandoned()
            except Failure as caught:
                if caught.is_lack_of_memory:
                    caught.forget_frames()
                    failure = caught
                    break
                headers = self._http.headers if self._http else []
                sent = Sent(self._sent, headers, leg.attempt.target.model)
                failure, evidence = caught, self._examine(leg, caught, sent)
                if not state.may_retry:
                    break
                if self._hedge and plan.is_current(self._hedge.trial):
                    # That hedge is already the next try of this target.
                    plan.failed_aside(self._hedge.trial, leg.attempt, evidence)
                else:
                    await plan.failed(leg.attempt, evidence, self._rehearse)
            else:
                return await plan.share()
            leg = await self._next_leg()
        else:
            failure = plan.failure()
        silent = state.client is ClientState.SILENT
        await self._ctx.settle()
        await (self._ctx.refuse if silent else self._pump.fail)(failure)
        return state.take(Step.CLOSE)

    def _drop_hedge(self) -> None:
        if hedge := self._hedge:
            self._hedge = None
            hedge.close()
            if hedge.failure and not hedge.failure.is_lack_of_memory:
                evidence = self._examine(_Leg(hedge.attempt, hedge), hedge.failure, hedge.sent)
                self.plan.failed_aside(hedge.trial, hedge.attempt, evidence)
            elif hedge.is_out:
                self.plan.abandoned()

    def _examine(self, leg: _Leg, failure: Failure, sent: Sent) -> Evidence:
        attempt, trip = leg.attempt, leg.trip
        failure.forget_frames()
        scrub(failure, attempt.target.backend.secrets)
        evidence = Evidence(failure, sent)
        if failure.origin is Origin.BACKEND:
            failure.retry_after = stated_wait(evidence)
        if evidence.row and not failure.stated:
            failure.status = _STATUSES.get(evidence.verdict, 400)
        if evidence.verdict is Verdict.OVERFLOW and not failure.untouchable:
            failure.is_overflow, failure.status = True, 400
            failure.overflow_tokens = overflow_tokens(evidence)
        self.plan.note(attempt, evidence, resent=not isinstance(trip, Failure) and trip.resent)
        return evidence

    async def _try(self, leg: _Leg, nursery: trio.Nursery) -> None:
        attempt, trip = leg.attempt, leg.trip
        try:
            if isinstance(trip, Failure):
                raise trip
            with contextlib.closing(trip):
                if self._hedging and not self._ctx.log.hedge:
                    self._hedge = Hedge(self._hedging, self.plan, self._ctx)
                    nursery.start_soon(self._hedge.run, self._launch_hedge, self._pump)
                await self._receive(attempt, trip)
        except MemoryError:
            raise out_of_memory() from None
        finally:
            self.plan.end_attempt()
            if self._hedge and not self._hedge.is_out:
                self._drop_hedge()

    async def _receive(self, attempt: Attempt, trip: BackendCall | Hedge) -> None:
        assert self._http
        ctx, pump, reply = self._ctx, self._pump, self._open_reply(attempt)
        self._secrets = attempt.target.backend.secrets
        meter = Meter() if self.is_metered and ctx.rights.settings.tokens_per_day else None
        intake = Intake(reply, partial(ctx.app.reply_threads.run, ctx.hold.client), meter)
        hooks = Hooks(
            self._drop_hedge if self._hedge else None,
            partial(self._introduce, reply),
            partial(self._note_content, attempt, trip),
            partial(self._finish, attempt, intake),
            ctx.hold.take,
        )
        url = attempt.target.backend.address.shown(self._http.target)
        recorder = ctx.app.recorder
        recording = self._recording(attempt, self._http, url) if recorder else None
        response, has_failed = None, False
        try:
            with pump.begin(intake, url, hooks, self._patience(attempt)):
                response = await trip.response()
                if recording:
                    recording.head(response)
                if response.status >= 400:
                    body = await response.read_error()
                    if recording:
                        recording.add(body)
                    failure = read_error_body(body, response.status, attempt.upstream.dialect)
                    failure.untouchable = isinstance(reply, Verbatim)
                    raise self._with_head(failure, response, url)
                self._accept(response, reply, url)
                await pump.run(response, recording, ctx.app.poller)
            await pump.end(response.cut if response else None)
        except Failure:
            has_failed = True
            raise
        finally:
            pump.end_attempt()
            if recording and recorder:
                recorder.save(recording)
            # A client pays for a request that it walks away from, but not for a backend's failure.
            self._note_usage(intake, reply.has_token if has_failed else trip.was_sent)
            if attempt.key:
                attempt.key.spent += reply.usage.total

    def _note_content(self, attempt: Attempt, trip: BackendCall | Hedge) -> None:
        self.plan.accepted(attempt)
        if isinstance(trip, Hedge):
            self._ctx.log.hedge = "won"

    def _returned_headers(self, response: HttpResponse) -> Headers:
        cookies = self._ctx.caller.passes_credentials
        return masked_headers(
            response_headers(response.headers, response.by_name, cookies), self._secrets
        )

    def _with_head(self, failure: Failure, response: HttpResponse, url: str) -> Failure:
        stale = BODY_HEADERS - {b"content-type"}
        failure.headers = [h for h in self._returned_headers(response) if h[0] not in stale]
        wrong_path = response.status in (404, 405) and "model" not in failure.words.lower()
        if wrong_path and not (failure.untouchable or failure.param):
            failure.reword(f"{failure.message} (from {url})")
        return failure

    def _recording(self, attempt: Attempt, request: HttpRequest, url: str) -> RecordingBuilder:
        ctx, backend = self._ctx, attempt.target.backend
        passed = [key for key in ctx.caller.keys if len(key) >= _SHORTEST_REAL_KEY]
        name, secrets = ctx.log.request_id, backend.secrets + passed
        return RecordingBuilder(
            name, request, dialect=backend.dialect.name, url=url, secrets=secrets
        )
