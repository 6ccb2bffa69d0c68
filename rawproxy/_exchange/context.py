"""What one request carries with it."""

import random
import re
from collections.abc import Callable, Mapping
from typing import TypeVar

import trio

from .._dialects import DEFAULT_DIALECT
from .._dialects.record import ClientDialect
from .._model import Failure, Headers
from .._observe.log import RequestLog
from .._upstream.headers import Caller, client_keys
from .._wire.json import dumps
from .app import App
from .budget import Hold
from .clients import ALL_RIGHTS, Rights, new_ticket
from .downstream import JSON, Downstream

T = TypeVar("T")
LARGE_BODY = 1024 * 1024
_random = random.Random().randbytes  # an id is no secret, and this needs no system call
_SAFE_REQUEST_ID = re.compile(rb"[A-Za-z0-9._:-]{1,128}").fullmatch


class Context:
    """One request."""

    def __init__(
        self, app: App, downstream: Downstream, headers: Headers, fields: Mapping[bytes, bytes]
    ) -> None:
        self.app = app
        self.snapshot = app.snapshot
        self.limits = app.snapshot.settings.limits
        self.downstream = downstream
        given = fields.get(b"x-request-id")
        request_id = given.decode() if given and _SAFE_REQUEST_ID(given) else _random(8).hex()
        passes = self.snapshot.passes_credentials
        self.caller = Caller(headers, fields, request_id, passes, client_keys(fields))
        self.log = RequestLog(request_id)
        self.dialect: ClientDialect = DEFAULT_DIALECT
        self.query = ""
        self.scope = ""  # names the client's key; stored state is visible only within it
        self.socket = ""  # names the WebSocket that it came on
        self.rights = ALL_RIGHTS
        self.hold = Hold(app.budget, self.limits)
        self._ticket = ""  # while it counts against its client's limits

    def identify(self, scope: str, rights: Rights) -> None:
        self.scope, self.rights, self.log.client = scope, rights, rights.name
        self.hold.client = scope if self.snapshot.shares_backends else ""

    async def computed(self, size: int, work: Callable[[], T]) -> T:
        """Work on a large body goes to a thread, so that other streams keep moving."""
        if size < LARGE_BODY:
            return work()
        return await trio.to_thread.run_sync(work, limiter=self.app.threads)

    async def admit(self) -> None:
        """Count it against its client's limits. Raises Failure."""
        if self.rights.is_limited:
            self._ticket = new_ticket()
            await self.app.quotas.admit(self.rights, self._ticket)

    async def settle(self) -> None:
        """Before the client hears of the end, since its next request may follow at once."""
        if self._ticket:
            ticket, self._ticket = self._ticket, ""
            with trio.CancelScope(shield=True):
                await self.app.quotas.settle(self.rights, ticket, self.log.tokens_charged)

    async def respond(self, body: bytes, headers: Headers | None = None, status: int = 200) -> None:
        self.log.status = status
        self.downstream.stage(status, [JSON] if headers is None else headers)
        await self.downstream.send(body, last=True)

    async def refuse(self, failure: Failure) -> None:
        """Respond with an error status, in the client's own shape."""
        failure.forget_frames()
        self.log.note(failure)
        await self.settle()
        shaped = self.dialect.error_body(failure)
        as_is = failure.verbatim is not None and (failure.untouchable or shaped is failure.body)
        headers = [header for header in failure.headers if as_is or header[0] != JSON[0]]
        headers += self.log.headers()
        names = {name for name, _ in headers}
        if JSON[0] not in names:
            headers.append(JSON)
        if failure.retry_after is not None and b"retry-after" not in names:
            headers.append((b"retry-after", b"%d" % max(-(-failure.retry_after // 1), 1)))
        body = failure.verbatim if as_is and failure.verbatim is not None else dumps(shaped)
        await self.respond(body, headers, failure.status)

    async def account(self) -> None:
        """The last step of every request, however it ended."""
        log, app = self.log, self.app
        self.hold.release()
        if not (log.is_quiet and log.status < 400):
            seconds = trio.current_time() - log.began
            log.cost = self.snapshot.prices.cost_of(log)
            fields = log.fields(seconds)
            app.metrics.count(log, seconds)
            app.ledger.add(log, fields)
            log.write(fields)
        await self.settle()
