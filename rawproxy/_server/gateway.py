"""What all requests share, and the context that each one carries."""

import os
import re
from collections.abc import Mapping

import trio

from .._model import Doc, Headers
from .._model.settings import Settings
from .._state import open_store
from .._upstream.headers import Caller
from .._upstream.pool import Pool
from .._upstream.routes import Routes
from .guards import Guards
from .metrics import Metrics
from .outlet import Outlet
from .pump import Pump
from .recorder import Recorder
from .report import Report

_SAFE_REQUEST_ID = re.compile(rb"[A-Za-z0-9._:-]{1,128}").fullmatch


class Site:
    """All that follows from one version of the settings. A request keeps the one it began with."""

    def __init__(self, settings: Settings, earlier: "Site | None" = None) -> None:
        self.settings = settings
        self.guards = Guards(settings.server)
        self.routes: Routes = Routes(settings, earlier.routes.backends if earlier else {})
        has_keys = any(upstream.keys for upstream in settings.upstreams.values())
        self.passes_credentials = not (has_keys or settings.server.client_keys)
        # Each backend's models and when the list expires, by upstream and client.
        self.model_lists: dict[tuple[str, str], tuple[list[Doc], float]] = {}


class Gateway:
    def __init__(self, settings: Settings) -> None:
        self.site = Site(settings)
        self.pool = Pool()
        self.store = open_store(settings)
        self.metrics = Metrics()
        self.recorder = Recorder(settings.server.record) if settings.server.record else None
        self.open_connections = 0
        self.draining = trio.Event()
        self.pumps: set[Pump] = set()  # one for each exchange under way

    def reload(self, settings: Settings) -> None:
        self.site = Site(settings, self.site)

    def account(self, report: Report) -> None:
        seconds = trio.current_time() - report.began
        self.metrics.count(report, seconds)
        report.log(seconds)


class Visit:
    """One request."""

    def __init__(
        self, gateway: Gateway, outlet: Outlet, headers: Headers, fields: Mapping[bytes, bytes]
    ) -> None:
        self.gateway = gateway
        self.site = gateway.site
        self.outlet = outlet
        given = fields.get(b"x-request-id", b"")
        request_id = given.decode() if _SAFE_REQUEST_ID(given) else os.urandom(8).hex()
        self.caller = Caller(headers, fields, request_id, self.site.passes_credentials)
        self.report = Report(request_id)
        self.query = ""
        self.scope = ""  # names the client's key; stored state is visible only within it
