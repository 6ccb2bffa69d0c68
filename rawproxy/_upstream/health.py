"""How each of a backend's models has been doing, and which rest after failing repeatedly."""

import math
import time
from collections import Counter
from typing import NamedTuple

import trio

from .client import Client

_FAILURES_TO_REST = 3
_FIRST_REST_SECONDS = 10
_LONGEST_REST_SECONDS = 300
_MOST_WITNESSES = 32
_MOST_MODELS = 256  # bounded, since clients can make up models' names


class FailedAttempt(NamedTuple):
    """One failed attempt, in the proxy's own words."""

    upstream: str
    model: str
    status: int
    reason: str

    def __str__(self) -> str:
        return f"{self.upstream}/{self.model[:100]}:{self.status}:{self.reason}"


class ModelHealth:
    def __init__(self) -> None:
        self.replies = 0
        self.failures = 0  # how many requests in a row have failed
        self.rest = 0.0  # the length of the latest rest, in seconds
        self.returns_at = -math.inf
        self.probing = False  # a request is finding out whether the model has recovered
        # The clients that met the failures, as long as their own requests could be the cause. The
        # model then rests only for them. None means that it rests for everyone.
        self.witnesses: set[Client] | None = set()

    def rests_for(self, client: Client) -> bool:
        resting = self.probing or trio.current_time() < self.returns_at
        return resting and (self.witnesses is None or client in self.witnesses)

    def add_witness(self, witness: Client | None) -> None:
        earlier = self.witnesses if self.failures else set()
        alone = witness and earlier is not None and all(w.scope == witness.scope for w in earlier)
        self.witnesses = (
            {*list(earlier or ())[:_MOST_WITNESSES], witness} if alone and witness else None
        )


class Health:
    """One backend's recent failures, and the state of each of its models."""

    def __init__(self) -> None:
        self.models: dict[str, ModelHealth] = {}
        self.reasons: Counter[str] = Counter()
        self.latest: tuple[FailedAttempt, float] | None = None

    def rests(self, model: str, client: Client) -> bool:
        return model in self.models and self.models[model].rests_for(client)

    def claim_probe(self, model: str) -> ModelHealth | None:
        """After a rest, one request tests the model. Others stay away until `probing` ends."""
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

    def note(self, failed: FailedAttempt) -> None:
        self.reasons[failed.reason] += 1
        self.latest = failed, time.time()

    def replied(self, model: str) -> None:
        health = self._of(model)
        health.replies += 1
        health.failures, health.rest, health.returns_at, health.probing = 0, 0, -math.inf, False

    def failed(self, model: str, witness: Client | None) -> float:
        """Returns the length of the rest that this failure begins, or 0."""
        health, now = self._of(model), trio.current_time()
        health.add_witness(witness)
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
