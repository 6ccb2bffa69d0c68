"""A proxy's life: it listens, serves, takes new settings, and drains."""

import contextlib
import os
import socket
from functools import partial

import trio

from .._model.address import bracketed
from .._model.failure import Failure, over_limit
from .._model.settings import Settings
from .._net.link import Link
from .._net.listen import accept_forever, listen_tcp, listen_unix
from .._upstream.pool import out_of_descriptors
from .connection import serve_connection, turn_away
from .gateway import Gateway
from .http import HttpConnection

DEFAULT_PORT = 8484
_LAST_WORDS_SECONDS = 1


class Proxy:
    """A running proxy, as programs that embed one see it."""

    def __init__(self, url: str, port: int | None) -> None:
        self.url = url
        self.port = port

    def __repr__(self) -> str:
        return f"<rawproxy at {self.url}>"


class Server:
    def __init__(self, settings: Settings, default_port: int) -> None:
        self.gateway = Gateway(settings)
        self._settings = settings.server
        self._default_port = default_port
        self._connections: set[HttpConnection] = set()
        self._accepting = trio.CancelScope()
        self._emptied = trio.Event()

    async def run(self, task_status: trio.TaskStatus[Proxy] = trio.TASK_STATUS_IGNORED) -> None:
        """Serve until cancelled. Raises OSError, ungrouped, if the address cannot be used."""
        gateway = self.gateway
        with contextlib.ExitStack() as stack:
            stack.callback(gateway.store.close)
            stack.callback(gateway.pool.close)
            listeners, proxy = self._listen(stack)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(gateway.pool.sweep_forever)
                if gateway.recorder:
                    stack.callback(gateway.recorder.flush)
                    nursery.start_soon(gateway.recorder.write_forever)
                nursery.start_soon(self._accept, listeners, nursery)
                task_status.started(proxy)

    async def drain(self, seconds: float) -> None:
        """Stop accepting, and let answers finish. Those that outlast the deadline get an error."""
        self._accepting.cancel()
        self.gateway.draining.set()
        for connection in self._connections:
            connection.closing = True
            if connection.idle:
                connection.scope.cancel()
        await self._until_empty(seconds)
        for pump in self.gateway.pumps:
            pump.interrupt(Failure(503, "the proxy is shutting down"), final=True)
        await self._until_empty(_LAST_WORDS_SECONDS)

    async def _until_empty(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            if self._connections:
                await self._emptied.wait()

    def _listen(self, stack: contextlib.ExitStack) -> tuple[list[socket.socket], Proxy]:
        settings = self._settings
        if path := settings.unix_socket:
            listener = stack.enter_context(listen_unix(path))
            stack.callback(_remove, path)
            return [listener], Proxy(f"unix:{path}", None)
        port = self._default_port if settings.port is None else settings.port
        listeners = [stack.enter_context(each) for each in listen_tcp(settings.host, port)]
        port = listeners[0].getsockname()[1]
        return listeners, Proxy(f"http://{bracketed(settings.host)}:{port}", port)

    async def _accept(self, listeners: list[socket.socket], connections: trio.Nursery) -> None:
        welcome = partial(self._welcome, connections)
        no_room = partial(turn_away, failure=out_of_descriptors())
        with self._accepting:
            async with trio.open_nursery() as nursery:
                for listener in listeners:
                    nursery.start_soon(accept_forever, listener, welcome, no_room)

    def _welcome(self, nursery: trio.Nursery, sock: socket.socket) -> None:
        limits = self.gateway.site.settings.limits
        if len(self._connections) >= limits.connections:
            turn_away(
                sock, over_limit(503, "too many connections", "connections", limits.connections)
            )
            return
        connection = HttpConnection(Link(sock, limits.send_seconds), limits)
        self._connections.add(connection)
        self.gateway.open_connections += 1
        nursery.start_soon(self._serve, connection)

    async def _serve(self, connection: HttpConnection) -> None:
        try:
            with connection.scope:
                await serve_connection(self.gateway, connection)
        finally:
            self._connections.remove(connection)
            self.gateway.open_connections -= 1
            connection.link.close()
            if self.gateway.draining.is_set() and not self._connections:
                self._emptied.set()


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
