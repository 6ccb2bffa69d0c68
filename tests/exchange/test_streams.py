"""The rulings on the end of a stream, the late commit and keepalives, on a virtual clock."""

import threading

import pytest
import trio

from ..support import sdk, wire
from ..support.backend import Reply, hang_up, refusal
from ..support.client import Client, encode, post
from ..support.wire import DIALECTS, Answer

ANSWER = Answer("Hello there, world")
FRAMES = wire.frames("chat", ANSWER)
pytestmark = pytest.mark.usefixtures("either_pump")
every_client = pytest.mark.parametrize("client", DIALECTS)


@every_client
@pytest.mark.parametrize("dialect", DIALECTS)
async def test_each_token_leaves_before_the_next_arrives(virtual_clock, lab, client, dialect):
    steps = [step for frame in wire.frames(dialect, ANSWER) for step in (frame, 1)]
    _, url = await lab.pair(Reply(steps), dialect=dialect, keepalive=0)
    response = await post(url, client)
    times = [
        next(t for t, data in response.pieces if piece.encode() in data)
        for piece in ("Hell", "o th")
    ]
    assert times[1] - times[0] == pytest.approx(1)


@every_client
@pytest.mark.parametrize("ending", ["close", "reset", "hang"])
async def test_a_finished_answer_is_a_success_however_the_body_ends(
    virtual_clock, lab, client, ending
):
    backend, url = await lab.pair(Reply([*FRAMES[:-1], 0.1], ending=ending))
    response = await post(url, client)
    assert (response.complete, b'"error":{' in response.body, len(backend.seen)) == (True, False, 1)


async def test_a_backend_that_never_ends_its_body_does_not_hold_the_client(virtual_clock, lab):
    _, url = await lab.pair(Reply(FRAMES, ending="hang"))
    assert (await post(url, "chat")).complete
    assert trio.current_time() < 1


@every_client
def test_a_cut_after_content_is_an_error_and_is_not_retried(backend, proxy, client):
    backend.play(Reply([*FRAMES[:3], FRAMES[3][:30]], ending="close"))
    with pytest.raises(sdk.ERRORS, match="was cut"):
        sdk.read(client, proxy())
    assert len(backend.seen) == 1


@every_client
@pytest.mark.parametrize(
    "first",
    [hang_up(), Reply([]), Reply(FRAMES[:1], ending="reset"), Reply([b"data: [DONE]\n\n"])],
    ids=["no-head", "empty", "role-only", "done-only"],
)
def test_a_cut_before_content_is_retried_unseen(backend, proxy, client, first):
    backend.play(first, ANSWER)
    assert sdk.read(client, proxy()) == ANSWER
    assert len(backend.seen) == 2


def test_a_whole_reply_is_retried_even_if_cut_late(backend, proxy):
    backend.play(Reply(FRAMES[:3], ending="close"), ANSWER)
    assert sdk.read("messages", proxy(), stream=False) == ANSWER


@every_client
async def test_an_early_error_keeps_its_status(virtual_clock, lab, client):
    slow = refusal(400, "Content Exists Risk")
    slow.delay = 14
    inside = Reply([FRAMES[0], 4, wire.sse({"error": {"code": 429, "message": "slow down"}})])
    _, url = await lab.pair(slow, inside)
    assert [(await post(url, client)).status for _ in range(2)] == [400, 429]


@pytest.mark.parametrize(
    ("client", "keepalive"),
    [
        ("chat", b": keepalive\n\n"),
        ("messages", b"event: ping\n"),
        ("responses", b"event: response.in_progress\n"),
        ("ollama", b'"content":""'),
    ],
)
@pytest.mark.parametrize("relayed", [True, False])
async def test_keepalives_start_late_and_fill_every_silence(
    virtual_clock, lab, client, keepalive, relayed
):
    dialect = client if relayed else "ollama" if client == "chat" else "chat"
    body = wire.stream(dialect, ANSWER)
    middle = body.index(b"o th")  # inside a frame
    _, url = await lab.pair(Reply([body[:middle], 12, body[middle:]], delay=22), dialect=dialect)
    response = await post(url, client)
    times = sorted({round(time) for time, data in response.pieces if keepalive in data})
    assert [time for time in times if time not in (22, 34)] == [15, 20, 27, 32]
    assert b'error":{' not in response.body
    assert response.events


