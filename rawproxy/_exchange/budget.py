"""The budget for the bodies that are in memory at one time.

An upload is charged as its bytes arrive, so one that stalls holds only what it has sent. Each piece
is taken only while all the rest of that body would fit too. The upload that took the latest piece
can therefore always finish, and half-read bodies never wait for each other in a circle. Nothing
else waits while it holds memory: any other charge that does not fit is refused at once.
"""

import trio

from .._model import Failure, Limits, over_limit
from .shares import is_within_share

_LARGE = 1024 * 1024
_SHARE_OF_LARGE = 0.75  # the rest is kept for ordinary requests
_SHARE_OF_ONE = 7 / 8  # for a single body, where there are other clients
_SHARE_OF_WAITING = 0.25  # on top of the budget, for the bytes read of bodies that wait
_SHARE_UNWEIGHED = 1 / 128  # this much is safe unweighed, even if it grows fiftyfold
_SMALLEST_WAITING = 1 / 4096  # each waiting body counts as this at least, to bound their number
_PATIENCE_SECONDS = 20
# A client's next large upload leaves room for one that got going this recently. Otherwise a burst
# would fill the budget with parts, and could only be finished one at a time.
_HEAD_START_SECONDS = 1
_GOING = 64 * 1024  # an upload has got going once it has sent this much


class Budget:
    """The bytes that all requests hold, in all and by client. Each request has a Hold on it."""

    def __init__(self) -> None:
        self.used = 0
        self.waiting = 0  # bytes that have been read and are not charged yet
        self._by_client: dict[str, int] = {}
        self._head_starts: dict[Hold, float] = {}  # each with the time at which it ends
        self._freed = trio.Event()

    def fits(self, client: str, held: int, size: int, limit: int) -> bool:
        """A body that is larger than its share still fits while it is nearly alone."""
        total, others = self.used + size, self.used - held
        is_crowding = held + size >= _LARGE and others > limit * (1 - _SHARE_OF_LARGE)
        if total > limit * (_SHARE_OF_LARGE if is_crowding else 1):
            return False
        own = self._by_client.get(client, 0)
        if client and own == held:
            return own + size <= limit * _SHARE_OF_ONE
        return not client or is_within_share(own + size, total, limit)

    def add(self, client: str, size: int) -> None:
        self.used += size
        if client:
            self._by_client[client] = self._by_client.get(client, 0) + size
        if size < 0 and self.waiting:
            self._freed.set()
            self._freed = trio.Event()

    def give_head_start(self, hold: "Hold") -> None:
        self._head_starts[hold] = trio.current_time() + _HEAD_START_SECONDS

    def still_to_come(self, client: str) -> int:
        """The bytes that this client's uploads with a head start have yet to send."""
        now = trio.current_time()
        self._head_starts = {h: end for h, end in self._head_starts.items() if end > now and h.rest}
        return sum(hold.rest for hold in self._head_starts if hold.client == client)

    async def wait_for_change(self, size: int) -> None:
        self.waiting += size
        try:
            with trio.move_on_after(_HEAD_START_SECONDS):
                await self._freed.wait()
        finally:
            self.waiting -= size


class Hold:
    """One request's part of the budget."""

    __slots__ = ("_budget", "_limit", "client", "rest", "size")

    def __init__(self, budget: Budget, limits: Limits) -> None:
        self._budget = budget
        self._limit = limits.memory_bytes
        self.client = ""  # the client's scope if several share the proxy, or else empty
        self.size = 0
        self.rest = 0  # the bytes that an upload under way has yet to send

    @property
    def is_budget_idle(self) -> bool:
        """Whether so little is held that a body need not be weighed before it is parsed."""
        return self._budget.used <= self._limit * _SHARE_UNWEIGHED

    def take(self, size: int) -> None:
        """Raises Failure."""
        if not self._budget.fits(self.client, self.size, size, self._limit):
            raise self._refusal(size)
        self._add(size)

    async def take_part(self, size: int, rest: int) -> None:
        """Charge a piece of an upload, once there is room for the `rest` too. Raises Failure."""
        if not (rest or self.size) and self._budget.fits(self.client, 0, size, self._limit):
            return self._add(size)  # the usual body, which arrives with its head
        if not self._has_room(size, rest):
            await self._wait_for_room(size, rest)
        if self._gets_going(size, rest):
            self._budget.give_head_start(self)
        self.rest = rest
        return self._add(size)

    def release(self, size: int | None = None) -> None:
        self.rest = 0
        self._add(-(self.size if size is None else size))

    def _add(self, size: int) -> None:
        self._budget.add(self.client, size)
        self.size += size

    def _gets_going(self, size: int, rest: int) -> bool:
        """Whether this is the piece with which a large upload shows that it is more than a head."""
        return rest >= _LARGE and self.size < _GOING <= self.size + size

    def _has_room(self, size: int, rest: int) -> bool:
        if self._gets_going(size, rest):
            rest += self._budget.still_to_come(self.client)
        return self._budget.fits(self.client, self.size, size + rest, self._limit)

    async def _wait_for_room(self, size: int, rest: int) -> None:
        budget, uncharged = self._budget, max(size, 1, int(self._limit * _SMALLEST_WAITING))
        may_wait = budget.waiting <= self._limit * _SHARE_OF_WAITING
        if may_wait and self._could_fit(size + rest):
            with trio.move_on_after(_PATIENCE_SECONDS):
                while not self._has_room(size, rest):
                    await budget.wait_for_change(uncharged)
                return
        raise self._refusal(size + rest)

    def _could_fit(self, size: int) -> bool:
        return self.size + size <= self._limit * (_SHARE_OF_ONE if self.client else 1)

    def _refusal(self, size: int) -> Failure:
        if not self._could_fit(size):
            return over_limit(413, "the body needs too much memory", "memory_bytes", self._limit)
        failure = over_limit(
            503, "too many large bodies are in memory", "memory_bytes", self._limit
        )
        failure.retry_after = 2
        return failure
