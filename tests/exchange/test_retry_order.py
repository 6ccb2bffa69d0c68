"""Which target and key are tried next, what is remembered, and which error ends a request."""

import socket

import pytest
import trio

from rawproxy._store.memory import MemoryStore

from ..support.backend import Reply, hang_up, refusal
from ..support.client import post, request
from .scene import BILLED, BLOCKED, CUT, DOWN, OK, TOO_LONG, Scene, after, keys, waiting

AS_IT_IS = "upstreams.a.repair = false"
ROOMY = '["a", { upstream = "b", on_overflow = true }]'
OOPS, ODD, BAD_KEY = refusal(500, "Oops"), refusal(403, "Odd"), refusal(401, "Who?")
SPENT = refusal(402, "Insufficient balance")
GONE = refusal(404, "Gone", code="model_not_found")
LOW = refusal(403, "Upgrade your plan")
NO_TOOLS = "It does not support tools"
NO_TEMPERATURE = refusal(400, "Unsupported parameter: 'temperature'")
READY = ("ready", None)

ORDERS = {
    "three billed failures end it": ([BILLED] * 3 + [OK], [], "a b c"),
    "unbilled failures do not": ([DOWN] * 3 + [OK], [], "a b c d"),
    "a lost connection goes to the back": ([[hang_up(), OK], DOWN], [], "a b a"),
    "a fault gets a second key": ([OOPS, OK], [keys(3)], "a1 a2 b"),
    "unless the fallbacks need the tries": ([OOPS, OOPS, OK], [keys(3)], "a1 b c"),
    "experiments leave a try for each": ([ODD, *[DOWN] * 8], [keys(2)], "a1 a2 b c d e f g h i"),
    "400 is final": ([refusal(400, "No"), OK], [AS_IT_IS], "a"),
    "413 is final": ([refusal(413, "No"), OK], [AS_IT_IS], "a"),
    "422 is final": ([refusal(422, "No"), OK], [AS_IT_IS], "a"),
    "403 is not": ([ODD, OK], [AS_IT_IS], "a b"),
    "no tools is final": ([refusal(400, NO_TOOLS), OK], [], "a"),
    "a blocked prompt is final": ([BLOCKED, OK], [keys(2)], "a1"),
    "at any status": ([refusal(500, "Prompt blocked by a safety filter"), OK], [keys(2)], "a1"),
    "a closed account is not": (
        [refusal(403, "Key revoked; see usage policy"), OK],
        [AS_IT_IS],
        "a b",
    ),
    "too costly is final": ([refusal(403, "Estimated cost too high"), OK], [keys(2)], "a1"),
    "low tokens get every key": ([LOW, OK], [keys(3)], "a1 a2 a3 b"),
    "the client's bad key is final": ([BAD_KEY, OK], [], "a"),
    "an unknown model is sought elsewhere": ([GONE, OK], [keys(2)], "a1 a2 b"),
}


@pytest.mark.parametrize("case", ORDERS)
async def test_the_order_of_attempts(lab, case):
    scripts, settings, trail = ORDERS[case]
    scene = await Scene.start(lab, scripts, *settings)
    await scene.ask(temperature=1)
    assert scene.trail == trail


RETIRED = {
    "the route's own": ("m", '{ upstream = "a", model = "old" }', "old", "a b"),
    "a longer name of the route's": ("m", '{ upstream = "a", model = "m-0314" }', "m-0314", "a b"),
    "the client's": ("typo", '"a"', "typo", "a"),
}


@pytest.mark.parametrize("case", RETIRED)
@pytest.mark.parametrize("status", [400, 410, 500])
async def test_another_model_stands_in_only_for_one_that_the_config_names(lab, case, status):
    asked, first, sent, trail = RETIRED[case]
    to = f'[{first}, {{ upstream = "b", model = "new" }}]'
    gone = refusal(status, f"The model `{sent}` has been retired.")
    scene = await Scene.start(lab, [gone, OK], to=to)
    await scene.ask(model=asked, temperature=1)
    assert scene.trail == trail


async def test_a_bare_404_is_not_answered_by_another_model(lab):
    to = '["a", { upstream = "b", model = "other" }, "c"]'
    scene = await Scene.start(lab, [refusal(404, "No"), OK, OK], AS_IT_IS, to=to)
    await scene.ask()
    assert scene.trail == "a c"


@pytest.mark.parametrize(("final", "outcome"), [(BLOCKED, ("b", 400)), (TOO_LONG, ("b a", 200))])
async def test_a_resting_target_keeps_its_try_after_any_refusal_but_one_of_policy(
    virtual_clock, lab, final, outcome
):
    scene = await Scene.start(lab, [[DOWN] * 3 + [OK], [OK] * 3 + [final]])
    for _ in range(4):
        response = await scene.ask()
    assert (scene.trail, response.status) == outcome


