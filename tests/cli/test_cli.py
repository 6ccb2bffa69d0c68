import json
import os
import resource
import signal
import socket
import subprocess
import threading
from urllib.parse import urlsplit

import pytest
import trio

from ..support import process, sdk, wire
from ..support.backend import Reply, error, healthy, refusal
from ..support.client import Client, encode, post, request
from ..support.wire import Answer

FRAMES = wire.frames("chat", Answer("Hello there"))


def test_the_demo_is_labelled_and_its_curl_line_works():
    with process.started("--demo", "--log-format", "json") as demo:
        label, curl = demo.process.stdout.readline(), demo.process.stdout.readline()
        assert label.startswith("DEMO")
        output = subprocess.run(curl, shell=True, capture_output=True, check=True).stdout
        assert output.endswith(b"data: [DONE]\n\n")
        answer = sdk.read("chat", demo.url, tools=["weather"], model="any")
        assert answer.calls == [("weather", {"city": "demo"})]
        demo.wait_for_log('"any"')
        repairs = json.loads(demo.log.splitlines()[-1])["repairs"]
    assert repairs.keys() == {"data-space", "tool-index", "chunk-terminator"}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("", "--upstream URL is required"),
        ("--upstrem h", "did you mean '--upstream'"),
        ("--upstream h --port x", "--port"),
        ("--upstream h --tools emulated", "did you mean 'emulate'"),
        ("--upstream h --api-key-env UNSET_VARIABLE", "UNSET_VARIABLE is not set"),
        ("--upstream h --host 0.0.0.0", "--allow-anonymous"),
        ("--upstream h --port BUSY", "address already in use"),
        ("--config missing.toml", "missing.toml: cannot read"),
        ("replay missing.json", "cannot read missing.json"),
        ("run --upstream h", "name the command"),
    ],
)
def test_a_mistake_is_one_clear_line(backend, arguments, said):
    done = process.run(*arguments.replace("BUSY", str(backend.port)).split())
    assert (done.returncode, done.stderr.count("\n"), done.stdout) == (2, 1, "")
    assert said in done.stderr


def open_stream(url):
    return sdk.openai_client(url).chat.completions.create(**wire.ask("chat"))


def text_of(stream):
    return "".join(chunk.choices[0].delta.content or "" for chunk in stream if chunk.choices)


def write_config(path, backend, key, extra=""):
    path.write_text(f'{extra}\n[upstreams.main]\nurl = "{backend.url}"\nkeys = ["{key}"]')
    return path


def test_sigterm_lets_streams_finish(backend, tmp_path):
    more = threading.Event()
    backend.play(Reply([*FRAMES[:2], more, *FRAMES[2:]]))
    config = write_config(tmp_path / "c.toml", backend, "key-a", "limits.drain_seconds = 600")
    with process.started("--config", config) as proxy:
        finishing = open_stream(proxy.url)
        proxy.process.terminate()
        proxy.wait_for_log("stopping")
        more.set()
        assert text_of(finishing) == "Hello there"
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", urlsplit(proxy.url).port))
        assert proxy.process.wait(60) == 0


def test_sigterm_ends_the_streams_that_outlast_its_deadline(backend, tmp_path):
    backend.play(Reply(FRAMES[:2], ending="hang"))
    config = write_config(tmp_path / "c.toml", backend, "key-a", "limits.drain_seconds = 0.1")
    with process.started("--config", config) as proxy:
        stuck = open_stream(proxy.url)
        proxy.process.terminate()
        with pytest.raises(sdk.ERRORS, match="shutting down"):
            text_of(stuck)
        assert proxy.process.wait(60) == 0


async def test_a_request_whose_head_straddles_sigterm_is_its_connections_last(backend):
    more = threading.Event()
    backend.play(Reply([*FRAMES[:2], more, *FRAMES[2:]]))
    with process.started("--upstream", backend.url) as proxy:
        async with await Client.connect(proxy.url) as client:
            data = encode("GET", "/healthz")
            await client.send(data[:9])
            finishing = open_stream(proxy.url)  # by now, those bytes have been read
            proxy.process.terminate()
            proxy.wait_for_log("stopping")
            await client.send(data[9:])
            response = await client.receive("GET")
            assert (response.status, response.headers.get("connection")) == (200, "close")
        more.set()
        assert text_of(finishing) == "Hello there"


@pytest.mark.parametrize(("given", "made"), [("--record=~/kept", ["kept"]), ("--record=", [])])
async def test_a_flags_path_may_start_at_home_or_be_empty(backend, tmp_path, given, made):
    environment = os.environ | {"HOME": str(tmp_path)}
    with process.started("--upstream", backend.url, given, env=environment) as proxy:
        status = (await request(proxy.url, "GET", "/status")).json
    assert (os.listdir(tmp_path), bool(status["recording"])) == (made, bool(made))


def test_sigterm_closes_an_idle_websocket_without_waiting(backend):
    with process.started("--upstream", backend.url) as proxy:
        with sdk.openai_client(proxy.url).responses.connect():
            proxy.process.terminate()
            assert proxy.process.wait(60) == 0
        assert "status=101" in proxy.log


