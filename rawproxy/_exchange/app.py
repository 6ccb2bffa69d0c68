"""What all requests share, and the chores that keep it in order. None of it needs a listener."""

from collections.abc import Callable

import trio

from .._config import ConfigError
from .._model import Doc, Failure, Settings
from .._model.settings import Route
from .._net.poller import Poller
from .._observe.ledger import Ledger
from .._observe.log import RequestLog
from .._observe.metrics import Metrics
from .._observe.prices import Prices
from .._observe.recorder import Recorder
from .._reuse import LastTurns
from .._store import open_store
from .._upstream.pool import Pool
from .._upstream.routes import Routes
from .._upstream.warmth import keep_warm
from .budget import Budget
from .guards import Guards
from .quotas import Quotas
from .shares import ConnectionShares, LoopShares, Threads

_REQUEST_THREADS = 2  # more would gain nothing under the GIL, and each holds many times its body
_REPLY_THREADS = 8  # apart from those, so that no stream waits for other clients' requests


def shutting_down() -> Failure:
    return Failure(503, "the proxy is shutting down")


class Snapshot:
    """All that follows from one version of the settings. A request keeps the one it began with."""

    def __init__(self, settings: Settings, earlier: "Snapshot | None" = None) -> None:
        self.settings = settings
        self.guards = Guards(settings)
        self.routes: Routes = Routes(settings, earlier.routes.backends if earlier else {})
        has_keys = any(upstream.keys for upstream in settings.upstreams.values())
        self.has_client_keys = settings.has_client_keys
        self.passes_credentials = not (has_keys or self.has_client_keys)
        # Whether several clients reach the backends under the same keys of the proxy's.
        self.shares_backends = bool(settings.clients or settings.server.client_keys[1:])
        self.prices = Prices(settings)
        self.hedge_credits: dict[Route, int] = {}
        # Each backend's models and when the list expires, by upstream, client and query.
        self.model_lists: dict[tuple[str, ...], tuple[dict[str, Doc], float]] = {}


class App:
    """One proxy, without its doors.

    Its owner calls `start_chores`, hands requests to `_server.front_door.serve_request`, and calls
    `close` once the chores have been cancelled and the last request has ended.
    """

    def __init__(self, settings: Settings) -> None:
        self.snapshot = Snapshot(settings)
        self.pool = Pool()
        self.poller: Poller | None = None  # while the chores run, and where there is epoll
        self.store = open_store(settings)
        self.last_turns = LastTurns()
        self.budget = Budget()
        self.quotas = Quotas(self.store)
        self.request_threads = Threads(_REQUEST_THREADS)
        self.reply_threads = Threads(_REPLY_THREADS)
        self.loop_shares = LoopShares()
        self.connection_shares = ConnectionShares()
        self.metrics = Metrics()
        self.ledger = Ledger()
        self.recorder = Recorder(settings.server.record) if settings.server.record else None
        self.open_connections = 0
        self.draining = trio.Event()
        self.is_stopped = False  # the time for draining is over, so no request may leave
        # For each exchange under way, the function that ends it with an error.
        self.exchanges: set[Callable[[Failure], None]] = set()
        self._backend_chores = trio.CancelScope()

    def start_chores(self, nursery: trio.Nursery) -> None:
        if Poller.is_available:
            self.poller = Poller()
        nursery.start_soon(self.pool.sweep_forever)
        nursery.start_soon(self.last_turns.expire_forever)
        nursery.start_soon(self._tend_backends)
        if self.recorder:
            nursery.start_soon(self.recorder.write_forever)
        if self.store.shared:
            nursery.start_soon(self.quotas.share_forever)

    def reload(self, settings: Settings) -> None:
        if self.snapshot.has_client_keys and not settings.has_client_keys:
            problem = "it would remove all client keys, and let anyone in; restart to do that"
            raise ConfigError(problem)
        self.snapshot = Snapshot(settings, self.snapshot)
        self._backend_chores.cancel()

    def stop_exchanges(self) -> None:
        self.is_stopped = True
        for stop in self.exchanges:
            stop(shutting_down())

    def record(self, log: RequestLog, prices: Prices) -> None:
        """Hand a request that has ended to the metrics, the ledger and the log."""
        if log.is_quiet and log.status < 400:
            return
        seconds = trio.current_time() - log.began
        log.cost = prices.cost_of(log)
        fields = log.as_fields(seconds)
        self.metrics.count(log, seconds)
        self.ledger.add(log, fields)
        log.write(fields)

    def close(self) -> None:
        if self.recorder:
            self.recorder.flush()
        if self.poller:
            self.poller.close()
        self.pool.close()
        self.store.close()

    async def _tend_backends(self) -> None:
        """Renews keys and keeps connections warm. Each reload starts this afresh."""
        while True:
            async with trio.open_nursery() as nursery:
                self._backend_chores = nursery.cancel_scope
                routes, seconds = (
                    self.snapshot.routes,
                    self.snapshot.settings.limits.connect_seconds,
                )
                for backend in routes.backends.values():
                    for command in backend.keys.commands:
                        nursery.start_soon(command.renew_forever)
                for backend in routes.reachable:
                    if backend.address.tls and backend.settings.warm_connections:
                        nursery.start_soon(keep_warm, self.pool, backend, seconds)
                await trio.sleep_forever()
