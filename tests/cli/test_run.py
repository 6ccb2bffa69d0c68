import json
import os
import signal
import subprocess
import sys

import pytest

from ..support import process

CHILD = """if True:
    import json, os, sys, urllib.request
    url = os.environ["ANTHROPIC_BASE_URL"] + "/v1/messages"
    request = urllib.request.Request(url, b'{"messages":[]}')
    try:
        urllib.request.urlopen(request)
    except urllib.error.HTTPError as error:
        request.add_header("x-api-key", os.environ["ANTHROPIC_API_KEY"])
        print(json.dumps([error.code, urllib.request.urlopen(request).status, dict(os.environ)]))
    sys.exit(7)
"""


def test_run_gives_the_child_a_proxy_but_not_the_key(backend):
    environment = os.environ | {
        "REAL": "sk-the-real-key",
        "COPY": "Bearer sk-the-real-key",
        "NO_PROXY": "x",
    }
    arguments = (
        "--upstream",
        backend.url,
        "--api-key-env",
        "REAL",
        "--",
        sys.executable,
        "-c",
        CHILD,
    )
    done = process.run("run", *arguments, env=environment)
    without_key, with_key, seen = json.loads(done.stdout)
    assert (done.returncode, done.stderr, without_key, with_key) == (7, "", 401, 200)
    assert backend.seen[0].key == "sk-the-real-key"
    assert "sk-the-real-key" not in done.stdout
    assert seen["OPENAI_BASE_URL"] == f"{seen['OPENAI_HOST']}/v1" == f"{seen['OLLAMA_HOST']}/v1"
    assert seen["NO_PROXY"].startswith("x,127.0.0.1")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_run_passes_on_signals(number):
    command = [*process.COMMAND, "run", "--demo", "--", "sh", "-c", "echo up; exec sleep 30"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as wrapper:
        wrapper.stdout.readline()
        wrapper.send_signal(number)
        assert wrapper.wait(10) == 128 + number


def test_run_reports_a_missing_command():
    done = process.run("run", "--demo", "--", "no-such-command")
    assert (done.returncode, "cannot run no-such-command" in done.stderr) == (127, True)
