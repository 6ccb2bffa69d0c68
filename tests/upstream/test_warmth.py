"""Connections that are open before a request needs them, and TLS sessions that are resumed."""

import socket
import ssl
from functools import partial

import pytest
import trio
import trustme

from ..support import wire
from ..support.backend import Reply
from ..support.client import post, request, until
from ..support.wire import Answer


@pytest.mark.parametrize("count", [0, 1, 3])
async def test_so_many_connections_wait_for_a_request(virtual_clock, lab, authority, count):
    backend = await lab.backend(tls=authority[1])
    url = await lab.proxy(backend, ca_file=authority[0], warm_connections=count)
    await until(lambda: backend.connections == count)
    await trio.sleep(0.1)  # for the session tickets, which make an unused connection readable
    assert backend.connections == count
    assert (await post(url, "chat")).status == 200
    assert backend.seen[0].connection == max(count, 1)


async def test_one_that_is_taken_is_replaced(virtual_clock, lab, nursery, authority):
    backend = await lab.backend(Reply([], ending="hang"), tls=authority[1])
    url = await lab.proxy(backend, ca_file=authority[0])
    await until(lambda: backend.connections == 1)
    await trio.sleep(0.05)
    nursery.start_soon(post, url, "chat")
    await until(lambda: backend.connections == 2)
    assert [seen.connection for seen in backend.seen] == [1]


async def test_only_routed_tls_upstreams_are_warmed(virtual_clock, lab, authority):
    routed, unrouted = [await lab.backend(tls=authority[1]) for _ in range(2)]
    plain = await lab.backend()
    await lab.configured(f"""
        upstreams.a = {{ url = "{routed.url}", ca_file = "{authority[0]}" }}
        upstreams.b = {{ url = "{unrouted.url}", ca_file = "{authority[0]}" }}
        upstreams.c.url = "{plain.url}"
        routes = [{{ to = ["c", "a"] }}]
    """)
    await until(lambda: routed.connections)
    await trio.sleep(0.05)
    assert [each.connections for each in (routed, unrouted, plain)] == [1, 0, 0]


async def test_an_unused_proxy_lets_its_connections_go(virtual_clock, lab, authority, monkeypatch):
    monkeypatch.setattr("rawproxy._upstream.warmth._IN_USE_SECONDS", 100)
    monkeypatch.setattr("rawproxy._upstream.warmth.SWEEP_SECONDS", 20)
    backend = await lab.backend(tls=authority[1])
    await lab.proxy(backend, ca_file=authority[0])
    await trio.sleep(400)
    assert 1 <= backend.connections <= 2  # the first, and one in its place when it had grown old


async def test_an_upstream_that_is_down_costs_one_line_and_one_try(
    virtual_clock, lab, nursery, caplog
):
    calls = []

    async def hang_up(stream):
        calls.append(await stream.receive_some())

    (listener,) = await nursery.start(partial(trio.serve_tcp, hang_up, 0, host="127.0.0.1"))
    await lab.proxy(f"https://127.0.0.1:{listener.socket.getsockname()[1]}")
    await until(lambda: caplog.messages)
    await trio.sleep(0.3)
    assert (len(calls), len(caplog.messages)) == (1, 1)
    assert "no warm connection to main: cannot reach" in caplog.messages[0]


async def test_start_up_does_not_wait_for_a_handshake(virtual_clock, lab):
    with socket.create_server(("127.0.0.1", 0)) as mute, trio.fail_after(5):
        url = await lab.proxy(f"https://127.0.0.1:{mute.getsockname()[1]}")
        assert (await request(url, "GET", "/healthz")).status == 200


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_a_later_connection_resumes_the_session(lab, tmp_path, version):
    ca, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    context.maximum_version = version
    last = Reply([wire.stream("chat", Answer("Hi"))], headers=[("connection", "close")])
    backend = await lab.backend(last, tls=context)
    url = await lab.proxy(backend, ca_file=str(tmp_path / "ca.pem"), warm_connections=0)
    assert [(await post(url, "chat")).status for _ in range(3)] == [200] * 3
    assert (backend.connections, context.session_stats()["hits"] >= 2) == (3, True)
