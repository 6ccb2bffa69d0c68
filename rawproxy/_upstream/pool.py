"""Connections to backends: opens them, and keeps the idle ones."""

import errno
import socket
import ssl
from typing import TypeAlias

import trio

from .._config.address import Address
from .._model import Failure, Origin, over_limit
from .._model.failure import out_of_memory
from .._net.tls import Sessions, TlsLink
from .._refusals.evidence import UNREACHABLE
from .backend import Backend
from .dial import AnyLink, describe, dial

_Place: TypeAlias = tuple[Address, Address | None, str | None]

_MOST_IDLE = 256
_IDLE_SECONDS = 90
SWEEP_SECONDS = 5


class Pool:
    """Idle connections by address, proxy and roots of trust. The most recently used goes first."""

    def __init__(self) -> None:
        self._idle: dict[_Place, list[tuple[AnyLink, float]]] = {}
        self._sessions: Sessions = {}

    def count_idle(self, backend: Backend, proxy: Address | None) -> int:
        return len(self._idle.get(_place(backend, proxy), ()))

    async def sweep_forever(self) -> None:
        while True:
            await trio.sleep(SWEEP_SECONDS)
            self._close_idle(since=trio.current_time() - _IDLE_SECONDS)

    def close(self) -> None:
        self._close_idle(since=float("inf"))

    def _close_idle(self, since: float) -> None:
        idle, self._idle = self._idle, {}
        for place, links in idle.items():
            for link, last_used in links:
                if last_used > since and link.is_quiet():
                    self._idle.setdefault(place, []).append((link, last_used))
                else:
                    link.close()

    def take(self, backend: Backend, proxy: Address | None) -> AnyLink | None:
        links = self._idle.get(_place(backend, proxy))
        while links:
            link, _ = links.pop()
            if link.is_quiet():
                return link
            link.close()
        return None

    def release(self, backend: Backend, proxy: Address | None, link: AnyLink) -> None:
        if isinstance(link, TlsLink):
            link.save_session()
        links = self._idle.setdefault(_place(backend, proxy), [])
        links.append((link, trio.current_time()))
        if len(links) > _MOST_IDLE:
            links.pop(0)[0].close()

    async def connect(
        self, backend: Backend, proxy: Address | None, url: str, seconds: float
    ) -> AnyLink:
        """Raises Failure."""
        problem = f"cannot reach {url}" + (f" through the proxy {proxy.authority}" if proxy else "")
        try:
            with trio.fail_after(seconds):
                return await dial(backend.address, proxy, backend.settings.ca_file, self._sessions)
        except trio.TooSlowError:
            failure = over_limit(
                504, f"{problem}: connecting timed out", "connect_seconds", seconds
            )
        except OSError as error:
            if errno.EMFILE in _numbers(error):
                self.close()
                raise out_of_descriptors() from None
            if {errno.ENOMEM, errno.ENOBUFS, socket.EAI_MEMORY} & {*_numbers(error)}:
                raise out_of_memory() from None
            origin = Origin.UNUSABLE if isinstance(error, ssl.SSLError) else Origin.NETWORK
            failure = Failure(502, f"{problem}: {describe(error)}", code=UNREACHABLE, origin=origin)
        if proxy:
            backend.egress.set_aside(proxy)
            if len(backend.settings.proxies or ()) > 1:
                failure.origin = Origin.NETWORK
        raise failure


def _place(backend: Backend, proxy: Address | None) -> _Place:
    return backend.address, proxy, backend.settings.ca_file


def out_of_descriptors() -> Failure:
    message = "the proxy is out of file descriptors; raise `ulimit -n` or lower limits.connections"
    return Failure(503, message, code="descriptor_limit", retry_after=1)


def _numbers(error: OSError) -> list[int | None]:
    causes = error.__cause__.exceptions if isinstance(error.__cause__, BaseExceptionGroup) else ()
    return [getattr(each, "errno", None) for each in (error, *causes)]