async def test_the_first_keepalive_follows_a_status_line_by_one_interval(virtual_clock, lab):
    _, url = await lab.pair(Reply([7, *FRAMES]))
    assert (await post(url, "chat")).pieces[0] == (5, b": keepalive\n\n")


async def test_an_open_messages_block_is_kept_alive_by_empty_deltas_too(virtual_clock, lab):
    _, url = await lab.pair(Reply([*FRAMES[:2], 6, *FRAMES[2:]]))
    deltas = [event.get("delta", {}).get("text") for event in (await post(url, "messages")).events]
    assert "" in deltas


@every_client
@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("repair", ["true", "false"])
async def test_a_retry_after_a_keepalive_opens_the_stream_only_once(
    virtual_clock, lab, client, dialect, repair
):
    frames = wire.frames(dialect, ANSWER)
    opening = [] if dialect in ("ollama", "gemini") else frames[:1]
    script = Reply([*opening, 12], ending="close"), Reply([*frames[:5], 7, *frames[5:]])
    backend = await lab.backend(*script)
    url = await lab.configured(f"""
        upstreams.first = {{ url = "{backend.url}", dialect = "{dialect}" }}
        upstreams.next = {{ url = "{backend.url}", dialect = "{dialect}", repair = {repair} }}
        routes = [{{ to = ["first", "next"] }}]
    """)
    assert await trio.to_thread.run_sync(sdk.read, client, url) == ANSWER
    backend.play(*script)
    body = (await post(url, client)).body
    start = {
        "chat": b'"role"',
        "messages": b"event: message_start",
        "responses": b"event: response.created",
        "gemini": b'"finishReason"',
    }
    assert body.count(start.get(client, b'"done":true')) == 1


@every_client
async def test_a_failure_after_a_keepalive_is_an_error_event(virtual_clock, lab, client):
    slow = refusal(400, "too late for a status")
    slow.delay = 20
    _, url = await lab.pair(slow)
    response = await post(url, client)
    assert (response.status, response.complete) == (200, True)
    assert "too late for a status" in wire.dump(response.events[-1])


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(
    "reply", [Reply([], raw=True, ending="hang"), Reply(FRAMES[:2], ending="hang")]
)
async def test_silence_has_a_limit(virtual_clock, lab, reply, stream):
    backend, url = await lab.pair(reply, keepalive=100)
    response = await post(url, "chat", stream=stream)
    assert (response.status, round(trio.current_time())) == (200 if stream else 504, 600)
    assert f"{backend.url}/v1/chat/completions sent nothing".encode() in response.body
    assert b"limits.silence_seconds = 600" in response.body


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(
    "steps", [None, [], FRAMES[:2]], ids=["no-head", "no-content", "mid-answer"]
)
async def test_a_client_that_leaves_ends_the_backends_work_at_once(
    virtual_clock, lab, steps, stream, logged
):
    backend, url = await lab.pair(Reply(steps or [], raw=steps is None, ending="hang"))
    async with await Client.connect(url) as client:
        await client.send(encode("POST", wire.PATHS["chat"], wire.ask("chat", stream=stream)))
        await trio.sleep(1)
        assert not backend.hung_up.is_set()
    await trio.sleep(0.001)
    assert backend.hung_up.is_set()
    assert logged()[0]["status"] == 499


def test_a_client_that_hangs_up_at_done_does_not_cost_the_backend_connection(
    backend, proxy, logged
):
    hung_up = threading.Event()
    backend.play(Reply([*FRAMES, hung_up]), ANSWER)
    url = proxy()

    async def leave_early():
        async with await Client.connect(url) as client:
            await client.send(encode("POST", wire.PATHS["chat"], wire.ask("chat")))
            while b"[DONE]" not in await client.stream.receive_some():
                pass

    trio.run(leave_early)
    hung_up.set()
    assert logged()[0]["status"] == 200
    assert sdk.read("chat", url) == ANSWER
    assert backend.connections == 1
