"""Writes the log without ever waiting for whoever reads it."""

import logging
import os
import select
import threading
from collections import deque
from typing import TextIO

from .._observe.log import dropped_lines

_MAX_WAITING = 1024 * 1024  # bytes
_SECONDS_AT_EXIT = 0.5


class NonBlockingHandler(logging.Handler):
    """A log handler that never blocks its caller.

    A line is written at once if that cannot block. Otherwise it is queued, and a thread writes the
    queue until it is empty. When the queue is full, lines are dropped, and the log later says how
    many.
    """

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        # A duplicate, so that the descriptor outlives the stream. It stays blocking, because that
        # flag is shared with every other process that has the same file open.
        self._fd = os.dup(stream.fileno())
        self._poll = select.poll() if hasattr(select, "poll") else None
        if self._poll:
            self._poll.register(self._fd, select.POLLOUT)
        self._guard = threading.Lock()
        self._waiting: deque[bytes] = deque()
        self._size = 0
        self._unreported = 0  # lines dropped since the log last said so
        self._writer: threading.Thread | None = None

    def emit(self, record: logging.LogRecord) -> None:
        line = self._line(record)
        with self._guard:
            if (
                not self._writer
                and self._poll
                and len(line) <= select.PIPE_BUF
                and self._poll.poll(0)
            ):
                line = line[self._write(line) :]
            if not line:
                return
            if self._size + len(line) > _MAX_WAITING:
                self._unreported += 1
                dropped_lines.count += 1
                return
            self._waiting.append(line)
            self._size += len(line)
            if not self._writer:
                self._writer = threading.Thread(target=self._write_waiting, daemon=True)
                self._writer.start()

    def flush(self) -> None:
        if writer := self._writer:
            writer.join(_SECONDS_AT_EXIT)

    def _line(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode("utf-8", "backslashreplace")

    def _write(self, data: bytes) -> int:
        try:
            return os.write(self._fd, data)
        except BlockingIOError:
            return 0
        except OSError:
            dropped_lines.count += 1
            return len(data)

    def _write_waiting(self) -> None:
        while line := self._next_line():
            while line := line[self._write(line) :]:
                select.select([], [self._fd], [])

    def _next_line(self) -> bytes:
        with self._guard:
            if self._waiting:
                self._size -= len(self._waiting[0])
                return self._waiting.popleft()
            if not (count := self._unreported):
                self._writer = None
                return b""
            self._unreported = 0
        message = f"{count} log lines were dropped while nobody read them"
        return self._line(logging.makeLogRecord({"msg": message, "levelname": "WARNING"}))
