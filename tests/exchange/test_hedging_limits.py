"""What is never hedged, and what two attempts at once must not confuse."""

from dataclasses import replace

import pytest
import trio

from rawproxy._store.memory import MemoryStore

from ..support import wire
from ..support.backend import Reply, refusal
from ..support.client import post, request
from ..support.wire import Answer

OK = Answer("Fine")


def slow(seconds, dialect="chat"):
    return Reply([wire.stream(dialect, OK)], delay=seconds)


async def hedged(lab, *script, setting=""):
    backend = await lab.backend(*script)
    return backend, await lab.configured(f"""
        routes = [{{ to = "main", hedge_seconds = 1 }}]
        [upstreams.main]
        url = "{backend.url}"
        {setting}
    """)


async def status(url):
    return (await request(url, "GET", "/status")).json["upstreams"]["main"]


@pytest.mark.parametrize(("fields", "sent"), [({}, 2), ({"previous_response_id": "resp_far"}, 1)])
async def test_a_turn_that_the_backend_stores_is_continued_once(virtual_clock, lab, fields, sent):
    backend, url = await hedged(lab, slow(3, "responses"), setting='dialect = "responses"')
    assert (await post(url, "responses", **fields)).events[-1]["type"] == "response.completed"
    assert len(backend.seen) == sent


async def test_a_lost_hedges_failure_counts_against_its_backend(virtual_clock, lab):
    first, spare = await lab.backend(slow(3)), await lab.backend(refusal(503, "Down"))
    url = await lab.configured(f"""
        upstreams = {{ first.url = "{first.url}", main.url = "{spare.url}" }}
        routes = [{{ to = ["first", "main"], hedge_seconds = 1 }}]
    """)
    assert (await post(url, "chat")).status == 200
    assert (await status(url))["models"]["m"]["failures_in_a_row"] == 1


async def test_a_reply_does_not_clear_a_limit_that_its_key_met_later(virtual_clock, lab):
    limited = refusal(429, "No", [("retry-after", "200")])
    script = slow(3), OK, limited, OK, slow(9)
    backend, url = await hedged(lab, *script, setting='keys = ["a", "b"]')
    async with trio.open_nursery() as nursery:
        nursery.start_soon(post, url, "chat")
        await trio.sleep(0.5)
        for _ in range(2):
            await post(url, "chat")
    assert [seen.key for seen in backend.seen] == ["a", "b", "a", "b", "b"]
    assert [key["state"] for key in (await status(url))["keys"]] == ["cooling", "ready"]


async def test_a_hedge_that_is_still_being_written_at_the_first_token_is_not_sent(
    virtual_clock, lab, monkeypatch, logged
):
    run_sync = trio.to_thread.run_sync

    async def slowly(*arguments, **options):
        with trio.CancelScope(shield=True):  # as a thread is
            await trio.sleep(2)
            return await run_sync(*arguments, **options)

    monkeypatch.setattr(trio.to_thread, "run_sync", slowly)
    backend, url = await hedged(lab, slow(2))
    assert (await post(url, "chat", prompt="x" * (1 << 20))).status == 200
    await trio.sleep(9)
    assert (len(backend.seen), logged()[0].keys() & {"attempts", "hedge"}) == (1, set())


async def test_keys_still_take_turns_while_no_hedge_can_be_afforded(virtual_clock, lab):
    backend, url = await hedged(lab, slow(2), setting='keys = ["a", "b"]')
    for number in range(5):  # the first three are hedged, and use up the route's credits
        await post(url, "chat", prompt=f"Question {number}")
    assert sorted(seen.key for seen in backend.seen[6:]) == ["a", "b"]


async def test_replicas_hear_of_a_limited_key_though_its_hedge_fails_too(
    virtual_clock, lab, monkeypatch
):
    shared, put = [], MemoryStore.put

    async def noting(self, entries, client=""):
        shared.extend(entries)
        await put(self, entries, client)

    monkeypatch.setattr(MemoryStore, "shared", True)
    monkeypatch.setattr(MemoryStore, "put", noting)
    limited = replace(refusal(429, "No", [("retry-after", "200")]), delay=2)
    script = limited, replace(refusal(404, "Gone"), delay=2)
    _, url = await hedged(lab, *script, setting='keys = ["a", "b"]')
    assert (await post(url, "chat")).status == 404
    assert shared
