"""Short-lived keys, which a command prints. Its output is never shown, since it may hold one."""

import contextlib
import logging
import math
import os
import re
import signal
import subprocess

import trio

from .._model import Failure, Origin

_log = logging.getLogger("rawproxy")
_PATIENCE_SECONDS = 10
_RENEW_AT = 0.8  # of a key's life
_FIRST_PAUSE, _LONGEST_PAUSE = 1, 60  # after a failure
_LONGEST_KEY = 16 * 1024
_IS_KEY = re.compile(rb"[!-~]+").fullmatch


class KeyCommand:
    """Runs one command for a key: at the start, before the key expires, and when it is rejected.

    After a failure only the background task runs it, with a growing pause, so that no request
    waits.
    """

    def __init__(self, command: tuple[str, ...]) -> None:
        self.seconds = 0.0
        self.label = ""
        self.secrets: list[str] = []  # the latest first; a reply may still quote the one before
        self._command = command
        self._turn = trio.Lock()
        self._due = -math.inf  # when the next run is due
        self._sleep = trio.CancelScope()  # around the wait for that run
        self._pause = 0.0
        self._problem = ""  # what went wrong in the latest run
        self._is_rejected = False  # a fresh key was rejected, and none accepted since
        self._expiry = -math.inf  # when the latest key is due for renewal
        self._runs = 0

    @property
    def secret(self) -> str:
        return self.secrets[0] if self.secrets else ""

    def configure(self, label: str, seconds: float) -> None:
        self.label, self.seconds = label, seconds
        if self.trouble:  # a reload may have been meant to mend that
            self._due, self._pause, self._problem, self._is_rejected = -math.inf, 0, "", False

    @property
    def trouble(self) -> str:
        """Empty while the command gives usable keys. Otherwise no request runs or waits for it."""
        return self._problem or ("printed a key that was rejected" if self._is_rejected else "")

    async def renew_forever(self) -> None:
        """If a run fails, the old key stays: only the backend can tell that it has expired."""
        while True:
            with trio.CancelScope() as self._sleep:
                await trio.sleep_until(self._due)
            if trio.current_time() >= self._due:
                await self._renew()

    async def ensure(self) -> None:
        """Raises Failure if there is no key, and none can be had."""
        if not (self.secret or self.trouble):
            await self._renew()
        if not self.secret:
            raise self.failure()

    async def replace(self, rejected: str) -> bool:
        """Try to get a new key. Returns whether the key now differs from the `rejected` one."""
        if self.secret == rejected and not self.trouble:
            await self._renew()
        return self.secret != rejected

    def note_rejected(self) -> None:
        """The backend has rejected a key that no newer one could replace."""
        if self._due == self._expiry:  # otherwise a pause is running already
            self._is_rejected = True
            self._back_off()

    def note_accepted(self) -> None:
        if self._is_rejected and not self._problem:
            self._pause = 0
            self._schedule(self._expiry)
        self._is_rejected = False

    def failure(self) -> Failure:
        message = f"the command for {self.label} {self._problem}"
        return Failure(503, message, code="key_command_failed", origin=Origin.PROXY)

    @property
    def has_failed(self) -> bool:
        return bool(self._problem)

    async def _renew(self) -> None:
        runs = self._runs
        async with self._turn:
            if runs != self._runs:
                return  # one run serves all who waited for it
            secret, self._problem = await _run(self._command)
            self._runs += 1
            if self._problem:
                _log.warning("%s", self.failure().message)
                self._back_off()
            else:
                self.secrets = [*dict.fromkeys((secret, *self.secrets))][:2]
                self._expiry = trio.current_time() + self.seconds * _RENEW_AT
                self._pause = self._pause if self._is_rejected else 0
                self._schedule(self._expiry)

    def _back_off(self) -> None:
        self._pause = min(2 * self._pause or _FIRST_PAUSE, _LONGEST_PAUSE)
        self._schedule(trio.current_time() + self._pause)

    def _schedule(self, due: float) -> None:
        self._due = due
        self._sleep.cancel()


async def _run(command: tuple[str, ...]) -> tuple[str, str]:
    """The key, or else what went wrong."""
    try:
        process = await trio.lowlevel.open_process(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C then spares it, and its children can be killed
        )
    except OSError as error:
        return "", f"could not be started: {error.strerror}"
    assert process.stdout
    output = b""
    try:
        with trio.move_on_after(_PATIENCE_SECONDS):
            while len(output) <= _LONGEST_KEY and (data := await process.stdout.receive_some()):
                output += data
            if len(output) <= _LONGEST_KEY:
                await process.wait()
    finally:
        status = process.returncode
        with trio.CancelScope(shield=True):
            if status is None:
                with contextlib.suppress(OSError):
                    if hasattr(os, "killpg"):
                        os.killpg(process.pid, signal.SIGKILL)
                    else:
                        process.kill()
                await process.wait()
            await process.stdout.aclose()
    if status is None and len(output) <= _LONGEST_KEY:
        return "", f"did not finish within {_PATIENCE_SECONDS} s"
    if status:
        return "", f"failed with status {status}; run it yourself to see why"
    if not (output := output.strip()):
        return "", "printed nothing"
    is_key = len(output) <= _LONGEST_KEY and _IS_KEY(output)
    return (output.decode(), "") if is_key else ("", "printed more than one word, or not ASCII")
