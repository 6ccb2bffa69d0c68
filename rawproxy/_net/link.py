"""A connected socket that trio's tasks and the poller's thread can share.

A token costs one wait, one `recv` and one `send`. So a send goes straight to the kernel, and only
the bytes that do not fit join a backlog, which `flush` writes out as the peer makes room. While
there is a backlog, later sends queue behind it. Data therefore leaves in the order of the calls,
and a cancelled send never leaves half a frame in front of the next frame.

The poller's thread calls `receive_nowait` and `send_nowait`, which neither block nor use trio.
`_sending` is the thread lock that keeps `send_nowait` and `close` apart. `_flushing` lets only one
task at a time wait for room. If the peer takes nothing for `send_timeout` seconds, the connection
is aborted.
"""

import contextlib
import math
import socket
import struct
import threading
from collections import deque

import trio
from trio.lowlevel import notify_closing, wait_readable, wait_writable

READ_SIZE = 64 * 1024
# SO_LINGER switched on, with a time of zero, makes `close` send a TCP reset.
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Link:
    """A non-blocking socket with a backlog of unsent data. Failures are OSError.

    Several tasks and the poller may send, and their data is never interleaved.
    """

    def __init__(self, sock: socket.socket, send_timeout: float = math.inf) -> None:
        """A send raises TimeoutError if the peer takes nothing for `send_timeout` seconds."""
        sock.setblocking(False)
        if sock.family in (socket.AF_INET, socket.AF_INET6):
            with contextlib.suppress(OSError):  # the peer may be gone already
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = sock
        self.fd = sock.fileno()
        self._send_timeout = send_timeout
        self._backlog: deque[memoryview] = deque()
        self._flushing: trio.Lock | None = None
        # Without this lock, the poller could send on a descriptor that was closed and reused.
        self._sending = threading.Lock()

    async def receive(self, size: int = READ_SIZE) -> bytes:
        """Wait for data. Returns empty bytes at the end of input."""
        while True:
            # Wait even if data is ready, so that a fast peer cannot starve the other tasks.
            await wait_readable(self.fd)
            if (data := self.receive_nowait(size)) is not None:
                return data

    def receive_nowait(self, size: int = READ_SIZE) -> bytes | None:
        """Returns None if no data is ready, and empty bytes at the end of input."""
        try:
            return self._socket.recv(size)
        except BlockingIOError:
            return None

    async def send(self, data: bytes) -> None:
        """Waits only if the socket is full. If cancelled, the rest leaves with the next send."""
        if not self.send_nowait(data):
            await self.flush()

    def send_nowait(self, data: bytes) -> bool:
        """Send what fits and queue the rest. Returns False if a `flush` is needed."""
        with self._sending:
            try:
                sent = self._socket.send(data) if data and not self._backlog else 0
            except BlockingIOError:
                sent = 0
            if sent < len(data):
                self._backlog.append(memoryview(data)[sent:])
            return not self._backlog

    def is_quiet(self) -> bool:
        """Whether an idle connection is still open and has no unread data."""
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
                with trio.move_on_after(self._send_timeout) as waiting:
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
        """Shut down both directions, so that every task that uses the socket sees it end."""
        self._backlog.clear()
        with contextlib.suppress(OSError):  # the peer may be gone already
            # An ordinary close would wait behind the unread data, and the peer would never see it.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self._socket.shutdown(socket.SHUT_RDWR)
