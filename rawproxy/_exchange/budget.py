"""The budget for the bodies that are in memory at one time."""

import trio

from .._model import Failure, Limits, over_limit

_LARGE = 1024 * 1024
_SHARE_OF_LARGE = 0.75  # the rest is kept for ordinary requests
_SHARE_OF_ONE = 0.5  # for one client, where there are several
_PATIENCE_SECONDS = 20


class Budget:
    def __init__(self) -> None:
        self.used = 0
        self.waiting = 0
        self._by_client: dict[str, int] = {}
        self._freed = trio.Event()

    def fits(self, client: str, held: int, size: int, limit: int) -> bool:
        """A body that is larger than its share still fits while it is nearly alone."""
        total, others = self.used + size, self.used - held
        is_crowding = held + size >= _LARGE and others > limit * (1 - _SHARE_OF_LARGE)
        if total > limit * (_SHARE_OF_LARGE if is_crowding else 1):
            return False
        own = self._by_client.get(client, 0)
        return not client or own == held or own + size <= limit * _SHARE_OF_ONE

    def add(self, client: str, size: int) -> None:
        self.used += size
        if client:
            self._by_client[client] = self._by_client.get(client, 0) + size
        if size < 0 and self.waiting:
            self._freed.set()
            self._freed = trio.Event()

    async def wait_for_change(self) -> None:
        self.waiting += 1
        try:
            await self._freed.wait()
        finally:
            self.waiting -= 1


class Hold:
    """One request's part of the budget."""

    __slots__ = ("_budget", "_limit", "client", "size")

    def __init__(self, budget: Budget, limits: Limits) -> None:
        self._budget = budget
        self._limit = limits.memory_bytes
        self.client = ""  # named only where others could be crowded out
        self.size = 0

    def take(self, size: int) -> None:
        """Raises Failure rather than wait, since two that each hold a part could wait for ever."""
        if not self._budget.fits(self.client, self.size, size, self._limit):
            raise self._refusal(size)
        self._budget.add(self.client, size)
        self.size += size

    async def wait_for(self, size: int) -> None:
        """For a request that holds nothing yet."""
        budget = self._budget
        if size <= self._limit and not budget.fits(self.client, self.size, size, self._limit):
            with trio.move_on_after(_PATIENCE_SECONDS):
                while not budget.fits(self.client, self.size, size, self._limit):
                    await budget.wait_for_change()
        self.take(size)

    def release(self, size: int | None = None) -> None:
        size = self.size if size is None else size
        self._budget.add(self.client, -size)
        self.size -= size

    def _refusal(self, size: int) -> Failure:
        if self.size + size > self._limit:
            return over_limit(
                413, "the body is larger than the memory for all", "memory_bytes", self._limit
            )
        failure = over_limit(
            503, "too many large bodies are in memory", "memory_bytes", self._limit
        )
        failure.retry_after = 2
        return failure
