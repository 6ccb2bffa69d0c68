"""What `check` suggests and how `replay` ends, without starting a process."""

import json

import pytest
import trio

from rawproxy._cli import check, flags, replay
from rawproxy._cli.scripted import scripted_backend

from ..support import wire
from ..support.backend import refusal
from ..support.client import post
from ..support.wire import Answer

FLAG = "--starts-in-reasoning"


@pytest.mark.parametrize(
    ("answer", "given", "is_suggested"),
    [
        (Answer("Hm</think>1, 2"), [], True),
        (Answer("Hm</think>1, 2"), [FLAG], True),
        (Answer("<think>Hm</think>1, 2"), [], False),
        (Answer("1, 2 </think>", "Hm"), [], False),
        (Answer("1, 2"), [], False),
    ],
)
async def test_check_suggests_the_setting_for_a_lone_closing_tag(lab, answer, given, is_suggested):
    backend = await lab.backend(lambda s: answer if s.dialect == "chat" else refusal(404, "No"))
    _, parsed = flags.parse(["check", "--upstream", backend.url, "--model", "m", *given])
    (found,) = await check._check_all(parsed, flags.settings_from(parsed))
    assert found["command"].endswith(FLAG) == is_suggested


@pytest.mark.parametrize(
    ("ending", "fast", "last", "said"),
    [
        ("abandoned", False, [], b"silence_seconds"),
        ("abandoned", True, [], b"was cut"),
        ("cut", False, [], b"was cut"),
        ("cut", False, [{"at_ms": 1000}], b"silence_seconds"),
    ],
)
async def test_a_replay_stalls_where_the_recording_shows_it(
    lab, tmp_path, ending, fast, last, said
):
    pieces = [{"text": wire.sse(wire.chunk({"content": "Hi"})).decode()}, *last]
    doc = {
        "version": 1,
        "dialect": "chat",
        "request": {"method": "POST", "url": "", "headers": [], "body": {}},
        "response": {"status": 200, "headers": [], "at_ms": 0, "pieces": pieces},
        "ending": ending,
    }
    await trio.Path(path := tmp_path / "r.json").write_text(json.dumps(doc))
    play = replay._read(str(path), fast)
    with scripted_backend(lambda *_: play) as backend:
        url = await lab.proxy(backend, silence_seconds=0.05 if b"silence" in said else 60)
        assert said in (await post(url, "chat")).body
