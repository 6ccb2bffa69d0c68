"""Reaching a backend: URLs, pooling, TLS and egress proxies."""

import base64
import contextlib
import socket
import ssl
from functools import partial

import pytest
import trio

from rawproxy import ConfigError
from rawproxy._config.address import parse_address
from rawproxy._upstream.egress import Egress

from ..support import wire
from ..support.backend import Reply, hang_up
from ..support.client import post
from ..support.wire import Answer

both_ways = pytest.mark.usefixtures("either_http")


@pytest.mark.parametrize(
    ("url", "endpoint", "dialect"),
    [
        ("llm.example", "https://llm.example/v1/chat/completions", "chat"),
        ("localhost:8080", "http://localhost:8080/v1/chat/completions", "chat"),
        (" http://h/v1/ ", "http://h/v1/chat/completions", "chat"),
        ("https://h/openai", "https://h/openai/v1/chat/completions", "chat"),
        ("https://h/api/paas/v4", "https://h/api/paas/v4/chat/completions", "chat"),
        ("https://h/v1beta/openai/", "https://h/v1beta/openai/chat/completions", "chat"),
        ("https://h/chat/completions", "https://h/chat/completions", "chat"),
        (
            "https://h/openai/deployments/d?api-version=1",
            "https://h/openai/deployments/d/chat/completions?api-version=1",
            "chat",
        ),
        (
            "https://h/openai/responses?api-version=1",
            "https://h/openai/responses?api-version=1",
            "responses",
        ),
        ("api.anthropic.com", "https://api.anthropic.com/v1/messages", "messages"),
        ("https://h/anthropic", "https://h/anthropic/v1/messages", "messages"),
        ("[::1]:11434", "http://[::1]:11434/api/chat", "ollama"),
        ("http://h/x/api/chat", "http://h/x/api/chat", "ollama"),
        ("localhost:11434/v1", "http://localhost:11434/v1/chat/completions", "chat"),
    ],
)
def test_urls_as_people_paste_them(url, endpoint, dialect):
    address = parse_address(url)
    target = address.target(wire.PATHS[dialect].removeprefix("/v1"))
    assert (address.shown("") + target, address.likely_dialect) == (endpoint, dialect)


@both_ways
async def test_a_stale_connection_is_retried_silently(lab, logged):
    backend, url = await lab.pair(Answer("one"), hang_up(), Answer("two"))
    assert [(await post(url, "chat")).status for _ in range(2)] == [200, 200]
    assert [seen.connection for seen in backend.seen] == [1, 1, 2]
    assert "attempts" not in logged(2)[1]


@both_ways
async def test_a_connection_closed_while_idle_is_not_used(lab):
    body = wire.whole("chat", Answer("Hi"))
    raw = b"HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n" % len(body)
    backend, url = await lab.pair(Reply([raw + body], raw=True, ending="close"))
    assert [(await post(url, "chat", stream=False)).body for _ in range(2)] == [body, body]
    assert len(backend.seen) == 2


@both_ways
async def test_a_body_may_end_with_its_connection(lab):
    body = wire.stream("chat", Answer("Hi"))
    _, url = await lab.pair(Reply([b"HTTP/1.0 200 OK\r\n\r\n" + body], raw=True, ending="close"))
    assert (await post(url, "chat")).body == body


def unused_url():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"http://127.0.0.1:{listener.getsockname()[1]}"


@pytest.mark.parametrize("client", wire.DIALECTS)
async def test_an_unreachable_backend_is_named_without_its_secrets(virtual_clock, lab, client):
    dead = unused_url()
    response = await post(await lab.proxy(f"{dead}/v1?key=secret"), client)
    error = response.json["error"]
    message = error if client == "ollama" else error["message"]
    assert (response.status, message) == (
        502,
        f"cannot reach {dead}/v1/chat/completions: connection refused",
    )


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        (Reply([b"SSH-2.0-OpenSSH\r\n\r\n"], raw=True, ending="close"), "valid HTTP"),
        (Reply([b"<html>Sign in</html>"], content_type="text/html"), "not in the chat dialect"),
        (Reply([b'{"result":"hi"}']), "not in the chat dialect"),
        (Reply([], 301, [("location", "https://new.example/v1")]), "https://new.example/v1"),
        (Reply([b"404 page not found"], 404), "/v1/chat/completions"),
    ],
)
@both_ways
async def test_something_that_is_no_llm_api_is_explained(virtual_clock, lab, reply, said):
    _, url = await lab.pair(reply)
    response = await post(url, "chat")
    assert response.status in (404, 502)
    assert said in response.json["error"]["message"]


async def test_connecting_has_a_time_limit(virtual_clock, lab):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = await lab.proxy(f"https://127.0.0.1:{mute.getsockname()[1]}")
        response = await post(url, "chat")
    assert (response.status, round(trio.current_time())) == (504, 10)
    assert b"limits.connect_seconds" in response.body


@pytest.mark.parametrize("trust", ["ca_file", "SSL_CERT_FILE"])
async def test_https_is_verified_and_pooled(lab, authority, monkeypatch, trust):
    big = Answer("x" * 300_000)
    backend = await lab.backend(big, tls=authority[1])
    if trust == "SSL_CERT_FILE":
        monkeypatch.setenv(trust, authority[0])
    ca_file = authority[0] if trust == "ca_file" else None
    url = await lab.proxy(backend, ca_file=ca_file, warm_connections=0)
    for _ in range(2):
        response = await post(url, "chat", prompt="y" * 300_000, stream=False)
        assert response.body == wire.whole("chat", big)
    assert backend.connections == 1