async def test_targets_that_all_rest_are_tried_in_their_order(virtual_clock, lab):
    scene = await Scene.start(lab, [DOWN] * 3)
    for _ in range(4):
        await scene.ask()
    assert scene.trail == "a b c"


async def test_the_request_that_begins_a_rest_still_tries_its_other_key(virtual_clock, lab):
    scene = await Scene.start(lab, [[DOWN, DOWN, OOPS, OK], OK], keys(2))
    for _ in range(3):
        await scene.ask()
    assert scene.trail == "a1 a2"


async def test_a_probe_whose_client_leaves_makes_way_for_the_next(virtual_clock, lab):
    scene = await Scene.start(lab, [[DOWN] * 3 + [after(9), OK], OK])
    for _ in range(3):
        await scene.ask()
    await trio.sleep(11)
    with trio.move_on_after(1):
        await scene.ask()
    await trio.sleep(1)
    await scene.ask()
    assert scene.trail == "a"


async def test_a_pass_through_that_never_left_is_tried_again_after_growing_pauses(
    virtual_clock, lab, logged
):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = await lab.proxy(f"http://127.0.0.1:{deaf.getsockname()[1]}")
        await request(url, "POST", "/v1/batches", {})
    assert (logged()[0]["attempts"], trio.current_time()) == (10, pytest.approx(0.45))


@pytest.mark.parametrize(
    ("reply", "trail"),
    [(hang_up(), "a a a"), (Reply([b"<html>"]), "a")],
    ids=["network", "unusable"],
)
async def test_a_request_counts_once_against_a_targets_health(lab, reply, trail):
    scene = await Scene.start(lab, [reply])
    await scene.ask()
    assert (scene.trail, (await scene.status())["models"]["m"]["failures_in_a_row"]) == (trail, 1)


@pytest.mark.parametrize("reply", [DOWN, Reply([b"{}"])], ids=["failure", "success"])
async def test_a_pass_through_says_nothing_of_a_targets_health(lab, reply):
    scene = await Scene.start(lab, [reply])
    await request(scene.url, "POST", "/v1/batches", {"model": "m"})
    assert (scene.trail, (await scene.status())["models"]) == ("a", {})


@pytest.mark.parametrize(
    ("later", "is_kept"), [(DOWN, True), (refusal(400, "No"), False)], ids=["outage", "form"]
)
async def test_a_lesson_is_forgotten_only_at_a_refusal_that_it_may_have_caused(lab, later, is_kept):
    scene = await Scene.start(lab, [[NO_TEMPERATURE, OK, later]])
    assert [(await scene.ask(temperature=1)).status for _ in range(2)] == [200, later.status]
    assert bool((await scene.status()).get("learned")) == is_kept


@pytest.mark.parametrize(("first", "reason"), [(NO_TEMPERATURE, "adjusted"), (ODD, "other")])
async def test_the_log_says_adjusted_only_if_the_request_was_changed(lab, logged, first, reason):
    scene = await Scene.start(lab, [[first, OK]], keys(2))
    await scene.ask(temperature=1)
    assert logged()[0]["refusals"] == [reason]


@pytest.mark.parametrize(("wait", "state"), [(300, "cooling"), (301, "disabled")])
async def test_a_spent_key_only_cools_if_its_wait_is_short(virtual_clock, lab, wait, state):
    scene = await Scene.start(lab, [waiting(402, "Insufficient balance", wait)], keys(1))
    await scene.ask()
    assert await scene.key_states() == [(state, 300)]


@pytest.mark.parametrize(
    ("refused", "trail"),
    [(refusal(402, "Pay"), "a1"), (SPENT, "b"), (refusal(429, "No"), "b")],
    ids=["bare 402", "spent", "limited"],
)
async def test_a_refused_key_is_barred_only_as_far_as_the_refusal_shows(lab, refused, trail):
    scene = await Scene.start(lab, [[refused, OK], OK], keys(1))
    await scene.ask()
    await scene.ask()
    assert scene.trail == trail


LAST_KEYS = {
    "limited": ([[refusal(429, "No"), OK]], 1, "a1"),
    "spent": ([[SPENT, OK]], 1, "a1"),
    "rejected": ([[BAD_KEY, OK]], 1, "a1"),
    "one try, however many keys": ([refusal(429, "No")], 3, "a1"),
    "after the fallback": ([[refusal(429, "No"), OK], DOWN], 1, "b a1"),
    "limited for a stated time": ([[waiting(429, "No", 9), OK]], 1, ""),
    "spent for a stated time": ([[waiting(402, "Insufficient balance", 999), OK]], 1, ""),
}


