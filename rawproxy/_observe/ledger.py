"""Usage by client, upstream and model since the start, and the latest requests."""

import time
from collections import deque

from msgspec import Struct

from .._model import Doc
from .._wire.json import as_date
from .log import RequestLog

_MOST_RECENT = 200
_MOST_ROWS = 2000  # bounded, since clients can make up models' names


class _Row(Struct):
    client: str
    upstream: str
    model: str
    requests: int = 0
    tokens_in: int = 0
    tokens_cached: int = 0
    tokens_out: int = 0
    cost_usd: float | None = None  # of the requests whose cost is known
    requests_unpriced: int = 0


class Ledger:
    def __init__(self) -> None:
        self.recent: deque[tuple[float, Doc]] = deque(maxlen=_MOST_RECENT)
        self._since = time.time()
        self._rows: dict[tuple[str, str, str], _Row] = {}

    def add(self, log: RequestLog, fields: Doc) -> None:
        if log.model or log.upstream or log.status in (401, 403, 413, 429, 503):
            self.recent.append((time.time(), fields))
        if log.has_reply and (model := (log.upstream_model or log.model)[:200]):
            key = log.client, log.upstream, model
            if key not in self._rows and len(self._rows) >= _MOST_ROWS:
                key = log.client, log.upstream, "other"
            row = self._rows.get(key) or self._rows.setdefault(key, _Row(*key))
            usage = log.usage.billed
            row.requests += 1
            row.tokens_in += usage.input or 0
            row.tokens_cached += usage.cached
            row.tokens_out += usage.output
            if log.cost is None:
                row.requests_unpriced += 1
            else:
                row.cost_usd = round((row.cost_usd or 0) + log.cost, 10)

    def totals(self) -> Doc:
        return {"since": as_date(self._since), "usage": [*self._rows.values()]}