async def test_a_bad_certificate_is_a_502_that_says_why(lab, authority):
    backend = await lab.backend(tls=authority[1])
    untrusted = await post(await lab.proxy(backend), "chat")
    misnamed = await lab.proxy(backend.url.replace("127.0.0.1", "localhost"), ca_file=authority[0])
    for response, cause in ((untrusted, "issuer"), (await post(misnamed, "chat"), "mismatch")):
        assert response.status == 502
        assert "certificate was rejected" in response.json["error"]["message"]
        assert cause in response.json["error"]["message"]
    assert not backend.seen


async def tunnel_proxy(nursery, heads):
    async def copy(source, sink):
        with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            async for data in source:
                await sink.send_all(data)
        await sink.aclose()

    async def serve(client):
        heads.append(head := await client.receive_some())
        backend = await trio.open_tcp_stream("127.0.0.1", int(head.split()[1].rpartition(b":")[2]))
        await client.send_all(b"HTTP/1.1 200 Connection established\r\n\r\n")
        async with trio.open_nursery() as copies:
            copies.start_soon(copy, client, backend)
            copies.start_soon(copy, backend, client)

    listeners = await nursery.start(partial(trio.serve_tcp, serve, 0, host="127.0.0.1"))
    return f"127.0.0.1:{listeners[0].socket.getsockname()[1]}"


async def test_egress_proxies_rotate_and_a_failed_one_is_set_aside(lab, nursery, authority, logged):
    backend, first, second = await lab.backend(tls=authority[1]), [], []
    proxies = [
        unused_url(),
        f"http://me:p%40ss@{await tunnel_proxy(nursery, first)}",
        await tunnel_proxy(nursery, second),
    ]
    url = await lab.proxy(
        backend, ca_file=authority[0], proxies=proxies, api_key="key-1", warm_connections=0
    )
    assert [(await post(url, "chat")).status for _ in range(4)] == [200] * 4
    assert [seen.connection for seen in backend.seen] == [1, 2, 1, 2]
    assert [line.get("attempts") for line in logged(4)] == [2, None, None, None]
    assert first[0].startswith(f"CONNECT {backend.url[8:]} ".encode())
    assert b"Basic " + base64.b64encode(b"me:p@ss") in first[0]
    assert b"key-1" not in first[0] + second[0]


@both_ways
async def test_plain_http_goes_to_a_proxy_by_its_whole_url(lab):
    egress, target = await lab.backend(), unused_url()
    url = await lab.proxy(target, proxies=[egress.url.replace("//", "//me:pw@")])
    assert (await post(url, "chat")).status == 200
    assert egress.seen[0].target == f"{target}/v1/chat/completions"
    assert egress.seen[0].headers["proxy-authorization"] == "Basic bWU6cHc="


def test_a_proxy_variable_that_cannot_be_used_is_named(monkeypatch):
    monkeypatch.setenv("https_proxy", "socks5://127.0.0.1:1080")
    monkeypatch.setenv("no_proxy", "other.example")
    with pytest.raises(ConfigError, match="HTTPS_PROXY is not a usable"):
        Egress(parse_address("https://llm.example"), None)


@pytest.mark.parametrize(
    ("url", "no_proxy", "proxied"),
    [
        ("https://llm.example", "", True),
        ("http://llm.example", "", False),
        ("https://localhost:1", "", False),
        ("https://127.0.0.2", "", False),
        ("https://a.llm.example", "x.example, .llm.example", False),
        ("https://allm.example", "llm.example", True),
        ("https://llm.example:8443", "llm.example:8443", False),
        ("https://192.0.2.7", "192.0.2.0/24", False),
        ("https://llm.example", "*", False),
    ],
)
async def test_the_environment_chooses_a_proxy(monkeypatch, url, no_proxy, proxied):
    for name in ("https_proxy", "http_proxy", "HTTP_PROXY", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HTTPS_PROXY", "127.0.0.1:3128")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert bool(Egress(parse_address(url), None).choose()) == proxied


@pytest.mark.usefixtures("either_pump")
async def test_a_tls_goodbye_in_one_read_with_data_ends_the_body(
    virtual_clock, lab, nursery, authority
):
    frames = wire.frames("chat", Answer("Half an answer"))

    async def serve(tcp):
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        tls = authority[1].wrap_bio(incoming, outgoing, server_side=True)
        while True:
            incoming.write(await tcp.receive_some())
            with contextlib.suppress(ssl.SSLWantReadError):
                tls.read()
                break
            await tcp.send_all(outgoing.read())
        tls.write(b"HTTP/1.1 200 OK\r\n\r\n" + b"".join(frames[:2]))
        await tcp.send_all(outgoing.read())
        await trio.sleep(0.05)
        tls.write(frames[2])
        with contextlib.suppress(ssl.SSLWantReadError):
            tls.unwrap()
        await tcp.send_all(outgoing.read())
        await trio.sleep_forever()

    (listener,) = await nursery.start(partial(trio.serve_tcp, serve, 0, host="127.0.0.1"))
    address = f"https://127.0.0.1:{listener.socket.getsockname()[1]}"
    url = await lab.proxy(address, ca_file=authority[0], warm_connections=0)
    with trio.fail_after(4):
        assert "error" in (await post(url, "chat")).events[-1]
