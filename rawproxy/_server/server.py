"""A proxy's life: it listens, serves, takes new settings, and drains."""

import contextlib
import math
import os
import socket
from functools import partial
from operator import attrgetter

import trio

from .._config import ConfigError
from .._config.address import bracketed
from .._exchange.app import App, Snapshot
from .._model import Failure, Settings, over_limit
from .._net.link import Link
from .._net.listen import accept_forever, listen_tcp, listen_unix
from .._net.poller import Poller
from .._upstream.pool import out_of_descriptors
from .._upstream.warmth import keep_warm
from .connection import serve_connection, turn_away
from .guards import Guards
from .http import HttpConnection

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
    def __init__(self, settings: Settings, default_port: int) -> None:
        self.app = App(settings)
        self._guards = Guards(settings)
        self._settings = settings.server
        self._default_port = default_port
        self._connections: set[HttpConnection] = set()
        self._accepting = trio.CancelScope()
        self._chores = trio.CancelScope()
        self._emptied = trio.Event()

    async def run(self, task_status: trio.TaskStatus[Proxy] = trio.TASK_STATUS_IGNORED) -> None:
        """Serve until cancelled. Raises OSError, ungrouped, if the address cannot be used."""
        app = self.app
        with contextlib.ExitStack() as stack:
            stack.callback(app.store.close)
            stack.callback(app.pool.close)
            listeners, proxy = self._listen(stack)
            if Poller.is_available:
                app.poller = stack.enter_context(contextlib.closing(Poller()))
            async with trio.open_nursery() as nursery:
                nursery.start_soon(app.pool.sweep_forever)
                nursery.start_soon(app.last_turns.expire_forever)
                if app.recorder:
                    stack.callback(app.recorder.flush)
                    nursery.start_soon(app.recorder.write_forever)
                nursery.start_soon(self._do_chores)
                if app.store.shared:
                    nursery.start_soon(app.quotas.share_forever)
                nursery.start_soon(self._accept, listeners, nursery, proxy)
                task_status.started(proxy)

    def reload(self, settings: Settings) -> None:
        if self.app.snapshot.settings.has_client_keys and not settings.has_client_keys:
            raise ConfigError(
                "it would remove all client keys, and let anyone in; restart to do that"
            )
        self.app.snapshot = Snapshot(settings, self.app.snapshot)
        self._guards.load(settings)
        self._chores.cancel()

    async def drain(self, seconds: float) -> None:
        """Stop accepting, and let replies finish. Those that outlast the deadline get an error."""
        self._accepting.cancel()
        self.app.draining.set()
        for connection in self._connections:
            connection.closing = True
            if connection.idle_until < math.inf:
                connection.scope.cancel()
        await self._until_empty(seconds)
        for pump in self.app.pumps:
            pump.interrupt(Failure(503, "the proxy is shutting down"), final=True)
        await self._until_empty(_LAST_WORDS_SECONDS)

    async def _do_chores(self) -> None:
        while True:
            async with trio.open_nursery() as nursery:
                self._chores = nursery.cancel_scope  # until the settings change
                for backend in self.app.snapshot.routes.backends.values():
                    for command in backend.keys.commands:
                        nursery.start_soon(command.renew_forever)
                nursery.start_soon(self._close_idle_clients)
                seconds = self.app.snapshot.settings.limits.connect_seconds
                for backend in self.app.snapshot.routes.reachable:
                    if backend.address.tls and backend.settings.warm_connections:
                        nursery.start_soon(keep_warm, self.app.pool, backend, seconds)
                await trio.sleep_forever()

    async def _close_idle_clients(self) -> None:
        """One timer for all, since one for each would cost every request before it could leave."""
        while True:
            limits, now = self.app.snapshot.settings.limits, trio.current_time()
            patience = min(limits.head_seconds, limits.client_idle_seconds)
            due = now + patience  # before which none that falls idle later can be due
            for connection in self._connections:
                if connection.idle_until <= now:
                    connection.scope.cancel()
                else:
                    due = min(due, connection.idle_until)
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
        connection = HttpConnection(Link(sock, limits.send_seconds), self.app.snapshot.settings)
        self._connections.add(connection)
        self.app.open_connections += 1
        nursery.start_soon(self._serve, connection)

    def _close_spare(self) -> bool:
        """Close the connection that has been idle longest, so that idle ones keep nobody out."""
        if not self.app.snapshot.settings.has_client_keys:
            return False
        connection = min(self._connections, key=attrgetter("spare_from"))
        if connection.spare_from > trio.current_time():
            return False
        self._connections.remove(connection)
        connection.scope.cancel()
        return True

    async def _serve(self, connection: HttpConnection) -> None:
        try:
            with connection.scope:
                await serve_connection(self.app, self._guards, connection)
        finally:
            self._connections.discard(connection)
            self.app.open_connections -= 1
            connection.link.close()
            if self.app.draining.is_set() and not self._connections:
                self._emptied.set()


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
