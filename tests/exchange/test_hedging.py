"""A second attempt beside a slow first one, on a virtual clock."""

import pytest
import trio

from ..hub.test_properties import as_ollama
from ..support import wire
from ..support.backend import Reply, hang_up, refusal
from ..support.client import post, request, until
from ..support.wire import DIALECTS, Answer

FIRST, SECOND = Answer("From the first"), Answer("From the second")


def late(answer, seconds, **options):
    """Its head and its role come at once."""
    opening, *rest = wire.frames("chat", answer)
    return Reply([opening, seconds, *rest], **options)


def after(seconds, reply):
    reply.delay = seconds
    return reply


async def hedged(lab, first, second=None, seconds=1, **settings):
    """With one target, or with two."""
    backends = [await lab.backend(*script) for script in (first, second) if script]
    lines = [f'upstreams.u{n}.url = "{each.url}"' for n, each in enumerate(backends)]
    names = [f"u{n}" for n in range(len(backends))]
    lines += [f"routes = [{{ to = {names}, hedge_seconds = {seconds} }}]"]
    lines += [f"{name} = {value}" for name, value in settings.items()]
    return *backends, await lab.configured("\n".join(lines))


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize("seconds", [1, 7])  # the latter after a keepalive has opened the stream
@pytest.mark.parametrize("lag", [0.2, 0.6])
async def test_the_first_to_give_content_is_the_only_answer(
    virtual_clock, lab, logged, client, stream, seconds, lag
):
    scripts = [late(FIRST, seconds + 0.4, ending="hang")], [late(SECOND, lag, ending="hang")]
    first, second, url = await hedged(lab, *scripts, seconds)
    response, wins = await post(url, client, stream=stream), lag < 0.4
    assert as_ollama(client, response.body) == (SECOND if wins else FIRST)
    assert (
        response.body.count(b"event: message_start")
        + response.body.count(b"event: response.created")
        <= 1
    )
    assert trio.current_time() < seconds + 1
    await trio.sleep(1)
    line = logged()[0]
    assert (line["attempts"], line["hedge"], line["upstream"]) == (
        (2, "won", "u1") if wins else (2, "lost", "u0")
    )
    assert first.seen[0].json == second.seen[0].json


@pytest.mark.parametrize("wins", [True, False])
async def test_the_loser_is_closed_at_the_winners_first_token(virtual_clock, lab, nursery, wins):
    frames, mute = wire.frames("chat", FIRST), Reply([], ending="hang")
    winner = Reply([0.5 if wins else 1.5, *frames[:2], 3, *frames[2:]])
    *backends, url = await hedged(lab, *[[mute], [winner]][:: 1 if wins else -1])
    nursery.start_soon(post, url, "chat")
    await trio.sleep(1.6)
    assert backends[not wins].hung_up.is_set()


async def test_tokens_in_the_same_moment_give_one_answer(virtual_clock, lab):
    _, _, url = await hedged(lab, [late(FIRST, 2)], [late(SECOND, 1)])
    for _ in range(3):
        assert as_ollama("messages", (await post(url, "messages")).body) in (FIRST, SECOND)


async def test_a_quick_reply_is_not_hedged(virtual_clock, lab, logged):
    frames = wire.frames("chat", FIRST)
    backend, url = await hedged(lab, [Reply([0.9, *frames[:2], 5, *frames[2:]])])
    assert (await post(url, "chat")).body.endswith(frames[-1])
    assert (len(backend.seen), "hedge" in logged()[0]) == (1, False)


async def test_the_only_target_is_asked_again(virtual_clock, lab):
    backend, url = await hedged(lab, [late(FIRST, 9), SECOND])
    assert as_ollama("chat", (await post(url, "chat")).body) == SECOND
    assert len(backend.seen) == 2
    assert b'hedges_total{outcome="won"} 1' in (await request(url, "GET", "/metrics")).body


@pytest.mark.parametrize(
    ("first", "second", "outcome", "sent"),
    [
        (late(FIRST, 3), refusal(429, "No."), FIRST, 2),
        (late(FIRST, 3), hang_up(), FIRST, 2),
        (late(FIRST, 3), Reply([wire.sse({"error": {"message": "No."}})]), FIRST, 2),
        (after(2, refusal(503, "No.")), late(SECOND, 3), SECOND, 2),
        (after(2, refusal(503, "No.")), after(3, refusal(503, "Nor I.")), 503, 2),
        (after(2, refusal(503, "No.")), refusal(503, "Nor I."), 503, 2),
        (after(2, refusal(400, "Content Exists Risk")), late(SECOND, 3), 400, 2),
        (after(0.5, refusal(503, "No.")), SECOND, SECOND, 2),
        (late(FIRST, 3), Reply([wire.whole("chat", SECOND)]), SECOND, 2),
    ],
)
async def test_either_may_fail(virtual_clock, lab, first, second, outcome, sent):
    one, two, url = await hedged(lab, [first], [second])
    response = await post(url, "chat")
    got = as_ollama("chat", response.body) if response.status == 200 else response.status
    assert (got, len(one.seen + two.seen)) == (outcome, sent)


