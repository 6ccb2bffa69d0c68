"""Real agents, set up by the docs' recipes, finish a two-turn tool loop that writes a file."""

import sys
from pathlib import Path

import pytest

from ..dialects.test_search import URL, searched
from ..support import docs, wire
from ..support.backend import Reply, healthy, refusal
from ..support.wire import Answer
from .model import CONTENT, FILE, FINAL, Model

PROMPT = "Write the file"
CODEX_QUIET = """
approval_policy = "never"
sandbox_mode = "danger-full-access"
check_for_update_on_startup = false
analytics.enabled = false
feedback.enabled = false
features.plugins = false
"""
CODEX = "codex", "exec", "--skip-git-repo-check", "--json"
CLAUDE = "claude", "--allowedTools", "Bash", "-p"
KINDS = [*wire.DIALECTS, "sloppy"]


def set_up_codex(desk, provider=""):
    (desk.home / ".codex").mkdir()
    (desk.home / ".codex/config.toml").write_text(CODEX_QUIET + provider)


def codex(desk, model="some-model", websocket=True):
    (recipe,) = docs.blocks("docs/clients.md", "toml", "Codex")
    set_up_codex(desk, recipe.replace("true", str(websocket).lower()))
    output = desk.run(*CODEX, "-m", model, PROMPT, **docs.exports("Codex")).stdout
    assert "Reconnecting" not in output
    assert "Falling back" not in output
    return output


def claude(desk, *arguments):
    return desk.run(*CLAUDE, PROMPT, *arguments, **docs.exports("Claude Code")).stdout


def opencode(desk):
    (desk.work / "opencode.json").write_text(docs.blocks("docs/clients.md", "json", "opencode")[0])
    return desk.run("opencode", "run", "--format", "json", PROMPT, PWD=str(desk.work)).stdout


def script(name):
    return lambda desk: (
        desk.run(sys.executable, Path(__file__).with_name(name), **docs.exports("Goose")).stdout
    )


@pytest.fixture
def loop(backend, proxy, desk, logged):
    """Runs a client against a kind of backend, and returns the proxy's log of model requests."""

    def run(kind, client, **options):
        backend.play(model := Model(kind))
        proxy(dialect=model.dialect, port=8484, **options)
        assert FINAL in client(desk)
        assert (desk.work / FILE).read_text() == f"{CONTENT}\n"
        assert model.refusals == []
        assert all(seen.streams for seen in backend.seen), "it fell back to non-streaming"
        lines = [line for line in logged() if "model" in line]
        assert {line["status"] for line in lines} == {200}
        assert not [line for line in lines if "error" in line or "attempts" in line]
        return model, lines

    return run


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("websocket", [False, True], ids=["http", "websocket"])
@pytest.mark.parametrize(
    ("name", "tool"),
    [("some-model", "exec_command"), ("gpt-5.5", "apply_patch"), ("gpt-6.2-sol", "exec")],
)
def test_codex(loop, backend, kind, websocket, name, tool):
    model, lines = loop(kind, lambda desk: codex(desk, name, websocket))
    assert (model.called, len(backend.seen)) == (tool, 2)
    assert {line["method"] for line in lines} == {"WS" if websocket else "POST"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("client", "requests"),
    [(claude, 2), (opencode, 3), (script("goose_loop.py"), 2), (script("websocket_loop.py"), 2)],
    ids=["claude", "opencode", "goose", "openai-websocket"],
)
def test_other_clients(loop, backend, kind, client, requests):
    loop(kind, client)
    assert len(backend.seen) == requests  # opencode also asks for a title


@pytest.mark.parametrize(
    "client",
    [claude, codex, lambda desk: codex(desk, "gpt-5.5"), lambda desk: codex(desk, "gpt-6.2-sol")],
    ids=["claude", "codex", "codex-patch", "codex-exec"],
)
def test_agents_work_on_a_backend_that_refuses_tools(loop, client):
    loop("toolless", client, tools="emulate")


