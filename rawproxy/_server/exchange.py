"""The retry loop: one for every dialect, streamed or whole, over HTTP or WebSocket."""

from functools import partial

import trio

from .._dialects.errors import read_error_body
from .._model.failure import Failure, Origin
from .._upstream.headers import BODY_HEADERS, client_keys, response_headers
from .._upstream.plan import Attempt
from .._upstream.pool import Call
from .._upstream.refusals import retry_delay
from .._upstream.response import Response
from .._wire.masking import scrub
from .gateway import Visit
from .job import Job, refuse
from .outlet import ClientGoneError
from .pump import Pump
from .recorder import Tape
from .report import CLIENT_LEFT
from .watch import watch

_LARGEST_ERROR = 1024 * 1024
_SHORTEST_REAL_KEY = 12


class Exchange:
    def __init__(self, visit: Visit, job: Job) -> None:
        self._visit = visit
        self._job = job
        self._pump = Pump(visit.outlet, visit.report, job.stream_headers)

    async def run(self) -> None:
        gateway, report, pump = self._visit.gateway, self._visit.report, self._pump
        gateway.pumps.add(pump)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(watch, pump, self._visit.site.settings, nursery.cancel_scope)
                try:
                    await self._answer()
                except ClientGoneError:
                    pass
                nursery.cancel_scope.cancel()
        finally:
            gateway.pumps.discard(pump)
            report.attempts, report.refusals = self._job.plan.attempts, self._job.plan.refusals
            if not pump.finished:
                report.status = CLIENT_LEFT

    async def _answer(self) -> None:
        plan = self._job.plan
        try:
            while True:
                attempt = await plan.next()
                try:
                    await self._try(attempt)
                except Failure as failure:
                    scrub(failure, attempt.target.backend.secrets)
                    if not self._pump.can_retry():
                        raise
                    if failure.origin is Origin.BACKEND and failure.retry_after is None:
                        failure.retry_after = retry_delay(dict(failure.headers), failure.message)
                    await plan.failed(attempt, failure, self._job.sent)
                else:
                    plan.succeeded(attempt)
                    return
        except Failure as failure:
            await self._report(failure)

    async def _try(self, attempt: Attempt) -> None:
        visit, pump, backend = self._visit, self._pump, attempt.target.backend
        visit.report.upstream = backend.name
        call, reply = await self._job.begin(attempt)
        url = backend.address.shown(call.target)
        tape = self._tape(attempt, call, url)
        response = None
        try:
            with pump.begin(reply, url, partial(self._job.conclude, attempt, reply)):
                patience = visit.site.settings.limits.connect_seconds
                response = await visit.gateway.pool.send(backend, call, patience)
                if tape:
                    tape.head(response)
                if response.status >= 400:
                    raise await self._refusal(attempt, response, url, tape)
                self._job.accept(attempt, response, url)
                await pump.run(response, tape)
            await pump.end(response.cut if response else None)
        finally:
            pump.pause()
            if response:
                response.close()
            if tape and visit.gateway.recorder:
                visit.gateway.recorder.save(tape)
            visit.report.usage = reply.usage
            if attempt.key:
                attempt.key.spent += reply.usage.total

    async def _refusal(
        self, attempt: Attempt, response: Response, url: str, tape: Tape | None
    ) -> Failure:
        body = await response.read_all(_LARGEST_ERROR)
        if tape:
            tape.add(body)
        failure = read_error_body(body, response.status, attempt.upstream.dialect)
        cookies = self._visit.caller.passes_credentials
        headers = response_headers(response.headers, response.fields, cookies)
        failure.headers = [
            h for h in headers if h[0] == b"content-type" or h[0] not in BODY_HEADERS
        ]
        failure.untouchable = self._job.is_verbatim()
        wrong_path = response.status in (404, 405) and "model" not in failure.words.lower()
        if wrong_path and not (failure.untouchable or failure.param):
            failure.reword(f"{failure.message} (from {url})")
        return failure

    async def _report(self, failure: Failure) -> None:
        report = self._visit.report
        report.note(failure)
        if not await self._pump.fail(failure):
            await refuse(self._visit.outlet, report, self._job.frontend, failure)
        self._pump.finished = True

    def _tape(self, attempt: Attempt, call: Call, url: str) -> Tape | None:
        recorder = self._visit.gateway.recorder
        if not (recorder and recorder.active):
            return None
        passed = [k for k in client_keys(self._visit.caller.fields) if len(k) >= _SHORTEST_REAL_KEY]
        secrets = attempt.target.backend.secrets + passed
        return Tape(self._visit.report.request_id, attempt.upstream.dialect, url, call, secrets)
