"""The proxy as a process."""

import contextlib
import subprocess
import sys
import tempfile
import time

COMMAND = [sys.executable, "-m", "rawproxy"]


def run(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)


class Running:
    def __init__(self, process, log):
        self.process = process
        self._log = log
        first_line = process.stdout.readline()
        assert first_line.startswith("rawproxy listening on http://"), self.log
        self.url = first_line.split()[-1]

    @property
    def log(self):
        with open(self._log.name) as file:
            return file.read()

    def wait_for_log(self, text):
        for _ in range(6000):
            if text in self.log:
                return
            time.sleep(0.01)
        raise AssertionError(f"{text!r} is not in {self.log}")


@contextlib.contextmanager
def started(*arguments, command=COMMAND, **options):
    words = [*command, *map(str, arguments)]
    words += [] if "--port" in words else ["--port", "0"]
    with (
        tempfile.NamedTemporaryFile("w") as log,
        subprocess.Popen(
            words, stdout=subprocess.PIPE, stderr=log, text=True, **options
        ) as process,
    ):
        try:
            running = Running(process, log)
            yield running
            assert "Traceback" not in running.log
            assert "internal error" not in running.log
        finally:
            process.kill()
