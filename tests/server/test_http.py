"""The client's side of HTTP, and what crosses to the backend."""

import gzip
import socket
import sys
import threading
import zlib

import pytest
import trio
import trio.lowlevel

from rawproxy._store.memory import MemoryStore

from ..support import sdk, wire
from ..support.backend import Reply, error
from ..support.client import Client, encode, post, request
from ..support.wire import Answer

CHAT = wire.PATHS["chat"]
BODY = wire.dump(wire.ask("chat")).encode()
pytestmark = pytest.mark.usefixtures("either_http")


async def test_keep_alive_and_pipelining_share_one_backend_connection(lab):
    backend, url = await lab.pair(Answer("one"), Answer("two"), Answer("3"))
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, BODY) * 2)
        first, second = await client.receive(), await client.receive()
        await client.send(b"\r\n" + encode("POST", CHAT, BODY))
        answers = [first, second, await client.receive()]
    assert [r.events[1]["choices"][0]["delta"]["content"] for r in answers] == ["one", "two", "3"]
    assert backend.connections == 1


async def test_100_continue_and_a_chunked_body(lab):
    backend, url = await lab.pair()
    headers = {"content-length": None, "transfer-encoding": "chunked", "expect": "100-continue"}
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, headers=headers))
        assert await client.stream.receive_some() == b"HTTP/1.1 100 Continue\r\n\r\n"
        await client.send(b"5\r\n%b\r\n%x\r\n%b\r\n0\r\n\r\n" % (BODY[:5], len(BODY) - 5, BODY[5:]))
        assert (await client.receive()).status == 200
    assert backend.seen[0].body == BODY
    assert not backend.seen[0].headers.keys() & {"expect", "transfer-encoding"}


async def test_an_http_1_0_client_gets_no_chunks(lab):
    _, url = await lab.pair()
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, BODY).replace(b"HTTP/1.1", b"HTTP/1.0"))
        response = await client.receive()
    assert "transfer-encoding" not in response.headers
    assert response.body == wire.stream("chat", Answer("Hello"))


async def test_ipv6_on_both_sides(lab):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    backend = await lab.backend(host="::1")
    url = await lab.proxy(backend, host="::1")
    assert (await post(url, "chat", headers={"host": url[7:]})).status == 200
    assert backend.seen[0].headers["host"] == backend.url[7:]


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (b"nonsense\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nbad header: sk-secret\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
        (b"\x16\x03\x01\x02\x00\x01", 400),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 505),
        (
            encode(
                "POST", CHAT, b"zz\r\n", {"content-length": None, "transfer-encoding": "chunked"}
            ),
            400,
        ),
        (encode("POST", CHAT, b"0\r\n\r\n", {"transfer-encoding": "chunked"}), 400),
        (encode("POST", CHAT, b"{"), 400),
        (encode("POST", CHAT, b"[]"), 400),
        (encode("POST", CHAT, b'{"messages":' + b"[" * 100_000), 400),
        (encode("POST", CHAT, BODY, {"content-encoding": "br"}), 415),
        (encode("POST", CHAT, BODY, {"content-encoding": "gzip"}), 400),
        (encode("GET", "/v1/messages"), 405),
        (encode("GET", "/v1/files/%2e%2e/%2e%2e/admin"), 400),
        (encode("CONNECT", "localhost:1"), 400),
    ],
    ids=lambda value: repr(value)[:50],
)
async def test_bad_requests_get_their_status_and_the_server_lives_on(lab, data, status):
    backend, url = await lab.pair()
    async with await Client.connect(url) as client:
        await client.send(data)
        response = await client.receive()
    assert (response.status, backend.seen) == (status, [])
    assert response.json["error"]["message"]
    assert b"sk-secret" not in response.body
    assert (await post(url, "chat")).status == 200


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("/chat/completions", "/v1/chat/completions"),
        ("/v1/chat/completions/?x=1", "/v1/chat/completions?x=1"),
        ("//v1/v1/chat/completions", "/v1/chat/completions"),
        ("http://localhost:1/v1/chat/completions", "/v1/chat/completions"),
        ("/backend-api/codex/responses?x=1", "/v1/chat/completions"),
    ],
)
async def test_paths_are_forgiving_but_never_choose_the_host(lab, given, expected):
    backend, url = await lab.pair()
    doc = wire.ask("chat", input="Hi")
    assert (await request(url, "POST", given, doc)).status == 200
    assert backend.seen[0].target == expected


