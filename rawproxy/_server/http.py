"""The HTTP/1.1 side of one client connection: requests in, responses out."""

import contextlib
from http import HTTPStatus

import h11
import trio

from .._model import Headers
from .._model.failure import Failure, over_limit
from .._model.settings import Limits
from .._net.link import Link
from .._wire.chunked import encode_chunk
from .outlet import ClientGoneError

_REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}
_LINGER_SECONDS = 2
_SLOWEST_BODY = 16 * 1024  # bytes a second that an upload must keep up, after its allowance
_BODY_READ_SIZE = 256 * 1024


class HttpConnection:
    """Also the Outlet for its current request."""

    def __init__(self, link: Link, limits: Limits) -> None:
        self.link = link
        self.started = False
        self.idle = True  # between requests
        self.closing = False  # no request will be read after this one
        self.extra_headers: Headers = []  # for whatever response the current request gets
        self._limits = limits
        self._h11 = h11.Connection(h11.SERVER, max_incomplete_event_size=limits.head_bytes)
        self._served = 0
        self._method = b""
        self._staged: tuple[int, Headers, int | None, bool] = (200, [], None, False)
        self._chunks_by_hand = False
        self._body_allowance = 0.0
        self._body_size = 0
        self._upload_done: trio.Event | None = None

    async def read_head(self, limits: Limits) -> h11.Request | None:
        """None when the client has no more requests. Raises Failure."""
        self.started, self.extra_headers, self._method = False, [], b""
        self._limits = limits
        early, closed = self._h11.trailing_data
        size, event = len(early), self._next_event() if early or closed else h11.NEED_DATA
        self.idle = not early
        patience = limits.client_idle_seconds if self.idle and self._served else limits.head_seconds
        with trio.move_on_after(patience) as timer:
            while event is h11.NEED_DATA:
                data = await self._receive()
                if self.idle:
                    if data and not (data := data.lstrip(b"\r\n")):
                        continue  # RFC 9112 allows blank lines before a request
                    self.idle = False
                self._h11.receive_data(data)
                if (event := self._next_event()) is h11.NEED_DATA and not size:
                    timer.relative_deadline = limits.head_seconds
                size += len(data)
        if timer.cancelled_caught and size:
            raise over_limit(
                408, "the request head came too slowly", "head_seconds", limits.head_seconds
            )
        if not isinstance(event, h11.Request):
            return None
        # h11 limits only a head that is still unfinished.
        if size > limits.head_bytes and size - len(self._h11.trailing_data[0]) > limits.head_bytes:
            self.closing = True
            raise self._head_too_large()
        self._method, self._body_allowance, self._body_size = event.method, limits.body_seconds, 0
        return event

    async def read_body(self) -> bytes:
        pieces = []
        while piece := await self.read_piece():
            pieces.append(piece)
        return b"".join(pieces)

    async def read_piece(self) -> bytes:
        """The next part of the request body; empty at its end."""
        while self._h11.their_state is h11.SEND_BODY:
            event = self._next_event()
            if isinstance(event, h11.Data):
                self._body_size += len(event.data)
                self.check_body_size(self._body_size)
                return bytes(event.data)
            if event is h11.NEED_DATA:
                await self._receive_body()
        if self._upload_done is not None:
            self._upload_done.set()
        return b""

    def check_body_size(self, size: int) -> None:
        if size > (limit := self._limits.body_bytes):
            raise over_limit(413, "the request body is too large", "body_bytes", limit)

    def stage(
        self, status: int, headers: Headers, length: int | None = None, streamed: bool = False
    ) -> None:
        self._staged = status, headers, length, streamed

    async def send(self, data: bytes, last: bool = False) -> None:
        if not self.started:
            data = self._head(len(data) if last else None) + self._encode(data)
        elif self._chunks_by_hand:
            data = data and encode_chunk(data)
        else:
            data = self._encode(data)
        if last:
            data += self._h11.send(h11.EndOfMessage())
        try:
            if data:
                await self.link.send(data)
        except OSError:
            raise ClientGoneError from None

    async def wait_until_gone(self) -> None:
        """A client that closes its half of the connection is taken to have left."""
        if self._h11.their_state is h11.SEND_BODY:
            self._upload_done = trio.Event()  # until then, the exchange reads the socket itself
            await self._upload_done.wait()
        while len(self._h11.trailing_data[0]) <= self._limits.head_bytes:
            try:
                data = await self.link.receive()
            except OSError:
                return
            if not data:
                return
            self._h11.receive_data(data)  # a pipelined request
        await trio.sleep_forever()

    def has_unread_data(self) -> bool:
        return bool(self._h11.trailing_data[0])

    async def next_cycle(self) -> bool:
        """Get ready for another request, if the connection can carry one."""
        if self._h11.our_state is self._h11.their_state is h11.DONE and not self.closing:
            self._h11.start_next_cycle()
            self._served += 1
            if self.has_unread_data():
                await trio.lowlevel.checkpoint()  # a client that pipelines must not starve others
            return True
        if self._h11.our_state is h11.MUST_CLOSE and self._h11.their_state is not h11.MUST_CLOSE:
            # Closing with input unread would reset the connection, and the answer could be lost.
            with trio.move_on_after(_LINGER_SECONDS), contextlib.suppress(OSError):
                self.link.end_output()
                while await self.link.receive():
                    pass
        return False

    def _head(self, whole_length: int | None) -> bytes:
        self.started = True
        status, headers, length, streamed = self._staged
        length = whole_length if length is None and not streamed else length
        headers = [*headers, *self.extra_headers]
        if length is not None and status not in (204, 304):
            headers.append((b"content-length", b"%d" % length))
        self._skip_empty_body()
        keeps_alive = self._h11.their_state not in (
            h11.SEND_BODY,
            h11.MUST_CLOSE,
            h11.ERROR,
            h11.IDLE,
        )
        if self.closing or not keeps_alive:
            headers.append((b"connection", b"close"))
        elif length is None:
            headers.append((b"connection", b"keep-alive"))
        speaks_chunks = self._h11.their_http_version == b"1.1" and self._method != b"HEAD"
        self._chunks_by_hand = length is None and speaks_chunks
        reason = _REASONS.get(status, b"")
        return self._h11.send(h11.Response(status_code=status, headers=headers, reason=reason))

    def _skip_empty_body(self) -> None:
        """A request that was answered unread need not cost the connection if all of it is here."""
        with contextlib.suppress(Failure):
            while (
                self._h11.their_state is h11.SEND_BODY and self._next_event() is not h11.NEED_DATA
            ):
                pass

    def _encode(self, data: bytes) -> bytes:
        if not data or self._method == b"HEAD":
            return b""
        return encode_chunk(data) if self._chunks_by_hand else self._h11.send(h11.Data(data=data))

    def _next_event(self) -> object:
        try:
            return self._h11.next_event()
        except h11.RemoteProtocolError as error:
            if error.error_status_hint == 431:
                raise self._head_too_large() from None
            # h11 quotes the offending line, which may hold a key.
            cause = str(error).partition(":")[0].partition("b'")[0].partition("bytearray")[0]
            raise Failure(error.error_status_hint, f"malformed HTTP: {cause.strip()}") from None

    def _head_too_large(self) -> Failure:
        return over_limit(
            431, "the request head is too large", "head_bytes", self._limits.head_bytes
        )

    async def _receive(self, size: int = 64 * 1024) -> bytes:
        try:
            return await self.link.receive(size)
        except OSError:
            raise ClientGoneError from None

    async def _receive_body(self) -> None:
        if self._h11.they_are_waiting_for_100_continue:
            go_ahead = h11.InformationalResponse(status_code=100, headers=[], reason=b"Continue")
            with contextlib.suppress(OSError):
                await self.link.send(self._h11.send(go_ahead))
        with trio.move_on_after(self._body_allowance) as timer:
            data = await self._receive(_BODY_READ_SIZE)
        seconds = self._limits.body_seconds
        if timer.cancelled_caught:
            raise over_limit(408, "the request body came too slowly", "body_seconds", seconds)
        self._body_allowance = min(timer.relative_deadline + len(data) / _SLOWEST_BODY, seconds)
        self._body_allowance = max(self._body_allowance, 0)
        self._h11.receive_data(data)
