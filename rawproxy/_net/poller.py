"""Serves many sockets from one blocking epoll, as plain calls in a thread of its own.

One turn of trio's loop costs more than all that nginx does for a token. So a task lends its steady
stream to this thread, and sleeps. The thread calls the loan's `step` whenever the socket is
readable. The loan ends when `step` returns False or raises, or when trio's thread recalls it. An
ended loan never resumes; the task makes a new loan instead.

A stream's state has no lock of its own, so only one thread may touch it at a time. Each loan has a
lock that guarantees this. `serve` holds the lock while `step` runs, and `recall` clears `step` and
then takes the lock. So once `recall` returns, no step is running and none can start. The socket is
also unregistered under that lock, so it leaves the epoll exactly once, even if both threads end the
loan together.
"""

import os
import select
import threading
from collections.abc import Callable

import trio

_EVENTS_PER_POLL = 64


class Loan:
    """One stream's time in the poller's thread.

    While the loan lasts, only `step` may read the socket or touch the state that `step` uses.
    """

    def __init__(self, fd: int, step: Callable[[], bool], poller: "Poller") -> None:
        self._fd = fd
        self._step: Callable[[], bool] | None = step
        self._poller = poller
        self._lock = threading.Lock()
        self._over = trio.Event()
        self._error: Exception | None = None

    async def wait(self) -> None:
        """Wait until `step` returns False or the loan is recalled. Raises what `step` raised."""
        try:
            await self._over.wait()
            if self._error:
                raise self._error
        finally:
            self.recall()
            self._error = None  # the error's traceback refers to this loan, which is a cycle

    def recall(self) -> None:
        """Once this returns, `step` is not running and will not run again."""
        # Clear `step` before taking the lock, so that a busy stream cannot start another step.
        self._step = None
        with self._lock:
            self._poller.forget(self._fd, self)
        self._over.set()

    def serve(self) -> None:
        with self._lock:
            try:
                if (step := self._step) is None or step():
                    return
            # Raised again in this stream's task, so that the other streams carry on.
            except Exception as error:
                self._error = error
            self._poller.forget(self._fd, self)
        self._poller.token.run_sync_soon(self._over.set)


class Poller:
    """Owns the epoll, its thread and the current loans. Create it inside `trio.run`."""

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
        """Call `step` whenever `fd` is readable. `step` must neither block nor use trio."""
        loan = self._loans[fd] = Loan(fd, step, self)
        self._epoll.register(fd, select.EPOLLIN)
        return loan

    def forget(self, fd: int, loan: Loan) -> None:
        """Stop polling `fd`, unless it has already been dropped or belongs to a newer loan."""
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
            for fd, _ in poll(-1, _EVENTS_PER_POLL):
                if loan := loan_of(fd):
                    loan.serve()
                elif fd == self._stop:
                    return
            loan = None  # otherwise this variable keeps the last request in memory
