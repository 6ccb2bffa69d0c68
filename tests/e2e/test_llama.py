"""A real model behind a real server."""

import json
import sys
import time
from pathlib import Path

import pytest
import trio

from ..support import process, sdk, wire
from ..support.client import request
from .conftest import Desk

URL = "http://127.0.0.1:8099"
QUESTION = "What is the capital of France? Answer in one sentence."
GREEDY = {
    "chat": {"temperature": 0, "max_tokens": 30},
    "messages": {"extra_body": {"temperature": 0}, "max_tokens": 30},
    "responses": {"temperature": 0, "max_output_tokens": 30},
    "ollama": {"options": {"temperature": 0, "num_predict": 30}},
    "gemini": {"generationConfig": {"temperature": 0, "maxOutputTokens": 30}},
}
SPOKEN = ["chat", "messages", "responses"]


@pytest.fixture(scope="module", autouse=True)
def llama(tmp_path_factory):
    script = Path(__file__).with_name("llama_server.py")
    with Desk(tmp_path_factory.mktemp("llama")).server(8099, sys.executable, script, 8099):
        for _ in range(300):
            if trio.run(request, URL, "GET", "/health").status == 200:
                break
            time.sleep(0.1)
        yield


@pytest.mark.parametrize("dialect", SPOKEN)
@pytest.mark.parametrize("client", wire.DIALECTS)
@pytest.mark.parametrize("stream", [True, False], ids=["streamed", "whole"])
def test_every_sdk_gets_a_real_answer(proxy, dialect, client, stream):
    answer = sdk.read(
        client, proxy(URL, dialect=dialect), stream, prompt=QUESTION, **GREEDY[client]
    )
    assert "Paris" in answer.text
    assert answer.input_tokens > 10
    assert answer.output_tokens > 0


@pytest.mark.parametrize("dialect", SPOKEN)
def test_a_real_overflow_is_recognised(proxy, dialect):
    with pytest.raises(sdk.ERRORS, match=r"prompt is too long: \d+ tokens > 2048"):
        sdk.read("messages", proxy(URL, dialect=dialect), prompt="word " * 3000)


@pytest.mark.parametrize(
    "text",
    [
        QUESTION * 20,
        "3.14159 2718 0x7f" * 30,
        Path(wire.__file__).read_text()[:4000],
        "\u4f60\u597d\u4e16\u754c" * 50,
    ],
    ids=["prose", "digits", "code", "chinese"],
)
def test_the_token_estimate_errs_high(proxy, text):
    def count(url):
        doc = wire.ask("messages", text)
        return trio.run(request, url, "POST", "/v1/messages/count_tokens", doc).json["input_tokens"]

    real = len(trio.run(request, URL, "POST", "/tokenize", {"content": text}).json["tokens"])
    assert real <= count(proxy(URL)) < 3 * real
    assert real < count(proxy(URL, dialect="messages")) < real + 60


def test_check():
    done = process.run("check", "--json", "--upstream", URL)
    found = json.loads(done.stdout)
    assert (done.returncode, found["dialects"]) == (0, SPOKEN)
    assert (found["streams"], found["usage"]) == (True, True)
