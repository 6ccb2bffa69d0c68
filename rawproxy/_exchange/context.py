"""What one request carries with it."""

import math
import random
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from itertools import chain
from typing import TypeVar

import trio

from .._dialects import DEFAULT_DIALECT
from .._dialects.record import ClientDialect
from .._hub.mentions import as_fields, models_in
from .._model import Doc, Edits, Failure, Headers
from .._observe.log import RequestLog
from .._upstream.headers import Caller, client_keys
from .._wire.census import Census, take_census
from .._wire.json import dumps
from .._wire.paths import parameters
from .app import App
from .budget import Hold
from .downstream import JSON, Downstream
from .quotas import Ticket
from .rights import ALL_RIGHTS, Rights

T = TypeVar("T")
LARGE_BODY = 1024 * 1024
_BYTES_OF_WORK_PER_VALUE = 40  # a JSON value takes as long to translate as so many bytes of text
_random = random.Random().randbytes  # an id is no secret, and this needs no system call
_SAFE_REQUEST_ID = re.compile(rb"[A-Za-z0-9._:-]{1,128}").fullmatch


class Context:
    """One request: who sent it, what it may use, what it holds, and how to answer it.

    The front door makes a context for every request, and calls `account` when that has ended. The
    `log` is only ever written to: no decision depends on it.
    """

    def __init__(
        self, app: App, downstream: Downstream, headers: Headers, by_name: Mapping[bytes, bytes]
    ) -> None:
        self.app = app
        self.snapshot = app.snapshot
        self.limits = app.snapshot.settings.limits
        self.downstream = downstream
        given = by_name.get(b"x-request-id")
        request_id = given.decode() if given and _SAFE_REQUEST_ID(given) else _random(8).hex()
        passes = self.snapshot.passes_credentials
        self.caller = Caller(headers, by_name, request_id, passes, client_keys(by_name))
        self.edits = Edits()  # made in reading the body; each attempt has its own besides
        self.log = RequestLog(request_id, self.edits)
        self.dialect: ClientDialect = DEFAULT_DIALECT
        self.method = b""
        self.path = self.query = ""
        self.scope = ""  # names the client's key; stored state is visible only within it
        self.socket = ""  # names the WebSocket that the request came on, if any
        self.rights = ALL_RIGHTS
        self.hold = Hold(app.budget, self.limits)
        self.prompt_tokens = 0  # an estimate, if the client's tokens are limited
        self.charge = 0  # the tokens that `settle` will count against the client
        self._values = 0  # how many the body's JSON holds, if it has been weighed
        self._ticket: Ticket | None = None  # while it counts against its client's limits

    def identify(self, scope: str, rights: Rights) -> None:
        self.scope, self.rights, self.log.client = scope, rights, rights.name
        self.hold.client = scope if self.snapshot.shares_backends else ""
        if rights.name:
            self.caller.headers = rights.allowed_headers(self.caller.headers)

    def check_other_models(self, doc: Doc, expected: Collection[str]) -> None:
        """Refuse any model that `doc` or the query names and the client may not use.

        No route applies to a model that is named in such a place, so the name of a route that leads
        to another model is no permission. `expected` are the names that need no check.
        """
        rights, routes = self.rights, self.snapshot.routes
        if rights.has_all_models:
            return
        for field, name in chain(models_in(as_fields(parameters(self.query))), models_in(doc)):
            if name in expected or (name := name.removeprefix("models/")) in expected:
                continue
            targets = routes.find_specific(name)
            if not rights.may_use(name) or (targets and all(t.model != name for t in targets)):
                raise rights.model_refusal(name, field)

    def is_light(self, size: int) -> bool:
        """Whether work on a body of this size is too short to hold up other streams."""
        return size + self._values * _BYTES_OF_WORK_PER_VALUE < LARGE_BODY

    async def computed(self, size: int, work: Callable[[], T]) -> T:
        """Work on a large body, or a busy client's, goes to a thread, so that streams go on."""
        app, client = self.app, self.hold.client
        if self.is_light(size):
            if not client:
                return work()
            if app.loop_shares.has_time(client):
                return app.loop_shares.run(client, work)
        return await app.request_threads.run(client, work)

    async def weigh(self, body: bytes, only_fields: bool = False) -> Census | None:
        """Charge the budget for what parsing `body` will add to its size. Raises Failure.

        Returns None for a body that is too small to matter, which spares it the count.
        """
        limit = self.limits.json_values
        if len(body) <= min(LARGE_BODY, limit) and self.hold.is_budget_idle:
            return None
        census = await self.computed(len(body), partial(take_census, body))
        if only_fields:
            census.check_fields(limit)
            weight, values = census.weight_of_fields, census.fields
        else:
            census.check_values(limit)
            weight, values = census.weight, census.values
        self._values += values
        self.hold.take(max(weight - len(body), 0))
        return census

    async def admit(self, only_counts: bool = False) -> None:
        """Count the request against its client's limits. Raises Failure if it is over one."""
        if self.rights.is_limited:
            self._ticket = Ticket.new(self.rights, only_counts)
            await self.app.quotas.admit(self._ticket)

    async def settle(self) -> None:
        """Charge the client and free the request's place. Any later call does nothing.

        This must come before the client hears of the end, since its next request may follow at
        once.
        """
        if ticket := self._ticket:
            self._ticket = None
            with trio.CancelScope(shield=True):
                await self.app.quotas.settle(ticket, self.charge)

    async def respond(self, body: bytes, headers: Headers | None = None, status: int = 200) -> None:
        self.log.status = status
        self.downstream.stage(status, [JSON] if headers is None else headers)
        await self.downstream.send(body, last=True)

    async def refuse(
        self, failure: Failure, own_headers: Iterable[tuple[bytes, bytes]] = ()
    ) -> None:
        """Respond with an error status, in the client's own shape."""
        failure.clear_traceback()
        self.log.note_failure(failure)
        await self.settle()
        shaped = self.dialect.error_body(failure)
        as_is = failure.verbatim is not None and (failure.pass_verbatim or shaped is failure.body)
        headers = [header for header in failure.headers if as_is or header[0] != JSON[0]]
        headers += own_headers
        names = {name for name, _ in headers}
        if JSON[0] not in names:
            headers.append(JSON)
        if failure.retry_after is not None and b"retry-after" not in names:
            headers.append((b"retry-after", b"%d" % max(math.ceil(failure.retry_after), 1)))
        body = failure.verbatim if as_is and failure.verbatim is not None else dumps(shaped)
        await self.respond(body, headers, failure.status)

    async def account(self) -> None:
        """The last step of every request, however it ended."""
        self.hold.release()
        self.app.record(self.log, self.snapshot.prices)
        await self.settle()
