"""For what a key is set aside, for how long, and what replicas hear of it."""

import json
import time

import pytest
import trio

from rawproxy._upstream.keys import Cooldown, Key

from ..support.backend import error, refusal
from ..support.client import post, request
from ..support.wire import Answer

OK = Answer("Fine")


def for_models(names, reply):
    return lambda seen: reply if seen.json["model"] in names else OK


@pytest.mark.parametrize(
    ("reply", "for_all"),
    [
        (refusal(429, "Refused."), False),
        (refusal(402, "Refused."), False),
        (refusal(402, "Insufficient Balance"), True),
    ],
)
async def test_only_a_key_spent_on_several_models_is_out_for_all(lab, reply, for_all):
    _, url = await lab.pair(for_models("ab", reply), keys=["key-a"])
    await post(url, "chat", model="a")
    assert (await post(url, "chat", model="c")).status == 200
    await post(url, "chat", model="b")
    assert (await post(url, "chat", model="b")).status != 200
    key = (await request(url, "GET", "/status")).json["upstreams"]["main"]["keys"][0]
    assert key.get("models", {}).keys() == (set() if for_all else {"a", "b"})


async def test_without_a_stated_wait_the_cooling_grows_and_a_success_resets_it(virtual_clock, lab):
    busy = refusal(429, "Resource has been exhausted (e.g. check quota).")
    _, url = await lab.pair(busy, busy, busy, OK, busy, keys=["key-a"])
    waits = []
    for _ in range(5):
        await post(url, "chat")
        (key,) = (await request(url, "GET", "/status")).json["upstreams"]["main"]["keys"]
        waits.append(key.get("returns_in_seconds", 0))
        await trio.sleep(waits[-1] + 0.1)
    assert waits == [10, 20, 40, 0, 10]


@pytest.mark.parametrize(("headers", "tries"), [([], 6), ([("retry-after", 30)], 1)])
async def test_each_request_gets_one_try_unless_the_wait_was_stated(lab, headers, tries):
    backend, url = await lab.pair(refusal(429, "Refused.", headers), keys=["key-a"])
    for client in "aabbcd":
        assert (await post(url, "chat", headers={"x-api-key": client})).status == 429
    assert len(backend.seen) == tries


async def test_what_a_backend_said_of_one_clients_request_is_kept_from_others(lab):
    _, url = await lab.pair(refusal(429, "Too fast, SECRET", [("retry-after", 30)]), keys=["key-a"])
    bodies = [(await post(url, "chat", headers={"x-api-key": key})).body for key in "aab"]
    assert [b"SECRET" in body for body in bodies] == [True, True, False]


@pytest.mark.parametrize("header", ["user-agent", "anthropic-beta"])
@pytest.mark.parametrize("status", [401, 429])
async def test_programs_that_share_a_key_do_not_lock_each_other_out(lab, header, status):
    refused = refusal(status, "Refused.")
    _, url = await lab.pair(
        lambda s: refused if header in s.headers else OK, dialect="messages", keys=["key-a"]
    )
    for value in "xy":
        await post(url, "messages", headers={header: value})
    assert (await post(url, "messages")).status == 200


@pytest.mark.parametrize(
    "dead",
    [
        *(refusal(status, "Refused.") for status in (400, 402, 403, 412, 500)),
        error(200, {"base_resp": {"status_code": 1008, "status_msg": "Refused."}}),
    ],
)
async def test_a_key_that_is_dead_without_a_word_is_found_out(lab, dead):
    backend, url = await lab.pair(
        lambda s: dead if s.key == "key-a" else OK, keys=["key-a", "key-b"]
    )
    assert [(await post(url, "chat")).status for _ in range(4)] == [200] * 4
    assert "".join(seen.key[-1] for seen in backend.seen) == "abbbb"


async def test_replicas_share_cooldowns_by_model_and_their_end():
    here, there = Key("url", "secret"), Key("url", "secret")
    here.set_aside("big", Cooldown("cooling", 0, "429 rate-limit", "No."), 30)
    there.adopt(here.entries())
    assert [round(wait) for _, wait in there.cooldowns_for("big")] == [30]
    assert there.cooldowns_for("small") == []
    assert there.served("big", began=time.time() + 1)
    here.adopt(there.entries())
    assert here.cooldowns() == {}


async def test_an_entry_of_the_first_release_holds_for_all_models():
    key = Key("https://llm.example", "secret")
    entry = {
        "state": "disabled",
        "until": time.time() + 200,
        "refusal": "401 bad-key",
        "message": "",
    }
    key.adopt({"key:064bc98ccc8e8a40c1fd3ae04f75e594": json.dumps(entry).encode()})
    assert [(cooldown.state, round(wait)) for cooldown, wait in key.cooldowns_for("m")] == [
        ("disabled", 200)
    ]
