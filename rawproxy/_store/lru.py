"""A map that is bounded in size, and shared fairly between the clients that write to it."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

V = TypeVar("V")


class _Entry(NamedTuple, Generic[V]):
    value: V
    client: str
    size: int
    expiry: float


class FairLru(Generic[V]):
    """An LRU map that evicts from whichever client holds the most bytes.

    Every entry must get the same lifetime, so that the order of use is also the order of expiry.
    """

    def __init__(self) -> None:
        self.size = 0
        self._entries: OrderedDict[str, _Entry[V]] = OrderedDict()
        self._keys_by_client: dict[str, OrderedDict[str, None]] = {}
        self._sizes: Counter[str] = Counter()

    def get(self, key: str, renewed_until: float | None = None) -> V | None:
        if (entry := self._entries.get(key)) is None:
            return None
        if renewed_until is not None:
            self.put(entry.client, key, entry.value, entry.size, renewed_until)
        return entry.value

    def latest_first(self) -> Iterator[V]:
        return (entry.value for entry in reversed(self._entries.values()))

    def put(self, client: str, key: str, value: V, size: int, expiry: float) -> None:
        self.remove(key)
        self._entries[key] = _Entry(value, client, size, expiry)
        self._keys_by_client.setdefault(client, OrderedDict())[key] = None
        self._sizes[client] += size
        self.size += size

    def remove(self, key: str) -> None:
        if entry := self._entries.pop(key, None):
            del self._keys_by_client[entry.client][key]
            self._sizes[entry.client] -= entry.size
            self.size -= entry.size

    def expire(self, now: float) -> None:
        while self._entries and self._entries[key := next(iter(self._entries))].expiry <= now:
            self.remove(key)

    def shrink_to(self, size: int) -> None:
        while self.size > size:
            ((largest, _),) = self._sizes.most_common(1)
            self.remove(next(iter(self._keys_by_client[largest])))
