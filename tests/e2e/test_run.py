"""Under `rawproxy run`, real agents work in a terminal although their settings point elsewhere."""

import json
import time

import pytest

from . import story, terminal
from .model import CONTENT, FILE
from .story import BIG, SMALL, Story
from .test_agents import CODEX_QUIET

LOGIN = "sk-ant-oat01-saved-login"
KEY = "sk-only-for-the-proxy"


@pytest.fixture
def model(backend):
    backend.play(script := Story())
    yield script
    assert script.refusals == []
    assert not [seen for seen in backend.seen if LOGIN in f"{seen.header_list}{seen.body}"]


def run(backend, *flags):
    models = "--model", BIG, "--small-model", SMALL
    return "rawproxy", "run", "--upstream", backend.url, *models, *flags, "--"


def live_the_story(screen, model, desk, picker, leave):
    screen.wait_for(BIG)
    screen.enter(story.PROMPT)
    screen.wait_for(story.DONE)
    assert (desk.work / FILE).read_text() == f"{CONTENT}\n"
    screen.enter(story.FOLLOW_UP)
    screen.wait_for(story.FAREWELL)
    assert model.models_for("main") == model.models_for("compaction") == {BIG}
    screen.enter(picker[0])
    assert SMALL in screen.wait_for(picker[1]).partition(picker[1])[2]
    screen.press("Escape")
    screen.enter(leave)
    assert "rawproxy:" not in screen.wait_for("exit code 0")


def test_claude_code(backend, decoy, model, desk, own_files):
    """The proxy holds no key here, so it would pass on a login."""
    elsewhere = {"ANTHROPIC_BASE_URL": decoy.url, "ANTHROPIC_BEDROCK_BASE_URL": decoy.url}
    elsewhere |= {"ANTHROPIC_API_KEY": "sk-saved", "CLAUDE_CODE_MAX_CONTEXT_TOKENS": "900000"}
    own_files(desk.home / ".claude/settings.json", {"model": "opus[1m]", "env": elsewhere})
    own_files(desk.work / ".claude/settings.json", {"env": {"CLAUDE_CODE_USE_BEDROCK": "1"}})
    login = {"accessToken": LOGIN, "expiresAt": (time.time() + 9999) * 1000}
    own_files(
        desk.home / ".claude/.credentials.json",
        {"claudeAiOauth": login | {"scopes": ["user:inference"]}},
    )
    trusted = {str(desk.work): {"hasTrustDialogAccepted": True}}
    state = {"hasCompletedOnboarding": True, "projects": trusted}
    (desk.home / ".claude.json").write_text(json.dumps(state))
    desk.environment |= {"ANTHROPIC_API_KEY": KEY, "CLAUDE_CODE_USE_VERTEX": "1"}
    allowing = json.dumps({"permissions": {"allow": ["Bash", f"Edit({FILE})"]}})
    with terminal.opened(desk, *run(backend), "claude", "--settings", allowing) as screen:
        live_the_story(screen, model, desk, ("/model", "Select model"), "/exit")
    assert model.models_for("subagent") == {SMALL}
    assert {seen.key for seen in backend.seen} == {KEY}


@pytest.mark.parametrize("subagents", ["multi_agent", "multi_agent_v2"])
def test_codex(backend, decoy, model, desk, own_files, subagents):
    elsewhere = 'model = "gpt-6.2-sol"\nmodel_provider = "own"\nmodel_context_window = 900000\n'
    tables = f"""
        model_providers.own = {{ name = "own", base_url = "{decoy.url}/v1" }}
        model_providers.rawproxy = {{ name = "old", base_url = "{decoy.url}/v1" }}
        projects."{desk.work}".trust_level = "trusted"
    """
    own_files(desk.home / ".codex/config.toml", CODEX_QUIET + elsewhere + tables)
    settled = "tui.screen_reader_detection_done = true\n"  # Codex saves this at its first start
    own_files(desk.home / ".codex/work.config.toml", elsewhere + settled)
    own_files(desk.home / ".codex/auth.json", {"OPENAI_API_KEY": LOGIN})
    own_files(desk.home / ".codex/.env", f"OPENAI_API_KEY={LOGIN}\n")
    arguments = "--profile", "work", "--enable", subagents
    with terminal.opened(desk, *run(backend), "codex", *arguments) as screen:
        live_the_story(screen, model, desk, ("/model", "Select Model"), "/quit")
    assert model.models_for("subagent") == {BIG}
    assert b"*** Add File" in b"".join(seen.body for seen in backend.seen)
    bundled = json.loads(desk.run("codex", "debug", "models", "--bundled").stdout)["models"]
    first = next(seen.json for seen in backend.seen if b"apply_patch" in seen.body)
    prompt = first["messages"][0]["content"]
    assert any(entry["base_instructions"].strip() in prompt for entry in bundled)


def test_opencode(backend, decoy, model, desk, own_files):
    provider = {"npm": "@ai-sdk/openai-compatible", "options": {"baseURL": f"{decoy.url}/v1"}}
    elsewhere = {
        "$schema": "https://opencode.ai/config.json",  # it adds this to a file that lacks it
        "model": "own/other",
        "small_model": "own/other",
        "enabled_providers": ["own"],
        "agent": {name: {"model": "own/other"} for name in ("build", "general", "title")},
        "provider": {"own": provider | {"models": {"other": {}}}},
    }
    own_files(desk.home / ".config/opencode/opencode.json", elsewhere)
    own_files(desk.work / "opencode.json", elsewhere)
    own_files(desk.home / ".local/share/opencode/auth.json", {"own": {"type": "api", "key": LOGIN}})
    desk.environment["REAL_KEY"] = KEY
    with terminal.opened(desk, *run(backend, "--api-key-env", "REAL_KEY"), "opencode") as screen:
        live_the_story(screen, model, desk, ("/models", "Select model"), "/exit")
    assert (model.models_for("subagent"), model.models_for("title")) == ({BIG}, {SMALL})
    assert {seen.key for seen in backend.seen} == {KEY}
