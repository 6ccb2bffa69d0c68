"""What all requests share."""

import trio

from .._model import Doc, Settings
from .._net.poller import Poller
from .._observe.ledger import Ledger
from .._observe.metrics import Metrics
from .._observe.prices import Prices
from .._observe.recorder import Recorder
from .._store import open_store
from .._upstream.pool import Pool
from .._upstream.routes import Routes
from .budget import Budget
from .last_turns import LastTurns
from .pump import Pump
from .quotas import Quotas
from .shares import ConnectionShares, LoopShares, Threads

_REQUEST_THREADS = 2  # only one runs at a time, and each may hold many times its body
_REPLY_THREADS = 8  # apart from those, so that no stream waits for others' requests


class Snapshot:
    """All that follows from one version of the settings. A request keeps the one it began with."""

    def __init__(self, settings: Settings, earlier: "Snapshot | None" = None) -> None:
        self.settings = settings
        self.routes: Routes = Routes(settings, earlier.routes.backends if earlier else {})
        has_keys = any(upstream.keys for upstream in settings.upstreams.values())
        self.passes_credentials = not (has_keys or settings.has_client_keys)
        self.shares_backends = bool(settings.clients or settings.server.client_keys[1:])
        self.prices = Prices(settings)
        # Each backend's models and when the list expires, by upstream, client and query.
        self.model_lists: dict[tuple[str, ...], tuple[dict[str, Doc], float]] = {}


class App:
    def __init__(self, settings: Settings) -> None:
        self.snapshot = Snapshot(settings)
        self.pool = Pool()
        self.poller: Poller | None = None  # while it serves, and where there is epoll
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
        self.pumps: set[Pump] = set()  # one for each exchange under way
