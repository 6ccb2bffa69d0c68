"""Keys that a command prints."""

import itertools
import sys

import pytest
import trio

from rawproxy import Config, ConfigError
from rawproxy._upstream import key_command

from ..support.backend import refusal
from ..support.client import post, request, until
from ..support.wire import Answer


@pytest.fixture
def minted(lab, tmp_path):
    """A proxy whose command prints `secret-N` on its Nth run, after the shell lines given."""

    async def start(*script, then="", seconds=3000, others=()):
        (runs := tmp_path / "runs").touch()
        lines = f"echo >> {runs}; n=$(wc -l < {runs}); {then or ':'}; echo secret-$n"
        backend = await lab.backend(*script)
        keys = [{"command": ["sh", "-c", lines], "seconds": seconds}, *others]
        url = await lab.proxy(backend, keys=keys)
        return backend, url, lambda: len(runs.read_text())

    return start


async def test_one_run_serves_all_who_wait(minted):
    backend, url, runs = await minted(then="sleep 0.1")
    async with trio.open_nursery() as nursery:
        for _ in range(8):
            nursery.start_soon(post, url, "chat")
    assert ([seen.key for seen in backend.seen], runs()) == (["secret-1"] * 8, 1)


async def test_it_is_renewed_without_any_request_waiting(minted, tmp_path):
    gate = tmp_path / "gate"
    backend, url, runs = await minted(
        then=f"until [ $n = 1 -o -e {gate} ]; do sleep 0.01; done", seconds=0.1
    )
    await until(lambda: runs() == 2)
    await post(url, "chat")
    gate.touch()
    await until(lambda: runs() > 2)
    await post(url, "chat")
    assert (backend.seen[0].key, backend.seen[1].key != "secret-1") == ("secret-1", True)


async def test_a_401_gets_one_new_key(minted, caplog):
    backend, url, _ = await minted(
        refusal(401, "Expired"), Answer("Hi"), lambda seen: refusal(401, f"Bad {seen.key}")
    )
    assert (await post(url, "chat")).status == 200
    failed = await post(url, "chat")
    assert [seen.key[-1] for seen in backend.seen] == ["1", "2", "2", "3"]
    assert (failed.status, "was rejected" in failed.json["error"]["message"]) == (503, True)
    assert (
        "secret-"
        not in failed.body.decode()
        + caplog.text
        + (await request(url, "GET", "/status")).body.decode()
    )


async def test_a_key_outlives_a_command_that_has_started_to_fail(minted, caplog):
    backend, url, _ = await minted(then="[ $n = 1 ] || exit 3", seconds=0.05)
    await until(lambda: "failed with status 3" in caplog.text)
    assert ((await post(url, "chat")).status, backend.seen[0].key) == (200, "secret-1")


@pytest.mark.parametrize(
    ("then", "said"),
    [
        ("echo secret-out; echo secret-err >&2; exit 3", "failed with status 3"),
        ("exit 0", "printed nothing"),
        ("echo secret-warning", "printed more than one word"),
        ("yes secret-flood", "printed more than one word"),
        ("echo secret-early; sleep 60", "did not finish within"),
    ],
)
async def test_a_command_that_fails_is_named_without_its_output(
    minted, caplog, capfd, monkeypatch, then, said
):
    monkeypatch.setattr(key_command, "_PATIENCE_SECONDS", 0.2 if "sleep" in then else 600)
    backend, url, _ = await minted(then=then)
    response = await post(url, "chat")
    assert (response.status, backend.seen) == (503, [])
    assert response.json["error"]["message"].startswith(f"the command for main.keys[0] {said}")
    assert "secret-" not in response.body.decode() + caplog.text + str(capfd.readouterr())


async def test_another_key_stands_in(minted):
    backend, url, _ = await minted(then="exit 1", others=["static"])
    assert ((await post(url, "chat")).status, backend.seen[0].key) == (200, "static")


async def test_no_shell_reads_the_words(lab):
    backend, url = await lab.pair(
        keys=[{"command": [sys.executable, "-c", "import sys; print(sys.argv[1])", "$HOME;x"]}]
    )
    await post(url, "chat")
    assert backend.seen[0].key == "$HOME;x"


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ({"command": []}, "either"),
        ({"command": ["a"], "key": "b"}, "either"),
        ({"command": "gcloud auth"}, "no shell"),
    ],
)
def test_mistakes_in_the_config(key, message):
    with pytest.raises(ConfigError, match=message):
        Config.for_upstream("h", keys=[key])


@pytest.fixture
def command(monkeypatch):
    """Stands in for the process, which a virtual clock cannot wait for. A run takes 3 s."""

    async def run(words):
        run.times.append(trio.current_time())
        await trio.sleep(3)
        return ("", "failed with status 1") if run.fails else (f"secret-{len(run.times)}", "")

    run.times, run.fails = [], False
    monkeypatch.setattr(key_command, "_run", run)
    return run


async def key_status(url):
    return (await request(url, "GET", "/status")).json["upstreams"]["main"]["keys"][0]


@pytest.mark.parametrize("trouble", ["fails from the start", "fails later", "prints bad keys"])
async def test_no_request_waits_for_a_command_in_trouble(virtual_clock, lab, command, trouble):
    command.fails = trouble == "fails from the start"
    backend, url = await lab.pair(refusal(401, "Expired"), keys=[{"command": ["print"]}])
    await trio.sleep(4)
    command.fails = trouble != "prints bad keys"
    await post(url, "chat")
    for _ in range(100):
        began = trio.current_time()
        assert ((await post(url, "chat")).status, trio.current_time()) == (503, began)
        await trio.sleep(1)
    pauses = [later - earlier for earlier, later in itertools.pairwise(command.times[1:])]
    assert (len(pauses) in range(3, 7), pauses) == (True, sorted(set(pauses)))
    assert (await key_status(url))["state"] == "failing"

    command.fails = False
    backend.play(Answer("Hi"))
    await trio.sleep(70)
    assert ((await post(url, "chat")).status, (await key_status(url))["state"]) == (200, "ready")
    runs = len(command.times)
    await trio.sleep(2000)
    assert len(command.times) == runs
