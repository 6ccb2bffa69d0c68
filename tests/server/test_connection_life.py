"""When a client's connection is kept, when it is closed, and what it holds meanwhile."""

import gzip

import pytest
import trio

import rawproxy
from rawproxy._server.server import Server

from ..support import wire
from ..support.backend import Reply, error
from ..support.client import Client, encode, post, request
from ..support.wire import Answer

CHAT = wire.PATHS["chat"]
BODY = wire.dump(wire.ask("chat")).encode()
HEALTH = encode("GET", "/healthz")
CHUNKED = {"content-length": None, "transfer-encoding": "chunked"}


def settings(backend, **options):
    return rawproxy.Config.for_upstream(backend.url, **options)._settings


async def started(nursery, backend, **options):
    """A server, which can be reloaded and drained, and its URL."""
    server = Server(settings(backend, **options), 0)
    return server, (await nursery.start(server.run)).url


async def closing_time(client):
    with trio.move_on_after(200):
        assert await client.stream.receive_some() == b""
    return round(trio.current_time(), 1)


def slow(seconds):
    return Reply([wire.stream("chat", Answer("Hi"))], delay=seconds)


async def test_a_fast_start_of_an_upload_earns_no_longer_stall(virtual_clock, lab):
    _, url = await lab.pair(body_seconds=2)
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, b"", {"content-length": 200_000}))
        await trio.sleep(1)
        await client.send(b" " * 100_000)
        assert ((await client.receive()).status, trio.current_time()) == (408, 3)


async def test_each_upload_on_a_connection_has_its_own_time_and_size(virtual_clock, lab):
    _, url = await lab.pair(error(200, {}), body_seconds=3, body_bytes=150)
    async with await Client.connect(url) as client:
        for _ in "12":
            await client.send(encode("POST", "/v1/files", b"", CHUNKED))
            await trio.sleep(2)
            await client.send(b"64\r\n%b\r\n0\r\n\r\n" % (b"x" * 100))
            assert (await client.receive()).status == 200


@pytest.mark.parametrize(("size", "status"), [(100, 200), (101, 413)])
async def test_the_chunks_of_a_body_may_add_up_to_the_limit(virtual_clock, lab, size, status):
    _, url = await lab.pair(error(200, {}), body_bytes=100)
    async with await Client.connect(url) as client:
        await client.send(encode("POST", "/v1/files", b"32\r\n%b\r\n" % (b"x" * 50), CHUNKED))
        await trio.sleep(0.1)
        await client.send(b"%x\r\n%b\r\n0\r\n\r\n" % (size - 50, b"x" * (size - 50)))
        assert (await client.receive()).status == status


@pytest.mark.parametrize(("spare", "status"), [(0, 200), (-1, 431)])
async def test_a_head_may_fill_its_limit_whatever_follows_it(virtual_clock, lab, spare, status):
    data = encode("POST", CHAT, b"5\r\nhello\r\n0\r\n\r\n", CHUNKED).replace(b"POST", b"OPTIONS")
    _, url = await lab.pair(head_bytes=data.index(b"\r\n\r\n") + 4 + spare)
    async with await Client.connect(url) as client:
        for part in (data[:20], data[20:]):
            await client.send(part)
            await trio.sleep(0.1)
        assert (await client.receive()).status == status


async def test_a_body_that_ends_early_is_refused(virtual_clock, lab):
    backend, url = await lab.pair()
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, BODY, {"content-length": len(BODY) + 1}))
        await client.stream.send_eof()
        response = await client.receive()
    assert (response.status, b"ended early" in response.body, backend.seen) == (400, True, [])


async def test_a_good_body_with_two_framings_reaches_no_backend(virtual_clock, lab):
    backend, url = await lab.pair()
    chunks = b"%x\r\n%b\r\n0\r\n\r\n" % (len(BODY), BODY)
    response = await request(url, "POST", CHAT, chunks, {"transfer-encoding": "chunked"})
    assert (response.status, response.headers["connection"], backend.seen) == (400, "close", [])


async def test_a_client_is_told_to_continue_once(virtual_clock, lab):
    _, url = await lab.pair()
    async with await Client.connect(url) as client:
        await client.send(
            encode("POST", CHAT, b"", {"content-length": 9, "expect": "100-Continue"})
        )
        await trio.sleep(0.1)
        await client.send(b"{")
        await trio.sleep(0.1)
        assert await client.stream.receive_some() == b"HTTP/1.1 100 Continue\r\n\r\n"


