"""An upstream's keys: which to use next, and which to leave alone for a while."""

import itertools
import time
from collections.abc import Collection, Mapping

import msgspec
import trio

from .._model import Store, Upstream, digest


class Bench(msgspec.Struct):
    """Why a key is out of use. Replicas share this, so the time is the wall clock's."""

    state: str  # "cooling" or "disabled"
    until: float
    refusal: str
    message: str


class Key:
    def __init__(self, url: str, secret: str) -> None:
        self.secret = secret
        self.id = digest(url, secret)
        self.label = ""
        self.balance = 0.0  # as configured
        self.spent = 0  # tokens, since the proxy started
        self.last_used = 0
        self.bench: Bench | None = None
        self._returns_at = 0.0  # on trio's clock

    def __repr__(self) -> str:
        return f"<Key {self.label}>"

    @property
    def store_key(self) -> str:
        return f"key:{self.id}"

    def wait(self) -> float:
        """Seconds until it may be used again."""
        return max(self._returns_at - trio.current_time(), 0) if self.bench else 0

    def set_aside(self, state: str, seconds: float, refusal: str, message: str) -> bytes:
        """Returns the entry that tells other replicas."""
        self.bench = Bench(state, time.time() + seconds, refusal, message[:500])
        self._returns_at = trio.current_time() + seconds
        return msgspec.json.encode(self.bench)

    def adopt(self, entry: bytes) -> None:
        bench = msgspec.json.decode(entry, type=Bench)
        if self.bench is None or bench.until > self.bench.until:
            self.bench = bench
            self._returns_at = trio.current_time() + bench.until - time.time()


async def hear_from_replicas(keys: list[Key], store: Store) -> None:
    if store.shared and keys:
        entries = await store.get([key.store_key for key in keys])
        for key in keys:
            if entry := entries.get(key.store_key):
                key.adopt(entry)


class Keys:
    def __init__(self, name: str, upstream: Upstream, earlier: Mapping[str, Key]) -> None:
        """Keys found in `earlier`, by id, keep their state."""
        self._by_balance = upstream.key_choice == "highest-balance"
        self.all: list[Key] = []
        for position, configured in enumerate(upstream.keys):
            key = Key(upstream.url, configured.key)
            key = earlier.get(key.id, key)
            if key.balance != configured.balance:
                key.balance, key.spent = configured.balance, 0
            key.label = f"{name}.keys[{position}]"
            self.all.append(key)
        self._turns = itertools.count(max((key.last_used for key in self.all), default=0) + 1)

    def choose(self, avoided: Collection[Key], preferred_id: str | None) -> Key | None:
        usable = [key for key in self.all if key not in avoided and not key.wait()]
        if not usable:
            return None
        key = next((key for key in usable if key.id == preferred_id), None)
        key = key or min(usable, key=self._rank)
        key.last_used = next(self._turns)
        return key

    def _rank(self, key: Key) -> tuple[float, int]:
        return key.spent - key.balance if self._by_balance else 0, key.last_used
