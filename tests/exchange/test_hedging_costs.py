"""Where a hedge goes, and how it counts against a request's attempts and its route's credits."""

import pytest

from ..support import wire
from ..support.backend import Reply, hang_up, refusal
from ..support.client import request
from .scene import BILLED, BLOCKED, CUT, DOWN, FRAMES, OK, TOO_LONG, Scene, after, keys, waiting

SLOW, LOST = after(4), hang_up()
RECANTED = Reply([*FRAMES[:3], 0.1, wire.sse({"error": {"message": "The prompt is too long"}})])
MOVED = Reply([wire.stream("chat", OK)], status=302)

# The client wants no stream, so an attempt may fail after its first token and be followed.
RACES = {
    "a hedge may be the third billed attempt": ([BILLED, SLOW, OK], "a b c", 200),
    "but not the fourth": ([BILLED, BILLED, SLOW, OK], "a b c", 200),
    "an overtaken attempt is billed": ([[SLOW, LOST], CUT], "a b a", 502),
    "a hedge that lost is billed": ([after(2, CUT), [SLOW, LOST]], "a b b", 502),
    "but not if it was turned away": ([after(2, CUT), [DOWN, BILLED], OK], "a b b c", 200),
    "there is only one hedge": ([after(2, DOWN), after(2, DOWN), SLOW, OK], "a b c", 200),
    "each attempt has its own wait": ([after(0.5, DOWN), after(0.8), OK], "a b", 200),
    "an overtaken target keeps its try": ([[SLOW, OK], RECANTED], "a b a", 200),
    "a hedge is its target's next try": ([[after(2, TOO_LONG), after(2)]], "a a", 200),
    "a refusal of policy ends the race": ([[after(2, BLOCKED), after(2)]], "a a", 400),
    "a redirect overtakes nothing": ([SLOW, MOVED], "a b", 200),
}


@pytest.mark.parametrize("case", RACES)
async def test_the_attempts_of_a_hedged_request(virtual_clock, lab, case):
    scripts, trail, status = RACES[case]
    scene = await Scene.start(lab, scripts, hedge=1)
    response = await scene.ask(stream=False)
    assert (scene.trail, response.status) == (trail, status)


async def test_resends_on_idle_connections_count_among_the_three(virtual_clock, lab):
    scene = await Scene.start(lab, [[DOWN, after(2, LOST)], [OK, after(2, LOST)]], hedge=1)
    await scene.ask()  # this leaves an idle connection to each
    assert ((await scene.ask()).status, scene.trail) == (502, "a b a")


async def test_a_hedge_is_never_the_eleventh_attempt(virtual_clock, lab):
    scene = await Scene.start(lab, [[refusal(401, "No")] * 9 + [SLOW]], keys(11), hedge=1)
    assert ((await scene.ask()).status, len(scene.backends["a"].seen)) == (200, 10)


async def test_a_healthy_spell_saves_up_no_more_than_three_hedges(virtual_clock, lab):
    scene = await Scene.start(lab, [[OK, OK, SLOW], OK], hedge=1)
    for _ in range(2 + 4):
        await scene.ask()
    assert (len(scene.backends["b"].seen), scene.trail) == (3, "a")


async def test_a_hedge_passes_over_a_resting_target(virtual_clock, lab):
    scene = await Scene.start(
        lab, [[BILLED, BILLED, waiting(429, "No", 1), SLOW], DOWN, OK], hedge=1
    )
    for _ in range(4):
        await scene.ask()
    assert scene.trail == "a c"


async def test_a_lost_hedges_key_cools_as_long_as_was_asked_and_is_passed_over(virtual_clock, lab):
    scene = await Scene.start(lab, [SLOW, waiting(429, "No", 77), OK], keys(1, "b"), hedge=1)
    await scene.ask()
    assert await scene.key_states("b") == [("cooling", 77)]
    await scene.ask()
    assert scene.trail == "a c"


async def test_a_route_without_hedges_has_none_though_another_has(virtual_clock, lab):
    backend = await lab.backend(after(2))
    url = await lab.configured(f"""
        upstreams.a.url = "{backend.url}"
        routes = [{{ match = "other", to = "a", hedge_seconds = 1 }}, {{ to = "a" }}]
    """)
    await request(url, "POST", wire.PATHS["chat"], wire.ask("chat", stream=False))
    assert [seen.streams for seen in backend.seen] == [False]


async def test_a_compaction_is_neither_hedged_nor_streamed(virtual_clock, lab):
    settings = 'upstreams.a.dialect = "responses"', "upstreams.a.first_token_seconds = 9"
    scene = await Scene.start(lab, [after(2, BLOCKED), OK], *settings, hedge=1)
    await request(scene.url, "POST", "/v1/responses/compact", {"model": "m", "input": "Hi"})
    assert (scene.trail, scene.backends["a"].seen[0].streams) == ("a", False)


@pytest.mark.parametrize(
    ("targets", "fields", "streams"), [(2, {}, True), (1, {}, False), (2, {"n": 2}, False)]
)
async def test_a_whole_reply_is_streamed_only_to_time_its_first_token(
    lab, targets, fields, streams
):
    scene = await Scene.start(lab, [OK] * targets, "upstreams.a.first_token_seconds = 600")
    await scene.ask(stream=False, **fields)
    assert scene.backends["a"].seen[0].streams == streams
