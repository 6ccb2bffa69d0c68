"""Things that only the owner of a process may do: set up its logging, limits and memory."""

import contextlib
import gc
import json
import logging
import os
import sys
import time
from typing import TextIO

from .flags import UsageError
from .log_handler import NonBlockingHandler

_DESCRIPTORS_WANTED = 65536


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        second = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        head = {"time": f"{second}.{int(record.msecs):03d}Z", "level": record.levelname.lower()}
        return json.dumps(
            head | (getattr(record, "fields", None) or {"message": record.getMessage()})
        )


def log_to(stream: TextIO, log_format: str, level: str = "info") -> None:
    handler = NonBlockingHandler(stream)
    text = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S")
    handler.setFormatter(_JsonFormatter() if log_format == "json" else text)
    logger = logging.getLogger("rawproxy")
    logger.addHandler(handler)
    logger.setLevel(level.upper())


def raise_descriptor_limit() -> None:
    """Raise the soft limit on open files, which is often 1,024. Each stream takes two."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = (
        _DESCRIPTORS_WANTED if hard == resource.RLIM_INFINITY else min(hard, _DESCRIPTORS_WANTED)
    )
    if 0 <= soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def tune_interpreter() -> None:
    # Switch threads often: a token needs the GIL several times, and would otherwise wait behind a
    # thread that is working on a large request.
    sys.setswitchinterval(0.001)
    # Start-up objects live for ever, and a request's objects are freed by reference counting. So
    # the collector can skip the former and run rarely.
    gc.freeze()
    gc.set_threshold(20_000)
    # Once glibc has freed a block this large, it stops giving smaller ones back to the kernel,
    # which saves a large request a hundred page faults.
    bytes(4 * 1024 * 1024)


def cannot_listen(where: str, error: OSError) -> UsageError:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
    return UsageError(
        f"cannot listen on {where}: {str(cause).lower()}; try another --port or --host"
    )
