"""Each client's share of the connections, the memory, the store and the processor."""

import contextlib
import json
import threading

import pytest
import trio

from rawproxy._exchange import reading, shares
from rawproxy._hub.reply import FramedReply
from rawproxy._wire.census import take_census

from ..support import core, wire
from ..support.backend import Reply, error
from ..support.client import Client, encode, post, request
from ..support.wire import Answer
from .test_websocket import HANDSHAKE, connect, create

A, B, C = ({"x-api-key": key} for key in "abc")
CHAT, COUNT = wire.PATHS["chat"], "/v1/messages/count_tokens"
MB = 1_000_000


@pytest.fixture
def team(lab):
    async def start(*script, rules="", limits="", upstream=""):
        backend = await lab.backend(*script)
        return backend, await lab.configured(f"""
            limits = {{ {limits} }}
            clients.b = {{ key = "b", admin = true }}
            clients.c.key = "c"
            [clients.a]
            key = "a"
            {rules}
            [upstreams.main]
            url = "{backend.url}"
            {upstream}
        """)

    return start


@pytest.fixture
async def opened():
    """Opens a connection that lasts as long as the test, and sends it these bytes."""
    async with contextlib.AsyncExitStack() as stack:

        async def open_one(url, data=b""):
            client = await stack.enter_async_context(await Client.connect(url))
            await client.send(data)
            return client

        yield open_one


async def held(url):
    return (await request(url, "GET", "/status", b"", B)).json["memory_bytes_held"]


@pytest.mark.parametrize("path", [CHAT, COUNT, "/v1/embeddings", "/v1/completions"])
async def test_a_client_over_its_limit_is_refused_before_its_body(
    virtual_clock, team, opened, path
):
    _, url = await team(error(200, {}), rules="requests_per_minute = 1")
    await request(url, "POST", path, wire.ask("messages"), A)
    client = await opened(url, encode("POST", path, b"", A | {"content-length": MB}))
    assert ((await client.receive()).status, trio.current_time()) == (429, 0)


async def test_one_that_sends_its_body_first_still_gets_the_refusal(virtual_clock, team, opened):
    _, url = await team(rules="requests_per_minute = 1")
    await post(url, "chat", headers=A)
    client = await opened(url, encode("POST", CHAT, b"", A | {"content-length": 10 * MB}))
    for _ in range(10):
        await client.send(b" " * MB)
        await trio.sleep(1)
    assert (await client.receive()).status == 429


async def test_counting_tokens_does_not_use_up_the_requests(team):
    _, url = await team(rules="requests_per_minute = 2")
    counts = [(await request(url, "POST", COUNT, wire.ask("messages"), A)).status for _ in "123"]
    assert (counts, (await post(url, "chat", headers=A)).status) == ([200, 200, 429], 200)


TAKERS = {
    "websockets": lambda key: encode("GET", "/v1/responses", b"", HANDSHAKE | key),
    "uploads": lambda key: encode("POST", CHAT, b"{", key | {"content-length": 9}),
    "streams": lambda key: encode("POST", CHAT, wire.ask("chat", model="slow"), key),
    "kept alive": lambda key: encode("POST", CHAT, wire.ask("chat"), key),
    "without a key": lambda key: b"GET / HT",
}


@pytest.mark.parametrize("taker", TAKERS)
async def test_two_clients_cannot_take_every_connection(virtual_clock, team, opened, taker):
    slow = Reply([], ending="hang")
    _, url = await team(
        lambda seen: slow if b"slow" in seen.body else Answer("Hi"), limits="connections = 12"
    )
    for key in [A] * 15 + [C] * 15:
        await opened(url, TAKERS[taker](key))
        await trio.sleep(0.1)
    assert (await request(url, "GET", "/healthz")).status == 200
    assert (await post(url, "chat", headers=B)).status == 200


async def test_room_is_never_made_by_closing_a_connection_in_use(virtual_clock, team, opened):
    _, url = await team(limits="connections = 4")
    async with connect(url, extra_headers=[(b"x-api-key", b"a")]) as socket:
        for _ in range(10):
            await opened(url)
            await trio.sleep(1)
        assert (await create(socket))[-1]["type"] == "response.completed"


def unfinished_message(size):
    return b"\x01\xff" + size.to_bytes(8) + bytes(4) + b"x" * size


async def raw_websocket(opened, url):
    client = await opened(url, TAKERS["websockets"](A))
    assert b" 101 " in await client.stream.receive_some()
    return client


