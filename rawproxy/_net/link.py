"""A connected socket. Per token it costs one wait, one `recv` and one `send`."""

import contextlib
import math
import socket
import struct
import threading
from collections import deque

import trio
from trio.lowlevel import notify_closing, wait_readable, wait_writable

READ_SIZE = 64 * 1024
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Link:
    """Failures are OSError. Several tasks and the poller may send; their data is never mixed."""

    def __init__(self, sock: socket.socket, patience: float = math.inf) -> None:
        """`patience` is how long the peer may take nothing before a send raises TimeoutError."""
        sock.setblocking(False)
        if sock.family in (socket.AF_INET, socket.AF_INET6):
            with contextlib.suppress(OSError):  # the peer may be gone already
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = sock
        self.fd = sock.fileno()
        self._patience = patience
        self._backlog: deque[memoryview] = deque()
        self._flushing: trio.Lock | None = None
        # Without it, the poller could send on a descriptor that has been closed and used again.
        self._sending = threading.Lock()

    async def receive(self, size: int = READ_SIZE) -> bytes:
        """Empty at the end of input."""
        while True:
            # Waiting first is also what lets other tasks run.
            await wait_readable(self.fd)
            if (data := self.receive_nowait(size)) is not None:
                return data

    def receive_nowait(self, size: int = READ_SIZE) -> bytes | None:
        try:
            return self._socket.recv(size)
        except BlockingIOError:
            return None

    async def send(self, data: bytes) -> None:
        """Waits only if the socket is full. If cancelled, the rest leaves with the next send."""
        if not self.send_nowait(data):
            await self.flush()

    def send_nowait(self, data: bytes) -> bool:
        """False if some of it waits for a `flush`."""
        with self._sending:
            try:
                sent = self._socket.send(data) if data and not self._backlog else 0
            except BlockingIOError:
                sent = 0
            if sent < len(data):
                self._backlog.append(memoryview(data)[sent:])
            return not self._backlog

    def is_quiet(self) -> bool:
        """Whether an idle connection is still open and has nothing to say."""
        try:
            self._socket.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def end_input(self) -> None:
        with contextlib.suppress(OSError):  # the peer may be gone already
            self._socket.shutdown(socket.SHUT_RD)

    def end_output(self) -> None:
        self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            notify_closing(self.fd)
            with self._sending:
                self._socket.close()

    async def flush(self) -> None:
        if not self._backlog:
            return
        self._flushing = self._flushing or trio.Lock()
        async with self._flushing:
            while self._backlog:
                with trio.move_on_after(self._patience) as waiting:
                    await wait_writable(self.fd)
                if waiting.cancelled_caught:
                    self._abort()
                    raise TimeoutError("the peer stopped reading")
                with contextlib.suppress(BlockingIOError):
                    rest = self._backlog[0][self._socket.send(self._backlog[0]) :]
                    self._backlog[0] = rest
                    if not rest:
                        self._backlog.popleft()

    def _abort(self) -> None:
        """End both directions, so that every task which uses the socket learns that it is over."""
        self._backlog.clear()
        with contextlib.suppress(OSError):  # the peer may be gone already
            # An ordinary close would wait behind the unread data, and the peer would never see it.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self._socket.shutdown(socket.SHUT_RDWR)
