"""The Redis store's own bookkeeping. `e2e/test_deployment.py` has it on a real server."""

import threading

import redis
import trio

from rawproxy._model.store import Tally
from rawproxy._store.memory import MemoryStore
from rawproxy._store.redis import RedisStore


class StalledRedis:
    """Adds up what it is sent, once it is let go."""

    def __init__(self):
        self.goes = threading.Event()
        self.amounts = []

    def mget(self, keys):
        return []

    def pipeline(self, transaction):
        return Pipeline(self)


class Pipeline:
    def __init__(self, server):
        self._server, self._amounts = server, []

    def __getattr__(self, command):
        return lambda *arguments, **options: self

    def incrby(self, key, amount):
        self._amounts.append(amount)
        return self

    def execute(self, raise_on_error):
        self._server.goes.wait()
        self._server.amounts += self._amounts
        return [True, 0, 0]


async def test_each_tally_reaches_a_slow_server_once_though_the_threads_run_out(monkeypatch):
    server = StalledRedis()
    monkeypatch.setattr(redis.Redis, "from_url", lambda url, **options: server)
    store = RedisStore("redis://127.0.0.1:1", MemoryStore(1000, 60), 60)
    for _ in range(50):
        await store.add([Tally("tokens", 1, 60, outlasts_outage=True)])
    server.goes.set()
    with trio.fail_after(30):
        while sum(server.amounts) < 50:
            await trio.sleep(0.01)
            await store.catch_up()
    await store.catch_up()
    assert sum(server.amounts) == 50
