import contextlib
import logging
import time

import pytest
import trio.testing

import rawproxy

from .support.backend import Backend


@pytest.fixture(autouse=True)
def no_internal_errors(caplog):
    """The catch-all keeps a bug from ending the server, but must not hide it from a test."""
    caplog.set_level(logging.INFO, "rawproxy")
    yield
    assert not [r.getMessage() for r in caplog.get_records("call") if "internal error" in r.msg]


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
    """Time passes only while everything is idle. Loopback delivers well within the threshold."""
    return trio.testing.MockClock(autojump_threshold=0.005)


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
        for _ in range(500):
            found = [record.fields for record in caplog.records if hasattr(record, "fields")]
            if len(found) >= count:
                break
            time.sleep(0.005)
        return found

    return lines
