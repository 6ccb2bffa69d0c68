"""One HTTP request's way to a backend, as far as the head of its response."""

import contextlib
from collections.abc import Awaitable, Callable
from functools import partial

import h11
import trio
from msgspec import Struct
from msgspec.structs import replace

from .._config.address import Address
from .._model import Failure, Headers, Origin, Settings
from .._wire.chunked import LAST_CHUNK, encode_chunk
from .._wire.head import ResponseHead, read_plain_response, request_head
from .backend import Backend
from .dial import AnyLink, final_response
from .headers import without_body_headers
from .pool import Pool
from .response import HttpResponse

_LARGEST_HEAD = 256 * 1024
_JOINED_UP_TO = 1024 * 1024  # copying this much costs less than a second write


class HttpRequest(Struct):
    method: bytes
    target: str
    headers: Headers
    # A body that is still arriving is a function that gives its next piece, and b"" at the end.
    body: bytes | Callable[[], Awaitable[bytes]]


def json_request(target: str, headers: Headers, body: bytes) -> HttpRequest:
    """A POST of JSON that the proxy wrote. The client's headers about its own body are left out."""
    own = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    return HttpRequest(b"POST", target, without_body_headers(headers) + own, body)


class BackendCall:
    """Sends one request, and reads the head of its response. It must be closed.

    If an idle connection is at hand, the request leaves in the constructor. The backend may have
    closed that connection meanwhile, and the request is then sent once more, on a new one.
    """

    was_resent = False  # an idle connection closed, and the request went again on a new one
    was_sent = False  # some of the request has left
    _has_left = False
    _left_at: float | None = None
    _outcome: HttpResponse | Failure | None = None

    def __init__(
        self,
        pool: Pool,
        backend: Backend,
        request: HttpRequest,
        settings: Settings,
        may_resend: bool = True,
    ) -> None:
        """Only a request that may be sent twice can risk an idle connection."""
        self._pool, self._backend, self._settings = pool, backend, settings
        self._proxy = proxy = backend.egress.choose()
        self._target = request.target
        if proxy and not backend.address.tls:
            request = _addressed_to_proxy(request, backend.address, proxy)
        self._request, body = request, request.body
        if settings.server.strict_http:
            event = h11.Request(
                method=request.method, target=request.target, headers=request.headers
            )
            self._head = h11.Connection(h11.CLIENT).send(event)
        else:
            self._head = request_head(request.method, request.target, request.headers)
        self._link = pool.take(backend, proxy) if may_resend and isinstance(body, bytes) else None
        self._began_idle = self._link is not None
        if self._link and isinstance(body, bytes) and len(body) <= _JOINED_UP_TO:
            try:
                self._link.send_nowait(self._head + body)
                self._has_left = self.was_sent = True
            except OSError:
                self.close()

    @property
    def url(self) -> str:
        return self._backend.address.shown(self._target)

    @property
    def most_sendings(self) -> int:
        """How often the backend may get the request in all, as far as is known by now."""
        return 2 if self.was_resent or (self._began_idle and not self._outcome) else 1

    @property
    def seconds_waited(self) -> float:
        """Since the whole request left, so neither connecting nor a slow upload counts."""
        return 0 if self._left_at is None else trio.current_time() - self._left_at

    async def response(self) -> HttpResponse:
        """Raises Failure. A second call gives the same outcome, and sends nothing."""
        self._backend.asked.set()
        try:
            if self._link and not self._outcome:
                self._outcome = await self._round_trip(self._link)
                self.was_resent = not self._outcome  # the connection had probably closed while idle
            if not self._outcome:
                seconds = self._settings.limits.connect_seconds
                self._link = await self._pool.connect(self._backend, self._proxy, self.url, seconds)
                self._outcome = await self._round_trip(self._link)
        except Failure as failure:
            self._outcome = failure
        if isinstance(self._outcome, HttpResponse):
            return self._outcome
        message = f"{self.url} closed the connection without answering"
        self._outcome = self._outcome or Failure(502, message, origin=Origin.NETWORK)
        raise self._outcome

    def close(self) -> None:
        if isinstance(self._outcome, HttpResponse):
            self._outcome.close()
        elif self._link:
            self._link.close()
        self._link = self._outcome = None

    async def _round_trip(self, link: AnyLink) -> HttpResponse | None:
        """None if the connection ended before any byte of a reply."""
        release, self.was_sent = None, True
        # A backend may answer and close before it has read the whole request, so read on.
        with contextlib.suppress(OSError):
            await (link.flush() if self._has_left else self._send(link))
            release = partial(self._pool.release, self._backend, self._proxy)
        self._left_at = trio.current_time()
        try:
            data = await link.receive()
        except OSError:
            data = b""
        if not data:
            self._has_left = False
            self.close()
            return None
        if not self._settings.server.strict_http and (plain := read_plain_response(data)):
            head, early = plain[0], data[plain[1] :]
        else:
            head, early = await self._parse_head(link, data)
        return HttpResponse(link, head, early, self._request.method, release)

    async def _send(self, link: AnyLink) -> None:
        body = self._request.body
        if not isinstance(body, bytes):
            chunked = (b"transfer-encoding", b"chunked") in self._request.headers
            await link.send(self._head)
            while piece := await body():
                await link.send(encode_chunk(piece) if chunked else piece)
            await link.send(LAST_CHUNK if chunked else b"")
        elif len(body) <= _JOINED_UP_TO:
            await link.send(self._head + body)
        else:
            await link.send(self._head)
            await link.send(body)

    async def _parse_head(self, link: AnyLink, data: bytes) -> tuple[ResponseHead, bytes]:
        """The head, and the bytes that came after it."""
        parser = h11.Connection(h11.CLIENT, _LARGEST_HEAD)
        method = self._request.method
        parser.send(h11.Request(method=method, target="/", headers=[("host", "backend")]))
        parser.receive_data(data)
        try:
            event = await final_response(link, parser)
        except (h11.RemoteProtocolError, OSError):
            message = f"{self.url} did not answer in valid HTTP/1.1"
            raise Failure(502, message, origin=Origin.NETWORK) from None
        headers = list(event.headers)
        head = ResponseHead(event.status_code, event.http_version, headers, dict(headers))
        return head, parser.trailing_data[0]


def _addressed_to_proxy(request: HttpRequest, address: Address, proxy: Address) -> HttpRequest:
    """Proxies tunnel only to TLS ports. Plain HTTP names its whole URL instead."""
    login = [(b"proxy-authorization", proxy.basic_auth.encode())] if proxy.basic_auth else []
    target = address.shown("") + request.target
    return replace(request, target=target, headers=request.headers + login)