@pytest.mark.parametrize("case", LAST_KEYS)
async def test_the_last_key_is_still_tried_unless_a_wait_was_stated(lab, case):
    scripts, count, trail = LAST_KEYS[case]
    scene = await Scene.start(lab, scripts, keys(count))
    await scene.ask()
    await scene.ask()
    assert scene.trail == trail


@pytest.mark.parametrize(("refused", "trail"), [(BAD_KEY, "a2"), (SPENT, "a1")])
async def test_only_a_bad_key_is_barred_for_other_models_too(lab, refused, trail):
    scene = await Scene.start(lab, [[refused, OK]], keys(2))
    await scene.ask()
    await scene.ask(model="n")
    assert scene.trail == trail


async def test_when_another_key_is_no_cure_the_first_is_used_again_and_none_is_blamed(lab):
    scene = await Scene.start(lab, [[ODD, ODD, OK]], keys(2))
    await scene.ask(temperature=1)
    assert (scene.trail, await scene.key_states()) == ("a1 a2 a1", [READY] * 2)


async def test_a_key_that_got_further_is_kept_and_the_first_is_not_blamed(lab):
    scene = await Scene.start(lab, [[ODD, NO_TEMPERATURE, OK]], keys(2))
    await scene.ask(temperature=1)
    assert (scene.trail, await scene.key_states()) == ("a1 a2 a2", [READY] * 2)


@pytest.mark.parametrize(("served", "trail"), [(2, "a3 a2 a2"), (3, "a1 a3 a1")])
async def test_the_second_key_is_the_latest_to_work_and_is_not_left_for_an_unproven_one(
    lab, served, trail
):
    scene = await Scene.start(lab, [[OK] * served + [refusal(400, "Odd")] * 2 + [OK]], keys(3))
    for number in range(served + 1):
        await scene.ask(prompt=f"Question {number}", temperature=1)
    assert scene.trail == trail


async def test_replicas_hear_of_a_cooldown_at_once_and_later_of_its_end(
    virtual_clock, lab, monkeypatch
):
    times, put = [], MemoryStore.put

    async def noting(self, entries, client=""):
        times.append(trio.current_time())
        await put(self, entries, client)

    monkeypatch.setattr(MemoryStore, "shared", True)
    monkeypatch.setattr(MemoryStore, "put", noting)
    scene = await Scene.start(lab, [[waiting(429, "No", 1), OK], after(2)], keys(1))
    for _ in range(2):
        await scene.ask()
    assert times == [0, 2]


LIMITED = waiting(429, "Slow down", 30)
ERRORS = {
    "the latest": ([DOWN, BILLED], [], 502, "Bad gateway", None),
    "not a fallback's unknown model": ([DOWN, GONE], [], 503, "Down", None),
    "not even after a limited key": ([LIMITED, GONE], [keys(1)], 429, "every key is", "30"),
    "not a fallback's limited key": ([DOWN, LIMITED], [keys(1, "b")], 503, "Down", None),
    "a later key's trouble": ([[OOPS, LIMITED]], [keys(2)], 429, "429 Slow down", "30"),
    "no wait that nobody asked for": ([refusal(429, "No")], [keys(2)], 429, "429 No", None),
    "keys that lack tokens": ([LOW], [keys(2)], 503, "403 Upgrade your plan", None),
    "the first of two faults": ([[OOPS, refusal(500, "Again")]], [keys(2)], 500, "Oops", None),
    "an outage after a refusal": ([[ODD, DOWN]], [keys(2)], 503, "Down", None),
    "a bare 402": ([refusal(402, "Pay")], [keys(1)], 503, "402 Pay", None),
    "bad keys": ([BAD_KEY], [keys(2)], 503, "keys_rejected", None),
    "a bad key and a spent one": ([[BAD_KEY, SPENT]], [keys(2)], 503, "no_usable_key", None),
    "a bad key and a limited one": ([[BAD_KEY, LIMITED]], [keys(2)], 503, "no_usable_key", "30"),
    "a limit with no wait": ([waiting(429, "Now", 0)], [keys(1)], 429, '"Now"', "0"),
    "no hint without tools": ([refusal(400, NO_TOOLS)], [], 400, f'"{NO_TOOLS}"', None),
}


@pytest.mark.parametrize("case", ERRORS)
async def test_the_error_that_the_client_sees(virtual_clock, lab, case):
    scripts, settings, status, words, wait = ERRORS[case]
    response = await (await Scene.start(lab, scripts, *settings)).ask()
    assert (response.status, response.headers.get("retry-after")) == (status, wait)
    assert words.encode() in response.body


async def test_a_cut_answer_is_not_blamed_on_an_earlier_overflow(lab):
    scene = await Scene.start(lab, [TOO_LONG, CUT], to=ROOMY)
    assert "was cut" in (await post(scene.url, "chat")).events[-1]["error"]["message"]
