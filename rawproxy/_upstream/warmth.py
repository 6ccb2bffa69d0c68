"""Keeps connections to a TLS backend open ahead of need, so that no request waits for one."""

import logging

import trio

from .._model import Failure
from .backend import Backend
from .dial import tls_context
from .pool import SWEEP_SECONDS, Pool

_log = logging.getLogger("rawproxy")

_IN_USE_SECONDS = 600  # for which a backend is kept warm after the start, and after each request


async def keep_warm(pool: Pool, backend: Backend, connect_seconds: float) -> None:
    # Load the system's root certificates in a thread, or the first requests would stall.
    await trio.to_thread.run_sync(tls_context, backend.settings.ca_file)
    is_down = False
    while True:
        backend.asked = trio.Event()
        try:
            with trio.move_on_after(_IN_USE_SECONDS):
                while not backend.asked.is_set():
                    await _fill(pool, backend, connect_seconds)
                    is_down = False
                    with trio.move_on_after(SWEEP_SECONDS):
                        await backend.asked.wait()
        except Failure as failure:
            if not is_down:
                _log.warning("no warm connection to %s: %s", backend.name, failure.message)
            is_down = True
            await trio.sleep(SWEEP_SECONDS)
        await backend.asked.wait()


async def _fill(pool: Pool, backend: Backend, connect_seconds: float) -> None:
    url = backend.address.shown(backend.address.base)
    for proxy in backend.egress.usable():
        for _ in range(backend.settings.warm_connections - pool.count_idle(backend, proxy)):
            pool.release(backend, proxy, await pool.connect(backend, proxy, url, connect_seconds))
