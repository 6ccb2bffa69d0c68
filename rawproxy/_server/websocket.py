"""Responses over WebSocket: each `response.create` is one exchange, just as over HTTP."""

import contextlib
import re
from functools import partial

import trio
from trio_websocket import ConnectionClosed, WebSocketConnection, wrap_server_stream

from .._dialects import responses
from .._hub.incoming import parse_body
from .._model import Headers
from .._model.failure import Failure, invalid
from .._model.repairs import Tally
from .._net.link import READ_SIZE, Link
from .._wire.head import RequestHead
from .._wire.json import as_object, dump_text, load_object
from .._wire.sse import SseFramer
from .completion import complete_parsed, computed
from .gateway import Visit
from .http import HttpConnection
from .job import refuse
from .outlet import ClientGoneError

_KEY = re.compile(rb"[A-Za-z0-9+/]{22}==").fullmatch
# The library has a smaller limit on heads than the proxy, so it is shown only what it needs.
_HANDSHAKE = (
    b"GET / HTTP/1.1\r\nHost: proxy\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: %b\r\n\r\n"
)
_MOST_WAITING = 4
_IDLE_SECONDS = 3600
_CLOSING_SECONDS = 1
_GOING_AWAY = 1001
_TRANSPORT_FIELDS = ("type", "stream_id", "event_id")


class _Stream(trio.abc.Stream):
    """The client's socket, with the handshake that h11 has already read put back in front."""

    def __init__(self, link: Link, handshake: bytes) -> None:
        self._link = link
        self._handshake = handshake
        self._closed = False

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if self._handshake:
            handshake, self._handshake = self._handshake, b""
            return handshake
        try:
            return b"" if self._closed else await self._link.receive()
        except OSError as error:
            raise trio.BrokenResourceError from error

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        try:
            await self._link.send(bytes(data))
        except OSError as error:
            raise trio.BrokenResourceError from error

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()

    async def aclose(self) -> None:
        self._closed = True
        self._link.close()


class _Messages:
    """The Outlet of one response: each event of the stream becomes one text message."""

    def __init__(self, socket: WebSocketConnection) -> None:
        self.started = False
        self._socket = socket
        self._framer = SseFramer(Tally(), 1 << 40)
        self._status = 200
        self._headers: Headers = []
        self._in_order = trio.Lock()

    def stage(
        self, status: int, headers: Headers, length: int | None = None, streamed: bool = False
    ) -> None:
        self._status, self._headers = status, headers

    async def send(self, data: bytes, last: bool = False) -> None:
        if self._status >= 400:
            texts = [self._error(data)]
        else:
            frames = self._framer.feed(data)
            texts = [
                frame.data.decode("utf-8", "replace") for frame in frames if frame.data[:1] == b"{"
            ]
        self.started = True
        try:
            async with self._in_order:
                for text in texts:
                    await self._socket.send_message(text)
        except ConnectionClosed:
            raise ClientGoneError from None

    async def wait_until_gone(self) -> None:
        await trio.sleep_forever()  # the socket's reader cancels the exchange

    def _error(self, body: bytes) -> str:
        # Without a status, Codex waits out its idle limit.
        error = as_object(as_object(load_object(body)).get("error"))
        error = error or {"message": body.decode("utf-8", "replace")}
        waits = {n.decode(): v.decode("latin-1") for n, v in self._headers if n == b"retry-after"}
        return dump_text(
            {"type": "error", "status": self._status, "error": error, "headers": waits}
        )


async def serve_websocket(visit: Visit, connection: HttpConnection, request: RequestHead) -> None:
    """Raises Failure for a bad handshake, on which the library would hang."""
    fields = visit.caller.fields
    key = fields.get(b"sec-websocket-key", b"")
    if fields.get(b"sec-websocket-version") != b"13":
        failure = Failure(426, "WebSocket version 13 is required")
        failure.headers = [(b"sec-websocket-version", b"13")]
        raise failure
    await connection.read_body()
    if request.method != b"GET" or not _KEY(key) or connection.unread:
        raise Failure(400, "not a valid WebSocket handshake")
    connection.started = connection.closing = True
    visit.report.status = 101
    async with trio.open_nursery() as nursery:
        handshake = await wrap_server_stream(
            nursery,
            _Stream(connection.link, _HANDSHAKE % key),
            max_message_size=visit.site.settings.limits.body_bytes,
            receive_buffer_size=READ_SIZE,
        )
        with contextlib.suppress(ConnectionClosed):
            socket = await handshake.accept(extra_headers=connection.extra_headers)
            await _Session(visit, socket).run()
        nursery.cancel_scope.cancel()


class _Session:
    def __init__(self, handshake: Visit, socket: WebSocketConnection) -> None:
        self._handshake = handshake
        self._socket = socket
        self._sender, self._waiting = trio.open_memory_channel[bytes](_MOST_WAITING)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read, nursery.cancel_scope)
            nursery.start_soon(self._stop_on_drain)
            with contextlib.suppress(ClientGoneError, trio.EndOfChannel, trio.TooSlowError):
                while True:
                    with trio.fail_after(_IDLE_SECONDS):
                        message = await self._waiting.receive()
                    await self._answer(message)
            nursery.cancel_scope.cancel()
        with trio.move_on_after(_CLOSING_SECONDS):
            await self._socket.aclose(_GOING_AWAY)

    async def _read(self, session: trio.CancelScope) -> None:
        """Never stops reading, or pings would go unanswered during a generation."""
        with contextlib.suppress(ConnectionClosed, ClientGoneError):
            while True:
                message = await self._socket.get_message()
                try:
                    self._sender.send_nowait(
                        message.encode() if isinstance(message, str) else message
                    )
                except (trio.WouldBlock, trio.ClosedResourceError):
                    visit, busy = (
                        self._visit(),
                        Failure(429, "this socket cannot take more requests"),
                    )
                    await refuse(visit.outlet, visit.report, responses.FRONTEND, busy)
        session.cancel()

    async def _stop_on_drain(self) -> None:
        await self._handshake.gateway.draining.wait()
        self._sender.close()

    def _visit(self) -> Visit:
        first = self._handshake
        headers = [header for header in first.caller.headers if b"websockets=" not in header[1]]
        visit = Visit(first.gateway, _Messages(self._socket), headers, first.caller.fields)
        visit.report.method, visit.report.path = "WS", first.report.path
        visit.report.route = first.report.route
        return visit

    async def _answer(self, message: bytes) -> None:
        visit = self._visit()
        try:
            # Again for each request, since a reload may have withdrawn the key.
            visit.scope = visit.site.guards.identify(visit.caller.fields)
            doc, body = await computed(
                len(message), partial(parse_body, message, visit.report.tally)
            )
            if doc.get("type") != "response.create":
                raise invalid("type", "only `response.create` is supported")
            left_out = _TRANSPORT_FIELDS + ("generate",) * (doc.get("generate") is not False)
            doc = {key: value for key, value in doc.items() if key not in left_out}
            await complete_parsed(visit, responses.FRONTEND, doc | {"stream": True}, body, True)
        except Failure as failure:
            visit.report.note(failure)
            await refuse(visit.outlet, visit.report, responses.FRONTEND, failure)
        finally:
            visit.gateway.account(visit.report)
