"""A virtual clock that works beside threads, however busy the machine is."""

import contextlib
import os
import threading

import trio.testing

_TASKS = "/proc/self/task"


def virtual_clock():
    """Time passes only while the whole process is idle.

    trio jumps once its own loop has been idle for a moment. But a thread, such as the poller, may
    have work and be waiting for a core. So a jump also needs two looks in a row at which every
    other thread is asleep, and none has run in between. Without /proc, it only waits longer.
    """
    if not os.path.exists("/proc/self/schedstat"):
        return trio.testing.MockClock(autojump_threshold=0.05)
    clock, before = trio.testing.MockClock(autojump_threshold=0.001), None
    jump = clock._autojump

    def jump_if_all_asleep():
        nonlocal before
        threads = _other_threads()
        if threads == before and all(state == b"S" for state, _ in threads):
            jump()
        before = threads

    clock._autojump = jump_if_all_asleep
    return clock


def _other_threads():
    """The state of each, and how long it has run."""
    found = []
    for name in sorted({*os.listdir(_TASKS)} - {str(threading.get_native_id())}):
        with contextlib.suppress(OSError):  # it may have ended
            found.append((_read(name, "stat").rpartition(b") ")[2][:1], _read(name, "schedstat")))
    return found


def _read(thread, name):
    with open(f"{_TASKS}/{thread}/{name}", "rb", buffering=0) as file:
        return file.read(1024)
