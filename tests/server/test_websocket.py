import json

import pytest
import trio
from trio_websocket import ConnectionClosed, open_websocket_url

from ..support import sdk, wire
from ..support.backend import Reply, refusal
from ..support.client import request
from ..support.wire import Answer

HANDSHAKE = {
    "upgrade": "websocket",
    "connection": "Upgrade",
    "sec-websocket-version": "13",
    "sec-websocket-key": "AAAAAAAAAAAAAAAAAAAAAA==",
}
FRAMES = wire.frames("chat", Answer("Hello there"))


def connect(url, **options):
    return open_websocket_url(f"ws{url[4:]}/v1/responses", **options)


async def send(socket, **fields):
    await socket.send_message(
        json.dumps({"type": "response.create", "model": "m", "input": "Hi", **fields})
    )


async def create(socket, **fields):
    await send(socket, **fields)
    events = []
    while not events or events[-1]["type"] not in (
        "error",
        "response.completed",
        "response.failed",
    ):
        events.append(json.loads(await socket.get_message()))
    return events


@pytest.mark.parametrize("dialect", wire.DIALECTS)
async def test_warm_up_then_incremental_turns(lab, dialect):
    backend, url = await lab.pair(Answer("First"), Answer("Second"), dialect=dialect)
    system = [{"role": "developer", "content": "Be brief"}]
    async with connect(url, extra_headers=[(b"x-large", b"x" * 30_000)]) as socket:
        events = await create(socket, input=system, generate=False, store=False)
        assert (events[0]["type"], backend.seen) == ("response.created", [])
        for prompt in ("One", "Two"):
            previous = events[-1]["response"]["id"]
            events = await create(socket, input=prompt, previous_response_id=previous, store=False)
    assert [event["sequence_number"] for event in events] == list(range(len(events)))
    assert events[-1]["response"]["output"][0]["content"][0]["text"] == "Second"
    assert all(word in backend.seen[1].body for word in (b"Be brief", b"One", b"First", b"Two"))
    assert not backend.seen[1].json.keys() & {"type", "generate", "previous_response_id"}


def test_the_openai_sdk_connects(backend, proxy):
    with sdk.openai_client(proxy()).responses.connect() as connection:
        connection.response.create(model="m", input="Hi")
        last = next(event for event in connection if event.type == "response.completed")
    assert last.response.output_text == "Hello"


async def test_errors_are_frames_with_a_status_and_the_socket_lives_on(lab):
    script = (
        refusal(429, "busy", [("retry-after", "3")]),
        Reply(FRAMES[:2], ending="close"),
        Answer("Hi"),
    )
    _, url = await lab.pair(*script)
    async with connect(url) as socket:
        await socket.send_message("{")
        assert json.loads(await socket.get_message())["status"] == 400
        assert (await create(socket, type="response.steer"))[0]["status"] == 400
        (unknown,) = await create(socket, previous_response_id="resp_0")
        assert (unknown["status"], unknown["error"]["code"]) == (400, "previous_response_not_found")
        (limited,) = await create(socket)
        assert (limited["status"], limited["headers"]) == (429, {"retry-after": "3"})
        assert (await create(socket))[-1]["response"]["error"]["code"] == "server_error"
        assert (await create(socket))[-1]["type"] == "response.completed"


async def test_it_fails_over_and_keeps_alive_as_http_does(virtual_clock, lab):
    script = refusal(401, "no"), Reply([7], ending="close"), Answer("Hi")
    backend, url = await lab.pair(*script, keys=["key-a", "key-b"])
    async with connect(url) as socket:
        kinds = [event["type"] for event in await create(socket)]
    assert (kinds.count("response.created"), kinds[-1], len(backend.seen)) == (
        1,
        "response.completed",
        3,
    )


async def test_pings_are_answered_during_a_generation_and_a_close_cancels_it(virtual_clock, lab):
    backend, url = await lab.pair(Reply([], ending="hang"))
    async with connect(url) as socket:
        for _ in range(4):
            await send(socket)
        with trio.fail_after(1):
            await socket.ping()
        await trio.sleep(1)
        assert not backend.hung_up.is_set()
    await trio.sleep(0.001)
    assert (backend.hung_up.is_set(), len(backend.seen)) == (True, 1)


async def test_messages_may_be_as_large_as_bodies(lab):
    _, url = await lab.pair(body_bytes=3_000_000)
    async with connect(url) as socket:
        assert (await create(socket, input="x" * 2_900_000))[-1]["type"] == "response.completed"
        with pytest.raises(ConnectionClosed):
            await create(socket, input="x" * 3_000_000)


@pytest.mark.parametrize(
    ("options", "headers", "status"),
    [
        ({"client_keys": ["k"]}, {}, 401),
        ({}, {"origin": "https://evil.example"}, 403),
        ({}, {"sec-websocket-version": "8"}, 426),
        ({}, {"sec-websocket-key": None}, 400),
    ],
)
async def test_upgrades_face_the_same_guards(lab, options, headers, status):
    _, url = await lab.pair(**options)
    assert (
        await request(url, "GET", "/v1/responses", headers=HANDSHAKE | headers)
    ).status == status


@pytest.mark.parametrize(("store", "ending"), [(False, "error"), (True, "response.completed")])
async def test_a_turn_that_is_not_to_be_stored_ends_with_its_socket(lab, store, ending):
    _, url = await lab.pair()
    async with connect(url) as socket:
        previous = (await create(socket, store=store))[-1]["response"]["id"]
    async with connect(url) as socket:
        last = (await create(socket, previous_response_id=previous))[-1]
    assert last["type"] == ending
    assert store or last["error"]["code"] == "previous_response_not_found"
