import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from ..support import docs
from ..support.backend import Backend

MODULES = docs.ROOT / ".e2e/node_modules"
BINARIES = {
    "codex": "@openai/codex-linux-*/vendor/*/bin/codex",
    "claude": "@anthropic-ai/claude-code-linux-*/claude",
    "opencode": "opencode-linux-*/bin/opencode",
}
QUIET = {
    "DISABLE_AUTOUPDATER": "1",
    "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
    "DO_NOT_TRACK": "1",
    **{
        f"OPENCODE_DISABLE_{n}": "1"
        for n in ("AUTOUPDATE", "MODELS_FETCH", "DEFAULT_PLUGINS", "LSP_DOWNLOAD")
    },
}


@pytest.fixture(autouse=True, scope="session")
def only_loopback():
    if [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))]:
        pytest.exit("these tests run third-party programs; start them with `make e2e`")


class Desk:
    """A fresh home and working folder, and an environment that holds nothing of the user's."""

    def __init__(self, folder):
        self.home, self.work = folder / "home", folder / "work"
        self.home.mkdir()
        self.work.mkdir()
        tools = [
            min(MODULES.glob(pattern), key=lambda p: len(str(p))).parent
            for pattern in BINARIES.values()
        ]
        tools += [MODULES / ".bin", Path(sys.executable).parent, Path(shutil.which("node")).parent]
        path = os.pathsep.join(map(str, [*tools, "/usr/bin", "/usr/sbin", "/bin"]))
        self.environment = {"HOME": str(self.home), "PATH": path, "SHELL": "/bin/bash", **QUIET}

    def run(self, *command, expect=0, **variables):
        done = subprocess.run(
            list(map(str, command)),
            cwd=self.work,
            env=self.environment | variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=180,
        )
        assert done.returncode in (expect if type(expect) is tuple else [expect]), (
            done.stdout[-2000:] + done.stderr[-2000:]
        )
        return done

    @contextmanager
    def server(self, port, *command):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(
            list(map(str, command)), cwd=self.work, env=self.environment, **quiet
        ) as process:
            try:
                wait_for_port(port)
                yield process
            finally:
                process.terminate()


def wait_for_port(port):
    for _ in range(600):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.05)
    raise TimeoutError(f"nothing listens on {port}")


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


@pytest.fixture
def decoy():
    """The provider that the user's own settings name."""
    with Backend().in_thread() as running:
        yield running
    assert running.connections == 0


@pytest.fixture
def own_files():
    """Writes the user's files, and checks afterwards that they are as they were."""
    written = {}

    def write(path, content):
        path.parent.mkdir(parents=True, exist_ok=True)
        written[path] = content if isinstance(content, str) else json.dumps(content)
        path.write_text(written[path])

    yield write
    assert {path: path.read_text() for path in written} == written
