"""Sends requests to backends over pooled connections."""

import errno
import ssl
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeAlias

import h11
import trio
from msgspec import Struct
from msgspec.structs import replace

from .._config.address import Address
from .._model import Failure, Headers, Origin, over_limit
from .._net.tls import Sessions, TlsLink
from .._refusals.evidence import UNREACHABLE
from .._wire.chunked import LAST_CHUNK, encode_chunk
from .._wire.head import ResponseHead, read_plain_response, request_head
from .backend import Backend
from .dial import AnyLink, describe, dial, final_response
from .response import HttpResponse

_Place: TypeAlias = tuple[Address, Address | None, str | None]

_MOST_IDLE = 256
_IDLE_SECONDS = 90
_SWEEP_SECONDS = 5
_LARGEST_HEAD = 256 * 1024
_JOINED_UP_TO = 1024 * 1024  # copying this much costs less than a second write


class HttpRequest(Struct):
    method: bytes
    target: str
    headers: Headers
    # A body that is still arriving is a function that gives its next piece, and b"" at the end.
    body: bytes | Callable[[], Awaitable[bytes]]
    resent: bool = False  # after a pooled connection closed on it


class _StaleError(Exception):
    """The connection ended before any byte of a reply."""


class Pool:
    def __init__(self) -> None:
        self._idle: dict[_Place, list[tuple[AnyLink, float]]] = {}
        self._sessions: Sessions = {}

    async def send(
        self, backend: Backend, request: HttpRequest, connect_seconds: float
    ) -> HttpResponse:
        """Raises Failure. The caller closes the response."""
        given, proxy = request, backend.egress.choose()
        place = backend.address, proxy, backend.settings.ca_file
        url = backend.address.shown(request.target)
        if proxy and not backend.address.tls:
            request = _addressed_to_proxy(request, backend.address, proxy)
        if isinstance(request.body, bytes) and (link := self._take(place)):
            try:
                return await self._round_trip(link, request, place, url)
            except _StaleError:
                given.resent = True  # most likely, the backend closed it while it was idle
        link = await self._connect(backend, proxy, url, connect_seconds)
        try:
            return await self._round_trip(link, request, place, url)
        except _StaleError:
            message = f"{url} closed the connection without answering"
            raise Failure(502, message, origin=Origin.NETWORK) from None

    async def sweep_forever(self) -> None:
        try:
            while True:
                await trio.sleep(_SWEEP_SECONDS)
                self._close_idle(since=trio.current_time() - _IDLE_SECONDS)
        finally:
            self.close()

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

    def _take(self, place: _Place) -> AnyLink | None:
        links = self._idle.get(place)
        while links:
            link, _ = links.pop()
            if link.is_quiet():
                return link
            link.close()
        return None

    def _release(self, place: _Place, link: AnyLink) -> None:
        if isinstance(link, TlsLink):
            link.save_session()
        links = self._idle.setdefault(place, [])
        links.append((link, trio.current_time()))
        if len(links) > _MOST_IDLE:
            links.pop(0)[0].close()

    async def _connect(
        self, backend: Backend, proxy: Address | None, url: str, seconds: float
    ) -> AnyLink:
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
            origin = Origin.UNUSABLE if isinstance(error, ssl.SSLError) else Origin.NETWORK
            failure = Failure(502, f"{problem}: {describe(error)}", code=UNREACHABLE, origin=origin)
        if proxy:
            backend.egress.set_aside(proxy)
            if len(backend.settings.proxies or ()) > 1:
                failure.origin = Origin.NETWORK
        raise failure

    async def _round_trip(
        self, link: AnyLink, request: HttpRequest, place: _Place, url: str
    ) -> HttpResponse:
        try:
            sent = await _send_request(link, request)
            head, early = await _receive_head(link, request)
        except BaseException as error:
            link.close()
            if isinstance(error, h11.RemoteProtocolError | OSError):
                message = f"{url} did not answer in valid HTTP/1.1"
                raise Failure(502, message, origin=Origin.NETWORK) from None
            raise
        release = partial(self._release, place) if sent else None
        return HttpResponse(link, head, early, request.method, release)


def _addressed_to_proxy(request: HttpRequest, address: Address, proxy: Address) -> HttpRequest:
    """Proxies tunnel only to TLS ports. Plain HTTP names its whole URL instead."""
    login = [(b"proxy-authorization", proxy.basic_auth.encode())] if proxy.basic_auth else []
    target = address.shown("") + request.target
    return replace(request, target=target, headers=request.headers + login)


def out_of_descriptors() -> Failure:
    message = "the proxy is out of file descriptors; raise `ulimit -n` or lower limits.connections"
    return Failure(503, message, code="descriptor_limit", retry_after=1)


def _numbers(error: OSError) -> list[int | None]:
    causes = error.__cause__.exceptions if isinstance(error.__cause__, BaseExceptionGroup) else ()
    return [getattr(each, "errno", None) for each in (error, *causes)]


async def _send_request(link: AnyLink, request: HttpRequest) -> bool:
    """False if the backend stopped listening. It may have answered all the same."""
    head = request_head(request.method, request.target, request.headers)
    try:
        if not isinstance(request.body, bytes):
            chunked = (b"transfer-encoding", b"chunked") in request.headers
            await link.send(head)
            while piece := await request.body():
                await link.send(encode_chunk(piece) if chunked else piece)
            await link.send(LAST_CHUNK if chunked else b"")
        elif len(request.body) <= _JOINED_UP_TO:
            await link.send(head + request.body)
        else:
            await link.send(head)
            await link.send(request.body)
    except OSError:
        return False
    return True


async def _receive_head(link: AnyLink, request: HttpRequest) -> tuple[ResponseHead, bytes]:
    """The head, and the bytes that came after it."""
    try:
        data = await link.receive()
    except OSError:
        data = b""
    if not data:
        raise _StaleError
    if plain := read_plain_response(data):
        return plain[0], data[plain[1] :]
    parser = h11.Connection(h11.CLIENT, _LARGEST_HEAD)
    parser.send(h11.Request(method=request.method, target="/", headers=[("host", "backend")]))
    parser.receive_data(data)
    event = await final_response(link, parser)
    headers = list(event.headers)
    head = ResponseHead(event.status_code, event.http_version, headers, dict(headers))
    return head, parser.trailing_data[0]
