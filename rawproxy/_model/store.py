"""What the proxy remembers between requests: a bounded, expiring map, and some counters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

CLAIM_SECONDS = 30  # how long a claim lasts without renewal, as when its replica has died


class Tally(NamedTuple):
    """An amount to add to a counter."""

    key: str
    amount: int
    seconds: float  # the counter's life, from its first tally
    outlasts_outage: bool = False  # the amount is still worth adding once the store is back


class Store(Protocol):
    shared: bool  # whether other replicas write to this store too

    @property
    def state(self) -> str: ...

    async def get(self, keys: Sequence[str], needed: bool = False) -> dict[str, bytes]:
        """The entries that exist. Reading an entry renews its lifetime.

        `needed` says that the request would fail without them. Otherwise a slow store is skipped.
        """

    async def put(self, entries: Mapping[str, bytes], client: str = "") -> None:
        """Store the entries. When room is short, they count against the share of `client`."""

    async def add(self, tallies: Sequence[Tally]) -> list[tuple[int, float]]:
        """Add the tallies. Returns each counter's new total, and the seconds until it expires."""

    async def claim(self, key: str, holders: Sequence[str]) -> int:
        """Make or renew a claim on `key` for each of `holders`.

        Returns the number of holders across all replicas, or 0 if this store cannot tell.
        """

    async def release(self, key: str, holder: str) -> None: ...

    async def catch_up(self) -> None:
        """Send the releases and tallies that other replicas missed during an outage."""

    def close(self) -> None: ...
