"""The store in Redis, shared by replicas. Where Redis fails, each falls back on its memory."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import trio

from .._config.errors import ConfigError
from .._model.store import Tally
from .memory import MemoryStore

_log = logging.getLogger("rawproxy")
# The version of every entry's format. A later format must go on reading this one.
_PREFIX = "rawproxy:1:"
_TIMEOUT = 1.0
_PATIENCE = 0.25  # for anything that a request can do without
_PAUSE = 5.0  # after trouble
_THREADS = 32
_DOWN, _SLOW, _FULL = "unavailable", "slow", "refusing writes"


class RedisStore:
    shared = True

    def __init__(self, url: str, fallback: MemoryStore, seconds: float) -> None:
        try:
            import redis
            from redis.backoff import NoBackoff
            from redis.retry import Retry
        except ImportError:
            raise ConfigError("server.state: Redis needs the extra rawproxy[redis]") from None
        try:
            self._client = redis.Redis.from_url(
                url,
                socket_timeout=_TIMEOUT,
                socket_connect_timeout=_TIMEOUT,
                retry=Retry(NoBackoff(), 0),
            )
        except ValueError:
            raise ConfigError("server.state: not a valid Redis URL") from None
        self._refusal = redis.ResponseError
        self._fallback = fallback
        self._milliseconds = math.ceil(seconds * 1000)
        self._threads = trio.Semaphore(_THREADS)
        self._until = dict.fromkeys((_DOWN, _SLOW, _FULL), -math.inf)

    @property
    def state(self) -> str:
        return next(filter(self._is, self._until), "ready")

    async def get(self, keys: Sequence[str], needed: bool = False) -> dict[str, bytes]:
        def queue(batch: Any) -> None:
            batch.mget([_PREFIX + key for key in keys])
            for key in keys:  # apart from the read, which must work where writes do not
                batch.pexpire(_PREFIX + key, self._milliseconds)

        found = await self._fallback.get(keys)
        if keys and (needed or not self._is(_SLOW)) and not (needed and len(found) == len(keys)):
            replies = await self._run(queue, _TIMEOUT if needed else _PATIENCE)
            if replies and type(replies[0]) is list:
                found |= {k: v for k, v in zip(keys, replies[0], strict=True) if v is not None}
        return found

    async def put(self, entries: Mapping[str, bytes]) -> None:
        def queue(batch: Any) -> None:
            for key, value in entries.items():
                batch.set(_PREFIX + key, value, px=self._milliseconds)

        if await self._write(queue) is None:
            await self._fallback.put(entries)

    async def add(self, tallies: Sequence[Tally]) -> list[tuple[int, float]]:
        def queue(batch: Any) -> None:
            for key, amount, seconds in tallies:
                batch.set(_PREFIX + key, 0, px=math.ceil(seconds * 1000), nx=True)
                batch.incrby(_PREFIX + key, amount).pttl(_PREFIX + key)

        own = await self._fallback.add(tallies)
        if (replies := await self._write(queue, together=True)) is None:
            return own
        return [
            (total, left / 1000) for total, left in zip(replies[1::3], replies[2::3], strict=True)
        ]

    async def claim(self, key: str, holders: Sequence[str], seconds: float) -> int:
        def queue(batch: Any) -> None:
            name, now = _PREFIX + key, time.time()
            batch.zremrangebyscore(name, 0, now)  # those of a replica that died
            batch.zadd(name, dict.fromkeys(holders, now + seconds))
            batch.pexpire(name, math.ceil(seconds * 1000)).zcard(name)

        replies = await self._write(queue, together=True)
        return int(replies[-1]) if replies else 0

    async def release(self, key: str, holder: str) -> None:
        await self._run(lambda batch: batch.zrem(_PREFIX + key, holder), self._patience)

    def close(self) -> None:
        self._client.close()

    @property
    def _patience(self) -> float:
        """A slow server is still sent what is written, but nobody waits for it."""
        return 0 if self._is(_SLOW) else _PATIENCE

    def _is(self, trouble: str) -> bool:
        return trio.current_time() < self._until[trouble]

    def _note(self, trouble: str) -> None:
        if not self._is(trouble):
            _log.warning("Redis is %s; using memory", trouble)
            self._until[trouble] = trio.current_time() + _PAUSE

    async def _write(
        self, queue: Callable[[Any], object], together: bool = False
    ) -> list[Any] | None:
        replies = await self._run(queue, self._patience, together)
        if replies and any(isinstance(reply, Exception) for reply in replies):
            self._note(_FULL)
            return None
        return replies

    async def _run(
        self, queue: Callable[[Any], object], patience: float, together: bool = False
    ) -> list[Any] | None:
        """One round trip, in a thread since the client blocks. It goes on when patience ends."""
        if self._is(_DOWN):
            return None
        queue(batch := self._client.pipeline(transaction=together))
        token, done, replies = trio.lowlevel.current_trio_token(), trio.Event(), []

        def finish(outcome: Any) -> None:
            self._threads.release()
            done.set()
            try:
                replies.extend(outcome.unwrap())
            except Exception as error:  # the client library has many of its own
                self._note(_FULL if isinstance(error, self._refusal) else _DOWN)

        def deliver(outcome: Any) -> None:
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(finish, outcome)

        with trio.move_on_after(patience):
            if self._threads.value:
                self._threads.acquire_nowait()
            else:
                await self._threads.acquire()
            trio.lowlevel.start_thread_soon(lambda: batch.execute(raise_on_error=False), deliver)
            await done.wait()
            return replies or None
        if patience:
            self._note(_SLOW)
        return None
