"""A WebSocket. Each of the client's messages goes through the front door as a request of its own.

Messages are served one at a time, in order, and a few may wait their turn.
"""

import contextlib
import math
import re

import trio
from trio_websocket import ConnectionClosed, WebSocketConnection, wrap_server_stream

from .._dialects.record import Socket
from .._exchange.budget import Hold
from .._exchange.context import Context
from .._exchange.downstream import ClientGoneError
from .._model import Edits, Failure, Headers, fresh_id, over_limit
from .._net.link import READ_SIZE, Link
from .._wire.head import RequestHead
from .._wire.json import dumps
from .._wire.sse import SseFramer
from .door import Door
from .front_door import serve_request
from .http import HttpConnection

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
_WEIGHT_OF_PARTS = 2  # a message's parts are kept as Python strings, then joined and encoded


class _Stream(trio.abc.Stream):
    """The client's socket, with a handshake in front, since the real one has been read.

    The library collects a message's parts out of sight, so they are charged here, as they are read.
    """

    def __init__(self, link: Link, handshake: bytes, hold: Hold, patience: float) -> None:
        self.failure: Failure | None = None  # why nothing more is read
        self.failed = trio.Event()
        self.link = link
        self._handshake = handshake
        self._hold = hold
        self._patience = patience  # for the next part of an unfinished message
        self._wait = trio.CancelScope()  # around the wait for it
        self._unfinished = 0  # bytes read since the last message ended
        self._closed = False

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if self._handshake:
            handshake, self._handshake = self._handshake, b""
            return handshake
        try:
            return b"" if self._closed else await self._receive()
        except OSError as error:
            raise trio.BrokenResourceError from error
        except Failure as failure:
            self.failure = failure
            self.failed.set()
        with contextlib.suppress(OSError):  # closing with input unread would lose the error
            while await self.link.receive():
                pass
        return b""

    def note_message(self, size: int) -> None:
        """A message of this size is complete, and no longer counts as unfinished."""
        # What was read beyond the message is its framing, unless it is enough to be another's
        # start.
        if self._unfinished <= size + size // 16 + READ_SIZE:
            size, self._wait.deadline = self._unfinished, math.inf
        self._hold.release(size * _WEIGHT_OF_PARTS)
        self._unfinished -= size

    async def _receive(self) -> bytes:
        # Pings count as unfinished too, but an hour of them is less than one full read.
        patience = self._patience if self._unfinished > READ_SIZE else math.inf
        with trio.move_on_at(trio.current_time() + patience) as self._wait:
            data = await self.link.receive()
            self._hold.take(len(data) * _WEIGHT_OF_PARTS)
            self._unfinished += len(data)
            return data
        raise over_limit(408, "the message came too slowly", "body_seconds", self._patience)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        try:
            await self.link.send(bytes(data))
        except OSError as error:
            raise trio.BrokenResourceError from error

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()

    async def aclose(self) -> None:
        self._closed = True
        self.link.close()


class _Message(Door):
    """One message of the client's. Each event of its reply's stream becomes one text message.

    Those are framed here, since the library can send only from a task, and the poller is none.
    """

    def __init__(
        self, body: bytes, socket_id: str, socket: WebSocketConnection, link: Link, rules: Socket
    ) -> None:
        self.socket_id = socket_id
        self.extra_headers = []
        self._body = body
        self._link = link
        self._rules = rules
        self._socket = socket
        self._framer = SseFramer(Edits(), 1 << 40)
        self._status = 200
        self._headers: Headers = []

    async def read_body(self, hold: Hold) -> bytes:
        hold.take(len(self._body))
        return self._body

    def stage(
        self, status: int, headers: Headers, length: int | None = None, streamed: bool = False
    ) -> None:
        self._status, self._headers = status, headers

    async def send(self, data: bytes, last: bool = False) -> None:
        if not self.send_nowait(data):
            try:
                await self._link.flush()
            except (OSError, trio.ClosedResourceError) as error:
                raise ClientGoneError.after(error) from None

    def send_nowait(self, data: bytes) -> bool:
        if self._status >= 400:
            texts = [dumps(self._rules.error(self._status, self._headers, data))]
        else:
            texts = [frame.data for frame in self._framer.feed(data) if frame.data[:1] == b"{"]
        if self._socket.closed:
            raise ClientGoneError
        self.started = True
        try:
            return self._link.send_nowait(b"".join(map(_text_frame, texts)))
        except OSError:
            raise ClientGoneError from None

    async def wait_until_gone(self) -> None:
        await trio.sleep_forever()  # the socket's reader cancels the exchange


