"""Silence, keepalives, and the ends that allow no other attempt, on a virtual clock."""

import pytest
import trio

from rawproxy._exchange.app import App
from rawproxy._hub.reply import FramedReply

from ..support import wire
from ..support.backend import Reply
from ..support.client import post
from .scene import BLOCKED, CUT, DOWN, FRAMES, OK, Scene, after

SILENCE = "limits.silence_seconds = 3"
WHOLE = b"".join(FRAMES)


def spaced(pieces, seconds=2):
    return [step for piece in pieces for step in (seconds, piece)]


START, REST = b"".join(FRAMES[:2]), b"".join(FRAMES[2:])
TOKENS = Reply([START, *spaced(FRAMES[2:5]), b"".join(FRAMES[5:])])
SIGNS_OF_LIFE = {
    "tokens": TOKENS,
    "parts of a frame": Reply([START, *spaced([REST[:5], REST[5:10], REST[10:]])]),
    "comments before the first token": Reply(spaced([b": ping\n\n", b": ping\n\n", WHOLE])),
    "the status line": Reply([2, WHOLE], delay=2),
}


@pytest.mark.parametrize("case", SIGNS_OF_LIFE)
async def test_a_backend_that_keeps_sending_is_not_silent(virtual_clock, lab, case):
    scene = await Scene.start(lab, [SIGNS_OF_LIFE[case]], SILENCE)
    assert (await scene.ask()).body.endswith(REST)


async def test_each_attempt_may_be_silent_for_the_whole_limit(virtual_clock, lab):
    scene = await Scene.start(lab, [after(2, DOWN), after(2)], SILENCE)
    assert (await scene.ask()).status == 200


@pytest.mark.usefixtures("either_pump")
async def test_a_stream_that_flows_gets_no_keepalives(virtual_clock, lab):
    scene = await Scene.start(lab, [TOKENS], "server.keepalive = 3")
    assert (await scene.ask()).body == WHOLE


async def test_a_keepalive_before_the_status_line_brings_the_streams_headers(virtual_clock, lab):
    headers = (await (await Scene.start(lab, [after(16)])).ask()).headers
    assert headers["content-type"].startswith("text/event-stream")
    assert (headers["x-accel-buffering"], headers["x-rawproxy-upstream"]) == ("no", "a")


async def test_an_earlier_attempts_status_line_does_not_cost_an_error_its_status(
    virtual_clock, lab
):
    scene = await Scene.start(lab, [Reply([1], ending="close"), after(9, BLOCKED)])
    assert (await scene.ask()).status == 400


async def test_a_late_status_line_does_not_put_off_the_first_keepalive(virtual_clock, lab):
    scene = await Scene.start(lab, [Reply([9, WHOLE], delay=14)])
    assert (await scene.ask()).pieces[0][0] == 15


@pytest.mark.usefixtures("either_pump")
async def test_heartbeats_after_the_finish_do_not_put_off_the_end(virtual_clock, lab):
    beats = spaced([b": ping\n\n"] * 9, 0.9)
    scene = await Scene.start(lab, [Reply([START, 1, b"".join(FRAMES[2:-1]), *beats])])
    assert (await scene.ask()).body.endswith(FRAMES[-1])
    assert trio.current_time() == pytest.approx(1 + 2)


async def test_a_whole_reply_does_not_wait_for_the_end_of_the_backends_stream(virtual_clock, lab):
    scene = await Scene.start(lab, [Reply([WHOLE], ending="hang")])
    response = await scene.ask(stream=False)
    assert (response.complete, "content-length" in response.headers) == (True, True)
    assert trio.current_time() == 0


async def test_a_late_first_token_is_logged_as_such_and_counts_against_health(
    virtual_clock, lab, logged
):
    scene = await Scene.start(lab, [after(4), OK], "upstreams.a.first_token_seconds = 1")
    await scene.ask()
    assert logged()[0]["failed"] == ["a/m:504:first-token-timeout"]
    assert (await scene.status())["models"]["m"]["failures_in_a_row"] == 1


async def test_a_cut_before_the_first_token_is_not_called_late(lab, logged):
    scripts = [Reply([], ending="close"), OK]
    await (await Scene.start(lab, scripts, "upstreams.a.first_token_seconds = 600")).ask()
    assert logged()[0]["refusals"] == ["network"]


async def test_a_cut_stream_is_logged_with_its_error_and_not_as_a_client_that_left(lab, logged):
    await (await Scene.start(lab, [CUT])).ask()
    assert (logged()[0]["status"], "was cut" in logged()[0]["error"]) == (200, True)


async def test_a_shutdown_ends_a_waiting_request_and_no_fallback_follows(
    virtual_clock, lab, nursery, monkeypatch, logged
):
    apps, start_chores = [], App.start_chores

    def noting(app, nursery):
        apps.append(app)
        start_chores(app, nursery)

    async def stop():
        await trio.sleep(1)
        apps[0].stop_exchanges()

    monkeypatch.setattr(App, "start_chores", noting)
    scene = await Scene.start(lab, [after(4), OK])
    nursery.start_soon(stop)
    response = await scene.ask()
    assert (response.status, b"shutting down" in response.body) == (503, True)
    assert (scene.trail, trio.current_time(), apps[0].exchanges) == ("a", 1, set())
    assert "attempts" not in logged()[0]


async def test_a_lack_of_memory_is_not_taken_to_a_fallback(lab, monkeypatch):
    def feed(reply, data):
        raise MemoryError

    monkeypatch.setattr(FramedReply, "feed", feed)
    scene = await Scene.start(lab, [OK, OK])
    response = await scene.ask()
    assert (response.status, response.json["error"]["code"]) == (503, "out_of_memory")
    assert scene.trail == "a"


async def test_a_recording_has_the_whole_of_a_steady_stream(virtual_clock, lab, tmp_path):
    last = wire.sse(wire.chunk({"content": "finally"}))
    reply = Reply([START, 1, last, 1, REST])
    _, url = await lab.pair(reply, record=str(folder := tmp_path / "recordings"))
    await post(url, "chat")
    await trio.sleep(1)
    assert [b"finally" in path.read_bytes() for path in folder.iterdir()] == [True]
