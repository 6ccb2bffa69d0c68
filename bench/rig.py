"""Both ends of the proxy, in one thread: a token's departure and arrival share one clock."""

import contextlib
import re
import selectors
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterator

from .traffic import KEY, MARK, PATHS, Script

_TOKEN = re.compile(rb"w(\d{6})x")
_MARK = re.compile(rb"@@(\d{8})@@")
_LENGTH = re.compile(rb"content-length: *(\d+)", re.IGNORECASE)
_HEAD = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
_UPGRADE = (
    b"GET /v1/responses HTTP/1.1\r\nhost: 127.0.0.1\r\n"
    b"upgrade: websocket\r\nconnection: upgrade\r\n"
    b"sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_PATIENCE_SECONDS = 90

now = time.perf_counter


class LostError(Exception):
    """A proxy refused a request, or lost a token."""


class _End:
    """A non-blocking socket in the rig's loop."""

    def __init__(self, rig: "Rig", sock: socket.socket) -> None:
        self.rig = rig
        self._attach(sock)

    @property
    def closed(self) -> bool:
        return self._socket.fileno() < 0

    def _attach(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = sock
        self._unsent: deque[memoryview] = deque()
        self._waits_to_write = False
        self.rig.selector.register(sock, selectors.EVENT_READ, self._ready)

    def received(self, data: bytes) -> None:
        raise NotImplementedError

    def send(self, data: bytes) -> None:
        if self.closed:
            raise LostError("the proxy closed a connection too early")
        self._unsent.append(memoryview(data))
        self._flush()

    def close(self) -> None:
        if not self.closed:
            self.rig.selector.unregister(self._socket)
            self._socket.close()

    def _flush(self) -> None:
        try:
            while self._unsent:
                self._unsent[0] = self._unsent[0][self._socket.send(self._unsent[0]) :]
                if not self._unsent[0]:
                    self._unsent.popleft()
        except _WOULD_BLOCK:
            pass
        if bool(self._unsent) != self._waits_to_write:
            self._waits_to_write = bool(self._unsent)
            events = selectors.EVENT_READ | selectors.EVENT_WRITE * self._waits_to_write
            self.rig.selector.modify(self._socket, events, self._ready)

    def _ready(self, events: int) -> None:
        try:
            if events & selectors.EVENT_WRITE:
                self._flush()
            data = self._socket.recv(65536)
        except _WOULD_BLOCK:
            return
        except OSError:
            data = b""
        if data:
            self.received(data)
        else:
            self.close()


class _BackendEnd(_End):
    _head = b""
    _body: list[bytes]
    _missing: int | None = None

    def received(self, data: bytes) -> None:
        arrival = now()
        if self._missing is None:
            self._head, found, data = (self._head + data).partition(b"\r\n\r\n")
            if not found:
                return
            length = _LENGTH.search(self._head)
            self._missing, self._head, self._body = int(length[1]) if length else 0, b"", []
        self._missing -= len(data)
        self._body.append(data)
        if not self._missing:
            self._missing, mark = None, _MARK.search(b"".join(self._body))
            if mark and (stream := self.rig.asking.pop(int(mark[1]), None)):
                stream.backend, stream.way_in = self, arrival - stream.asked_at
            else:
                self.send(b"HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n")


class Stream(_End):
    """A kept-alive client connection, and the backend's side of its current request."""

    def __init__(
        self, rig: "Rig", port: int, dialect: str, script: Script, websocket: bool
    ) -> None:
        super().__init__(rig, socket.create_connection(("127.0.0.1", port)))
        self.delays: list[float] = []
        self.sent = self.arrived = 0
        self.ended = False
        self.backend: _BackendEnd | None = None
        self._path = PATHS[dialect].encode()
        self._script = script
        self._websocket = websocket
        self._port = port
        self._will_close = False
        self._departures: deque[float] = deque()
        self._tail = b""
        self.asked_at = self.way_in = 0.0  # until the backend had all of the request
        if websocket:
            self.send(_UPGRADE)
            rig.run_until(lambda: self._tail.endswith(b"\r\n\r\n"))

    def ask(self, body: bytes) -> None:
        if self.closed:  # a proxy without keep-alive is not charged for connecting
            self._attach(socket.create_connection(("127.0.0.1", self._port)))
        self.rig.serial += 1
        self.rig.asking[self.rig.serial] = self
        body = body.replace(MARK, b"@@%08d@@" % self.rig.serial, 1)
        if self._websocket:
            body = b'{"type":"response.create",' + body[1:]
            body = body.ljust(126)  # so that two of the three ways to write a length will do
            short = len(body) < 65536
            size = len(body).to_bytes(2 if short else 8)
            data = (b"\x81\xfe" if short else b"\x81\xff") + size + bytes(4) + body
        else:
            data = (
                b"POST %b HTTP/1.1\r\nhost: 127.0.0.1\r\nauthorization: Bearer %b\r\n"
                b"content-type: application/json\r\ncontent-length: %d\r\n\r\n%b"
            ) % (self._path, KEY.encode(), len(body), body)
        self.sent = self.arrived = 0
        self.ended, self.backend, self._tail, self.asked_at = False, None, b"", now()
        self.send(data)

    def answer(self) -> None:
        """The response's head, the stream's opening and its first token, in one write."""
        assert self.backend
        data = _HEAD + _chunk(self._script.opening + self._next_token())
        self._departures.append(now())
        self.backend.send(data)

    def emit(self, count: int = 1, padding: bytes = b"") -> None:
        assert self.backend
        data = b"".join([_chunk(self._next_token(padding)) for _ in range(count)])
        self._departures += [now()] * count
        self.backend.send(data)

    def finish(self) -> None:
        assert self.backend
        self.backend.send(_chunk(self._script.closing) + b"0\r\n\r\n")

    def check(self) -> None:
        self.rig.run_until(lambda: self.closed or (self.ended and not self._will_close))
        if self.arrived != self.sent:
            raise LostError(f"{self.arrived} of {self.sent} tokens arrived")

    def received(self, data: bytes) -> None:
        arrival = now()
        if data.startswith(b"HTTP/1.1 ") and data[9:10] not in b"12":
            raise LostError(f"refused: {data[9:12].decode()} {data[-200:]!r}")
        if not self._tail:
            self._will_close = b"connection: close" in data[:1000].lower()
        data = self._tail + data
        for number in _TOKEN.findall(data):
            # Closing events repeat the text, so only the next token in order counts.
            if int(number) == self.arrived and self._departures:
                self.arrived += 1
                self.delays.append(arrival - self._departures.popleft())
        self._tail = data[-20:]
        if self._websocket:
            self.ended |= b"response.completed" in data
        else:
            self.ended = data.endswith(b"\r\n0\r\n\r\n")

    def _next_token(self, padding: bytes = b"") -> bytes:
        self.sent += 1
        return self._script.token % (b" w%06dx%b" % (self.sent - 1, padding))


def _chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


class Rig:
    def __init__(self, tls: ssl.SSLContext) -> None:
        self.selector = selectors.DefaultSelector()
        self.asking: dict[int, Stream] = {}
        self.serial = 0
        self.plain_port = self._listen(None)
        self.tls_port = self._listen(tls)

    def run_until(self, condition: Callable[[], object]) -> None:
        deadline = now() + _PATIENCE_SECONDS
        while not condition():
            if now() > deadline:
                raise LostError("no answer")
            self._poll()

    def run_to(self, moment: float) -> None:
        while now() < moment:
            self._poll()

    def _poll(self) -> None:
        """Never sleeps: a core that wakes slowly would add the same delay to every proxy."""
        for key, events in self.selector.select(0):
            key.data(events)

    @contextlib.contextmanager
    def streams(
        self, count: int, port: int, dialect: str, script: Script, websocket: bool
    ) -> Iterator[list[Stream]]:
        with contextlib.ExitStack() as stack:
            made = (Stream(self, port, dialect, script, websocket) for _ in range(count))
            yield [stack.enter_context(contextlib.closing(stream)) for stream in made]

    def _listen(self, tls: ssl.SSLContext | None) -> int:
        listener = socket.create_server(("127.0.0.1", 0), backlog=4096)

        def accept(events: int) -> None:
            sock = listener.accept()[0]
            if tls:  # the first reads complete the handshake
                sock = tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
            _BackendEnd(self, sock)

        self.selector.register(listener, selectors.EVENT_READ, accept)
        return int(listener.getsockname()[1])
