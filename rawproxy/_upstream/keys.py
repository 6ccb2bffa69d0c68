"""An upstream's keys: which to use next, and which to leave alone for a while, for which models."""

import itertools
import time
from collections.abc import Collection, Mapping

import msgspec
import trio

from .._model import Store, UpstreamSettings, digest, store_keys
from .key_command import KeyCommand

COOLING, DISABLED = "cooling", "disabled"
LONGEST_COOLDOWN = 300
_FIRST_COOLING = 10
_MOST_MODELS = 64  # bounded, since clients can make up models' names
_MOST_WITNESSES = 32
_SPENT_MODELS_FOR_ALL = 2


class Cooldown(msgspec.Struct, omit_defaults=True):
    """Why a key is out of use. Replicas share this, so the times are the wall clock's."""

    state: str
    until: float
    refusal: str
    message: str
    # The clients that met the refusal. Their requests may have caused it, so any other client tries
    # the key before it gives up its target. None means that the cooldown bars everyone.
    witnesses: list[str] | None = None
    client: str = ""  # only this client may see `message`, which can quote its request
    since: float = 0
    strikes: int = 0  # cooldowns in a row before this one
    is_stated: bool = False  # the backend said how long to wait

    @property
    def was_asked_for(self) -> bool:
        # Entries from earlier releases lack `is_stated`, and bar everyone only for a stated wait.
        return self.is_stated or self.witnesses is None

    def bars(self, witness: str) -> bool:
        return self.witnesses is None or witness in self.witnesses


_decode_one = msgspec.json.Decoder(Cooldown).decode
_decode_by_model = msgspec.json.Decoder(dict[str, Cooldown]).decode


class Key:
    """One key of a backend's, with its cooldowns and its use. Replicas share the cooldowns."""

    def __init__(self, url: str, secret: str, command: KeyCommand | None = None) -> None:
        """With a `command`, `secret` is only a stable name, and the command prints the real one."""
        self.command = command
        self._secret = secret
        self.id = digest(url, secret)
        self.label = ""
        self.balance = 0.0  # as configured
        self.spent = 0  # tokens, since the proxy started
        self.last_used = 0
        self.last_served = 0.0
        # By model, or under None for all models. Each cooldown has its end on trio's clock.
        self._cooldowns: dict[str | None, tuple[Cooldown, float]] = {}

    def __repr__(self) -> str:
        return f"<Key {self.label}>"

    @property
    def secret(self) -> str:
        return self.command.secret if self.command else self._secret

    @property
    def names_in_store(self) -> tuple[str, str]:
        return store_keys.key_cooldown(self.id), store_keys.key_cooldowns_by_model(self.id)

    def cooldowns(self) -> dict[str | None, tuple[Cooldown, float]]:
        """The cooldowns in force, each with the seconds that it has left."""
        now = trio.current_time() if self._cooldowns else 0
        return {name: (b, end - now) for name, (b, end) in self._cooldowns.items() if end > now}

    def cooldowns_for(self, model: str) -> list[tuple[Cooldown, float]]:
        current = self.cooldowns() if self._cooldowns else {}
        return [current[name] for name in (None, model) if name in current]

    def must_wait(self, model: str, witness: str) -> bool:
        return any(
            cooldown.bars(witness) and cooldown.was_asked_for
            for cooldown, _ in self.cooldowns_for(model)
        )

    def set_aside(self, model: str | None, cooldown: Cooldown, seconds: float | None) -> float:
        """Returns how long the key is out. Without `seconds`, that doubles with each strike."""
        if earlier := self._cooldowns.get(model):
            before, left = earlier[0], earlier[1] - trio.current_time()
            is_weaker = seconds is None and before.was_asked_for and not cooldown.was_asked_for
            if left > 0 and (cooldown.witnesses == [] or is_weaker):
                return left
            if left > 0 and cooldown.witnesses and before.witnesses is not None:
                cooldown.witnesses = (before.witnesses + cooldown.witnesses)[-_MOST_WITNESSES:]
            # Refusals of requests that were under way together count once.
            cooldown.strikes = before.strikes + (left <= 0) if left > -LONGEST_COOLDOWN else 0
        if seconds is None:
            seconds = _FIRST_COOLING * 2 ** min(cooldown.strikes, 10)
        seconds, cooldown.since = min(seconds, LONGEST_COOLDOWN), time.time()
        cooldown.until = cooldown.since + seconds
        self._keep(model, cooldown, seconds)
        spent = [b for b, _ in self.cooldowns().values() if b.state == DISABLED and b.witnesses]
        if model is not None and cooldown in spent and len(spent) >= _SPENT_MODELS_FOR_ALL:
            self._keep(None, cooldown, seconds)
        return seconds

    def served(self, model: str, began: float) -> bool:
        """Lift the cooldowns that are older than the successful attempt. True if there were any."""
        self.last_served, lifted = began, False
        for name in (None, model) if self._cooldowns else ():
            cooldown = self._cooldowns[name][0] if name in self._cooldowns else None
            if cooldown and cooldown.until and cooldown.since < began:
                # An ended cooldown is kept, since that is how other replicas hear of its end.
                self._keep(
                    name, Cooldown(cooldown.state, 0, "", "", since=time.time()), -LONGEST_COOLDOWN
                )
                lifted = True
        return lifted

    def entries(self) -> dict[str, bytes]:
        """The store's entries by which other replicas learn of this key's cooldowns."""
        by_model = {name: cooldown for name, (cooldown, _) in self._cooldowns.items()}
        values = by_model.pop(None, None), by_model
        pairs = zip(self.names_in_store, values, strict=True)
        return {name: msgspec.json.encode(value) for name, value in pairs if value}

    def adopt(self, entries: Mapping[str, bytes]) -> None:
        for_all, by_model = map(entries.get, self.names_in_store)
        heard: dict[str | None, Cooldown] = {None: _decode_one(for_all)} if for_all else {}
        heard.update(_decode_by_model(by_model).items() if by_model else ())
        for model, cooldown in heard.items():
            own = self._cooldowns[model][0] if model in self._cooldowns else None
            # An entry from an earlier release may lack `since`.
            if not own or (
                cooldown.since > own.since if cooldown.since else cooldown.until > own.until
            ):
                self._keep(model, cooldown, cooldown.until - time.time())

    def _keep(self, model: str | None, cooldown: Cooldown, seconds: float) -> None:
        self._cooldowns.pop(model, None)
        self._cooldowns[model] = cooldown, trio.current_time() + seconds
        if len(self._cooldowns) > _MOST_MODELS:
            del self._cooldowns[next(name for name in self._cooldowns if name is not None)]


