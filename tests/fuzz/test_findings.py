"""What fuzzing has found, and a short seeded run that keeps the targets in working order."""

import random

import pytest

from ..support import core, wire
from ..support.wire import Answer, chunk
from ..wire.test_chunked import by_hand
from .targets import SEEDS, TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_each_target_survives_seeded_noise(name):
    rng = random.Random(name)
    for _ in range(300):
        data = bytearray(rng.choice(SEEDS.get(name) or [rng.randbytes(9)]))
        data[rng.randrange(len(data))] = rng.randrange(256)
        TARGETS[name](bytes(data))


def test_nothing_is_decoded_after_broken_chunk_framing():
    assert by_hand([b"zz\r\n", b"2\r\nno\r\n"]) == (b"", "broken")


def test_allowed_tools_of_the_wrong_type_allow_nothing():
    choice = {"type": "allowed_tools", "allowed_tools": {"mode": "auto", "tools": 5}}
    assert "tools" not in core.sent(
        "chat", "messages", wire.ask("chat", tools=["f"], tool_choice=choice)
    )


def test_half_an_emoji_in_a_response_that_echoes_its_tools():
    body = wire.stream("chat", Answer("x")).replace(b'"x"', b'"\\ud83d"')
    response = core.reply("responses", "chat", body, wire.ask("responses", tools=["f"])).events[-1][
        "response"
    ]
    assert (response["output"][0]["content"][0]["text"], len(response["tools"])) == ("\ufffd", 1)


@pytest.mark.parametrize(("client", "stream"), [("messages", True), ("chat", False)])
def test_content_lost_in_a_broken_frame_is_not_passed_off_as_whole(client, stream):
    def outcome(broken):
        body = wire.sse(chunk({"content": "a"}), broken, chunk(finish="stop"), "[DONE]")
        return core.reply(client, "chat", body, wire.ask(client, stream=stream))

    assert outcome('{"choices":[{"delta":{"content":"lost').failure
    assert not outcome("keepalive").failure
