"""The store in Redis, shared by replicas. When Redis fails, each replica uses its own memory.

Trouble with Redis must neither fail a request nor hold it up for long. So every operation is one
pipelined round trip with a short time limit, and trouble is remembered for a few seconds:

- unavailable: requests send nothing to Redis.
- slow: writes are still sent, but not awaited. Only reads that a request needs are made.
- refusing writes: every command is still sent, and refused entries are kept in memory.

Counters are always kept in memory too, so limits still hold for each replica during an outage.
`catch_up` later sends the releases and the lasting tallies that Redis missed. A release can safely
be repeated, but a tally cannot. So a tally is deferred only if it was not sent or Redis is
unavailable, and a deferred tally is sent at most once.
"""

import contextlib
import logging
import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import trio

from .._config.errors import ConfigError
from .._model.store import CLAIM_SECONDS, Tally
from .._model.store_keys import REDIS_PREFIX
from .memory import MemoryStore

_log = logging.getLogger("rawproxy")
_TIMEOUT = 1.0
_SHORT_TIMEOUT = 0.25  # seconds to wait for anything that a request can do without
_COOLDOWN = 5.0  # seconds for which trouble is remembered
_THREADS = 32
_DOWN, _SLOW, _FULL = "unavailable", "slow", "refusing writes"
_CLUSTER_ERROR = re.compile("Cluster|CROSSSLOT|MovedError|AskError|same slot").search
_NO_CLUSTER = "Redis in cluster mode is not supported; use a server with cluster-enabled no"

_Queue: TypeAlias = Callable[[Any], object]  # adds commands to a pipeline