def test_sighup_reloads_without_dropping_a_stream(backend, tmp_path):
    more = threading.Event()
    backend.play(Reply([*FRAMES[:2], more, *FRAMES[2:]]), Answer("Hi"))
    config = write_config(tmp_path / "c.toml", backend, "file:key")
    (tmp_path / "key").write_text("key-a\n")
    with process.started("--config", config) as proxy:
        stream = open_stream(proxy.url)
        (tmp_path / "key").write_text("key-b\n")
        proxy.process.send_signal(signal.SIGHUP)
        proxy.wait_for_log("settings reloaded")
        config.write_text("[upstreams.main]\nulr = 1")
        proxy.process.send_signal(signal.SIGHUP)
        proxy.wait_for_log("old settings stay")
        assert "did you mean 'url'" in proxy.log
        more.set()
        assert (text_of(stream), sdk.read("chat", proxy.url).text) == ("Hello there", "Hi")
    assert [seen.key for seen in backend.seen] == ["key-a", "key-b"]


def test_running_out_of_descriptors_is_a_refusal_and_passes(backend):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32))

    with process.started("--upstream", backend.url, preexec_fn=few_descriptors) as proxy:
        assert sdk.read("chat", proxy.url).text == "Hello"
        address = ("127.0.0.1", urlsplit(proxy.url).port)
        crowd = [socket.create_connection(address, timeout=60) for _ in range(40)]
        assert b"out of file descriptors" in crowd[-1].recv(1000)
        for each in crowd:
            each.close()
        statuses = (trio.run(post, proxy.url, "chat").status for _ in range(1000))
        assert 200 in statuses  # as soon as it has seen them close


def checked(*arguments, **options):
    done = process.run("check", "--json", *arguments, **options)
    assert "trying" in done.stderr
    return done.returncode, json.loads(done.stdout)


def test_check_names_the_demos_defects():
    status, found = checked("--demo")
    assert (status, found["repairs"]) == (0, ["chunk-terminator", "data-space", "tool-index"])
    assert (found["dialects"], found["streams"], found["tools"]) == (["chat"], True, "native")


def test_check_finds_nothing_on_a_healthy_backend(backend):
    def answer(seen):
        calls = [
            ("get_weather", {"city": city}) for city in ("Paris", "Tokyo") if "tools" in seen.json
        ]
        frames = wire.frames(seen.dialect, Answer("One, two, three", "Easy", calls))
        kind = "application/x-ndjson" if seen.dialect == "ollama" else "text/event-stream"
        return Reply([step for frame in frames for step in (frame, 0.003)], content_type=kind)

    backend.play(answer)
    status, found = checked("--upstream", backend.url, "--model", "m")
    assert (status, found["repairs"], found["dialects"]) == (0, [], list(wire.DIALECTS))
    assert all(found[key] for key in ("streams", "parallel_calls", "reasoning", "usage"))
    text = process.run("check", "--upstream", backend.url, "--model", "m").stdout
    assert text.splitlines()[-1] == f"rawproxy --upstream {backend.url} --dialect chat --model m"


def test_check_recommends_the_dialect_and_tool_mode_that_work(backend):
    def answer(seen):
        if seen.dialect != "ollama" or "tools" in seen.json:
            return error(404 if seen.dialect != "ollama" else 400, b"no")
        return healthy(seen, Answer("<toolbridge:calls><get_weather/></toolbridge:calls>"))

    backend.play(answer)
    _, found = checked("--upstream", backend.url, "--model", "m")
    assert found["command"].endswith("--dialect ollama --model m --tools emulate")
    assert not found["streams"]
    assert "without tools = emulate" in found["warnings"][0]


def test_check_warns_that_agents_need_tools(backend):
    done = process.run("check", "--upstream", backend.url, "--model", "m")
    assert (done.returncode, "Warning: Coding agents will fail" in done.stdout) == (0, True)


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        (refusal(401, "Nope"), "rejected the key: 401 Nope"),
        (refusal(404, "No such model"), "does not accept the model 'm'"),
        (error(404, b"Not Found"), "Check the URL: no LLM API"),
    ],
)
def test_check_says_what_is_wrong(backend, reply, said):
    backend.play(reply)
    arguments = "--upstream", backend.url, "--model", "m", "--api-key-env", "K"
    status, found = checked(*arguments, env=os.environ | {"K": "key-a"})
    assert (status, said in found["problem"]) == (1, True)


def test_check_hides_a_password_and_names_a_model_without_a_route(backend, tmp_path):
    done = process.run(
        "check", "--upstream", f"me:hunter2@127.0.0.1:{backend.port}", "--model", "m"
    )
    assert (done.returncode, "hunter2" in done.stdout + done.stderr) == (0, False)
    (tmp_path / "c.toml").write_text(
        f'upstreams = {{ a.url = "{backend.url}", b.url = "{backend.url}" }}\n'
        'routes = [{ match = "x", to = "a" }]'
    )
    done = process.run("check", "--config", tmp_path / "c.toml", "--model", "y")
    assert (done.returncode, "no route matches" in done.stderr) == (2, True)
