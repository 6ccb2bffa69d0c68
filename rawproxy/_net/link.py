"""A connected socket. Per token it costs one wait, one `recv` and one `send`."""

import contextlib
import math
import socket
from collections import deque

import trio
from trio.lowlevel import notify_closing, wait_readable, wait_writable

READ_SIZE = 64 * 1024


class Link:
    """Failures are OSError. Several tasks may send; their data is never mixed."""

    def __init__(self, sock: socket.socket, patience: float = math.inf) -> None:
        """`patience` is how long the peer may take nothing before a send raises TimeoutError."""
        sock.setblocking(False)
        if sock.family in (socket.AF_INET, socket.AF_INET6):
            with contextlib.suppress(OSError):  # the peer may be gone already
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = sock
        self._fd = sock.fileno()
        self._patience = patience
        self._backlog: deque[memoryview] = deque()
        self._flushing: trio.Lock | None = None

    async def receive(self, size: int = READ_SIZE) -> bytes:
        """Empty at the end of input."""
        while True:
            # Waiting first is also what lets other tasks run.
            await wait_readable(self._fd)
            try:
                return self._socket.recv(size)
            except BlockingIOError:
                continue

    async def send(self, data: bytes) -> None:
        """Waits only if the socket is full. If cancelled, the rest leaves with the next send."""
        sent = 0
        if not self._backlog:
            try:
                sent = self._socket.send(data)
            except BlockingIOError:
                pass
            if sent == len(data):
                return
        self._backlog.append(memoryview(data)[sent:])
        await self._flush()

    def is_quiet(self) -> bool:
        """Whether an idle connection is still open and has nothing to say."""
        try:
            self._socket.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def end_output(self) -> None:
        self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            notify_closing(self._fd)
            self._socket.close()

    async def _flush(self) -> None:
        self._flushing = self._flushing or trio.Lock()
        async with self._flushing:
            while self._backlog:
                with trio.move_on_after(self._patience) as waiting:
                    await wait_writable(self._fd)
                if waiting.cancelled_caught:
                    raise TimeoutError("the peer stopped reading")
                with contextlib.suppress(BlockingIOError):
                    rest = self._backlog[0][self._socket.send(self._backlog[0]) :]
                    self._backlog[0] = rest
                    if not rest:
                        self._backlog.popleft()