def _text_frame(text: bytes) -> bytes:
    """RFC 6455, section 5.2. A client closes the socket at a byte that is not UTF-8."""
    text = text if text.isascii() else text.decode("utf-8", "replace").encode()
    if (size := len(text)) < 126:
        return b"\x81%c%b" % (size, text)
    length = b"\x7e" + size.to_bytes(2) if size < 65536 else b"\x7f" + size.to_bytes(8)
    return b"\x81%b%b" % (length, text)


async def serve_websocket(ctx: Context, connection: HttpConnection, rules: Socket) -> None:
    """Raises Failure for a bad handshake, on which the library would hang."""
    by_name = ctx.caller.by_name
    key = by_name.get(b"sec-websocket-key", b"")
    if by_name.get(b"sec-websocket-version") != b"13":
        failure = Failure(426, "WebSocket version 13 is required")
        failure.headers = [(b"sec-websocket-version", b"13")]
        raise failure
    await connection.read_body(ctx.hold)
    if ctx.method != b"GET" or not _KEY(key) or connection.unread:
        raise Failure(400, "not a valid WebSocket handshake")
    connection.started = connection.closing = True
    ctx.log.status = 101
    stream = _Stream(connection.link, _HANDSHAKE % key, ctx.hold, ctx.limits.body_seconds)
    async with trio.open_nursery() as nursery:
        handshake = await wrap_server_stream(
            nursery,
            stream,
            max_message_size=ctx.limits.body_bytes,
            receive_buffer_size=READ_SIZE,
        )
        with contextlib.suppress(ConnectionClosed):
            socket = await handshake.accept(extra_headers=connection.extra_headers)
            await _Session(ctx, socket, stream, rules).run()
        nursery.cancel_scope.cancel()


class _Session:
    """An open WebSocket: one task reads its messages, and another serves them in turn."""

    def __init__(
        self,
        handshake: Context,
        socket: WebSocketConnection,
        stream: _Stream,
        rules: Socket,
    ) -> None:
        self._stream = stream
        self._rules = rules
        self._handshake = handshake
        self._socket = socket
        self._id = fresh_id("ws_")
        self._queued = handshake.hold  # for the messages that wait their turn
        self._sender, self._waiting = trio.open_memory_channel[bytes](_MOST_WAITING)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._read, nursery.cancel_scope)
            nursery.start_soon(self._stop_on_failure, nursery.cancel_scope)
            nursery.start_soon(self._stop_on_drain)
            with contextlib.suppress(trio.EndOfChannel, trio.TooSlowError):
                while await self._serve_next():
                    pass
            nursery.cancel_scope.cancel()
        with trio.move_on_after(_CLOSING_SECONDS):
            await self._socket.aclose(_GOING_AWAY)

    async def _serve_next(self) -> bool:
        with trio.fail_after(_IDLE_SECONDS):
            message = await self._waiting.receive()
        self._queued.release(len(message))
        return await self._serve(message)

    async def _read(self, session: trio.CancelScope) -> None:
        """Never stops reading, or pings would go unanswered during a generation."""
        with contextlib.suppress(ConnectionClosed):
            while True:
                await self._queue(await self._socket.get_message())
        session.cancel()

    async def _queue(self, message: str | bytes) -> None:
        data = message.encode() if isinstance(message, str) else message
        self._stream.note_message(len(data))
        try:
            self._queued.take(len(data))
            self._sender.send_nowait(data)
        except Failure as failure:
            await self._serve(b"", failure)
        except (trio.WouldBlock, trio.ClosedResourceError):
            self._queued.release(len(data))
            await self._serve(b"", Failure(429, "this socket cannot take more requests"))

    async def _stop_on_failure(self, session: trio.CancelScope) -> None:
        """A message that cannot be read to its end leaves no way to find the next one."""
        await self._stream.failed.wait()
        if failure := self._stream.failure:
            with trio.move_on_after(_CLOSING_SECONDS):
                await self._serve(b"", failure)
        session.cancel()

    async def _stop_on_drain(self) -> None:
        await self._handshake.app.draining.wait()
        self._sender.close()

    async def _serve(self, body: bytes, refusal: Failure | None = None) -> bool:
        """Returns whether the socket can go on."""
        first = self._handshake
        # The beta flag that asks for a WebSocket means nothing to a backend that is asked over
        # HTTP.
        headers = [header for header in first.caller.headers if b"websockets=" not in header[1]]
        head = RequestHead(b"WS", first.path, b"1.1", headers, dict(first.caller.by_name))
        door = _Message(body, self._id, self._socket, self._stream.link, self._rules)
        await serve_request(first.app, door, head, refusal)
        return not door.closing
