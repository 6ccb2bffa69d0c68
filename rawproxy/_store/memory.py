"""The store's default home, in this process's memory."""

from collections.abc import Mapping, Sequence

import trio

from .._model.store import Tally
from .lru import FairLru

# Charging each entry at least this much also bounds their number.
_SMALLEST_CHARGE = 4096


class MemoryStore:
    """A `Store` for a single process, bounded in bytes. Its async methods never wait."""

    shared = False
    state = "ready"

    def __init__(self, most_bytes: int, seconds: float) -> None:
        self._max_bytes = most_bytes
        self._seconds = seconds
        self._entries: FairLru[bytes] = FairLru()
        self._counters: dict[str, tuple[int, float]] = {}  # a few for each named client

    @property
    def size(self) -> int:
        return self._entries.size

    async def get(self, keys: Sequence[str], needed: bool = False) -> dict[str, bytes]:
        now = trio.current_time()
        self._entries.expire(now)
        found = {key: self._entries.get(key, renewed_until=now + self._seconds) for key in keys}
        return {key: value for key, value in found.items() if value is not None}

    async def put(self, entries: Mapping[str, bytes], client: str = "") -> None:
        now = trio.current_time()
        self._entries.expire(now)
        for key, value in entries.items():
            self._entries.remove(key)
            charge = max(len(key) + len(value), min(_SMALLEST_CHARGE, self._max_bytes // 256))
            if charge <= self._max_bytes:
                self._entries.put(client, key, value, charge, now + self._seconds)
        self._entries.shrink_to(self._max_bytes)

    async def add(self, tallies: Sequence[Tally]) -> list[tuple[int, float]]:
        now, totals = trio.current_time(), []
        for key, amount, seconds, _ in tallies:
            if key not in self._counters or self._counters[key][1] <= now:
                self._counters = {k: held for k, held in self._counters.items() if held[1] > now}
            total, end = self._counters.get(key, (0, now + seconds))
            self._counters[key] = total + amount, end
            totals.append((total + amount, end - now))
        return totals

    async def claim(self, key: str, holders: Sequence[str]) -> int:
        return 0

    async def release(self, key: str, holder: str) -> None:
        pass

    async def catch_up(self) -> None:
        pass

    def close(self) -> None:
        self._entries = FairLru()
