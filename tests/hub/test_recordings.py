"""Real providers' traffic, read through the vendors' SDKs.

The recordings are other projects' data, so they live outside this one, in the folder that
RAWPROXY_RECORDINGS names.
"""

import json
import os
import random
import re
from contextlib import ExitStack
from pathlib import Path

import pytest

import rawproxy

from ..support import core, sdk, strict, wire
from ..support.backend import Backend, Reply
from .test_properties import steady

if not os.environ.get("RAWPROXY_RECORDINGS"):
    pytest.skip("RAWPROXY_RECORDINGS names no folder of recordings", allow_module_level=True)
FOLDER = Path(os.environ["RAWPROXY_RECORDINGS"])


def indexed(*folders):
    found = ((f, e) for f in folders for e in json.loads((FOLDER / f / "index.json").read_text()))
    return [entry | {"file": folder + entry["file"]} for folder, entry in found]


INDEX = indexed("", "gemini/")
REPLIES = [entry for entry in INDEX if entry["status"] == 200]
ERRORS = [entry for entry in INDEX if entry["status"] != 200]
REQUESTS = indexed("requests/", "gemini/requests/")
TYPES = {
    ".sse": "text/event-stream",
    ".ndjson": "application/x-ndjson",
    ".json": "application/json",
}


def each(entries):
    return pytest.mark.parametrize("entry", entries, ids=[entry["file"] for entry in entries])


@pytest.fixture(scope="module")
def serve():
    with ExitStack() as stack:
        backend, urls = stack.enter_context(Backend().in_thread()), {}
        for dialect in wire.DIALECTS:
            config = rawproxy.Config.for_upstream(backend.url, dialect=dialect)
            urls[dialect] = stack.enter_context(rawproxy.running(config)).url

        def play(entry):
            path = FOLDER / entry["file"]
            steps = core.split_at_random(path.read_bytes(), random.Random(entry["file"]))
            backend.play(Reply(steps, entry["status"], content_type=TYPES[path.suffix]))
            return urls[entry["dialect"]]

        yield play


@each(REPLIES)
@pytest.mark.parametrize("client", wire.DIALECTS)
@pytest.mark.parametrize("stream", [True, False], ids=["streamed", "whole"])
def test_every_sdk_reads_the_expected_values(serve, entry, client, stream):
    expected = dict(entry["expect"])
    if expected.get("stop") == "error":
        with pytest.raises(
            sdk.ERRORS, match=r"Tool call validation|Token limit|current quota|UNEXPECTED"
        ):
            sdk.read(client, serve(entry), stream)
        return
    answer = sdk.read(client, serve(entry), stream)
    calls = [{"name": name, "arguments": arguments} for name, arguments in answer.calls]
    found = vars(answer) | {"tool_calls": calls}
    assert {key: found[key] for key in expected} == expected
    assert all(answer.ids)
    assert len(set(answer.ids)) == len(answer.ids)


@each([entry for entry in REPLIES if entry["stream"]])
def test_no_split_changes_a_relayed_recording(entry):
    body, dialect = (FOLDER / entry["file"]).read_bytes(), entry["dialect"]

    def relayed(reads):
        return steady(core.reply(dialect, dialect, reads).output)

    rng, expected = random.Random(1), relayed(body)
    assert all(relayed(core.split_at_random(body, rng)) == expected for _ in range(5))


@pytest.mark.parametrize(
    "pattern",
    [
        "chat/openai-[pt]*",
        "chat/openai-[lr]e[nf]*",
        "chat/deepseek-*",
        "chat/azure-text*",
        "chat/xai-*",
        "messages/anthropic-[twrdas][ehet]*",
        "responses/openai-[rpwci][eao][fbarmlc]*",
        "responses/azure-*",
        "ollama/ollama-[lst]*",
        "gemini/replies/google-*",
        "gemini/replies/vertex-[mpt]*",
    ],
)
def test_healthy_recordings_leave_byte_for_byte(pattern):
    paths = list(FOLDER.glob(pattern))
    assert paths
    for path in paths:
        dialect, body = pattern.partition("/")[0], path.read_bytes()
        outcome = core.reply(
            dialect, dialect, body, wire.ask(dialect, stream=path.suffix != ".json")
        )
        assert (path.name, outcome.repairs) == (path.name, set())
        assert outcome.output == body


@each(ERRORS)
@pytest.mark.parametrize("client", wire.DIALECTS)
def test_every_error_keeps_its_message(serve, entry, client):
    doc = json.loads((FOLDER / entry["file"]).read_text())
    inner = doc.get("error") or doc
    message = inner if isinstance(inner, str) else inner.get("message") or inner["detail"]
    with pytest.raises(sdk.ERRORS) as raised:
        sdk.read(client, serve(entry))
    assert (getattr(raised.value, "status_code", None) or raised.value.code) == entry["status"]
    assert message[:40] in str(raised.value)


def content_of(value, key="", inside=False):
    """The texts, call names, arguments and results in a request's history."""
    if isinstance(value, dict):
        kind = str(value.get("type"))
        if value.get("thought") or re.search(
            "thinking|reasoning|server_|web_search|interpreter|tool_search_output", kind
        ):
            return
        for name, inner in value.items():
            history = name in ("messages", "input", "system", "instructions", "prompt", "contents")
            if inside or history:
                yield from content_of(inner, name, True)
    elif isinstance(value, list):
        for inner in value:
            yield from content_of(inner, key, inside)
    elif key in (
        "content",
        "text",
        "output",
        "name",
        "input",
        "system",
        "prompt",
        "city",
        "location",
    ):
        yield value
    elif key == "arguments" and isinstance(value, str):
        yield from (inner for inner in json.loads(value).values() if isinstance(inner, str))


def strings_in(value):
    if isinstance(value, dict | list):
        return "\n".join(map(strings_in, value.values() if isinstance(value, dict) else value))
    return str(value)


@each(REQUESTS)
@pytest.mark.parametrize("backend", wire.DIALECTS)
def test_every_request_reaches_every_dialect_whole(entry, backend):
    doc = json.loads((FOLDER / entry["file"]).read_text())
    client = "/api/generate" if "prompt" in doc else entry["dialect"]
    tools = doc.get("tools", [])
    if len(tools) == 1 and re.match("computer|code_interpreter", tools[0].get("type", "")):
        tools.append(wire.tool(client, "f"))  # a vendor's tool alone would be refused
    sent = core.sent(client, backend, doc)
    if backend == entry["dialect"]:
        assert sent == doc
        return
    strict.check(backend, sent)
    arrived = strings_in(sent)
    assert [text for text in content_of(doc) if text and text.strip() not in arrived] == []
