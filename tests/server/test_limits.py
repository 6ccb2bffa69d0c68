"""Each limit refuses quickly, and names its setting."""

import pytest
import trio

from ..support import wire
from ..support.backend import Reply
from ..support.client import Client, encode, post, request
from ..support.wire import chunk
from .test_websocket import HANDSHAKE

CHAT = wire.PATHS["chat"]
CHUNKED = {"content-length": None, "transfer-encoding": "chunked"}


@pytest.mark.parametrize(
    ("data", "status", "setting"),
    [
        (encode("GET", "/", headers={"x": "y" * 3000}), 431, "head_bytes = 2000"),
        (b"GET /" + b"a" * 3000, 431, "head_bytes = 2000"),
        (
            encode("POST", CHAT, headers={"content-length": 5001, "expect": "100-continue"}),
            413,
            "body_bytes = 5000",
        ),
        (encode("POST", CHAT, b"x" * 500_000), 413, "body_bytes = 5000"),
        (encode("POST", CHAT, b"2000\r\n" + b"x" * 8192, CHUNKED), 413, "body_bytes = 5000"),
        (encode("POST", "/v1/files", b"2000\r\n" + b"x" * 8192, CHUNKED), 413, "body_bytes = 5000"),
        (b"GET / HTTP/1.1\r\nho", 408, "head_seconds = 30"),
        (encode("POST", CHAT, b"{", {"content-length": 9}), 408, "body_seconds = 60"),
    ],
    ids=lambda value: repr(value)[:40],
)
async def test_requests_over_a_limit(virtual_clock, lab, data, status, setting):
    _, url = await lab.pair(head_bytes=2000, body_bytes=5000)
    async with await Client.connect(url) as client:
        await client.send(data)
        response = await client.receive()
    assert (response.status, response.headers["connection"]) == (status, "close")
    assert f"limits.{setting}" in response.json["error"]["message"]


@pytest.mark.parametrize(
    ("start", "limit"), [(b"GET /", 30), (encode("POST", CHAT, b"", {"content-length": 9999}), 60)]
)
async def test_dripping_does_not_buy_time(virtual_clock, lab, nursery, start, limit):
    async def drip(client):
        for _ in range(limit // 7):
            await trio.sleep(7)
            await client.send(b"a")

    _, url = await lab.pair()
    async with await Client.connect(url) as client:
        await client.send(start)
        nursery.start_soon(drip, client)
        assert ((await client.receive()).status, round(trio.current_time())) == (408, limit)


async def test_an_idle_connection_is_kept_for_two_minutes(virtual_clock, lab):
    _, url = await lab.pair()
    async with await Client.connect(url) as client:
        await client.send(encode("GET", "/healthz"))
        await client.receive()
        assert (await client.stream.receive_some(), round(trio.current_time())) == (b"", 120)


async def test_too_many_connections(virtual_clock, lab):
    _, url = await lab.pair(connections=1)
    async with await Client.connect(url), await Client.connect(url) as second:
        response = await second.receive()
        assert (response.status, b"limits.connections = 1" in response.body) == (503, True)
    await trio.sleep(0.1)
    assert (await post(url, "chat")).status == 200


@pytest.mark.parametrize(
    ("steps", "setting"),
    [
        ([b"data: " + b"x" * 3000], "frame_bytes"),
        ([b": x\n\n" * 1000], "frame_bytes"),
        ([wire.sse(chunk({"role": "assistant"})) * 100], "frame_bytes"),  # each needs mending
        ([b"{ " * 9000], "body_bytes"),
    ],
)
async def test_replies_over_a_limit(lab, steps, setting):
    backend, url = await lab.pair(Reply(steps, ending="hang"), frame_bytes=2000, body_bytes=9000)
    response = await post(url, "chat")
    assert (response.status, f"limits.{setting}".encode() in response.body) == (502, True)
    assert len(backend.seen) == 1


@pytest.mark.parametrize("client", wire.DIALECTS)
@pytest.mark.parametrize("depth", [400, 900, 5000])
async def test_deep_json_is_served_or_refused_but_breaks_nothing(lab, client, depth):
    nested = '{"items":' * depth + "{}" + "}" * depth
    frame = wire.dump(chunk({"content": "Hi", "x": "HERE"}, "stop")).replace('"HERE"', nested)
    _, url = await lab.pair(Reply([wire.sse(frame)]), strict_schema=True)
    for stream in (True, False):
        doc = wire.ask(client, stream=stream) | {"tools": [wire.tool(client, "f", "HERE")]}
        body = wire.dump(doc).replace('"HERE"', nested).encode()
        assert (await request(url, "POST", wire.PATHS[client], body)).status in (200, 400, 502)
        assert (await post(url, client, stream=stream)).status in (200, 502)


async def test_a_client_that_does_not_read_holds_the_backend_back_and_is_dropped(
    virtual_clock, lab, logged
):
    pulled = 0

    def endless():
        nonlocal pulled
        frame = wire.sse(chunk({"content": "x" * 60_000}))
        for pulled in range(2000):  # noqa: B007
            yield frame

    _, url = await lab.pair(Reply(endless()))
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, wire.ask("chat")))
        await trio.sleep(200)
        assert pulled < 500, "only the kernel's socket buffers may fill"
        assert logged()[0]["status"] == 499


@pytest.mark.parametrize("door", ["stream", "whole", "websocket"])
async def test_a_send_that_times_out_ends_the_connection_and_is_logged(
    virtual_clock, lab, logged, door
):
    text = wire.sse(chunk({"content": "x" * 1_000_000}))
    _, url = await lab.pair(Reply([*[text] * 20, wire.sse(chunk({}, "stop"), "[DONE]")]))
    async with await Client.connect(url) as client:
        if door == "websocket":
            await client.send(encode("GET", "/v1/responses", b"", HANDSHAKE))
            await client.stream.receive_some()
            message = b'{"type":"response.create","input":"Hi"}'
            await client.send(b"\x81%c\0\0\0\0%b" % (0x80 | len(message), message))
        else:
            await client.send(encode("POST", CHAT, wire.ask("chat", stream=door == "stream")))
        # The clock may jump while the kernel moves so much, so the send begins at no fixed time.
        for _ in range(300):
            if logged(0):
                break
            await trio.sleep(1)
        await trio.sleep(1)
        assert (await request(url, "GET", "/status")).json["open_connections"] == 1
        with pytest.raises(trio.BrokenResourceError):
            _ = [data async for data in client.stream]
    assert (logged()[0]["status"], "send_seconds" in logged()[0]["error"]) == (499, True)
