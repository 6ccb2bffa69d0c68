"""Each client's share of the connections and of the processor.

No share is fixed. A client may hold as much of a pool as it leaves free: one alone gets half, a
second greedy one a quarter, and some is always left for the next. `client` is a key's scope where
several keys share the proxy. It is empty otherwise, and then no share applies.
"""

import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import TypeVar

import trio

from .._model import over_limit

T = TypeVar("T")
_SHARE_OF_LOOP = 0.25
_LONGEST_BURST_SECONDS = 0.05  # of work on the loop, beyond that share


def is_within_share(own: int, used: int, limit: int) -> bool:
    """Whether a client may hold `own`, of the `used` that all hold together."""
    return own <= limit - used


class ConnectionShares:
    """Counts the connections that carry a request or a WebSocket. Idle ones belong to nobody."""

    def __init__(self) -> None:
        self._by_client: Counter[str] = Counter()
        self._used = 0

    def take(self, client: str, limit: int) -> None:
        """Raises Failure."""
        own = self._by_client[client]
        if client and own and not is_within_share(own + 1, self._used + 1, limit):
            problem = "this client is using its whole share of the connections"
            failure = over_limit(429, problem, "connections", limit)
            failure.retry_after = 1
            raise failure
        self._by_client[client] = own + 1
        self._used += 1

    def release(self, client: str) -> None:
        self._by_client[client] -= 1
        self._used -= 1


class LoopShares:
    """Limits each client's time on the event loop, where many short computations add up."""

    def __init__(self) -> None:
        self._earned_at: dict[str, float] = {}  # when the time that each has used is paid off

    def has_time(self, client: str) -> bool:
        ahead = self._earned_at.get(client, 0) - time.perf_counter()
        return ahead * _SHARE_OF_LOOP < _LONGEST_BURST_SECONDS

    def run(self, client: str, work: Callable[[], T]) -> T:
        began = time.perf_counter()
        try:
            return work()
        finally:
            cost = (time.perf_counter() - began) / _SHARE_OF_LOOP
            self._earned_at[client] = max(self._earned_at.get(client, 0), began) + cost


class Threads:
    """Runs long computations off the event loop, one at a time for each client."""

    def __init__(self, count: int) -> None:
        self._limiter = trio.CapacityLimiter(count)
        self._turns: defaultdict[str, trio.Lock] = defaultdict(trio.Lock)

    async def run(self, client: str, work: Callable[[], T]) -> T:
        async with self._turns[client] if client else contextlib.nullcontext():
            return await trio.to_thread.run_sync(work, limiter=self._limiter)
