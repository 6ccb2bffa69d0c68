"""An upstream's keys: which to use next, and which to leave alone for a while, for which models."""

import itertools
import time
from collections.abc import Collection, Mapping

import msgspec
import trio

from .._model import Store, Upstream, digest
from .minting import Mint

COOLING, DISABLED = "cooling", "disabled"
LONGEST_BENCH = 300
_FIRST_COOLING = 10
_MOST_MODELS = 64  # clients choose the names
_MOST_WITNESSES = 32
_SPENT_MODELS_FOR_ALL = 2


class Bench(msgspec.Struct, omit_defaults=True):
    """Why a key is out of use. Replicas share this, so the times are the wall clock's."""

    state: str
    until: float
    refusal: str
    message: str
    # Who met the refusal. Their requests may have caused it, so anyone else with no other key
    # still gets a try. None if it holds for everyone.
    witnesses: list[str] | None = None
    client: str = ""  # the only one that may see `message`, which can quote its request
    since: float = 0
    strikes: int = 0  # benches in a row before this one

    def bars(self, witness: str) -> bool:
        return self.witnesses is None or witness in self.witnesses


_decode_one = msgspec.json.Decoder(Bench).decode
_decode_by_model = msgspec.json.Decoder(dict[str, Bench]).decode


class Key:
    def __init__(self, url: str, secret: str, mint: Mint | None = None) -> None:
        """With a `mint`, `secret` only names the key."""
        self.mint = mint
        self._secret = secret
        self.id = digest(url, secret)
        self.label = ""
        self.balance = 0.0  # as configured
        self.spent = 0  # tokens, since the proxy started
        self.last_used = 0
        self.last_served = 0.0
        # By model, or None for all of them; each with its end on trio's clock.
        self._benches: dict[str | None, tuple[Bench, float]] = {}

    def __repr__(self) -> str:
        return f"<Key {self.label}>"

    @property
    def secret(self) -> str:
        return self.mint.secret if self.mint else self._secret

    @property
    def store_keys(self) -> tuple[str, str]:
        return f"key:{self.id}", f"key-models:{self.id}"

    def benches(self) -> dict[str | None, tuple[Bench, float]]:
        """Those in force, each with the seconds that it has left."""
        now = trio.current_time() if self._benches else 0
        return {name: (b, end - now) for name, (b, end) in self._benches.items() if end > now}

    def benches_for(self, model: str) -> list[tuple[Bench, float]]:
        current = self.benches() if self._benches else {}
        return [current[name] for name in (None, model) if name in current]

    def set_aside(self, model: str | None, bench: Bench, seconds: float | None) -> float:
        """Without `seconds`, for longer each time. Returns how long it is out."""
        if earlier := self._benches.get(model):
            before, left = earlier[0], earlier[1] - trio.current_time()
            if left > 0 and bench.witnesses == []:
                return left
            if left > 0 and bench.witnesses and before.witnesses is not None:
                bench.witnesses = (before.witnesses + bench.witnesses)[-_MOST_WITNESSES:]
            # Refusals of requests that were under way together count once.
            bench.strikes = before.strikes + (left <= 0) if left > -LONGEST_BENCH else 0
        if seconds is None:
            seconds = _FIRST_COOLING * 2 ** min(bench.strikes, 10)
        seconds, bench.since = min(seconds, LONGEST_BENCH), time.time()
        bench.until = bench.since + seconds
        self._keep(model, bench, seconds)
        spent = [b for b, _ in self.benches().values() if b.state == DISABLED and b.witnesses]
        if model is not None and bench in spent and len(spent) >= _SPENT_MODELS_FOR_ALL:
            self._keep(None, bench, seconds)
        return seconds

    def served(self, model: str, began: float) -> bool:
        """Lifts the benches from before the attempt that `began` then. True if there were any."""
        self.last_served, lifted = began, False
        for name in (None, model) if self._benches else ():
            bench = self._benches[name][0] if name in self._benches else None
            if bench and bench.until and bench.since < began:
                # It stays as a record, which is how replicas hear of its end.
                self._keep(name, Bench(bench.state, 0, "", "", since=time.time()), -LONGEST_BENCH)
                lifted = True
        return lifted

    def entries(self) -> dict[str, bytes]:
        """For other replicas."""
        by_model = {name: bench for name, (bench, _) in self._benches.items()}
        values = by_model.pop(None, None), by_model
        pairs = zip(self.store_keys, values, strict=True)
        return {name: msgspec.json.encode(value) for name, value in pairs if value}

    def adopt(self, entries: Mapping[str, bytes]) -> None:
        for_all, by_model = map(entries.get, self.store_keys)
        heard: dict[str | None, Bench] = {None: _decode_one(for_all)} if for_all else {}
        heard.update(_decode_by_model(by_model).items() if by_model else ())
        for model, bench in heard.items():
            own = self._benches[model][0] if model in self._benches else None
            # The first release wrote no `since`.
            if not own or (bench.since > own.since if bench.since else bench.until > own.until):
                self._keep(model, bench, bench.until - time.time())

    def _keep(self, model: str | None, bench: Bench, seconds: float) -> None:
        self._benches.pop(model, None)
        self._benches[model] = bench, trio.current_time() + seconds
        if len(self._benches) > _MOST_MODELS:
            del self._benches[next(name for name in self._benches if name is not None)]


async def hear_from_replicas(keys: list[Key], store: Store) -> None:
    if store.shared and keys:
        entries = await store.get([name for key in keys for name in key.store_keys])
        for key in keys:
            key.adopt(entries)


class Keys:
    def __init__(self, name: str, upstream: Upstream, earlier: Mapping[str, Key]) -> None:
        """Keys found in `earlier`, by id, keep their state."""
        self._by_balance = upstream.key_choice == "highest-balance"
        self.all: list[Key] = []
        for position, configured in enumerate(upstream.keys):
            mint = Mint(configured.command) if configured.command else None
            key = Key(upstream.url, configured.key or "\0".join(configured.command), mint)
            key = earlier.get(key.id, key)
            if key.balance != configured.balance:
                key.balance, key.spent = configured.balance, 0
            key.label = f"{name}.keys[{position}]"
            if key.mint:
                key.mint.configure(key.label, configured.seconds)
            self.all.append(key)
        self.mints = [key.mint for key in self.all if key.mint]
        self._turns = itertools.count(max((key.last_used for key in self.all), default=0) + 1)

    def ready(self, model: str, avoided: Collection[Key]) -> list[Key]:
        return [key for key in self.all if key not in avoided and not key.benches_for(model)]

    def choose(
        self, model: str, witness: str, avoided: Collection[Key], preferred_id: str | None
    ) -> Key | None:
        usable = self.ready(model, avoided) or [
            key
            for key in self.all
            if key not in avoided
            and not any(bench.bars(witness) for bench, _ in key.benches_for(model))
        ]
        if not usable:
            return None
        key = next((key for key in usable if key.id == preferred_id), None)
        key = key or min(usable, key=self._rank)
        key.last_used = next(self._turns)
        return key

    def _rank(self, key: Key) -> tuple[float, int]:
        return key.spent - key.balance if self._by_balance else 0, key.last_used
