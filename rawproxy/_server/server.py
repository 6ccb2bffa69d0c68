"""A proxy's life: it listens, serves, takes new settings, and drains."""

import contextlib
import math
import os
import socket
from functools import partial
from operator import attrgetter

import trio

from .._config.address import bracketed
from .._exchange.app import App
from .._model import Settings, over_limit
from .._net.link import Link
from .._net.listen import accept_forever, listen_tcp, listen_unix
from .._upstream.pool import out_of_descriptors
from .connection import ClientConnection, turn_away

DEFAULT_PORT = 8484
_LAST_WORDS_SECONDS = 1


class Proxy:
    """A running proxy, as programs that embed one see it."""

    def __init__(self, url: str, port: int | None) -> None:
        self.url = url
        self.port = port
        self._was_used = False

    def __repr__(self) -> str:
        return f"<rawproxy at {self.url}>"


class Server:
    """An app with a listener: it accepts connections, closes idle ones, and drains."""

    def __init__(self, settings: Settings, default_port: int) -> None:
        self.app = App(settings)
        self._settings = settings.server
        self._default_port = default_port
        self._connections: set[ClientConnection] = set()
        self._accepting = trio.CancelScope()
        self._idle_timer = trio.CancelScope()
        self._emptied = trio.Event()

    async def run(self, task_status: trio.TaskStatus[Proxy] = trio.TASK_STATUS_IGNORED) -> None:
        """Serve until cancelled. Raises OSError, ungrouped, if the address cannot be used."""
        with contextlib.closing(self.app), contextlib.ExitStack() as stack:
            listeners, proxy = self._listen(stack)
            async with trio.open_nursery() as nursery:
                self.app.start_chores(nursery)
                nursery.start_soon(self._close_idle_clients)
                nursery.start_soon(self._accept, listeners, nursery, proxy)
                task_status.started(proxy)

    def reload(self, settings: Settings) -> None:
        self.app.reload(settings)
        self._idle_timer.cancel()  # the limits may be shorter now

    async def drain(self, seconds: float) -> None:
        """Stop accepting, and let replies finish. Those that outlast the deadline get an error."""
        self._accepting.cancel()
        self.app.draining.set()
        for connection in self._connections:
            connection.closing = True
            if connection.idle_until < math.inf:
                connection.scope.cancel()
        await self._until_empty(seconds)
        self.app.stop_exchanges()
        await self._until_empty(_LAST_WORDS_SECONDS)

    async def _close_idle_clients(self) -> None:
        """One timer serves all connections, since a timer for each would delay every request."""
        while True:
            limits, now = self.app.snapshot.settings.limits, trio.current_time()
            patience = min(limits.head_seconds, limits.client_idle_seconds)
            due = now + patience  # a connection that falls idle later cannot be due before this
            for connection in self._connections:
                if connection.idle_until <= now:
                    connection.scope.cancel()
                else:
                    due = min(due, connection.idle_until)
            with trio.CancelScope() as self._idle_timer:
                await trio.sleep_until(max(due, now + patience / 50))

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

    async def _accept(
        self, listeners: list[socket.socket], connections: trio.Nursery, proxy: Proxy
    ) -> None:
        welcome = partial(self._welcome, connections, proxy)
        no_room = partial(turn_away, failure=out_of_descriptors())
        with self._accepting:
            async with trio.open_nursery() as nursery:
                for listener in listeners:
                    nursery.start_soon(accept_forever, listener, welcome, no_room)

    def _welcome(self, nursery: trio.Nursery, proxy: Proxy, sock: socket.socket) -> None:
        proxy._was_used = True
        limits = self.app.snapshot.settings.limits
        if len(self._connections) >= limits.connections and not self._close_spare():
            failure = over_limit(503, "too many connections", "connections", limits.connections)
            turn_away(sock, failure)
            return
        connection = ClientConnection(self.app, Link(sock, limits.send_seconds))
        self._connections.add(connection)
        self.app.open_connections += 1
        nursery.start_soon(self._serve, connection)

    def _close_spare(self) -> bool:
        """Close the connection that has been idle longest, so that idle ones keep nobody out."""
        if not self.app.snapshot.has_client_keys:
            return False
        connection = min(self._connections, key=attrgetter("spare_from"))
        if connection.spare_from > trio.current_time():
            return False
        self._connections.remove(connection)
        connection.scope.cancel()
        return True

    async def _serve(self, connection: ClientConnection) -> None:
        try:
            with connection.scope:
                await connection.serve()
        finally:
            self._connections.discard(connection)
            self.app.open_connections -= 1
            connection.link.close()
            if self.app.draining.is_set() and not self._connections:
                self._emptied.set()


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
