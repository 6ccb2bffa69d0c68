"""Keeps the work on each long conversation's last request, for its next one."""

import math
from itertools import islice

import trio
from msgspec import Struct

from .._hub.settled import Settled
from .._wire.known import KnownItems

SMALLEST = 16 * 1024  # of a body
_HELD_PER_BYTE = 3  # as it came, parsed, and written
_MOST_CONVERSATIONS = 1024
_MOST_TRIED = 8
_KEPT_SECONDS = 300


class LastTurn(Struct):
    scope: str
    known: KnownItems | None = None
    settled: Settled | None = None
    size: int = 0
    expiry: float = math.inf


class LastTurns:
    def __init__(self) -> None:
        self._turns: dict[str, LastTurn] = {}  # the oldest first
        self._size = 0

    def get(self, conversation: str) -> LastTurn | None:
        return self._turns.get(conversation)

    def known_to(self, scope: str) -> list[KnownItems]:
        """Which conversation a body belongs to shows only once it is parsed."""
        latest = reversed(self._turns.values())
        return [*islice((t.known for t in latest if t.known and t.scope == scope), _MOST_TRIED)]

    def put(self, conversation: str, turn: LastTurn, limit: int) -> None:
        self._forget(conversation)
        turn.size, turn.expiry = turn.size * _HELD_PER_BYTE, trio.current_time() + _KEPT_SECONDS
        self._turns[conversation] = turn
        self._size += turn.size
        while self._size > limit or len(self._turns) > _MOST_CONVERSATIONS:
            self._forget(next(iter(self._turns)))

    async def expire_forever(self) -> None:
        while True:
            await trio.sleep(_KEPT_SECONDS / 10)
            now = trio.current_time()
            for conversation in [name for name, t in self._turns.items() if t.expiry <= now]:
                self._forget(conversation)

    def _forget(self, conversation: str) -> None:
        if turn := self._turns.pop(conversation, None):
            self._size -= turn.size