async def test_a_compressed_body_is_held_at_its_full_size(virtual_clock, lab):
    _, url = await lab.pair(slow(9))
    body = BODY + b" " * 100_000
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, gzip.compress(body), {"content-encoding": "GZip"}))
        await trio.sleep(1)
        status = (await request(url, "GET", "/status")).json
    assert (status["memory_bytes_held"], status["open_streams"]) == (len(body), 1)


async def test_a_pipelined_request_is_held_while_the_one_before_it_lasts(virtual_clock, lab):
    _, url = await lab.pair(slow(9))
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, BODY) + HEALTH)
        await trio.sleep(1)
        assert (await request(url, "GET", "/status")).json["memory_bytes_held"] == len(
            BODY + HEALTH
        )


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (encode("POST", CHAT, BODY), HEALTH),
        (encode("POST", CHAT, BODY) + b"\r\n" + HEALTH, b""),
        (encode("POST", CHAT, b"%x\r\n%b\r\n0\r\n\r\n" % (len(BODY), BODY), CHUNKED) + HEALTH, b""),
        (encode("PUT", CHAT, encode("GET", "/")) + HEALTH, b""),
        (encode("PUT", CHAT, encode("GET", "/")), HEALTH),
    ],
    ids=["during a reply", "blank line", "chunks", "skipped body", "skipped body alone"],
)
async def test_the_next_request_is_found_where_the_last_one_ends(virtual_clock, lab, first, later):
    _, url = await lab.pair(slow(1))
    async with await Client.connect(url) as client:
        await client.send(first)
        await trio.sleep(0.5)
        await client.send(later)
        assert (await client.receive()).headers["connection"] == "keep-alive"
        assert (await client.receive()).json == {"status": "ok"}


@pytest.mark.parametrize(
    "data",
    [
        encode("GET", "/healthz", b"", {"connection": "TE, Close"}),
        HEALTH.replace(b"HTTP/1.1", b"HTTP/1.0"),
        encode("PUT", CHAT, b"x", {"content-length": 2}),
        encode("PUT", CHAT, b"", CHUNKED),
        b"nonsense\r\n\r\n",
    ],
    ids=["asked", "HTTP 1.0", "unread body", "unread chunks", "bad head"],
)
async def test_a_connection_that_cannot_go_on_says_so_and_ends(virtual_clock, lab, data):
    _, url = await lab.pair()
    async with await Client.connect(url) as client:
        await client.send(data)
        assert (await client.receive()).headers["connection"] == "close"
        assert await closing_time(client) == 0


@pytest.mark.parametrize(("method", "status"), [("HEAD", 0), ("DELETE", 204), ("GET", 304)])
async def test_a_response_without_a_body_ends_with_its_head(virtual_clock, lab, method, status):
    _, url = await lab.pair(Reply([b"HTTP/1.1 %d X\r\n\r\n" % status], raw=True))
    path = "/v1/files/1" if status else "/healthz"
    async with await Client.connect(url) as client:
        await client.send(encode(method, path, b"", {"connection": "close"}))
        head, _, rest = b"".join([data async for data in client.stream]).partition(b"\r\n\r\n")
    assert (int(head[9:12]), rest, b"chunked" in head) == (status or 200, b"", False)
    assert (b"content-length" in head) == (method == "HEAD")


@pytest.mark.parametrize(
    ("data", "drips", "seconds"),
    [
        (encode("PUT", CHAT, b"", {"content-length": 99}), 0, 2),
        (encode("PUT", CHAT, b"", {"content-length": 99}), 19, 30),
        (encode("GET", "/", b"", {"connection": "close"}) + HEALTH, 0, 2),
    ],
    ids=["silent", "dripping", "pipelined"],
)
async def test_unread_input_is_taken_for_a_while_before_a_close(
    virtual_clock, lab, nursery, data, drips, seconds
):
    server, url = await started(nursery, await lab.backend())
    async with await Client.connect(url) as client:
        await client.send(data)
        for _ in range(drips):
            await trio.sleep(1.55)
            await client.send(b"x")
        for moment, count in ((seconds - 0.1, 1), (seconds + 0.1, 0)):
            await trio.sleep_until(moment)
            assert server.app.open_connections == count


