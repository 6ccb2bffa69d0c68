"""What each client may ask for, and how much."""

import math
import os
import time
from collections.abc import Iterable

import trio

from .._config.patterns import compiled
from .._model import Failure, Store
from .._model.settings import ClientSettings
from .._model.store import Tally
from .._upstream.routes import spellings

# Relayed paths that do one thing with a model, and leave nothing behind for others to read.
_AUDIO = ("/audio/speech", "/audio/transcriptions", "/audio/translations")
_OPEN_PATHS = compiled(
    ("/completions", "/moderations", "/rerank", "/images/*", "/models/*mbedContent*", *_AUDIO)
)
_DAY = 86400
_CLAIM_SECONDS = 30  # for which a replica that dies still holds its clients' places


class Rights:
    def __init__(self, name: str, settings: ClientSettings) -> None:
        self.name = name
        self.settings = settings
        self.has_all_models = "*" in settings.models
        self.is_limited = bool(
            settings.requests_per_minute or settings.tokens_per_day or settings.concurrent
        )
        self._models = compiled(settings.models)
        self._paths = compiled(tuple(path.removeprefix("/v1") for path in settings.paths))

    def may_use(self, model: str) -> bool:
        return self.has_all_models or (
            len(model) < 1024 and any(map(self._models.fullmatch, spellings(model)))
        )

    def check_model(self, model: str, fields: Iterable[str] = ()) -> None:
        """Some servers read `fields` in any case, so a second model could hide among them."""
        if self.has_all_models:
            return
        if not self.may_use(model) or any(name != name.lower() == "model" for name in fields):
            message = f"the client {self.name} may not use the model {model[:100]!r}"
            raise Failure(403, message, code="model_not_allowed", param="model")

    def lists_path(self, path: str) -> bool:
        return bool(self._paths.fullmatch(path))

    def check_path(self, path: str) -> None:
        if not (self.lists_path(path) or _OPEN_PATHS.fullmatch(path)):
            message = f"the client {self.name} may not use this path; list it in its paths"
            raise Failure(403, message, code="path_not_allowed")

    def check_admin(self) -> None:
        if not self.settings.admin:
            raise Failure(403, f"the client {self.name} is no admin", code="admin_required")


# Those of a key in `client_keys`, and of anyone where there are no keys.
ALL_RIGHTS = Rights("", ClientSettings("", paths=("*",), admin=True))


class Quotas:
    """The counters go by name, so they outlast a reload and a change of key."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._open: dict[str, set[str]] = {}  # each client's requests under way here

    async def admit(self, rights: Rights, ticket: str) -> None:
        """Raises Failure. Either way, `settle` must follow."""
        name, rules = rights.name, rights.settings
        if most := rules.concurrent:
            (tickets := self._open.setdefault(name, set())).add(ticket)
            if (
                len(tickets) > most
                or await self._store.claim(f"open:{name}", [ticket], _CLAIM_SECONDS) > most
            ):
                raise _over(name, "concurrent", most, 1)
        limits = {
            "requests_per_minute": Tally(f"requests:{name}", 1, 60),
            "tokens_per_day": _today(name, 0),
        }
        wanted = {key: tally for key, tally in limits.items() if getattr(rules, key)}
        totals = await self._store.add([*wanted.values()]) if wanted else []
        for (key, tally), (total, left) in reversed([*zip(wanted.items(), totals, strict=True)]):
            if total - tally.amount >= (most := getattr(rules, key)):
                raise _over(name, key, most, left if tally.amount else _DAY - time.time() % _DAY)

    async def settle(self, rights: Rights, ticket: str, tokens: int) -> None:
        if tokens and rights.settings.tokens_per_day:
            await self._store.add([_today(rights.name, tokens)])
        if ticket in self._open.get(rights.name, ()):
            self._open[rights.name].remove(ticket)
            await self._store.release(f"open:{rights.name}", ticket)

    async def renew_forever(self) -> None:
        while True:
            await trio.sleep(_CLAIM_SECONDS / 3)
            for name, tickets in [*self._open.items()]:
                if tickets:
                    await self._store.claim(f"open:{name}", [*tickets], _CLAIM_SECONDS)


def new_ticket() -> str:
    return os.urandom(8).hex()


def _today(name: str, tokens: int) -> Tally:
    return Tally(f"tokens:{name}:{int(time.time() // _DAY)}", tokens, 2 * _DAY)


def _over(name: str, limit: str, value: int, wait: float) -> Failure:
    message = f"the client {name} is over its limit ({limit} = {value})"
    return Failure(429, message, code="rate_limit_exceeded", retry_after=max(math.ceil(wait), 1))
