"""The store's default home, in this process's memory."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence

import trio

from .._model.store import Tally

# Charging each entry at least this much also bounds their number.
_SMALLEST_CHARGE = 4096


class MemoryStore:
    """Drops what has gone unused the longest. Its methods never wait."""

    shared = False
    state = "ready"

    def __init__(self, most_bytes: int, seconds: float) -> None:
        self._most_bytes = most_bytes
        self._seconds = seconds
        self._entries: OrderedDict[str, tuple[bytes, float]] = OrderedDict()
        self._counters: dict[str, tuple[int, float]] = {}  # a few for each named client
        self.size = 0

    async def get(self, keys: Sequence[str], needed: bool = False) -> dict[str, bytes]:
        now = trio.current_time()
        self._evict(now)
        found = {key: self._entries[key][0] for key in keys if key in self._entries}
        for key, value in found.items():
            self._entries[key] = value, now + self._seconds
            self._entries.move_to_end(key)
        return found

    async def put(self, entries: Mapping[str, bytes]) -> None:
        now = trio.current_time()
        for key, value in entries.items():
            self._remove(key)
            if (charge := self._charge(key, value)) <= self._most_bytes:
                self._entries[key] = value, now + self._seconds
                self.size += charge
        self._evict(now)

    async def add(self, tallies: Sequence[Tally]) -> list[tuple[int, float]]:
        now, totals = trio.current_time(), []
        for key, amount, seconds in tallies:
            if key not in self._counters or self._counters[key][1] <= now:
                self._counters = {k: held for k, held in self._counters.items() if held[1] > now}
            total, end = self._counters.get(key, (0, now + seconds))
            self._counters[key] = total + amount, end
            totals.append((total + amount, end - now))
        return totals

    async def claim(self, key: str, holders: Sequence[str], seconds: float) -> int:
        return 0

    async def release(self, key: str, holder: str) -> None:
        pass

    def close(self) -> None:
        self._entries.clear()
        self.size = 0

    def _charge(self, key: str, value: bytes) -> int:
        return max(len(key) + len(value), min(_SMALLEST_CHARGE, self._most_bytes // 256))

    def _remove(self, key: str) -> None:
        if entry := self._entries.pop(key, None):
            self.size -= self._charge(key, entry[0])

    def _evict(self, now: float) -> None:
        while self._entries:
            key, (_, expiry) = next(iter(self._entries.items()))
            if expiry > now and self.size <= self._most_bytes:
                return
            self._remove(key)
