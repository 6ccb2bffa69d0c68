"""The package works once installed, outside the checkout. Dependencies come from .e2e/wheels."""

import subprocess

import pytest

from ..support import docs, process, sdk
from .pythons import at_hand

LIBRARY = """
import rawproxy, sys, urllib.request
assert "site-packages" in rawproxy.__file__
with rawproxy.running(rawproxy.Config.for_upstream(sys.argv[1])) as proxy:
    print(urllib.request.urlopen(proxy.url + "/v1/responses", b'{"input":"Hi"}').read().decode())
"""


@pytest.mark.parametrize("python", at_hand(), ids=at_hand().get)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_works(desk, python, source):
    offline = "-q", "--no-index", "--find-links", docs.ROOT / ".e2e/wheels"
    subprocess.run([python, "-m", "venv", desk.home / "env"], check=True)
    pip, interpreter, script = (
        desk.home / "env/bin" / name for name in ("pip", "python", "rawproxy")
    )
    if source == "wheel":
        desk.run(pip, "wheel", *offline, "--no-deps", docs.ROOT)
    desk.run(pip, "install", *offline, next(desk.work.glob("*.whl"), f"git+file://{docs.ROOT}"))
    with process.started("--demo", command=[script], cwd=desk.work) as demo:
        assert "demo" in sdk.read("messages", demo.url).text
        assert "Hello from" in desk.run(interpreter, "-c", LIBRARY, demo.url).stdout
    ask = """curl -s "$OLLAMA_HOST/api/generate" -d '{"model":"m","prompt":"Hi","stream":false}'"""
    assert "Hello from" in desk.run(script, "run", "--demo", "--", "sh", "-c", ask).stdout