async def hear_from_replicas(keys: list[Key], store: Store) -> None:
    if store.shared and keys:
        entries = await store.get([name for key in keys for name in key.names_in_store])
        for key in keys:
            key.adopt(entries)


class Keys:
    """An upstream's keys, and the choice among them for each attempt."""

    def __init__(self, name: str, upstream: UpstreamSettings, earlier: Mapping[str, Key]) -> None:
        """Keys found in `earlier`, by id, keep their state."""
        self._by_balance = upstream.key_choice == "highest-balance"
        self.all: list[Key] = []
        for position, configured in enumerate(upstream.keys):
            command = KeyCommand(configured.command) if configured.command else None
            key = Key(upstream.url, configured.key or "\0".join(configured.command), command)
            key = earlier.get(key.id, key)
            if key.balance != configured.balance:
                key.balance, key.spent = configured.balance, 0
            key.label = f"{name}.keys[{position}]"
            if key.command:
                key.command.configure(key.label, configured.seconds)
            self.all.append(key)
        self.commands = [key.command for key in self.all if key.command]
        self._turns = itertools.count(max((key.last_used for key in self.all), default=0) + 1)

    def ready(self, model: str, avoided: Collection[Key]) -> list[Key]:
        return [key for key in self.all if key not in avoided and not key.cooldowns_for(model)]

    def open_to(self, model: str, witness: str) -> list[Key]:
        """The keys that are ready, or were set aside on the evidence of other clients only."""
        return [
            key
            for key in self.all
            if not any(cooldown.bars(witness) for cooldown, _ in key.cooldowns_for(model))
        ]

    def choose(
        self, model: str, witness: str, avoided: Collection[Key], preferred_id: str | None
    ) -> Key | None:
        """A key that is set aside is chosen only if no other is left.

        Even a witness then gets one try, unless the backend said how long to wait. Without the
        proxy it would have that try, and the refusal may have been about one request alone.
        """
        usable = self.ready(model, avoided)
        usable = usable or [key for key in self.open_to(model, witness) if key not in avoided]
        if not (usable or avoided):
            usable = [key for key in self.all if not key.must_wait(model, witness)]
        if not usable:
            return None
        key = next((key for key in usable if key.id == preferred_id), None)
        key = key or min(usable, key=self._rank)
        key.last_used = next(self._turns)
        return key

    def _rank(self, key: Key) -> tuple[float, int]:
        return key.spent - key.balance if self._by_balance else 0, key.last_used
