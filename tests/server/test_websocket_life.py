"""A WebSocket's handshake, its queue of messages, its frames and its end."""

import json

import pytest
import trio
from trio_websocket import ConnectionClosed

from rawproxy._server.websocket import _text_frame

from ..support.backend import Reply
from ..support.client import Client, encode, request
from .test_connection_life import settings, slow, started
from .test_websocket import HANDSHAKE, connect, create, send

KEY = [(b"x-api-key", b"a")]


async def closing_code(socket):
    with pytest.raises(ConnectionClosed) as closed, trio.fail_after(5):
        await socket.get_message()
    return closed.value.reason.code


@pytest.mark.parametrize(
    ("size", "head"),
    [(125, "817d"), (126, "817e007e"), (65535, "817effff"), (65536, "817f0000000000010000")],
)
def test_a_frame_states_its_length_in_the_shortest_form(size, head):
    assert _text_frame(b"x" * size) == bytes.fromhex(head) + b"x" * size


def test_a_frame_holds_only_utf_8():
    assert _text_frame(b"\xc3\xa9\xff") == b"\x81\x05" + "é\ufffd".encode()


@pytest.mark.parametrize(
    ("method", "headers", "after", "status"),
    [
        ("GET", {"upgrade": "WebSocket"}, b"", 101),
        ("GET", {"content-length": 2}, b"{}", 101),
        ("GET", {"content-length": 0}, b"\x89\x80\0\0\0\0", 400),
        ("PUT", {}, b"", 400),
        ("POST", {"content-length": 14}, b'{"input":"Hi"}', 200),
    ],
)
async def test_only_a_get_that_waits_for_its_answer_is_upgraded(
    virtual_clock, lab, logged, method, headers, after, status
):
    _, url = await lab.pair()
    async with await Client.connect(url) as client:
        await client.send(encode(method, "/v1/responses", after, HANDSHAKE | headers))
        head = await client.stream.receive_some()
    await trio.sleep(1)
    assert (int(head[9:12]), b"x-request-id" in head.lower()) == (status, True)
    assert logged(0)[0]["status"] == status


async def test_a_client_of_another_version_is_told_the_right_one(virtual_clock, lab):
    _, url = await lab.pair()
    headers = HANDSHAKE | {"sec-websocket-version": "8"}
    response = await request(url, "GET", "/v1/responses", b"", headers)
    assert response.headers["sec-websocket-version"] == "13"


async def test_four_messages_may_wait_and_a_refused_one_holds_nothing(virtual_clock, lab, nursery):
    server, url = await started(nursery, await lab.backend(Reply([], delay=9)))
    message = json.dumps({"type": "response.create", "model": "m", "input": "Hi"})
    async with connect(url) as socket:
        for _ in range(6):
            await socket.send_message(message)
            await trio.sleep(0.1)
        assert json.loads(await socket.get_message())["status"] == 429
        assert server.app.budget.used == 5 * len(message)


async def test_a_message_that_does_not_fit_beside_those_that_wait_is_refused(virtual_clock, lab):
    _, url = await lab.pair(Reply([], delay=9), memory_bytes=35_000)
    async with connect(url) as socket:
        for _ in range(3):
            await send(socket, input="x" * 10_000)
            await trio.sleep(0.1)
        assert "limits.memory_bytes" in await socket.get_message()
        assert await closing_code(socket) == 1001


async def test_the_flag_that_asks_for_a_websocket_reaches_no_backend(virtual_clock, lab):
    backend, url = await lab.pair(dialect="responses")
    headers = [(b"openai-beta", b"responses_websockets=2026-02-06"), (b"x-mine", b"1")]
    async with connect(url, extra_headers=headers) as socket:
        await create(socket)
    assert backend.seen[0].headers.keys() & {"openai-beta", "x-mine"} == {"x-mine"}


async def test_a_key_that_a_reload_withdraws_stops_working_on_an_open_socket(
    virtual_clock, lab, nursery
):
    backend = await lab.backend()
    server, url = await started(nursery, backend, client_keys=["a"])
    async with connect(url, extra_headers=KEY) as socket:
        server.reload(settings(backend, client_keys=["b"]))
        assert ((await create(socket))[0].get("status"), backend.seen) == (401, [])


async def test_a_drain_finishes_the_reply_refuses_the_next_and_closes(virtual_clock, lab, nursery):
    server, url = await started(nursery, await lab.backend(slow(3)))
    async with connect(url) as socket:
        await send(socket)
        await trio.sleep(1)
        nursery.start_soon(server.drain, 20)
        await trio.sleep(1)
        assert (await create(socket))[0].get("status") == 429
        while json.loads(await socket.get_message())["type"] != "response.completed":
            pass
        assert (await closing_code(socket), trio.current_time()) == (1001, 3)


async def test_a_socket_is_closed_after_an_hour_without_a_message(virtual_clock, lab):
    _, url = await lab.pair()
    async with connect(url) as socket:
        await socket.ping()
        await trio.sleep(1)
        virtual_clock.jump(3598)
        assert (await closing_code(socket), trio.current_time()) == (1001, 3600)


async def test_a_ping_starts_no_wait_for_the_rest_of_a_message(virtual_clock, lab):
    _, url = await lab.pair(body_seconds=1)
    async with connect(url) as socket:
        await socket.ping()
        await trio.sleep(3)
        assert (await create(socket))[-1]["type"] == "response.completed"


async def test_a_bug_closes_the_socket(virtual_clock, lab, monkeypatch, caplog):
    _, url = await lab.pair()
    monkeypatch.setattr("rawproxy._exchange.completion.prepare", None)
    async with connect(url) as socket:
        assert ((await create(socket))[0]["status"], await closing_code(socket)) == (500, 1001)
    caplog.clear()
