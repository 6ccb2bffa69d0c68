"""What the proxy remembers between requests: a bounded, expiring map from keys to bytes."""

from collections.abc import Mapping, Sequence
from typing import Protocol


class Store(Protocol):
    shared: bool  # other replicas write to it too

    async def get(self, keys: Sequence[str]) -> dict[str, bytes]:
        """The entries that exist. Reading one renews its life."""

    async def put(self, entries: Mapping[str, bytes]) -> None: ...

    def close(self) -> None: ...