async def test_a_winner_that_is_cut_is_an_error_and_not_a_third_try(virtual_clock, lab):
    cut = Reply(wire.frames("chat", SECOND)[:3], ending="close")
    one, two, url = await hedged(lab, [late(FIRST, 3)], [cut])
    response = await post(url, "chat")
    assert ("error" in response.events[-1], b"first" in response.body) == (True, False)
    assert len(one.seen + two.seen) == 2


async def test_a_client_that_leaves_closes_both(virtual_clock, lab):
    *backends, url = await hedged(lab, *[[Reply([], ending="hang")]] * 2)
    with trio.move_on_after(2):
        await post(url, "chat")
    await until(lambda: all(backend.hung_up.is_set() for backend in backends))


async def test_about_a_fifth_of_requests_are_hedged_at_most(virtual_clock, lab):
    backend, url = await hedged(lab, [late(FIRST, 2)])
    for _ in range(26):
        assert (await post(url, "chat")).status == 200
    assert len(backend.seen) - 26 == 3 + 25 // 5


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/files", {"model": "m"}),
        ("/v1/embeddings", {"model": "m", "input": "Hi"}),
        ("/v1/chat/completions", wire.ask("chat", n=2)),
    ],
)
async def test_some_requests_are_never_hedged(virtual_clock, lab, path, body):
    backend, url = await hedged(lab, [after(3, Reply([wire.stream("chat", FIRST)]))])
    assert (await request(url, "POST", path, body)).status == 200
    assert len(backend.seen) == 1


async def test_a_block_that_a_keepalive_has_opened_is_not_handed_to_a_hedge(virtual_clock, lab):
    frames = wire.frames("messages", FIRST)
    opened = next(n for n, frame in enumerate(frames, 1) if b"content_block_start" in frame)
    slow = Reply([*frames[:opened], 9, *frames[opened:]])
    dialects = {f"upstreams.u{n}.dialect": '"messages"' for n in range(2)}
    _, _, url = await hedged(
        lab, [slow], [after(6, Reply(wire.frames("messages", SECOND)))], **dialects
    )
    response = await post(url, "messages")
    assert response.body.count(b"event: content_block_start") == 1
    assert as_ollama("messages", response.body) == FIRST


@pytest.mark.parametrize(
    ("first", "second", "settings", "outcome", "sent"),
    [
        # The hedge's refusal does not stand in the way of the first target's other key.
        (
            [after(2, refusal(429, "No.")), FIRST],
            [refusal(400, "The prompt is too long")],
            {"upstreams.u0.keys": ["a", "b"]},
            FIRST,
            3,
        ),
        # Once it is all that is left, it is waited for.
        (
            [after(2, refusal(503, "No."))],
            [late(SECOND, 9)],
            {"upstreams.u1.first_token_seconds": 3},
            SECOND,
            2,
        ),
        # Each time that it is sent counts.
        ([after(2, refusal(503, "No."))], [hang_up()], {}, 502, 4),
    ],
)
async def test_a_hedge_that_is_taken_up(
    virtual_clock, lab, logged, first, second, settings, outcome, sent
):
    one, two, url = await hedged(lab, first, second, **settings)
    response = await post(url, "chat")
    got = as_ollama("chat", response.body) if response.status == 200 else response.status
    assert (got, len(one.seen + two.seen), logged()[0]["attempts"]) == (outcome, sent, sent)


@pytest.mark.parametrize(
    "script",
    [[late(FIRST, 3), refusal(401, "No.")], [after(2, refusal(401, "No.")), late(FIRST, 3)]],
)
async def test_a_key_that_either_attempt_finds_bad_is_set_aside(virtual_clock, lab, logged, script):
    _, url = await hedged(lab, script, **{"upstreams.u0.keys": ["a", "b"]})
    assert as_ollama("chat", (await post(url, "chat")).body) == FIRST
    keys = (await request(url, "GET", "/status")).json["upstreams"]["u0"]["keys"]
    assert sorted(key["state"] for key in keys) == ["disabled", "ready"]
    assert "401:bad-key" in str(logged()[0]["failed"])
