"""What a release has left in files, in clients' conversations and in Redis is still of use.

A release itself wrote or accepted each sample in `formats`. Samples are added, and never changed.
Keys and seals are bound to a backend's URL, so the samples name one where nothing listens, and
reach the test's backend as their HTTP proxy.
"""

import json
import shutil
import time
from pathlib import Path

import pytest
import redis
import trio

import rawproxy

from .support import wire
from .support.client import Client, encode, request

FORMATS = Path(__file__).parent / "formats"
SEALS = json.loads((FORMATS / "seals-1.json").read_text())
DUMP = json.loads((FORMATS / "redis-1.json").read_text())
SIGNATURE = "U2lnbmVkIGJ5IHRoZSBiYWNrZW5k"


async def resume(lab, sample, name, setting=""):
    """The status of a sample's next request, and the key and body that the backend got."""
    backend, asked = await lab.backend(), sample["requests"][name]
    url = await lab.configured(
        "\n".join([setting, *sample["config"]]).replace("BACKEND", backend.url)
    )
    response = await request(url, "POST", asked["path"], asked["body"], {"x-api-key": asked["key"]})
    return response.status, "".join(seen.key + seen.body.decode() for seen in backend.seen)


async def test_a_config_with_every_key_serves(lab, nursery, tmp_path, logged):
    backend, path = await lab.backend(), tmp_path / "config.toml"
    shutil.copy(FORMATS / "config-2.pem", tmp_path)
    text = (FORMATS / "config-2.toml").read_text()
    path.write_text(text.replace("http://127.0.0.1:2", backend.url))
    await nursery.start(rawproxy.serve, rawproxy.Config.load(path))
    async with Client(await trio.open_unix_socket(tmp_path / "proxy.sock")) as client:
        doc = wire.ask("chat", model="b-1", seed=1, max_tokens=9999)
        await client.send(encode("POST", wire.PATHS["chat"], doc, {"x-api-key": "ci-key"}) * 2)
        assert [(await client.receive()).status for _ in range(2)] == [200, 200]
    seen, line = backend.seen[0], logged()[0]
    assert (seen.headers["api-key"], seen.headers["x-team"]) == ("two", "blue")
    wanted = {"model": "x/b-1", "max_completion_tokens": 8192, "provider": {"order": ["a"]}}
    assert (wanted.items() <= seen.json.items(), "seed" in seen.json) == (True, False)
    assert (line["client"], line["cost_usd"]) == ("ci", 0.00017)


@pytest.mark.parametrize("name", SEALS["requests"])
async def test_what_was_sealed_for_a_client_reaches_its_backend(lab, name):
    inside = "The story so far" if name == "compaction" else SIGNATURE
    assert inside not in json.dumps(SEALS["requests"][name])
    status, sent = await resume(lab, SEALS, name)
    assert (status, inside in sent, "rawproxy1" in sent) == (200, True, False)


class FakeRedis:
    """The commands that the store uses. An entry is a text, or the scores of a sorted set."""

    def __init__(self, entries):
        self._entries = json.loads(json.dumps(entries))

    def pipeline(self, transaction):
        return Pipeline(self)

    def mget(self, keys):
        return [self._entries[key].encode() if key in self._entries else None for key in keys]

    def set(self, key, value, px, nx=False):
        if not (nx and key in self._entries):
            self._entries[key] = value.decode() if isinstance(value, bytes) else str(value)

    def incrby(self, key, amount):
        self._entries[key] = str(total := int(self._entries[key]) + amount)
        return total

    def pttl(self, key):
        return 1000

    def zadd(self, key, scores):
        self._entries[key] = self._entries.get(key, {}) | scores

    def zrem(self, key, member):
        self._entries.get(key, {}).pop(member, None)

    def zremrangebyscore(self, key, least, most):
        scores = self._entries.get(key, {})
        self._entries[key] = {name: at for name, at in scores.items() if not least <= at <= most}

    def zcard(self, key):
        return len(self._entries[key])

    def pexpire(self, key, milliseconds):
        pass

    def close(self):
        pass


class Pipeline:
    def __init__(self, server):
        self._server, self._replies = server, []

    def __getattr__(self, command):
        def run(*arguments, **options):
            self._replies.append(getattr(self._server, command)(*arguments, **options))
            return self

        return run

    def execute(self, raise_on_error):
        return self._replies


def sends(*marks):
    return lambda status, sent: status == 200 and all(mark in sent for mark in marks)


def is_over_its_limit(status, sent):
    return (status, sent) == (429, "")


# What holds for each request with the entries, and does not without them.
EFFECTS = {
    "chain": sends("One", "First answer", "Two", "Second answer"),
    "item": sends("Second answer"),
    "owner": sends("item_reference"),
    "reasoning by call": sends("Hm.", SIGNATURE),
    "reasoning by place": sends("Hm.", SIGNATURE),
    "reasoning of text": sends(SIGNATURE),
    "issuer": lambda status, sent: status == 200 and SIGNATURE not in sent,
    "habits": sends('"phase"'),
    "preferred key": sends("key-b"),
    "key for all models": sends("key-b"),
    "key by model": sends("key-b"),
    "requests": is_over_its_limit,
    "tokens": is_over_its_limit,
    "requests under way": is_over_its_limit,
}


@pytest.mark.parametrize("name", DUMP["requests"])
async def test_entries_in_redis_have_their_effect(virtual_clock, lab, monkeypatch, name):
    servers = [FakeRedis(DUMP["entries"]), FakeRedis({})]
    monkeypatch.setattr(redis.Redis, "from_url", lambda url, **options: servers.pop(0))
    monkeypatch.setattr(time, "time", lambda: DUMP["time"])
    setting = 'server.state = "redis://127.0.0.1:1"'
    assert EFFECTS[name](*await resume(lab, DUMP, name, setting))
    assert not EFFECTS[name](*await resume(lab, DUMP, name, setting))
