"""The proxy inside another program. It prints nothing, and leaves signals and logging alone."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator
from functools import partial

import trio

from .._config import Config
from .server import DEFAULT_PORT, Proxy, Server


async def serve(
    config: Config, *, task_status: trio.TaskStatus[Proxy] = trio.TASK_STATUS_IGNORED
) -> None:
    """Serve under trio until cancelled. `nursery.start` returns an object with the `url`."""
    await Server(config._settings, DEFAULT_PORT).run(task_status)


@contextlib.contextmanager
def running(config: Config) -> Iterator[Proxy]:
    """Serve in a thread of its own, on a free port unless the config names one.

    The proxy is listening on entry; an error in starting is raised here. On exit, replies still
    under way end with an error event, and the thread and all sockets are gone.
    """
    outcome: queue.SimpleQueue[tuple[Proxy, Callable[[], None]] | BaseException] = (
        queue.SimpleQueue()
    )

    async def main() -> None:
        server, stop = Server(config._settings, default_port=0), trio.Event()
        token = trio.lowlevel.current_trio_token()
        async with trio.open_nursery() as nursery:
            outcome.put((await nursery.start(server.run), partial(token.run_sync_soon, stop.set)))
            await stop.wait()
            await server.drain(0)
            nursery.cancel_scope.cancel()

    def run() -> None:
        try:
            trio.run(main)
        except BaseException as error:
            while isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            outcome.put(error)

    thread = threading.Thread(target=run, name="rawproxy", daemon=True)
    thread.start()
    started = outcome.get()
    try:
        if isinstance(started, BaseException):
            raise started
        yield started[0]
    finally:
        if not isinstance(started, BaseException):
            with contextlib.suppress(trio.RunFinishedError):
                started[1]()
        thread.join()
    if not outcome.empty() and isinstance(crash := outcome.get(), BaseException):
        raise crash
