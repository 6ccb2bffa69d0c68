import json
import stat
from pathlib import Path

import pytest
import trio

import rawproxy

from ..support import process, sdk, wire
from ..support.backend import Reply, refusal
from ..support.client import post, request, until
from ..support.wire import Answer

ANSWER = Answer("Caf\u00e9 time")


def test_a_recording_replays_the_same_defects_and_holds_no_credentials(
    backend, proxy, tmp_path, logged
):
    body = wire.stream("chat", ANSWER).replace(b"data: ", b"data:")
    middle = body.index(b"\xc3") + 1
    sloppy = Reply(
        [body[:middle], 0.05, body[middle:]], headers=[("set-cookie", "s=secret")], ending="close"
    )
    backend.play(refusal(401, "bad key secret-a"), sloppy)
    options = {
        "keys": ["secret-a", "secret-b"],
        "headers": {"x-token": "secret"},
        "record": tmp_path / "r",
    }
    with rawproxy.running(
        rawproxy.Config.for_upstream(f"{backend.url}?key=secret", **options)
    ) as recording:
        sdk.read("messages", recording.url, key="secret-c")
    refused, answered = files = sorted((tmp_path / "r").iterdir())
    assert [stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "r", *files)] == [
        0o700,
        0o600,
        0o600,
    ]
    assert "secret" not in refused.read_text() + answered.read_text()
    doc = json.loads(answered.read_text())
    assert (doc["version"], doc["ending"]) == (1, "cut")
    assert doc["request"]["body"]["text"].encode() == backend.seen[1].body

    with process.started("replay", answered, refused) as replay:
        url = proxy(replay.url)
        assert sdk.read("messages", url) == ANSWER
        with pytest.raises(sdk.ERRORS, match="bad key"):
            sdk.read("messages", url)
    first, again = logged(3)[:2]
    assert again["repairs"] == first["repairs"]


def test_bare_bodies_and_recordings_of_every_release_replay(proxy, tmp_path):
    (tmp_path / "a").write_bytes(wire.stream("ollama", ANSWER))
    (tmp_path / "b").write_bytes(wire.stream("chat", ANSWER))
    released = sorted(Path(__file__).parents[1].glob("formats/recording-*.json"))
    with process.started("replay", "--fast", tmp_path / "a", tmp_path / "b", *released) as replay:
        assert sdk.read("ollama", replay.url) == sdk.read("chat", replay.url) == ANSWER
        assert [sdk.read("chat", proxy(replay.url)).text for _ in released] == ["Caf\u00e9"] * 2


async def test_recording_stops_with_the_disk_and_resumes_with_it(lab, tmp_path, caplog):
    _, url = await lab.pair(record=(folder := tmp_path / "r"))
    folder.rmdir()
    folder.touch()  # so that no folder can be made there

    async def state_after(count):
        assert (await post(url, "chat")).status == 200
        for _ in range(500):
            state = (await request(url, "GET", "/status")).json["recording"]
            if state["written"] + state["lost"] == count:
                return state["state"]
        return None

    assert [await state_after(1), await state_after(2)] == ["failing"] * 2
    folder.unlink()
    assert (await state_after(3), len([*folder.iterdir()])) == ("recording", 1)
    assert caplog.text.count("recording has stopped") == 1


async def test_a_recording_keeps_the_pauses_between_pieces(virtual_clock, lab, tmp_path):
    first, *rest = wire.frames("chat", ANSWER)
    _, url = await lab.pair(Reply([first, 2, b"".join(rest)]), record=(folder := tmp_path / "r"))
    await post(url, "chat")
    for _ in range(600):
        if files := [*folder.glob("*.json")]:
            break
        await trio.sleep(1)
    pieces = json.loads(files[0].read_text())["response"]["pieces"]
    assert pieces[-1]["at_ms"] - pieces[0]["at_ms"] == pytest.approx(2000)


async def test_a_recording_keeps_the_silence_before_a_cut(virtual_clock, lab, tmp_path):
    stalled = Reply([*wire.frames("chat", ANSWER)[:2], 30], ending="close")
    _, url = await lab.pair(stalled, record=tmp_path, keepalive=0)
    await post(url, "chat")
    (path,) = await until(lambda: [*tmp_path.glob("*.json")])
    recording = await until(lambda: path.stat().st_size and json.loads(path.read_text()))
    assert (recording["ending"], recording["response"]["pieces"][-1]["at_ms"]) == ("cut", 30_000)