@pytest.mark.parametrize(
    ("data", "head_seconds", "idle_seconds", "closed"),
    [(b"", 3, 9, 4), (b"\r\n", 3, 9, 4), (HEALTH, 9, 3, 4), (HEALTH, 3, 9, 10)],
    ids=["silent", "blank line", "short idle limit", "long idle limit"],
)
async def test_a_quiet_connection_ends_on_time(
    virtual_clock, lab, data, head_seconds, idle_seconds, closed
):
    _, url = await lab.pair(head_seconds=head_seconds, client_idle_seconds=idle_seconds)
    await trio.sleep(1)
    async with await Client.connect(url) as client:
        await client.send(data)
        if data == HEALTH:
            await client.receive()
        assert await closing_time(client) == closed


async def test_a_reload_shortens_the_wait_for_a_new_connection_at_once(virtual_clock, lab, nursery):
    backend = await lab.backend()
    server, url = await started(nursery, backend)
    await trio.sleep(1)
    server.reload(settings(backend, head_seconds=2))
    async with await Client.connect(url) as client:
        assert await closing_time(client) == 3


async def test_a_reload_changes_the_limits_of_an_open_connection(virtual_clock, lab, nursery):
    backend = await lab.backend()
    server, url = await started(nursery, backend)
    async with await Client.connect(url) as client:
        await trio.sleep(1)
        server.reload(settings(backend, body_bytes=10))
        await client.send(HEALTH + encode("POST", CHAT, BODY))
        assert [(await client.receive()).status for _ in "12"] == [200, 413]


async def test_a_drain_closes_idle_connections_and_ends_with_the_last_reply(
    virtual_clock, lab, nursery
):
    async def drain():
        await server.drain(20)
        ends.append(trio.current_time())

    ends = []
    server, url = await started(nursery, await lab.backend(slow(3)))
    async with await Client.connect(url) as idle, await Client.connect(url) as busy:
        await busy.send(encode("POST", CHAT, BODY))
        await trio.sleep(1)
        nursery.start_soon(drain)
        assert await closing_time(idle) == 1
        response = await busy.receive()
        await trio.sleep(1)
    assert (response.status, response.headers["connection"], ends) == (200, "close", [3])


async def test_a_drain_with_no_connections_takes_no_time_and_admits_nobody(
    virtual_clock, lab, nursery
):
    server, url = await started(nursery, await lab.backend())
    await request(url, "GET", "/healthz")
    await trio.sleep(1)
    await server.drain(20)
    assert trio.current_time() == 1
    await trio.sleep(1)
    with pytest.raises(OSError, match="failed"):
        await Client.connect(url)


async def test_a_stalled_upload_delays_the_end_of_a_drain_by_a_second(virtual_clock, lab, nursery):
    server, url = await started(nursery, await lab.backend())
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, b"{", {"content-length": 9}))
        await trio.sleep(1)
        await server.drain(2)
        assert trio.current_time() == 4


@pytest.mark.parametrize(("keys", "wait"), [([], 1), (["k"], 0.2)])
async def test_no_room_is_made_without_keys_or_from_a_new_connection(
    virtual_clock, lab, keys, wait
):
    _, url = await lab.pair(connections=1, client_keys=keys)
    async with await Client.connect(url):
        await trio.sleep(wait)
        async with await Client.connect(url) as second:
            response = await second.receive()
    assert (response.status, response.headers["retry-after"]) == (503, "1")


async def test_room_is_made_by_closing_the_connection_that_was_idle_longest(virtual_clock, lab):
    _, url = await lab.pair(connections=2, client_keys=["k"])
    async with await Client.connect(url) as used, await Client.connect(url) as idle:
        await trio.sleep(1)
        await used.send(encode("POST", CHAT, BODY, {"x-api-key": "k"}))
        await used.receive()
        await trio.sleep(1)
        assert (await post(url, "chat", headers={"x-api-key": "k"})).status == 200
        assert await closing_time(idle) == 2


async def test_a_finished_request_leaves_its_clients_share_of_the_connections(virtual_clock, lab):
    _, url = await lab.pair(connections=2, client_keys=["a", "b"])
    async with await Client.connect(url) as client:
        for _ in "123":
            await client.send(encode("POST", CHAT, BODY, {"x-api-key": "a"}))
            assert (await client.receive()).status == 200
