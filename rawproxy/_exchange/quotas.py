"""How much each named client may ask for: requests at once, requests a minute, tokens a day."""

import math
import os
import time
from typing import NamedTuple

import trio

from .._model import Failure, Store, store_keys
from .._model.store import CLAIM_SECONDS, Tally
from .rights import Rights

_DAY = 86400
_CATCH_UP_SECONDS = 1
_CATCH_UPS_PER_RENEWAL = CLAIM_SECONDS // 3


class Ticket(NamedTuple):
    """One request's place among those of its client."""

    rights: Rights
    # Counting tokens has an allowance of its own, as large as the one for all other requests.
    only_counts: bool
    id: str

    @classmethod
    def new(cls, rights: Rights, only_counts: bool) -> "Ticket":
        return cls(rights, only_counts, os.urandom(8).hex())

    @property
    def places_key(self) -> str:
        return store_keys.requests_under_way(self.rights.name, self.only_counts)


class Quotas:
    """Admits and charges requests. Counters go by a client's name, so they outlast its key."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._open: dict[str, set[str]] = {}  # the tickets under way here, by their key

    async def admit(self, ticket: Ticket) -> None:
        """Raises Failure. Either way, `settle` must follow."""
        name, rules, key = ticket.rights.name, ticket.rights.settings, ticket.places_key
        if most := rules.concurrent:
            (under_way := self._open.setdefault(key, set())).add(ticket.id)
            if len(under_way) > most or await self._store.claim(key, [ticket.id]) > most:
                raise _over(name, "concurrent", most, 1)
        checks = _checks(ticket)
        totals = await self._store.add([tally for _, _, tally in checks]) if checks else []
        for (limit, most, tally), (total, left) in zip(checks, totals, strict=True):
            if total - tally.amount >= most:
                is_daily = limit == "tokens_per_day"
                raise _over(name, limit, most, _DAY - time.time() % _DAY if is_daily else left)

    async def settle(self, ticket: Ticket, tokens: int) -> None:
        if tokens and ticket.rights.settings.tokens_per_day:
            await self._store.add([_today(ticket.rights.name, tokens)])
        if ticket.id in (under_way := self._open.get(ticket.places_key, set())):
            under_way.remove(ticket.id)
            await self._store.release(ticket.places_key, ticket.id)

    async def share_forever(self) -> None:
        """Keep a shared store's view of this replica's requests up to date."""
        while True:
            for _ in range(_CATCH_UPS_PER_RENEWAL):
                await trio.sleep(_CATCH_UP_SECONDS)
                await self._store.catch_up()
            for key, under_way in [*self._open.items()]:
                if renewed := [*under_way]:
                    await self._store.claim(key, renewed)
                    for ended in set(renewed) - under_way:  # its release may have come first
                        await self._store.release(key, ended)


def _checks(ticket: Ticket) -> list[tuple[str, int, Tally]]:
    """Each limit's name, value and counter, with the one that takes longest to pass first."""
    name, rules, checks = ticket.rights.name, ticket.rights.settings, []
    if most := rules.tokens_per_day:
        checks.append(("tokens_per_day", most, _today(name, 0)))
    if most := rules.requests_per_minute:
        key = store_keys.requests_this_minute(name, ticket.only_counts)
        checks.append(("requests_per_minute", most, Tally(key, 1, 60)))
    return checks


def _today(name: str, tokens: int) -> Tally:
    day = int(time.time() // _DAY)
    return Tally(store_keys.tokens_on(name, day), tokens, 2 * _DAY, outlasts_outage=True)


def _over(name: str, limit: str, value: int, wait: float) -> Failure:
    message = f"the client {name} is over its limit ({limit} = {value})"
    return Failure(429, message, code="rate_limit_exceeded", retry_after=max(math.ceil(wait), 1))