async def test_unfinished_messages_count_against_the_budget(virtual_clock, team, opened):
    _, url = await team(limits=f"memory_bytes = {MB}")
    first, second = [await raw_websocket(opened, url) for _ in "12"]
    for client in (first, second):
        await client.send(unfinished_message(200_000))
        await trio.sleep(0.1)
    assert b"limits.memory_bytes" in await second.stream.receive_some()
    await trio.sleep(5)
    assert 200_000 < await held(url) <= MB / 2
    assert b"limits.body_seconds" in await first.stream.receive_some()
    await trio.sleep(5)
    assert await held(url) == 0


async def test_a_websocket_between_messages_holds_nothing(virtual_clock, team):
    _, url = await team()
    async with connect(url, extra_headers=[(b"x-api-key", b"a")]) as socket:
        for _ in "12":
            assert (await create(socket, input="x" * 200_000))[-1]["type"] == "response.completed"
            await trio.sleep(100)
            assert await held(url) == 0


@pytest.mark.parametrize(
    ("keys", "sent", "longest_wait"),
    [((A, A, C), 1, 0), ((A, A, C), 100_000, 0), ((B, B, B), 1, 0), ((B,), 100_000, 1)],
)
async def test_an_upload_holds_only_what_has_arrived(
    virtual_clock, team, opened, keys, sent, longest_wait
):
    _, url = await team(limits=f"memory_bytes = {8 * MB}")
    for key in keys:
        await opened(url, encode("POST", CHAT, b" " * sent, key | {"content-length": 2 * MB}))
    await trio.sleep(0.1)
    assert (await post(url, "chat", wire.ask("chat", "x" * 3 * MB), B)).status == 200
    assert trio.current_time() <= 0.1 + longest_wait


async def test_slow_uploads_that_do_not_fit_together_all_finish(lab):
    """On the real clock, because a full socket reopens by a timer of the kernel's."""
    _, url = await lab.pair(memory_bytes=6 * MB)
    data, statuses = encode("POST", CHAT, wire.ask("chat", "x" * 2 * MB)), []

    async def upload():
        async with await Client.connect(url) as client:
            for start in range(0, len(data), 200_000):
                await client.send(data[start : start + 200_000])
                await trio.sleep(0.01)
            statuses.append((await client.receive()).status)

    async with trio.open_nursery() as nursery:
        for _ in range(5):
            nursery.start_soon(upload)
    assert statuses == [200] * 5


def call_with(arguments):
    call = {"id": "c", "function": {"name": "f", "arguments": json.dumps(arguments)}}
    return {"messages": [{"role": "assistant", "tool_calls": [call]}]}


REFERENCES = {
    "$defs": {"d": {"description": "a" * 10_000}},
    "properties": {f"p{n}": {"$ref": "#/$defs/d"} for n in range(200)},
}


@pytest.mark.parametrize(
    ("client", "fields", "status"),
    [
        ("chat", {"x": "a" * 400_000}, 200),
        ("chat", {"x": "1,[{" * 100_000}, 200),
        ("chat", call_with({"csv": "1," * 200_000}), 200),
        ("chat", {"x": [{}] * 10_000}, 413),
        ("chat", {"x": "\U0001f600" + "a" * 400_000}, 413),
        ("chat", call_with({"rows": [{}] * 10_000}), 413),
        ("chat", {"tools": [wire.tool("chat", "f", REFERENCES)]}, 413),
        ("responses", {"instructions": "a" * 600_000}, 413),
    ],
    ids=["text", "marks", "csv", "values", "emoji", "arguments", "references", "echo"],
)
async def test_a_body_counts_for_what_it_becomes(lab, client, fields, status):
    _, url = await lab.pair(memory_bytes=MB, strict_schema=True)
    assert (await post(url, client, wire.ask(client) | fields)).status == status
    assert await held(url) == 0


@pytest.mark.parametrize(
    ("body", "weight"),
    [
        (b'"plain \\u00e9 \\\\u4e00"', 22),
        ('"é"'.encode(), 4),
        ('"一"'.encode(), 2 * 5),
        (b'"\\u4e00"', 2 * 8),
        ('"\U0001f600"'.encode(), 3 * 6),
        (b'"\\uD83D\\uDE00"', 3 * 14),
        (b'"\x01"', 3 + 5),
        ('["\\"",1]'.encode("utf-16"), 8 + 2 * 100),
    ],
)
def test_the_weight_of_text(body, weight):
    assert take_census(body).weight == weight


