"""The store in Redis, shared by replicas. While Redis is down, each falls back on its memory."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import trio

from .._config.errors import ConfigError
from .memory import MemoryStore

_log = logging.getLogger("rawproxy")
# The version of every entry's format. A later format must go on reading this one.
_PREFIX = "rawproxy:1:"
_TIMEOUT = 1.0
_PAUSE_AFTER_FAILURE = 5.0
_THREADS = 8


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
        self._errors = (redis.RedisError, OSError)
        self._fallback = fallback
        self._milliseconds = math.ceil(seconds * 1000)
        self._threads = trio.CapacityLimiter(_THREADS)
        self._paused_until = -math.inf

    async def get(self, keys: Sequence[str]) -> dict[str, bytes]:
        def queue(batch: Any) -> None:
            for key in keys:
                batch.getex(_PREFIX + key, px=self._milliseconds)

        values = await self._run(queue) or ()
        found = {key: value for key, value in zip(keys, values, strict=False) if value is not None}
        return await self._fallback.get(keys) | found

    async def put(self, entries: Mapping[str, bytes]) -> None:
        def queue(batch: Any) -> None:
            for key, value in entries.items():
                batch.set(_PREFIX + key, value, px=self._milliseconds)

        if await self._run(queue) is None:
            await self._fallback.put(entries)

    def close(self) -> None:
        self._client.close()

    async def _run(self, queue: Callable[[Any], None]) -> list[Any] | None:
        """One round trip, in a thread since the client blocks. None if Redis is down."""
        batch = self._client.pipeline(transaction=False)
        queue(batch)
        async with self._threads:
            if trio.current_time() < self._paused_until:
                return None
            try:
                return await trio.to_thread.run_sync(batch.execute, abandon_on_cancel=True)
            except self._errors as error:
                _log.warning("Redis is unavailable (%s); using memory", type(error).__name__)
                self._paused_until = trio.current_time() + _PAUSE_AFTER_FAILURE
                return None
