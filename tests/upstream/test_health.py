"""Targets that fail or hang, and what the operator sees of it, on a virtual clock."""

import pytest
import trio
import trio.testing

from ..support import wire
from ..support.backend import Reply, hang_up, refusal
from ..support.client import post, request
from ..support.wire import Answer

OK = Answer("Fine")
DOWN = refusal(503, "down")
HUNG = Reply([], ending="hang")


async def pair(lab, script, spare_script=OK, setting="", models=("big", "small")):
    first, spare = await lab.backend(script), await lab.backend(spare_script)
    url = await lab.configured(f"""
        limits.silence_seconds = 60
        upstreams.spare.url = "{spare.url}"
        [upstreams.main]
        url = "{first.url}"
        {setting}
        [[routes]]
        match = "*"
        to = [{{ upstream = "main", model = "{models[0]}" }},
              {{ upstream = "spare", model = "{models[1]}" }}]
    """)
    return first, spare, url


async def reaches(backend, url, **options):
    backend.seen.clear()
    assert b"Fine" in (await post(url, "chat", **options)).body
    return bool(backend.seen)


@pytest.mark.parametrize("fault", [DOWN, refusal(500, "Oops"), HUNG, hang_up()])
async def test_a_failing_target_rests_for_longer_each_time_until_it_recovers(
    virtual_clock, lab, fault
):
    first, _, url = await pair(lab, fault)
    assert [await reaches(first, url) for _ in range(4)] == [True, True, True, False]
    for wait, tried in ((8, False), (3, True), (18, False), (3, True), (38, False)):
        await trio.sleep(wait)
        assert await reaches(first, url) == tried
    first.play(OK)
    await trio.sleep(3)
    assert [await reaches(first, url) for _ in range(2)] == [True, True]


async def test_only_one_request_probes(virtual_clock, lab):
    first, _, url = await pair(lab, HUNG)
    for _ in range(3):
        await post(url, "chat")
    await trio.sleep(11)
    first.seen.clear()
    async with trio.open_nursery() as nursery:
        for _ in range(5):
            nursery.start_soon(post, url, "chat")
            await trio.sleep(11)
    assert len(first.seen) == 1


async def test_a_resting_target_is_tried_when_no_other_answers(virtual_clock, lab):
    first, spare, url = await pair(lab, DOWN, DOWN)
    for _ in range(5):
        assert (await post(url, "chat")).status == 503
    assert len(first.seen) == len(spare.seen) == 5
    first.play(OK)
    assert await reaches(first, url)


@pytest.mark.parametrize(("fault", "others_try"), [(DOWN, False), (refusal(500, "Oops"), True)])
async def test_a_fault_that_one_client_may_cause_keeps_no_other_away(lab, fault, others_try):
    first, _, url = await pair(lab, fault)
    for _ in range(3):
        await post(url, "chat")
    other = {"x-api-key": "other"}
    assert [await reaches(first, url, headers=other) for _ in range(2)] == [others_try, False]


@pytest.mark.parametrize("status", [400, 401, 403, 404, 503])
async def test_a_mistyped_model_cooldowns_no_key_and_rests_nothing(lab, status):
    code = "" if status in (401, 404) else "model_not_found"
    unknown = refusal(status, "The model `tpyo` does not exist", code=code)
    keys, models = 'keys = ["key-a", "key-b"]', ("{model}", "small")
    first, spare, url = await pair(
        lab, lambda s: unknown if b"tpyo" in s.body else OK, OK, keys, models
    )
    assert [(await post(url, "chat", model="tpyo")).status for _ in range(4)] == [status] * 4
    main = (await request(url, "GET", "/status")).json["upstreams"]["main"]
    assert (main["models"], {key["state"] for key in main["keys"]}) == ({}, {"ready"})
    assert (await reaches(first, url), spare.seen) == (True, [])


async def test_a_configured_model_that_is_gone_fails_over(lab):
    first, _, url = await pair(lab, refusal(404, "The model `big` does not exist"))
    assert await reaches(first, url)


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize("client", wire.DIALECTS)
async def test_first_token_seconds(virtual_clock, lab, client, stream):
    opening, *rest = wire.frames("chat", Answer("Slow but sure"))
    idling = Reply([opening, *[b": ping\n\n", 1] * 20, *rest])
    first, _, url = await pair(lab, idling, setting="first_token_seconds = 3")
    began = trio.current_time()
    assert b"Fine" in (await post(url, client, stream=stream)).body
    assert trio.current_time() - began == pytest.approx(3, abs=0.1)
    first.play(Reply([opening, 2, rest[0], 20, *rest[1:]]))
    assert b"Slow" in (await post(url, client, stream=stream)).body


async def test_a_slow_target_is_not_given_up_for_one_that_rests(virtual_clock, lab):
    slow = Reply([4, wire.stream("chat", OK)])
    _, _, url = await pair(lab, slow, DOWN, setting="first_token_seconds = 3")
    assert [(await post(url, "chat")).status for _ in range(4)] == [503, 503, 503, 200]


async def test_the_only_target_is_waited_for(virtual_clock, lab):
    _, url = await lab.pair(Reply([9, wire.stream("chat", OK)]), first_token_seconds=3)
    assert b"Fine" in (await post(url, "chat")).body


async def test_a_failover_can_be_seen(lab, logged):
    _, _, url = await pair(lab, DOWN)
    response = await post(url, "messages", top_k=4, **{"odd\r\nname": 1})
    assert response.headers["x-rawproxy-upstream"] == "spare"
    assert response.headers["x-rawproxy-adjusted"] == "odd__name, top_k"
    await trio.testing.wait_all_tasks_blocked(0.01)
    line = logged()[0]
    assert (line["upstream"], line["upstream_model"]) == ("spare", "small")
    assert (line["failed"], line["dropped"]["top_k"]) == (["main/big:503:overload"], 1)
    upstreams = (await request(url, "GET", "/status")).json["upstreams"]
    assert (
        upstreams["main"]["last_failure"].items() >= {"model": "big", "reason": "overload"}.items()
    )
    assert upstreams["spare"]["models"]["small"]["replies"] == 1
    assert set((await request(url, "GET", "/metrics")).body.decode().splitlines()) >= {
        'rawproxy_upstream_failures_total{upstream="main",reason="overload"} 1',
        'rawproxy_replies_total{upstream="spare",model="small"} 1',
    }


async def test_a_request_that_went_as_it_came_is_not_called_adjusted(lab):
    forged = Reply([wire.stream("chat", OK)], headers=[("x-rawproxy-adjusted", "x")])
    _, url = await lab.pair(forged)
    headers = (await post(url, "chat")).headers
    assert (headers["x-rawproxy-upstream"], "x-rawproxy-adjusted" in headers) == ("main", False)