@pytest.mark.parametrize("path", [CHAT, "/v1/files"])
@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
async def test_end_to_end_headers_cross_and_hop_by_hop_ones_do_not(lab, path, method):
    returned = [("set-cookie", "a=1"), ("set-cookie", "b=2"), ("keep-alive", "timeout=5")]
    backend, url = await lab.pair(Reply([wire.stream("chat", Answer("Hi"))], headers=returned))
    crossing = {
        "accept": "text/event-stream",
        "authorization": "Bearer k",
        "cookie": "s=1",
        "x-mine": "1",
    }
    stopping = {"connection": "x-hop", "x-hop": "1", "te": "trailers", "proxy-authorization": "p"}
    response = await request(
        url, "POST" if path == CHAT else method, path, BODY, crossing | stopping
    )
    seen = backend.seen[0].headers
    assert seen.items() >= crossing.items()
    assert not seen.keys() & stopping.keys()
    assert [value for name, value in response.header_list if name == "set-cookie"] == ["a=1", "b=2"]
    assert "keep-alive" not in response.headers
    assert response.headers["cache-control"] == "no-cache"
    assert response.headers["x-accel-buffering"] == "no"
    assert response.headers["x-request-id"] == seen["x-request-id"]


@pytest.mark.parametrize(
    ("client", "header", "dialect", "expected"),
    [
        ("messages", {"x-api-key": "k"}, "chat", {"authorization": "Bearer k"}),
        ("chat", {"authorization": "Bearer k"}, "messages", {"x-api-key": "k"}),
        ("messages", {"authorization": "Bearer k"}, "messages", {"authorization": "Bearer k"}),
        ("chat", {"api-key": "k"}, "chat", {"api-key": "k"}),
    ],
)
async def test_a_clients_key_goes_in_the_header_that_the_backend_wants(
    lab, client, header, dialect, expected
):
    backend, url = await lab.pair(dialect=dialect)
    await post(url, client, headers=header | {"anthropic-beta": "x"})
    seen = backend.seen[0].headers
    assert {
        k: v for k, v in seen.items() if k in ("authorization", "x-api-key", "api-key")
    } == expected
    assert ("anthropic-version" in seen) == (dialect == "messages")
    assert ("anthropic-beta" in seen) == (client == dialect)


@pytest.mark.parametrize("options", [{"api_key": "ours"}, {"client_keys": ["theirs"]}])
async def test_credentials_stop_at_a_proxy_that_has_keys(lab, options):
    reply = Reply([wire.stream("chat", Answer("Hi"))], headers=[("set-cookie", "a=1")])
    backend, url = await lab.pair(reply, **options)
    response = await post(
        url, "chat", headers={"authorization": "Bearer theirs", "cookie": "theirs"}
    )
    assert "theirs" not in str(backend.seen[0].header_list)
    assert backend.seen[0].key == options.get("api_key", "")
    assert "set-cookie" not in response.headers


async def test_other_paths_are_streamed_both_ways(lab):
    more = threading.Event()
    backend, url = await lab.pair(Reply([b"first", more, b"second"], 201, content_type="audio/wav"))
    upload = bytes(range(256)) * 20_000
    async with await Client.connect(url) as client:
        await client.send(encode("POST", "/v1/files?purpose=x", upload))
        early = await client.stream.receive_some()
        more.set()
    assert early.startswith(b"HTTP/1.1 201")
    assert early.endswith(b"first\r\n")
    assert (backend.seen[0].target, backend.seen[0].body) == ("/v1/files?purpose=x", upload)


async def test_other_paths_keep_their_errors_their_model_and_their_cuts(lab):
    cut = Reply([b"half"], ending="close")
    backend, url = await lab.pair(error(404, b"nope"), cut, model="chat-model")
    refused = await request(url, "POST", "/v1/embeddings", {"model": "embedder"})
    assert (refused.status, refused.body) == (404, b"nope")
    assert backend.seen[0].json == {"model": "embedder"}
    assert not (await request(url, "GET", "/v1/files/1/content")).complete
    assert (await request(url, "HEAD", "/v1/files/1")).complete


