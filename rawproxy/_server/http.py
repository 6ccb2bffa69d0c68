"""The HTTP/1.1 side of one client connection: requests in, responses out.

h11 parses chunked bodies, and every head that is not plain; under `strict_http` it reads and writes
them all. A body of known length needs no parser, and is copied less without one.
"""

import contextlib
import math
from collections.abc import Awaitable, Callable

import h11
import trio

from .._exchange.budget import Hold
from .._exchange.downstream import ClientGoneError
from .._model import Failure, Headers, Settings, over_limit
from .._net.link import READ_SIZE, Link
from .._wire.chunked import LAST_CHUNK, encode_chunk
from .._wire.head import REASONS, RequestHead, read_plain_request, response_head
from .door import Door

# Many clients read a response only once they have sent all of the request.
_LINGER_SECONDS, _LONGEST_LINGER_SECONDS = 2, 30
_SECONDS_TO_SPEAK = 0.25  # for which a new connection is not closed to make room for another
_SLOWEST_BODY = 16 * 1024  # bytes a second that an upload must keep up, after its allowance
_CHUNKS_AT_ONCE = 128
_LARGE_READ = 1024 * 1024  # so that an agent's whole request takes one read


class HttpConnection(Door):
    """One client's connection, and the door of the request that it is carrying.

    For each request, call `read_head`, serve the request, and then call `next_cycle`. A response
    may be sent before the body has been read, but the connection is then closed unless all of the
    body had arrived.
    """

    def __init__(self, link: Link, settings: Settings) -> None:
        self.link = link
        self.scope = trio.CancelScope()  # around all work on the connection; cancel it to close
        self.idle_until = trio.current_time() + settings.limits.head_seconds  # infinite when busy
        # From when it may be closed to make room. Infinite while it counts as some client's.
        self.spare_from = trio.current_time() + _SECONDS_TO_SPEAK
        self.unread = b""  # received, and not yet given to any request
        self._limits = settings.limits
        self._is_strict = False
        self._served = 0
        self._parser: h11.Connection
        self._reset()

    def _reset(self) -> None:
        self.started = False
        self.extra_headers = []
        self._method = b""
        self._speaks_chunks = False
        self._missing: int | None = 0  # bytes of the body; None while chunks are to come
        self._body_size = 0
        self._body_allowance = self._limits.body_seconds
        self._expects_continue = False
        self._upload_done: trio.Event | None = None
        self._staged: tuple[int, Headers, int | None, bool] = (200, [], None, False)
        self._chunked = self._bodiless = self._ended = False

    async def read_head(self, settings: Settings) -> RequestHead | None:
        """None when the client has no more requests. Raises Failure."""
        limits, self._is_strict = settings.limits, settings.server.strict_http
        self._limits, data = limits, self.unread.lstrip(b"\r\n")
        if not data:
            patience = limits.client_idle_seconds if self._served else limits.head_seconds
            self.idle_until = trio.current_time() + patience
            while not data:
                if not (received := await self._receive(_LARGE_READ)):
                    return None
                data = received.lstrip(b"\r\n")  # RFC 9112 allows blank lines before a request
        self.idle_until = math.inf
        plain = None if self._is_strict else read_plain_request(data)
        if plain and plain[1] <= limits.head_bytes:
            head, self.unread = plain[0], data[plain[1] :]
        else:
            self._missing = None  # so that refusing this head closes the connection
            head = await self._parse_head(data)
        by_name = head.by_name
        self._method, self._speaks_chunks = head.method, head.version != b"1.0"
        self._expects_continue = by_name.get(b"expect", b"").lower() == b"100-continue"
        chunked = b"transfer-encoding" in by_name
        self._missing = None if chunked else int(by_name.get(b"content-length", 0))
        wants_close = b"close" in by_name.get(b"connection", b"").lower()
        self.closing |= wants_close or not self._speaks_chunks
        return head

    def check_framing(self, head: RequestHead) -> None:
        """Raises Failure."""
        if self._missing is None and b"content-length" in head.by_name:
            # Two parties could disagree on where such a request ends.
            raise Failure(400, "send Content-Length or Transfer-Encoding, not both")
        self._check_body_size(self._missing or 0)

    async def read_body(self, hold: Hold) -> bytes:
        if self._missing is None:
            body = bytearray()
            while piece := await self.read_piece():
                hold.take(len(piece))
                body += piece
            return bytes(body)
        pieces = [await self.read_piece() if self.unread else b""]
        await hold.take_part(len(pieces[0]), self._missing)
        while self._missing:
            pieces.append(await self.read_piece())
            await hold.take_part(len(pieces[-1]), self._missing)
        if self.unread:
            hold.take(len(self.unread))  # a pipelined request, which is held while this one lasts
        return b"".join(pieces)

    def body_pieces(self) -> Callable[[], Awaitable[bytes]]:
        return self.read_piece

    async def read_piece(self) -> bytes:
        """The next part of the request body; empty at its end."""
        piece = b""
        while self._missing != 0 and not piece:
            piece = await (self._read_chunks() if self._missing is None else self._read_counted())
        if self._missing == 0 and self._upload_done is not None:
            self._upload_done.set()
        return piece

    def stage(
        self, status: int, headers: Headers, length: int | None = None, streamed: bool = False
    ) -> None:
        self._staged = status, headers, length, streamed

    async def send(self, data: bytes, last: bool = False) -> None:
        head = b"" if self.started else self._head(len(data) if last else None)
        if self._chunked:
            data = data and encode_chunk(data)
            data += LAST_CHUNK if last else b""
        elif self._bodiless:
            data = b""
        try:
            await self.link.send(head + data)
        except OSError as error:
            raise ClientGoneError.after(error) from None
        self._ended |= last

    def send_nowait(self, data: bytes) -> bool:
        try:
            return self._bodiless or self.link.send_nowait(
                encode_chunk(data) if self._chunked else data
            )
        except OSError:
            raise ClientGoneError from None

    async def wait_until_gone(self) -> None:
        """A client that closes its half of the connection is taken to have left."""
        if self._missing != 0:
            self._upload_done = trio.Event()  # until then, the exchange reads the socket itself
            await self._upload_done.wait()
        while len(self.unread) <= self._limits.head_bytes:
            if not (data := await self._receive(READ_SIZE)):
                return
            self.unread += data  # a pipelined request
        await trio.sleep_forever()

    async def next_cycle(self) -> bool:
        """Get ready for another request, if the connection can carry one."""
        if self._ended and not self.closing:
            self._reset()
            self._served += 1
            if self.unread:
                await trio.lowlevel.checkpoint()  # a client that pipelines must not starve others
            return True
        if self._ended and (self._missing != 0 or self.unread or not self._method):
            # Closing with input unread would reset the connection, and the response could be lost.
            self.unread, latest = b"", trio.current_time() + _LONGEST_LINGER_SECONDS
            with trio.move_on_after(_LINGER_SECONDS) as linger, contextlib.suppress(OSError):
                self.link.end_output()
                while await self.link.receive():
                    linger.deadline = min(trio.current_time() + _LINGER_SECONDS, latest)
        return False

    async def _parse_head(self, data: bytes) -> RequestHead:
        limits, size = self._limits, len(data)
        parser = self._parser = h11.Connection(h11.SERVER, limits.head_bytes)
        parser.receive_data(data)
        with trio.move_on_after(limits.head_seconds):
            while not isinstance(event := self._next_event(), h11.Request):
                parser.receive_data(data := await self._receive(READ_SIZE))
                size += len(data)
        if not isinstance(event, h11.Request):
            raise over_limit(
                408, "the request head came too slowly", "head_seconds", limits.head_seconds
            )
        if size - len(parser.trailing_data[0]) > limits.head_bytes:
            raise self._head_too_large()  # h11 limits only a head that is unfinished
        if not event.http_version.startswith(b"1."):
            raise Failure(505, "only HTTP/1.1 is spoken here")
        headers = list(event.headers)
        by_name = dict(headers)
        # The parser goes on to read a chunked body, so it keeps the bytes after the head.
        self.unread = b"" if b"transfer-encoding" in by_name else parser.trailing_data[0]
        return RequestHead(
            event.method, event.target.decode(), event.http_version, headers, by_name
        )

    async def _read_counted(self) -> bytes:
        assert self._missing
        data = self.unread or await self._receive_body()
        piece, self.unread = data[: self._missing], data[self._missing :]
        self._missing -= len(piece)
        return piece

    async def _read_chunks(self) -> bytes:
        pieces = []
        while isinstance(event := self._next_event(), h11.Data):
            pieces.append(event.data)
            if len(pieces) == _CHUNKS_AT_ONCE:
                await trio.lowlevel.checkpoint()  # one read may hold thousands of chunks
                break
        self._body_size += sum(map(len, pieces))
        self._check_body_size(self._body_size)
        if isinstance(event, h11.EndOfMessage):
            self._missing, self.unread = 0, self._parser.trailing_data[0]
        elif not pieces:
            self._parser.receive_data(await self._receive_body())
        return b"".join(pieces)

    def _head(self, whole_length: int | None) -> bytes:
        self.started = True
        status, headers, length, streamed = self._staged
        length = whole_length if length is None and not streamed else length
        headers = [*headers, *self.extra_headers]
        if self._missing and self._missing <= len(self.unread):
            # If all of an unread body has arrived, skip it, and the connection can stay open.
            self.unread, self._missing = self.unread[self._missing :], 0
        self.closing |= self._missing != 0
        self._bodiless = self._method == b"HEAD" or status in (204, 304)
        if length is not None and status not in (204, 304):
            headers.append((b"content-length", b"%d" % length))
        elif self._speaks_chunks and not self._bodiless:
            self._chunked = True
            headers.append((b"transfer-encoding", b"chunked"))
        headers.append((b"connection", b"close" if self.closing else b"keep-alive"))
        return self._encode_head(status, headers)

    def _encode_head(self, status: int, headers: Headers) -> bytes:
        if not self._is_strict:
            return response_head(status, headers)
        kind = h11.InformationalResponse if status < 200 else h11.Response
        return self._parser.send(
            kind(status_code=status, headers=headers, reason=REASONS.get(status, b""))
        )

    def _next_event(self) -> object:
        try:
            return self._parser.next_event()
        except h11.RemoteProtocolError as error:
            if error.error_status_hint == 431:
                raise self._head_too_large() from None
            # h11 quotes the offending line, which may hold a key.
            cause = str(error).partition(":")[0].partition("b'")[0].partition("bytearray")[0]
            raise Failure(error.error_status_hint, f"malformed HTTP: {cause.strip()}") from None

    def _head_too_large(self) -> Failure:
        limit = self._limits.head_bytes
        return over_limit(431, "the request head is too large", "head_bytes", limit)

    def _check_body_size(self, size: int) -> None:
        if size > (limit := self._limits.body_bytes):
            raise over_limit(413, "the request body is too large", "body_bytes", limit)

    async def _receive(self, size: int) -> bytes:
        try:
            return await self.link.receive(size)
        except OSError:
            raise ClientGoneError from None

    async def _receive_body(self) -> bytes:
        if self._expects_continue:
            self._expects_continue = False
            with contextlib.suppress(OSError):
                await self.link.send(self._encode_head(100, []))
        seconds = self._limits.body_seconds
        with trio.move_on_after(self._body_allowance) as timer:
            data = await self._receive(_LARGE_READ)
        if timer.cancelled_caught:
            raise over_limit(408, "the request body came too slowly", "body_seconds", seconds)
        if not data:
            raise Failure(400, "the request body ended early")
        earned = timer.relative_deadline + len(data) / _SLOWEST_BODY
        self._body_allowance = min(max(earned, 0), seconds)
        return data
