"""Steady streams, which one thread serves: none may disturb another."""

import threading
from types import SimpleNamespace

import pytest
import trio

import rawproxy
from rawproxy._hub.reply import FramedReply
from rawproxy._net.poller import Loan

from ..server.test_websocket import connect, create
from ..support import core, wire
from ..support.backend import Reply
from ..support.client import Client, encode, post, until
from ..support.wire import Answer

ANSWER = Answer("Hello there, all the world")
FRAMES = wire.frames("chat", ANSWER)


def paced(frames, **options):
    return Reply([step for frame in frames for step in (frame, 0.002)], **options)


def flood(count, size):
    texts = [f"{number:06}".ljust(size) for number in range(count)]
    frames = [wire.sse(wire.chunk({"content": text})) for text in texts]
    return "".join(texts), Reply([FRAMES[0], frames[0], 0.01, *frames[1:], *FRAMES[-3:]])


@pytest.fixture
def threads(monkeypatch):
    """The names of those that have fed a reply."""
    names, feed = set(), FramedReply.feed

    def noting(reply, data):
        names.add(threading.current_thread().name)
        if b"crash" in data:
            raise ZeroDivisionError
        return feed(reply, data)

    monkeypatch.setattr(FramedReply, "feed", noting)
    return names


@pytest.mark.parametrize("tls", [False, True])
@pytest.mark.parametrize("websocket", [False, True])
async def test_a_steady_stream_goes_through_the_poller(
    virtual_clock, lab, authority, threads, tls, websocket
):
    backend = await lab.backend(paced(FRAMES), tls=authority[1] if tls else None)
    url = await lab.proxy(backend, ca_file=authority[0])
    if websocket:
        async with connect(url) as socket:
            events = await create(socket)
    else:
        events = (await post(url, "responses")).events
    assert "".join(event.get("delta", "") for event in events) == ANSWER.text
    assert "rawproxy poller" in threads


@pytest.mark.usefixtures("either_pump")
@pytest.mark.parametrize("tls", [False, True])
async def test_a_client_that_stops_reading_loses_nothing_and_delays_nobody(
    virtual_clock, lab, authority, tls
):
    text, reply = flood(600, 20_000)
    backend = await lab.backend(reply, paced(FRAMES), tls=authority[1] if tls else None)
    url = await lab.proxy(backend, ca_file=authority[0], keepalive=0.02)
    async with await Client.connect(url) as slow:
        await slow.send(encode("POST", wire.PATHS["chat"], wire.ask("chat")))
        await trio.sleep(0.3)
        assert core.chat_message((await post(url, "chat")).events)["content"] == ANSWER.text
        assert core.chat_message((await slow.receive()).events)["content"] == text


@pytest.mark.usefixtures("either_pump")
@pytest.mark.parametrize("size", [1, 200, 70_000])  # a frame gives its length in three ways
async def test_a_websocket_gets_whole_messages_between_its_pongs(lab, nursery, size):
    text, reply = flood(50, size)
    _, url = await lab.pair(reply)
    async with connect(url, max_message_size=1 << 25) as socket, trio.open_nursery() as pings:
        for _ in range(20):
            pings.start_soon(socket.ping)
        events = await create(socket)
    assert "".join(event.get("delta", "") for event in events) == text


@pytest.mark.parametrize(
    ("trouble", "ending"),
    [
        (b"", "close"),
        (b"", "reset"),
        (b"", "hang"),  # and its client leaves
        (wire.sse({"error": {"message": "No."}}), "hang"),
        (b"data: crash\n\n", "hang"),
    ],
)
async def test_one_streams_trouble_is_its_own(virtual_clock, lab, threads, caplog, trouble, ending):
    goes_on = threading.Event()
    healthy = Reply([*FRAMES[:3], goes_on, *paced(FRAMES[3:]).steps])
    backend, url = await lab.pair(healthy, paced([*FRAMES[:4], trouble], ending=ending))
    async with await Client.connect(url) as bystander:
        await bystander.send(encode("POST", wire.PATHS["chat"], wire.ask("chat")))
        await until(lambda: backend.seen)
        with trio.move_on_after(0.2):
            troubled = await post(url, "chat")
            assert not troubled.complete or "error" in troubled.events[-1]
        await until(lambda: ending != "hang" or backend.hung_up.is_set())
        goes_on.set()
        assert (await bystander.receive()).body == b"".join(FRAMES)
    assert ("internal error" in caplog.text) == (b"crash" in trouble)
    caplog.clear()


async def test_keepalives_fall_between_tokens_and_in_order(virtual_clock, lab):
    frames = wire.frames("chat", answer := Answer("word" * 150))
    _, url = await lab.pair(paced(frames), keepalive=0.002)
    events = (await post(url, "responses")).events
    assert [event["sequence_number"] for event in events] == list(range(len(events)))
    assert "".join(event.get("delta", "") for event in events) == answer.text
    assert sum(event["type"] == "response.in_progress" for event in events) > 1


async def test_the_thread_ends_with_its_proxy():
    def pollers():
        return sum(thread.name == "rawproxy poller" for thread in threading.enumerate())

    async with trio.open_nursery() as nursery:
        await nursery.start(rawproxy.serve, rawproxy.Config.for_upstream("127.0.0.1:9", port=0))
        assert pollers() == 1
        nursery.cancel_scope.cancel()
    assert pollers() == 0


async def test_a_recall_waits_for_the_step_under_way(virtual_clock):
    order, stepping, may_end = [], threading.Event(), threading.Event()

    def step():
        stepping.set()
        may_end.wait(60)
        order.append("step")
        return True

    def recall():
        loan.recall()
        order.append("recall")

    loan = Loan(0, step, SimpleNamespace(forget=lambda fd, loan: None))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.to_thread.run_sync, loan.serve)
        await until(stepping.is_set)
        nursery.start_soon(trio.to_thread.run_sync, recall)
        await trio.sleep(1)  # which ends once both threads have gone as far as they can
        may_end.set()
    loan.serve()
    assert order == ["step", "recall"]
