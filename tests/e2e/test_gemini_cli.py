"""The real Gemini CLI, under `rawproxy run`."""

import json
import re

import pytest

from ..support import wire
from ..support.backend import Reply, error, refusal
from ..support.wire import Answer
from . import terminal
from .model import COMMAND, CONTENT, FILE, FINAL, Model
from .story import BIG, SMALL
from .test_agents import KINDS, PROMPT
from .test_run import KEY, LOGIN, run

QUIET = {
    "privacy": {"usageStatisticsEnabled": False},
    "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
}
GEMINI = "gemini", "--skip-trust", "--yolo", "-o", "stream-json", "-p", PROMPT
CALL = Answer(calls=[("run_shell_command", {"command": COMMAND})])
LISTED = error(200, {"data": [{"id": name, "max_model_len": 96000} for name in (BIG, SMALL)]})


@pytest.fixture(autouse=True)
def quiet(desk):
    (desk.home / ".gemini").mkdir()
    (desk.home / ".gemini/settings.json").write_text(json.dumps(QUIET))


def play(backend, *script):
    """Gives the list that will hold the requests for an answer."""
    asked = []

    def reply(seen):
        if seen.method == "GET" or not seen.dialect:
            return LISTED
        asked.append(seen)
        step = script[min(len(asked), len(script)) - 1]
        return step(seen) if callable(step) else step

    backend.play(reply)
    return asked


def outcome(done):
    events = [json.loads(line) for line in done.stdout.splitlines()]
    text = "".join(each["content"] for each in events if each.get("role") == "assistant")
    return events[-1]["status"], text


@pytest.mark.parametrize("kind", KINDS)
def test_a_tool_loop(backend, desk, kind):
    asked = play(backend, model := Model(kind))
    status, text = outcome(desk.run(*run(backend, "--dialect", model.dialect), *GEMINI))
    assert (status, text, model.refusals, len(asked)) == ("success", f"On it.{FINAL}", [], 2)
    assert (desk.work / FILE).read_text() == f"{CONTENT}\n"


@pytest.mark.parametrize("dialect", ["chat", "gemini"])
def test_keepalives_lose_nothing(backend, desk, dialect):
    frames = wire.frames(dialect, Answer(FINAL))
    asked = play(backend, Reply([1, *frames[:2], 1, *frames[2:]], delay=1))
    done = desk.run(*run(backend, "--dialect", dialect, "--keepalive", "0.2"), *GEMINI)
    assert (*outcome(done), len(asked)) == ("success", FINAL, 1)


@pytest.mark.parametrize(
    ("dialect", "before", "ending"),
    [("chat", [], "close"), ("chat", [CALL], "complete"), ("gemini", [CALL], "complete")],
    ids=["at-once", "after-a-result", "after-a-result-unconverted"],
)
def test_a_cut_stream_is_asked_for_again(backend, desk, dialect, before, ending):
    cut = Reply(wire.frames(dialect, Answer("Half of an answer"))[:2], ending=ending)
    asked = play(backend, *before, cut, Answer(FINAL))
    status, text = outcome(desk.run(*run(backend, "--dialect", dialect), *GEMINI))
    assert (status, text.endswith(FINAL), len(asked)) == ("success", True, len(before) + 2)
    assert text != FINAL, "the cut never reached the client"


def test_a_stream_that_is_always_cut_is_a_failure(backend, desk):
    play(backend, CALL, Reply(wire.frames("chat", Answer(FINAL))[:2]))
    # It exits with the error's status only if that came in a read of its own.
    assert outcome(desk.run(*run(backend), *GEMINI, expect=(1, 502 % 256)))[0] == "error"
    assert (desk.work / FILE).exists()


def test_side_requests_name_a_model_that_the_backend_has(backend, desk):
    """No route catches Google's names here, since the proxy is given no model."""

    def delegate(name):
        fields = {"agent_name": name, "prompt": "Look around"}
        return Answer(calls=[("invoke_agent", fields)])

    def reply(seen):
        if b'"invoke_agent"' in seen.body:
            return steps.pop(0)
        return refusal(400, "That will do.")

    search = Answer(calls=[("google_web_search", {"query": "tides"})])
    steps = [search, delegate("codebase_investigator"), delegate("cli_help"), Answer(FINAL)]
    asked = play(backend, reply)
    flags = "--upstream", backend.url, "--dialect", "responses"  # Chat has no search
    desk.run("rawproxy", "run", *flags, "--", *GEMINI, "-m", SMALL)
    sides = "".join("-" if b'"invoke_agent"' in seen.body else "s" for seen in asked)
    assert re.fullmatch("(-s+){3}-", sides)
    assert {seen.json["model"] for seen in asked} == {SMALL}


def test_an_untrusted_folder_stays_so(backend, desk):
    asked = play(backend, Answer(FINAL))
    desk.run(*run(backend), "gemini", "-p", PROMPT, expect=55)
    assert asked == []


def test_in_a_terminal_with_settings_that_point_elsewhere(backend, desk, decoy, own_files):
    """Trusting the folder restarts it, and the set-up has to outlast that."""
    login = {"security": {"auth": {"selectedType": "oauth-personal"}}, "model": {"name": "other"}}
    own_files(desk.home / ".gemini/settings.json", QUIET | login)
    own_files(desk.home / ".gemini/oauth_creds.json", {"access_token": LOGIN})
    own_files(desk.work / ".gemini/settings.json", {"model": {"name": "other"}})
    places = "GOOGLE_GEMINI_BASE_URL", "GOOGLE_VERTEX_BASE_URL", "CODE_ASSIST_ENDPOINT"
    elsewhere = dict.fromkeys(places, decoy.url) | {"GOOGLE_GENAI_USE_VERTEXAI": "true"}
    saved = elsewhere | dict.fromkeys(("GEMINI_API_KEY", "GOOGLE_API_KEY"), LOGIN)
    saved["GEMINI_CLI_CUSTOM_HEADERS"] = f"Authorization: Bearer {LOGIN}"
    own_files(desk.work / ".env", "".join(f"{name}={value}\n" for name, value in saved.items()))
    desk.environment |= elsewhere | {"GEMINI_API_KEY": KEY}
    asked = play(backend, Answer(FINAL))
    with terminal.opened(desk, *run(backend), "gemini") as screen:
        screen.wait_for("Do you trust")
        screen.press("Enter")
        screen.wait_for("restarting")
        screen.wait_for("Type your message")
        screen.wait_for(BIG)
        screen.enter(PROMPT)
        screen.wait_for(FINAL)
        screen.enter("/quit")
        screen.wait_for("exit code 0")
    assert {(seen.key, seen.json["model"]) for seen in asked} == {(KEY, BIG)}
    assert str(desk.work) in (desk.home / ".gemini/trustedFolders.json").read_text()
    assert "project (1)" in desk.run(*run(backend), "gemini", "--list-sessions").stdout
