"""Serves many sockets from one blocking epoll, as plain calls in a thread of its own.

One turn of trio's loop costs more than all that nginx does for a token, so a steady stream
is lent to this thread, and its task sleeps until it is handed back.
"""

import os
import select
import threading
from collections.abc import Callable

import trio

_AT_ONCE = 64


class Loan:
    """While it lasts, only `step` may read the socket or touch what `step` touches."""

    def __init__(self, fd: int, step: Callable[[], bool], poller: "Poller") -> None:
        self._fd = fd
        self._step: Callable[[], bool] | None = step
        self._poller = poller
        self._lock = threading.Lock()
        self._over = trio.Event()
        self._error: Exception | None = None

    async def wait(self) -> None:
        """Until `step` returns False or the loan is recalled. Raises what `step` raised."""
        try:
            await self._over.wait()
            if self._error:
                raise self._error
        finally:
            self.recall()
            self._error = None  # its traceback leads back here

    def recall(self) -> None:
        """Once this returns, `step` is not running and will not run again."""
        self._step = None  # first, so that only the step under way is waited for
        with self._lock:
            self._poller.forget(self._fd, self)
        self._over.set()

    def serve(self) -> None:
        with self._lock:
            try:
                if (step := self._step) is None or step():
                    return
            except Exception as error:  # it belongs to the stream's task, and to no other stream
                self._error = error
            self._poller.forget(self._fd, self)
        self._poller.token.run_sync_soon(self._over.set)


class Poller:
    is_available = hasattr(select, "epoll") and hasattr(os, "eventfd")

    def __init__(self) -> None:
        self.token = trio.lowlevel.current_trio_token()
        self._loans: dict[int, Loan] = {}
        self._epoll = select.epoll()
        self._stop = os.eventfd(0)
        self._epoll.register(self._stop, select.EPOLLIN)
        self._thread = threading.Thread(target=self._run, name="rawproxy poller", daemon=True)
        self._thread.start()

    def lend(self, fd: int, step: Callable[[], bool]) -> Loan:
        """Call `step` whenever `fd` is readable. It must not block, nor use trio."""
        loan = self._loans[fd] = Loan(fd, step, self)
        self._epoll.register(fd, select.EPOLLIN)
        return loan

    def forget(self, fd: int, loan: Loan) -> None:
        if self._loans.get(fd) is loan:
            del self._loans[fd]
            self._epoll.unregister(fd)

    def close(self) -> None:
        os.eventfd_write(self._stop, 1)
        self._thread.join()
        self._epoll.close()
        os.close(self._stop)

    def _run(self) -> None:
        poll, loan_of = self._epoll.poll, self._loans.get
        while True:
            for fd, _ in poll(-1, _AT_ONCE):
                if loan := loan_of(fd):
                    loan.serve()
                elif fd == self._stop:
                    return
            loan = None  # or the latest stream's request would stay in memory