class RedisStore:
    """A `Store` in Redis, with a `MemoryStore` to fall back on.

    The blocking client runs in worker threads, but all of this object's state changes in trio's
    thread.
    """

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
        # Releases that Redis has missed: by key and holder, the time at which the claim expires
        # anyway.
        self._unreleased: dict[tuple[str, str], float] = {}
        self._unsent_tallies: dict[str, Tally] = {}
        self._refuse_cluster(redis.RedisError)

    @property
    def state(self) -> str:
        return next(filter(self._is, self._until), "ready")

    async def get(self, keys: Sequence[str], needed: bool = False) -> dict[str, bytes]:
        def queue(batch: Any) -> None:
            batch.mget([REDIS_PREFIX + key for key in keys])
            for key in keys:  # separate commands, so that the read works where writes are refused
                batch.pexpire(REDIS_PREFIX + key, self._milliseconds)

        found = await self._fallback.get(keys)
        if keys and (needed or not self._is(_SLOW)) and not (needed and len(found) == len(keys)):
            replies = await self._run(queue, _TIMEOUT if needed else _SHORT_TIMEOUT)
            if replies and type(replies[0]) is list:
                found |= {k: v for k, v in zip(keys, replies[0], strict=True) if v is not None}
        return found

    async def put(self, entries: Mapping[str, bytes], client: str = "") -> None:
        def queue(batch: Any) -> None:
            for key, value in entries.items():
                batch.set(REDIS_PREFIX + key, value, px=self._milliseconds)

        if await self._write(queue) is None:
            await self._fallback.put(entries, client)

    async def add(self, tallies: Sequence[Tally]) -> list[tuple[int, float]]:
        own, was_sent = await self._fallback.add(tallies), False

        def queue(batch: Any) -> None:
            nonlocal was_sent
            was_sent = True
            _queue_tallies(tallies, batch)

        if (replies := await self._write(queue, atomic=True)) is None:
            if self._is(_DOWN) or not was_sent:  # a slow server still gets what was sent
                self._defer_tallies(tallies)
            return own
        return [
            (total, left / 1000) for total, left in zip(replies[1::3], replies[2::3], strict=True)
        ]

    async def claim(self, key: str, holders: Sequence[str]) -> int:
        def queue(batch: Any) -> None:
            name, now = REDIS_PREFIX + key, time.time()
            batch.zremrangebyscore(name, 0, now)  # expired claims, left by a replica that died
            _queue_releases([*self._unreleased], batch)
            batch.zadd(name, dict.fromkeys(holders, now + CLAIM_SECONDS))
            batch.pexpire(name, CLAIM_SECONDS * 1000).zcard(name)

        replies = await self._write(queue, atomic=True)
        return int(replies[-1]) if replies else 0

    async def release(self, key: str, holder: str) -> None:
        if await self._write(partial(_queue_releases, [(key, holder)])) is None:
            self._unreleased[key, holder] = trio.current_time() + CLAIM_SECONDS

    async def catch_up(self) -> None:
        """Send what Redis has missed. No request waits for this, so it ignores the cooldown."""
        now = trio.current_time()
        self._unreleased = {claim: end for claim, end in self._unreleased.items() if end > now}
        claims = [*self._unreleased]
        if not (claims or self._unsent_tallies):
            return
        # A tally must not be added twice, so it is sent only once the server has answered.
        if await self._send(lambda batch: _queue_releases(claims, batch.ping()), _TIMEOUT):
            for claim in claims:
                del self._unreleased[claim]
            tallies, self._unsent_tallies = [*self._unsent_tallies.values()], {}
            await self._send(partial(_queue_tallies, tallies), _TIMEOUT, atomic=True)

    def close(self) -> None:
        self._client.close()

    @property
    def _write_timeout(self) -> float:
        """Zero while the server is slow: writes are still sent, but no request waits for them."""
        return 0 if self._is(_SLOW) else _SHORT_TIMEOUT

    def _refuse_cluster(self, errors: type[Exception]) -> None:
        """Raise ConfigError if the server is part of a cluster.

        Other errors are ignored, because a server that is down may come up later.
        """
        try:
            # These keys hash to different slots, so a cluster refuses to read them together.
            self._client.mget([f"{REDIS_PREFIX}a", f"{REDIS_PREFIX}b"])
        except errors as error:
            if _is_of_cluster(error):
                self.close()
                raise ConfigError(f"server.state: {_NO_CLUSTER}") from None

    def _defer_tallies(self, tallies: Sequence[Tally]) -> None:
        for tally in tallies:
            if tally.amount and tally.outlasts_outage:
                earlier = self._unsent_tallies.get(tally.key)
                amount = tally.amount + (earlier.amount if earlier else 0)
                self._unsent_tallies[tally.key] = tally._replace(amount=amount)

    def _is(self, trouble: str) -> bool:
        return trio.current_time() < self._until[trouble]

    def _note(self, trouble: str, cause: object = None) -> None:
        if not self._is(trouble):
            advice = f"; {_NO_CLUSTER}" if _is_of_cluster(cause) else ""
            _log.warning("Redis is %s; using memory%s", trouble, advice)
            self._until[trouble] = trio.current_time() + _COOLDOWN

    async def _write(self, queue: _Queue, atomic: bool = False) -> list[Any] | None:
        replies = await self._run(queue, self._write_timeout, atomic)
        if errors := [reply for reply in replies or () if isinstance(reply, Exception)]:
            self._note(_FULL, errors[0])
            return None
        return replies

    async def _run(
        self, queue: _Queue, wait_seconds: float, atomic: bool = False
    ) -> list[Any] | None:
        return None if self._is(_DOWN) else await self._send(queue, wait_seconds, atomic)

    async def _send(
        self, queue: _Queue, wait_seconds: float, atomic: bool = False
    ) -> list[Any] | None:
        """Make one round trip, in a thread because the client blocks.

        Returns None on failure or after `wait_seconds`. A round trip that has begun still finishes.
        If no thread comes free in time, `queue` is never called.
        """
        token, done, replies = trio.lowlevel.current_trio_token(), trio.Event(), []

        def finish(outcome: Any) -> None:
            self._threads.release()
            done.set()
            try:
                replies.extend(outcome.unwrap())
            except Exception as error:  # the client library raises many types of its own
                self._note(_FULL if isinstance(error, self._refusal) else _DOWN, error)

        def deliver(outcome: Any) -> None:
            with contextlib.suppress(trio.RunFinishedError):
                token.run_sync_soon(finish, outcome)

        with trio.move_on_after(wait_seconds):
            if self._threads.value:
                self._threads.acquire_nowait()
            else:
                await self._threads.acquire()
            queue(batch := self._client.pipeline(transaction=atomic))
            trio.lowlevel.start_thread_soon(lambda: batch.execute(raise_on_error=False), deliver)
            await done.wait()
            return replies or None
        if wait_seconds:
            self._note(_SLOW)
        return None


def _queue_tallies(tallies: Sequence[Tally], batch: Any) -> None:
    for tally in tallies:
        name = REDIS_PREFIX + tally.key
        batch.set(name, 0, px=math.ceil(tally.seconds * 1000), nx=True)
        batch.incrby(name, tally.amount).pttl(name)


def _queue_releases(claims: Sequence[tuple[str, str]], batch: Any) -> None:
    for key, holder in claims:
        batch.zrem(REDIS_PREFIX + key, holder)


def _is_of_cluster(error: object) -> bool:
    """Recognise a cluster's error by its name and text, as its class varies between versions."""
    said = f"{type(error).__name__} {error}"
    return isinstance(error, Exception) and bool(_CLUSTER_ERROR(said))