def test_codex_takes_the_proxys_catalog(backend, proxy, desk):
    backend.play(model := Model("sloppy"))
    proxy(port=8484, model="some-model")
    (recipe,) = docs.blocks("docs/clients.md", "toml", "Codex")
    set_up_codex(desk, recipe + 'model_catalog_url = "http://127.0.0.1:8484/v1/models"')
    assert FINAL in desk.run(*CODEX, "-m", "some-model", PROMPT, **docs.exports("Codex")).stdout
    assert model.called == "apply_patch"


def test_claude_code_shows_the_sources_of_another_dialects_search(backend, proxy, desk):
    def reply(seen):
        if b'"type":"web_search"' in seen.body:
            return searched("responses")
        asks = Answer(calls=[("WebSearch", {"query": "tides"})])
        return Answer(FINAL) if b"function_call_output" in seen.body else asks

    backend.play(reply)
    proxy(port=8484, dialect="responses")
    command = "claude", "--allowedTools", "WebSearch", "-p", PROMPT
    variables = docs.exports("Claude Code") | {"ENABLE_TOOL_SEARCH": "false"}
    assert FINAL in desk.run(*command, **variables).stdout
    assert URL.encode() in backend.seen[-1].body


@pytest.mark.parametrize(
    "command", [CLAUDE, CODEX, (*CODEX, "-c", "hide_agent_reasoning=true")], ids=" ".join
)
def test_run_needs_no_other_set_up(backend, desk, command):
    backend.play(Model("sloppy"))
    set_up_codex(desk)
    flags = "--upstream", backend.url, "--api-key-env", "REAL_KEY"
    done = desk.run(
        "rawproxy", "run", *flags, "--", *command, PROMPT, REAL_KEY="sk-only-for-the-proxy"
    )
    assert (FINAL in done.stdout, "request_id" in done.stderr) == (True, False)
    assert (desk.work / FILE).exists()
    assert {seen.key for seen in backend.seen} == {"sk-only-for-the-proxy"}


def test_the_run_recipe_starts_claude_code(backend, desk):
    (recipe,) = docs.blocks("docs/clients.md", "sh", "Any command, with no set-up")
    backend.play(refusal(404, "no model list"), Answer("Hello"))
    assert (
        "Hello"
        in desk.run("sh", "-c", f"{recipe.strip()} -p Hi", URL=backend.url, MODEL="m").stdout
    )


def test_claude_code_compacts_when_the_backend_overflows(backend, proxy, desk):
    def step(number):
        return Answer(f"Step {number}.", calls=[("Bash", {"command": f"echo {number}"})])

    overflow = refusal(400, "Input is too long for requested model.")
    backend.play(
        step(1), step(2), step(3), overflow, Answer("<summary>THE GIST</summary>"), Answer(FINAL)
    )
    proxy(port=8484)
    assert FINAL in claude(desk)
    assert b"THE GIST" in backend.seen[-1].body
    assert b"Step 1." not in backend.seen[-1].body


@pytest.mark.parametrize("websocket", [False, True], ids=["http", "websocket"])
@pytest.mark.parametrize("keepalive", [0.5, 0], ids=["kept-alive", "control"])
def test_codex_outlives_a_silence_longer_than_its_idle_limit(
    backend, proxy, desk, websocket, keepalive
):
    frames = wire.frames("chat", Answer(FINAL))
    backend.play(Reply([5, *frames[:2], 5, *frames[2:]]), lambda seen: healthy(seen, Answer(FINAL)))
    proxy(port=8484, keepalive=keepalive)
    (recipe,) = docs.blocks("docs/clients.md", "toml", "Codex")
    set_up_codex(
        desk, recipe.replace("true", str(websocket).lower()) + "stream_idle_timeout_ms = 3000"
    )
    assert FINAL in desk.run(*CODEX, PROMPT, **docs.exports("Codex")).stdout
    assert len(backend.seen) == (1 if keepalive else 2)