async def test_a_gzip_reply_is_decoded_as_it_comes(lab):
    packer, more = zlib.compressobj(wbits=31), threading.Event()
    frames = wire.frames("chat", Answer("Hello"))
    start = packer.compress(b"".join(frames[:2])) + packer.flush(zlib.Z_SYNC_FLUSH)
    rest = packer.compress(b"".join(frames[2:])) + packer.flush()
    backend, url = await lab.pair(
        Reply([start, more, rest], headers=[("content-encoding", "gzip")])
    )
    async with await Client.connect(url) as client:
        await client.send(encode("POST", CHAT, BODY, {"accept-encoding": "br"}))
        assert frames[1] in await client.stream.receive_some()
        more.set()
    response = await post(url, "chat")
    assert (response.body, response.headers.get("content-encoding")) == (b"".join(frames), None)
    assert backend.seen[0].headers["accept-encoding"] == "identity"


def zstd_compress(data):
    try:
        from compression import zstd
    except ImportError:
        from backports import zstd
    return zstd.compress(data)


@pytest.mark.parametrize(("coding", "pack"), [("gzip", gzip.compress), ("zstd", zstd_compress)])
async def test_compressed_requests_are_decoded_within_the_limit(lab, coding, pack):
    backend, url = await lab.pair(body_bytes=100_000)
    headers = {"content-encoding": coding}
    assert (await request(url, "POST", CHAT, pack(BODY), headers)).status == 200
    assert (backend.seen[0].body, backend.seen[0].headers.get("content-encoding")) == (BODY, None)
    bomb = await request(url, "POST", CHAT, pack(b" " * 20_000_000), headers)
    assert (bomb.status, b"limits.body_bytes" in bomb.body) == (413, True)


async def test_zstd_without_its_extra_names_the_extra(lab, monkeypatch):
    for name in ("backports.zstd", "compression.zstd"):
        monkeypatch.setitem(sys.modules, name, None)
    _, url = await lab.pair()
    response = await request(url, "POST", CHAT, b"x", {"content-encoding": "zstd"})
    assert (response.status, b"rawproxy[zstd]" in response.body) == (415, True)


def test_one_log_line_says_what_happened_and_quotes_no_secret(backend, proxy, logged, caplog):
    body = wire.stream("chat", Answer("Hello")).replace(b"data: ", b"data:")
    backend.play(Reply([body], ending="close"))
    sdk.read("messages", proxy(), key="sk-secret", prompt="my prompt", model="m\nstatus=500")
    (fields,) = logged()
    assert (
        fields.items()
        >= {"route": "/v1/messages", "status": 200, "tokens_in": 50, "tokens_out": 7}.items()
    )
    assert fields["repairs"].keys() == {"data-space", "chunk-terminator"}
    assert 0 < fields["ttft_ms"] <= fields["total_ms"]
    (line,) = [record.getMessage() for record in caplog.records if record.name == "rawproxy"]
    assert 'model="m\\nstatus=500"' in line
    assert "sk-secret" not in line
    assert "my prompt" not in line


async def test_a_request_id_is_kept_only_if_it_is_plain(lab):
    _, url = await lab.pair()
    for given, kept in (("trace-1", True), ('a" b', False)):
        response = await post(url, "chat", headers={"x-request-id": given})
        assert (response.headers["x-request-id"] == given) == kept


async def test_a_bug_costs_one_connection_and_its_message_is_not_logged(lab, monkeypatch, caplog):
    secret = "sk-" + "secret"

    def broken(*_, **__):
        raise KeyError(secret)

    _, url = await lab.pair()
    with monkeypatch.context() as patch:
        patch.setattr("rawproxy._exchange.completion.prepare", broken)
        assert (await post(url, "chat")).status == 500
    assert "KeyError" in caplog.text
    assert secret not in caplog.text
    caplog.clear()
    await trio.lowlevel.checkpoint()
    assert (await post(url, "chat")).status == 200


async def test_a_bug_is_logged_with_the_status_that_its_client_got(
    lab, monkeypatch, caplog, logged
):
    _, url = await lab.pair()
    monkeypatch.setattr(MemoryStore, "get", None)
    response = await post(url, "responses", previous_response_id="resp_1")
    assert (response.status, logged()[0]["status"]) == (500, 500)
    caplog.clear()
