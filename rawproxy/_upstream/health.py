"""How each of a backend's models has been doing, and which rest after failing repeatedly."""

import math
import time
from collections import Counter
from typing import NamedTuple

import trio

_FAILURES_TO_REST = 3
_FIRST_REST_SECONDS = 10
_LONGEST_REST_SECONDS = 300
_MOST_MODELS = 256  # clients choose the names


class Mishap(NamedTuple):
    """One failed attempt, in the proxy's own words."""

    upstream: str
    model: str
    status: int
    reason: str


class ModelHealth:
    def __init__(self) -> None:
        self.replies = 0
        self.failures = 0  # requests in a row
        self.rest = 0.0  # the length of the latest one
        self.returns_at = -math.inf
        self.probing = False  # a request is finding out whether it has recovered
        # The only client that it has failed, if that client's requests could be the cause.
        self.witness = ""

    def rests_for(self, client: str) -> bool:
        resting = self.probing or trio.current_time() < self.returns_at
        return resting and self.witness in ("", client)


class Health:
    def __init__(self) -> None:
        self.models: dict[str, ModelHealth] = {}
        self.reasons: Counter[str] = Counter()
        self.latest: tuple[Mishap, float] | None = None

    def rests(self, model: str, client: str) -> bool:
        return model in self.models and self.models[model].rests_for(client)

    def claim_probe(self, model: str) -> ModelHealth | None:
        """If its rest is over, others stay away until the caller clears `probing`."""
        health = self.models.get(model)
        if (
            health
            and health.rest
            and not health.probing
            and trio.current_time() >= health.returns_at
        ):
            health.probing = True
            return health
        return None

    def note(self, mishap: Mishap) -> None:
        self.reasons[mishap.reason] += 1
        self.latest = mishap, time.time()

    def replied(self, model: str) -> None:
        health = self._of(model)
        health.replies += 1
        health.failures, health.rest, health.returns_at, health.probing = 0, 0, -math.inf, False

    def failed(self, model: str, witness: str) -> float:
        """Returns the length of the rest that this begins, if any."""
        health, now = self._of(model), trio.current_time()
        health.witness = witness if not health.failures or health.witness == witness else ""
        health.failures += 1
        if health.failures < _FAILURES_TO_REST or now < health.returns_at:
            return 0
        health.rest = min(2 * health.rest or _FIRST_REST_SECONDS, _LONGEST_REST_SECONDS)
        health.returns_at = now + health.rest
        return health.rest

    def _of(self, model: str) -> ModelHealth:
        health = self.models.pop(model) if model in self.models else ModelHealth()
        self.models[model] = health
        if len(self.models) > _MOST_MODELS:
            del self.models[next(iter(self.models))]
        return health
