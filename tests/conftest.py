import contextlib
import gc
import logging
import ssl
import time
from functools import partial

import pytest
import trustme

import rawproxy
from rawproxy._config.address import is_loopback
from rawproxy._exchange import app
from rawproxy._net.poller import Poller

from .support import clock
from .support.backend import Backend


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk the vendors' SDKs


@pytest.fixture(autouse=True)
def no_internal_errors(caplog):
    """The catch-all keeps a bug from ending the server, but must not hide it from a test."""
    caplog.set_level(logging.INFO, "rawproxy")
    yield
    assert not [r.getMessage() for r in caplog.get_records("call") if "internal error" in r.msg]


@pytest.fixture(autouse=True)
def only_loopback_is_warmed(monkeypatch):
    """Some configs name a real provider, to which a proxy would connect as it starts."""
    keep_warm = app.keep_warm

    async def on_loopback(pool, backend, seconds):
        if is_loopback(backend.address.host):
            await keep_warm(pool, backend, seconds)

    monkeypatch.setattr(app, "keep_warm", on_loopback)


@pytest.fixture(params=["poller", "tasks"])
def either_pump(request, monkeypatch):
    """As where there is epoll, and as where there is none."""
    if request.param == "tasks":
        monkeypatch.setattr(Poller, "is_available", False)


@pytest.fixture(params=["plain", "strict"])
def either_http(request, monkeypatch):
    if request.param == "strict":
        configured = partial(rawproxy.Config.for_upstream, strict_http=True)
        monkeypatch.setattr(rawproxy.Config, "for_upstream", configured)
        for name in ("read_plain_request", "response_head"):
            monkeypatch.setattr(f"rawproxy._server.http.{name}", None)
        for name in ("read_plain_response", "request_head"):
            monkeypatch.setattr(f"rawproxy._upstream.call.{name}", None)


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    """The path of a root certificate, and the context of a server that it vouches for."""
    ca, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    path = tmp_path_factory.mktemp("ca") / "ca.pem"
    ca.cert_pem.write_to_path(path)
    return str(path), context


@pytest.fixture
def backend():
    with Backend().in_thread() as running:
        yield running


@pytest.fixture
def proxy(backend):
    """Starts a proxy in front of `backend`, in a thread, and gives its URL."""
    with contextlib.ExitStack() as stack:

        def start(url=None, **options):
            config = rawproxy.Config.for_upstream(url or backend.url, **options)
            return stack.enter_context(rawproxy.running(config)).url

        yield start


@pytest.fixture
def virtual_clock():
    return clock.virtual_clock()


class Lab:
    """Backends and proxies in the test's own trio run, so that they share its clock."""

    def __init__(self, nursery, folder):
        self._nursery = nursery
        self._folder = folder

    async def backend(self, *script, **options):
        backend = await self._nursery.start(Backend(**options).serve)
        backend.play(*script or backend.script)
        return backend

    async def proxy(self, backend, **options):
        url = backend if isinstance(backend, str) else backend.url
        config = rawproxy.Config.for_upstream(url, port=0, **options)
        return (await self._nursery.start(rawproxy.serve, config)).url

    async def pair(self, *script, **options):
        backend = await self.backend(*script)
        return backend, await self.proxy(backend, **options)

    async def configured(self, toml):
        path = self._folder / "rawproxy.toml"
        path.write_text(f"server.port = 0\n{toml}")
        return (await self._nursery.start(rawproxy.serve, rawproxy.Config.load(path))).url


@pytest.fixture
async def lab(nursery, tmp_path):
    return Lab(nursery, tmp_path)


@pytest.fixture
def logged(caplog):
    """The fields of the request log's lines, once there are `count` of them."""

    def lines(count=1):
        for _ in range(12_000):
            found = [record.fields for record in caplog.records if hasattr(record, "fields")]
            if len(found) >= count:
                break
            time.sleep(0.005)
        return found

    return lines
