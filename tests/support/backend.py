"""A backend on a real socket that does exactly what a test tells it to."""

import contextlib
import json
import socket
import struct
import threading
from dataclasses import dataclass, field
from functools import partial

import h11
import trio

from . import wire


@dataclass
class Seen:
    method: str
    target: str
    header_list: list
    body: bytes
    connection: int

    @property
    def headers(self):
        return dict(self.header_list)

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def key(self):
        headers = self.headers
        given = headers.get("x-api-key") or headers.get("x-goog-api-key")
        return given or headers.get("authorization", "").removeprefix("Bearer ")

    @property
    def dialect(self):
        path = self.target.partition("?")[0]
        if path.lower().endswith("generatecontent"):
            return "gemini"
        return next((d for d in wire.DIALECTS if path.endswith(wire.PATHS[d][3:])), None)

    @property
    def streams(self):
        return self.json.get("stream", self.dialect == "ollama" or ":stream" in self.target)


@dataclass
class Reply:
    """`steps` are bytes to send, seconds to wait, or a threading.Event to wait for."""

    steps: list
    status: int = 200
    headers: list = field(default_factory=list)
    content_type: str = "text/event-stream"
    ending: str = "complete"  # or "close", "reset", "hang"
    delay: float = 0  # before the head
    raw: bool = False  # the steps are the whole response, head included


def error(status, body, headers=()):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    return Reply([data], status, list(headers), "application/json")


def refusal(status, message, headers=(), **fields):
    return error(status, {"error": {"message": message, **fields}}, headers)


def healthy(seen, answer):
    dialect = seen.dialect
    if not seen.streams:
        return Reply([wire.whole(dialect, answer)], content_type="application/json")
    kind = "application/x-ndjson" if dialect == "ollama" else "text/event-stream"
    return Reply([wire.stream(dialect, answer)], content_type=kind)


class Backend:
    """`script` holds a Reply, an Answer, or a function of the request, for each request in turn.

    The last one serves all later requests.
    """

    def __init__(self, tls=None, host="127.0.0.1"):
        self.script = [wire.Answer("Hello")]
        self.seen = []
        self.keeps_requests = True
        self.connections = 0
        self.hung_up = threading.Event()  # the proxy closed a connection that was hanging
        self.url, self.port = "", 0
        self._tls = tls
        self._host = host

    def play(self, *script):
        self.script = list(script)
        self.seen.clear()

    async def serve(self, task_status):
        async with trio.open_nursery() as nursery:
            start = partial(
                trio.serve_tcp, self._connection, self.port, host=self._host, backlog=1024
            )
            self.port = (await nursery.start(start))[0].socket.getsockname()[1]
            host = f"[{self._host}]" if ":" in self._host else self._host
            self.url = f"http{'s' * bool(self._tls)}://{host}:{self.port}"
            task_status.started(self)

    @contextlib.contextmanager
    def in_thread(self):
        ready, stop = threading.Event(), []

        async def main():
            async with trio.open_nursery() as nursery:
                await nursery.start(self.serve)
                token = trio.lowlevel.current_trio_token()
                stop.append(partial(token.run_sync_soon, nursery.cancel_scope.cancel))
                ready.set()

        thread = threading.Thread(target=trio.run, args=(main,), daemon=True)
        thread.start()
        assert ready.wait(60)
        try:
            yield self
        finally:
            stop[0]()
            thread.join()

    async def _connection(self, tcp):
        self.connections += 1
        number = self.connections
        stream = tcp
        if self._tls:
            stream = trio.SSLStream(tcp, self._tls, server_side=True, https_compatible=True)
        with contextlib.suppress(trio.BrokenResourceError, h11.RemoteProtocolError):
            while seen := await self._read(stream, number):
                reply = self._choose(seen)
                await self._write(stream, reply, seen)
                if reply.ending == "reset":
                    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                elif reply.ending == "hang":
                    with contextlib.suppress(trio.BrokenResourceError):
                        await stream.receive_some()
                    self.hung_up.set()
                if reply.ending != "complete":
                    return

    def _choose(self, seen):
        if self.keeps_requests:
            self.seen.append(seen)
        reply = self.script.pop(0) if len(self.script) > 1 else self.script[0]
        reply = reply(seen) if callable(reply) else reply
        return healthy(seen, reply) if isinstance(reply, wire.Answer) else reply

    async def _read(self, stream, number):
        connection, head, body = h11.Connection(h11.SERVER, 1 << 20), None, bytearray()
        while True:
            event = connection.next_event()
            if event is h11.NEED_DATA:
                connection.receive_data(await stream.receive_some())
            elif isinstance(event, h11.Request):
                head = event
            elif isinstance(event, h11.Data):
                body += event.data
            elif isinstance(event, h11.EndOfMessage):
                headers = [(name.decode(), value.decode("latin-1")) for name, value in head.headers]
                return Seen(
                    head.method.decode(), head.target.decode(), headers, bytes(body), number
                )
            else:
                return None

    async def _write(self, stream, reply, seen):
        await trio.sleep(reply.delay)
        headers = [("content-type", reply.content_type), ("transfer-encoding", "chunked")]
        lines = "".join(f"{name}: {value}\r\n" for name, value in [*headers, *reply.headers])
        if not reply.raw:
            await stream.send_all(f"HTTP/1.1 {reply.status} X\r\n{lines}\r\n".encode())
        if seen.method == "HEAD":
            return
        for step in reply.steps:
            if isinstance(step, threading.Event):
                await trio.to_thread.run_sync(step.wait, 60, abandon_on_cancel=True)
            elif not isinstance(step, bytes):
                await trio.sleep(step)
            elif step:
                await stream.send_all(step if reply.raw else b"%x\r\n%b\r\n" % (len(step), step))
        if reply.ending == "complete" and not reply.raw:
            await stream.send_all(b"0\r\n\r\n")


def hang_up():
    """Closes the connection without a byte."""
    return Reply([], raw=True, ending="close")
