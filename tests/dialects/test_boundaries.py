"""Shared code knows a dialect only by its record."""

import re
import shutil

import pytest
import trio

from scripts.check_dialects import PACKAGE, findings

from ..support import process, wire
from ..support.backend import Reply
from ..support.client import post, request


@pytest.mark.parametrize(
    ("path", "source", "allowed"),
    [
        ("_hub/x.py", 'd.name == "chat"', False),
        ("_hub/x.py", '"messages" != d.name', False),
        ("_hub/x.py", 'd.name in ("messages", other)', False),
        ("_hub/x.py", '"messages" in (dialect, guess)', False),
        ("_hub/x.py", '{"ollama": 1}[d.name]', False),
        ("_hub/x.py", 'd is DIALECTS["messages"]', False),
        ("_hub/x.py", 'match d.name:\n case "messages": pass', False),
        ("_hub/x.py", "from .._dialects import responses", False),
        ("_hub/x.py", "from rawproxy._dialects.responses.items import TEXT", False),
        ("_dialects/chat/x.py", "from ..messages.mend import STOP_REASONS", False),
        ("_dialects/chat/x.py", 'request.dialect == "chat"', True),
        ("_dialects/chat/x.py", "from ..mender import Mender", True),
        ("_hub/x.py", '"messages" in doc and doc["messages"]', True),
    ],
)
def test_what_the_lint_allows(path, source, allowed):
    assert (not list(findings(path, source))) == allowed


# Like Ollama's, but with the model and the stream flag in the URL, and its own key header.
NEWCOMER = """
from msgspec.structs import replace
from ..ollama import DIALECT as BASE, read_request
from ..record import Generate

def read(doc):
    return replace(read_request(doc), dialect="newcomer", stream=True)

DIALECT = replace(
    BASE, name="newcomer", path_prefix="", rooted=False, key_header=b"x-goog-api-key",
    endpoints=(Generate("/minds/{model}:flow", read),),
    path=lambda request: f"/minds/{request.model}:flow",
)
"""


def test_a_dialect_is_one_folder_and_one_line(tmp_path, backend):
    dialects = shutil.copytree(PACKAGE, tmp_path / "rawproxy") / "_dialects"
    (dialects / "newcomer").mkdir()
    (dialects / "newcomer/__init__.py").write_text(NEWCOMER)
    table = dialects / "__init__.py"
    table.write_text(re.sub(r"(_FOLDERS = .*)\)", r'\1, "newcomer")', table.read_text()))
    backend.play(Reply([wire.stream("ollama", wire.Answer("Hi"))]))
    flags = "--upstream", backend.url, "--dialect", "newcomer"
    with process.started(*flags, cwd=tmp_path) as proxy:
        translated = trio.run(post, proxy.url, "chat", None, {"authorization": "Bearer k"})
        doc = {"messages": [{"role": "user", "content": "Hi"}]}
        relayed = trio.run(request, proxy.url, "POST", "/v1/minds/a/b:1:flow", doc)
    assert (b'"content":"Hi"' in translated.body, relayed.events[-1]["done"]) == (True, True)
    assert [seen.target for seen in backend.seen] == ["/v1/minds/m:flow", "/v1/minds/a/b:1:flow"]
    assert backend.seen[0].headers["x-goog-api-key"] == "k"
