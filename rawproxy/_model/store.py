"""What the proxy remembers between requests: a bounded, expiring map, and some counters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

CLAIM_SECONDS = 30  # for which a replica that dies still holds its clients' places


class Tally(NamedTuple):
    key: str
    amount: int
    seconds: float  # the counter's life, from its first tally
    outlasts_outage: bool = False  # it is still worth adding once the store is back


class Store(Protocol):
    shared: bool  # other replicas write to it too

    @property
    def state(self) -> str: ...

    async def get(self, keys: Sequence[str], needed: bool = False) -> dict[str, bytes]:
        """The entries that exist. Reading one renews its life.

        Unless a request would fail without them, a slow store is not waited for.
        """

    async def put(self, entries: Mapping[str, bytes], client: str = "") -> None:
        """Where room is short, the entries count against the share of `client`."""

    async def add(self, tallies: Sequence[Tally]) -> list[tuple[int, float]]:
        """Each counter's new total, and the seconds that it has left."""

    async def claim(self, key: str, holders: Sequence[str]) -> int:
        """Make or renew their claims. Returns how many hold one, or 0 if only others could know."""

    async def release(self, key: str, holder: str) -> None: ...

    async def catch_up(self) -> None:
        """Make up for the releases and tallies that an outage kept from other replicas."""

    def close(self) -> None: ...
