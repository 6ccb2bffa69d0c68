"""Keeps the work on each long conversation's last request, for its next one."""

from itertools import islice

import trio
from msgspec import Struct

from .._hub.settled import Settled
from .._store.lru import FairLru
from .._wire.census import take_census
from .._wire.known import KnownItems

SMALLEST = 16 * 1024  # of a body
_HELD_PER_WEIGHT = 2  # as it came, parsed, and written
_MOST_CONVERSATIONS = 1024
_MOST_TRIED = 8
_KEPT_SECONDS = 300


class LastTurn(Struct):
    scope: str
    known: KnownItems | None = None
    settled: Settled | None = None
    weight: int = 0

    def weigh(self, body: bytes, earlier: "LastTurn") -> None:
        """Only what has been added since the `earlier` turn is counted."""
        before = earlier.known.text if earlier.known else b""
        if self.known and before and self.known.text.startswith(before):
            self.weight = earlier.weight + take_census(self.known.text[len(before) :]).weight
        else:
            self.weight = take_census(body).weight


class LastTurns:
    def __init__(self) -> None:
        self._turns: FairLru[LastTurn] = FairLru()

    def get(self, conversation: str) -> LastTurn | None:
        return self._turns.get(conversation)

    def known_to(self, scope: str) -> list[KnownItems]:
        """Which conversation a body belongs to shows only once it is parsed."""
        latest = self._turns.latest_first()
        return [*islice((t.known for t in latest if t.known and t.scope == scope), _MOST_TRIED)]

    def put(self, client: str, conversation: str, turn: LastTurn, limit: int) -> None:
        size = max(turn.weight * _HELD_PER_WEIGHT, limit // _MOST_CONVERSATIONS, 1)
        self._turns.put(client, conversation, turn, size, trio.current_time() + _KEPT_SECONDS)
        self._turns.shrink_to(limit)

    async def expire_forever(self) -> None:
        while True:
            await trio.sleep(_KEPT_SECONDS / 10)
            self._turns.expire(trio.current_time())