def test_inlining_references_stops_before_a_request_explodes():
    tools = [wire.tool("chat", f"f{n}", REFERENCES) for n in range(20)]
    sent = core.sent("chat", "chat", wire.ask("chat") | {"tools": tools}, strict_schema=True)
    assert 2 * MB < len(json.dumps(sent)) < 3 * MB


@pytest.mark.parametrize("where", ["reading", "replying", "holding"])
async def test_a_lack_of_memory_is_not_blamed_on_the_backend(team, monkeypatch, where):
    def fail(*arguments):
        raise MemoryError

    if where != "holding":
        monkeypatch.setattr(
            *((reading, "read_request") if where == "reading" else (FramedReply, "feed")), fail
        )
    backend, url = await team(Answer("x" * 20_000), limits="memory_bytes = 10_000")
    response = await post(url, "chat", headers=A, stream=False)
    assert (response.status in (413, 503), b"limits.memory_bytes" in response.body) == (True, True)
    upstream = (await request(url, "GET", "/status", b"", B)).json["upstreams"]["main"]
    assert (upstream["failures"], upstream["last_failure"], backend.seen[1:]) == ({}, None, [])


async def test_one_clients_stored_turns_push_out_only_its_own(team):
    _, url = await team(limits=f"store_bytes = {MB}")

    async def turn(key, **fields):
        return await post(url, "responses", headers=key, stream=False, **fields)

    modest = (await turn(B)).json["id"]
    greedy = [(await turn(A, prompt=f"{n}" * 200_000)).json["id"] for n in range(7)]
    continued = [(B, modest), (A, greedy[0]), (A, greedy[-1])]
    statuses = [(await turn(key, previous_response_id=name)).status for key, name in continued]
    assert statuses == [200, 400, 200]


@pytest.mark.usefixtures("either_pump")
@pytest.mark.parametrize("piece", [100_000, 500])
@pytest.mark.parametrize("is_first", [True, False])
async def test_a_large_emulated_call_is_parsed_where_no_stream_waits(
    virtual_clock, team, monkeypatch, piece, is_first
):
    arguments, feed, parsers = {"rows": [["a"]] * 10_000}, FramedReply.feed, []
    text = f"<tool_call>{json.dumps({'name': 'f', 'arguments': arguments})}</tool_call>"

    def noting(reply, data):
        if b"tool_calls" in (output := feed(reply, data)):
            parsers.append(threading.current_thread().name)
        return output

    monkeypatch.setattr(FramedReply, "feed", noting)
    opening = [] if is_first else [wire.sse(wire.chunk({"content": "Well. "})), 1]
    call = [wire.sse(wire.chunk({"content": each})) for each in wire.pieces(text, piece)]
    reply = Reply([*opening, *call, wire.sse(wire.chunk({}, "stop"), "[DONE]")])
    _, url = await team(reply, upstream='tools = "emulate"')
    events = (await post(url, "chat", headers=A, tools=["f"])).events
    assert json.loads(core.chat_message(events)["calls"][0][2]) == arguments
    assert parsers[0] not in ("MainThread", "rawproxy poller")


async def test_a_clients_computations_run_one_at_a_time(virtual_clock, nursery):
    threads, go_on = shares.Threads(2), threading.Event()
    for _ in range(3):
        nursery.start_soon(threads.run, "a", go_on.wait)
    await trio.sleep(1)
    try:
        with trio.fail_after(1):
            assert await threads.run("b", lambda: "done") == "done"
    finally:
        go_on.set()


def test_a_client_that_keeps_the_loop_busy_loses_its_turn_on_it(monkeypatch):
    now, loop = [100.0], shares.LoopShares()
    monkeypatch.setattr(shares.time, "perf_counter", lambda: now[-1])
    turns = 0
    while loop.has_time("a"):
        loop.run("a", lambda: now.append(now[-1] + 0.01))
        turns += 1
    assert (turns, loop.has_time("b")) == (7, True)
    now.append(now[-1] + 0.1)
    assert loop.has_time("a")


async def test_no_single_body_takes_the_room_of_another_clients_small_one(
    virtual_clock, team, opened
):
    _, url = await team(Reply([], ending="hang"), limits=f"memory_bytes = {2 * MB}")
    statuses = []
    for size in (2 * MB - 2000, 1_700_000):
        client = await opened(url, encode("POST", CHAT, wire.ask("chat", "x" * size), A))
        with trio.move_on_after(1):
            statuses.append((await client.receive()).status)
    assert (statuses, (await request(url, "POST", COUNT, wire.ask("messages"), B)).status) == (
        [413],
        200,
    )
