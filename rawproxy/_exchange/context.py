"""What all requests share, and the context that each one carries."""

import os
import re
from collections.abc import Mapping

import trio

from .._dialects import DEFAULT_DIALECT
from .._dialects.record import ClientDialect
from .._model import Doc, Failure, Headers, Settings
from .._observe.log import RequestLog
from .._observe.metrics import Metrics
from .._observe.recorder import Recorder
from .._store import open_store
from .._upstream.headers import Caller
from .._upstream.pool import Pool
from .._upstream.routes import Routes
from .._wire.json import dumps
from .downstream import JSON, Downstream
from .pump import Pump

_SAFE_REQUEST_ID = re.compile(rb"[A-Za-z0-9._:-]{1,128}").fullmatch


class Snapshot:
    """All that follows from one version of the settings. A request keeps the one it began with."""

    def __init__(self, settings: Settings, earlier: "Snapshot | None" = None) -> None:
        self.settings = settings
        self.routes: Routes = Routes(settings, earlier.routes.backends if earlier else {})
        has_keys = any(upstream.keys for upstream in settings.upstreams.values())
        self.passes_credentials = not (has_keys or settings.server.client_keys)
        # Each backend's models and when the list expires, by upstream, client and query.
        self.model_lists: dict[tuple[str, ...], tuple[dict[str, Doc], float]] = {}


class App:
    def __init__(self, settings: Settings) -> None:
        self.snapshot = Snapshot(settings)
        self.pool = Pool()
        self.store = open_store(settings)
        self.metrics = Metrics()
        self.recorder = Recorder(settings.server.record) if settings.server.record else None
        self.open_connections = 0
        self.draining = trio.Event()
        self.pumps: set[Pump] = set()  # one for each exchange under way


class Context:
    """One request."""

    def __init__(
        self, app: App, downstream: Downstream, headers: Headers, fields: Mapping[bytes, bytes]
    ) -> None:
        self.app = app
        self.snapshot = app.snapshot
        self.limits = app.snapshot.settings.limits
        self.downstream = downstream
        given = fields.get(b"x-request-id", b"")
        request_id = given.decode() if _SAFE_REQUEST_ID(given) else os.urandom(8).hex()
        self.caller = Caller(headers, fields, request_id, self.snapshot.passes_credentials)
        self.log = RequestLog(request_id)
        self.dialect: ClientDialect = DEFAULT_DIALECT
        self.query = ""
        self.scope = ""  # names the client's key; stored state is visible only within it
        self.socket = ""  # names the WebSocket that it came on

    async def respond(self, body: bytes, headers: Headers | None = None, status: int = 200) -> None:
        self.log.status = status
        self.downstream.stage(status, [JSON] if headers is None else headers)
        await self.downstream.send(body, last=True)

    async def refuse(self, failure: Failure) -> None:
        """Respond with an error status, in the client's own shape."""
        failure.forget_frames()
        self.log.note(failure)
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

    def account(self) -> None:
        seconds = trio.current_time() - self.log.began
        self.app.metrics.count(self.log, seconds)
        self.log.write(seconds)
