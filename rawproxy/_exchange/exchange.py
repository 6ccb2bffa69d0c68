"""The retry loop: one for every dialect, streamed or whole, over HTTP or WebSocket."""

from abc import ABC, abstractmethod
from functools import partial

import trio

from .._dialects.errors import read_error_body
from .._hub.relay import Verbatim
from .._hub.reply import Reply
from .._model import Doc, Failure, Headers, Origin
from .._observe.log import CLIENT_LEFT
from .._observe.recorder import RecordingBuilder
from .._refusals.evidence import Evidence, Sent
from .._refusals.sizes import overflow_tokens
from .._refusals.table import Verdict
from .._refusals.waits import stated_wait
from .._upstream.headers import BODY_HEADERS, client_keys, response_headers
from .._upstream.plan import Plan
from .._upstream.pool import HttpRequest
from .._upstream.response import HttpResponse
from .._upstream.trial import Attempt
from .._wire.masking import masked_headers, scrub
from .context import Context
from .downstream import ClientGoneError
from .pump import Hooks, Pump
from .state import ClientState, Step
from .watch import watch

_LARGEST_ERROR = 1024 * 1024
_SHORTEST_REAL_KEY = 12
# For a known error that came inside a 200. Any other is a 400.
_STATUSES = {
    Verdict.BAD_KEY: 401,
    Verdict.SPENT: 402,
    Verdict.RATE_LIMIT: 429,
    Verdict.OVERLOAD: 503,
}


class Exchange(ABC):
    """A subclass says what each attempt sends, and which head its response gets."""

    def __init__(self, ctx: Context, plan: Plan, stream_headers: Headers | None = None) -> None:
        self.plan = plan
        self._ctx = ctx
        self._pump = Pump(ctx.downstream, ctx.log, stream_headers)
        # The latest attempt's request, and its JSON if the proxy read it.
        self._http: HttpRequest | None = None
        self._sent: Doc = {}
        self._secrets: list[bytes] = []

    @abstractmethod
    async def _prepare(self, attempt: Attempt) -> tuple[HttpRequest, Reply]: ...

    @abstractmethod
    def _accept(self, response: HttpResponse, reply: Reply, url: str) -> None:
        """Stage the client's head for a response below 400, or raise Failure."""

    async def _rehearse(self, attempt: Attempt) -> Sent | None:
        """What `attempt` would send, or None if it could not be made."""
        return None

    def _patience(self, attempt: Attempt) -> float | None:
        """How long the backend may take to its first token."""
        return None

    async def _conclude(self, attempt: Attempt, reply: Reply) -> None:  # noqa: B027
        """Runs just before the terminal event is sent, since the next turn may follow at once."""

    async def _finish(self, attempt: Attempt, reply: Reply) -> None:
        await self._conclude(attempt, reply)
        self._ctx.log.usage = reply.usage
        await self._ctx.settle()

    async def run(self) -> None:
        app, log, pump = self._ctx.app, self._ctx.log, self._pump
        app.pumps.add(pump)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(watch, pump, self._ctx.snapshot.settings, nursery.cancel_scope)
                try:
                    await self._serve()
                except ClientGoneError:
                    pass
                nursery.cancel_scope.cancel()
        finally:
            app.pumps.discard(pump)
            log.attempts, log.mishaps = self.plan.attempts, self.plan.mishaps
            if not pump.state.is_served:
                log.status = CLIENT_LEFT

    async def _serve(self) -> None:
        plan, state = self.plan, self._pump.state
        while attempt := await plan.next():
            try:
                await self._try(attempt)
            except Failure as caught:
                failure = caught
            else:
                return await plan.share()
            finally:
                plan.end_attempt()
            evidence = self._examine(attempt, failure)
            if not state.may_retry:
                break
            await plan.failed(attempt, evidence, self._rehearse)
        else:
            failure = plan.failure()
        silent = state.client is ClientState.SILENT
        await self._ctx.settle()
        await (self._ctx.refuse if silent else self._pump.fail)(failure)
        return state.take(Step.CLOSE)

    def _examine(self, attempt: Attempt, failure: Failure) -> Evidence:
        failure.forget_frames()
        scrub(failure, attempt.target.backend.secrets)
        headers = self._http.headers if self._http else []
        evidence = Evidence(failure, Sent(self._sent, headers, attempt.target.model))
        if failure.origin is Origin.BACKEND:
            failure.retry_after = stated_wait(evidence)
        if evidence.row and not failure.stated:
            failure.status = _STATUSES.get(evidence.verdict, 400)
        if evidence.verdict is Verdict.OVERFLOW and not failure.untouchable:
            failure.is_overflow, failure.status = True, 400
            failure.overflow_tokens = overflow_tokens(evidence)
        self.plan.note(attempt, evidence, resent=bool(self._http and self._http.resent))
        return evidence

    async def _try(self, attempt: Attempt) -> None:
        ctx, pump, (backend, model) = self._ctx, self._pump, attempt.target
        ctx.log.upstream, ctx.log.upstream_model = backend.name, model
        self._http, self._sent, self._secrets = None, {}, backend.secrets
        request, reply = await self._prepare(attempt)
        self._http = request
        hooks = Hooks(
            partial(self.plan.accepted, attempt),
            partial(self._finish, attempt, reply),
            ctx.hold.take,
        )
        url = backend.address.shown(request.target)
        recorder = ctx.app.recorder
        recording = self._recording(attempt, request, url) if recorder else None
        response = None
        try:
            with pump.begin(reply, url, hooks, self._patience(attempt)):
                response = await ctx.app.pool.send(backend, request, ctx.limits.connect_seconds)
                if recording:
                    recording.head(response)
                if response.status >= 400:
                    body = await response.read_all(_LARGEST_ERROR)
                    if recording:
                        recording.add(body)
                    failure = read_error_body(body, response.status, attempt.upstream.dialect)
                    failure.untouchable = isinstance(reply, Verbatim)
                    raise self._with_head(failure, response, url)
                self._accept(response, reply, url)
                await pump.run(response, recording, ctx.app.poller)
            await pump.end(response.cut if response else None)
        finally:
            pump.end_attempt()
            if response:
                response.close()
            if recording and recorder:
                recorder.save(recording)
            ctx.log.usage = reply.usage
            if attempt.key:
                attempt.key.spent += reply.usage.total

    def _returned_headers(self, response: HttpResponse) -> Headers:
        cookies = self._ctx.caller.passes_credentials
        return masked_headers(
            response_headers(response.headers, response.fields, cookies), self._secrets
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
        passed = [key for key in client_keys(ctx.caller.fields) if len(key) >= _SHORTEST_REAL_KEY]
        name, secrets = ctx.log.request_id, backend.secrets + passed
        return RecordingBuilder(
            name, request, dialect=backend.dialect.name, url=url, secrets=secrets
        )
