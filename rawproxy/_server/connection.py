"""Serves one client connection, request after request."""

import contextlib
import math
import socket

import h11
import trio

from .._dialects import DEFAULT_DIALECT
from .._dialects.record import Socket
from .._exchange.app import App
from .._exchange.context import Context
from .._exchange.downstream import JSON, ClientGoneError
from .._model import Failure
from .._net.link import Link
from .._wire.head import RequestHead
from .._wire.json import dumps
from .front_door import log_internal_error, serve_request
from .http import HttpConnection


class ClientConnection(HttpConnection):
    """An HTTP connection to one app. While it carries a client's request, it is in their share."""

    def __init__(self, app: App, link: Link) -> None:
        super().__init__(link, app.snapshot.settings)
        self._app = app
        self._client: str | None = None

    async def serve(self) -> None:
        try:
            while await self._serve_next() and await self.next_cycle():
                pass
        except ClientGoneError:
            pass
        except Exception as error:  # outside any request, where the front door cannot catch it
            log_internal_error(error)

    def note_client(self, ctx: Context) -> None:
        self.spare_from = trio.current_time()  # in case it is refused
        self._app.connection_shares.take(ctx.hold.client, ctx.limits.connections)
        self._client, self.spare_from = ctx.hold.client, math.inf

    async def upgrade(self, ctx: Context, rules: Socket) -> None:
        from .websocket import serve_websocket

        await serve_websocket(ctx, self, rules)

    async def _serve_next(self) -> bool:
        """False if the client has no more requests."""
        head, refusal = None, None
        try:
            if (head := await self.read_head(self._app.snapshot.settings)) is None:
                return False
            self.check_framing(head)
        except Failure as failure:
            failure.clear_traceback()
            head, refusal = head or RequestHead(b"-", "-", b"1.1", [], {}), failure
        try:
            await serve_request(self._app, self, head, refusal)
        finally:
            if self._client is not None:
                self._app.connection_shares.release(self._client)
                self._client, self.spare_from = None, trio.current_time()
        return True


def turn_away(sock: socket.socket, failure: Failure) -> None:
    """Refuse a connection at once, without spending a task on it."""
    body = dumps(DEFAULT_DIALECT.error_body(failure))
    headers = [JSON, (b"retry-after", b"1"), (b"connection", b"close")]
    headers.append((b"content-length", b"%d" % len(body)))
    # h11 writes this head, since `strict_http` promises that of every head.
    response = h11.Response(status_code=503, headers=headers, reason=b"Service Unavailable")
    head = h11.Connection(h11.SERVER).send(response)
    with sock, contextlib.suppress(OSError):
        sock.setblocking(False)
        sock.send(head + body)
        sock.shutdown(socket.SHUT_WR)
        sock.recv(1 << 20)  # closing with input unread would reset the connection
