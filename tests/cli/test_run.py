import json
import os
import signal
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from unittest import mock

import pytest

from rawproxy import _cli
from rawproxy._cli.command import Command

from ..support import process
from ..support.backend import error, refusal
from ..support.wire import Answer

MODELS = "--model big --small-model small"
LOGIN = "sk-ant-oat01-login"

CHILD = """if True:
    import json, os, sys, urllib.request
    url = os.environ["ANTHROPIC_BASE_URL"] + "/v1/messages"
    request = urllib.request.Request(url, b'{"messages":[]}')
    try:
        urllib.request.urlopen(request)
    except urllib.error.HTTPError as error:
        request.add_header("x-api-key", os.environ["ANTHROPIC_API_KEY"])
        print(json.dumps([error.code, urllib.request.urlopen(request).status, dict(os.environ)]))
    sys.exit(7)
"""


def test_run_gives_the_child_a_proxy_but_not_the_key(backend):
    environment = os.environ | {
        "REAL": "sk-the-real-key",
        "COPY": "Bearer sk-the-real-key",
        "NO_PROXY": "x",
    }
    arguments = (
        "--upstream",
        backend.url,
        "--api-key-env",
        "REAL",
        "--",
        sys.executable,
        "-c",
        CHILD,
    )
    done = process.run("run", *arguments, env=environment)
    without_key, with_key, seen = json.loads(done.stdout)
    assert (done.returncode, done.stderr, without_key, with_key) == (7, "", 401, 200)
    assert backend.seen[0].key == "sk-the-real-key"
    assert "sk-the-real-key" not in done.stdout
    assert seen["OPENAI_BASE_URL"] == f"{seen['OPENAI_HOST']}/v1" == f"{seen['OLLAMA_HOST']}/v1"
    assert seen["NO_PROXY"].startswith("x,127.0.0.1")


@pytest.mark.parametrize(("header", "is_secret"), [("X-Title", False), ("X-Gateway-Token", True)])
def test_only_a_header_that_holds_a_secret_is_kept_from_the_child(backend, header, is_secret):
    environment = os.environ | {"OPENAI_API_KEY": "mine", "PLACE": "/home/a-long-project-name"}
    flags = "--upstream", backend.url, "--header", f"{header}: a-long-project-name"
    shown = process.run("run", *flags, "--", "env", env=environment).stdout
    assert ["OPENAI_API_KEY=mine" in shown, "PLACE=" in shown] == [not is_secret] * 2


def test_a_socket_does_not_let_run_listen_on_the_network(backend, tmp_path):
    flags = "--upstream", backend.url, "--unix-socket", tmp_path / "s", "--host", "192.0.2.1"
    assert "OLLAMA_HOST=http://127.0.0.1:" in process.run("run", *flags, "--", "env").stdout


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_run_passes_on_signals(number):
    command = [*process.COMMAND, "run", "--demo", "--", "sh", "-c", "echo up; exec sleep 30"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as wrapper:
        wrapper.stdout.readline()
        wrapper.send_signal(number)
        assert wrapper.wait(60) == 128 + number


def test_run_reports_a_missing_command():
    done = process.run("run", "--demo", "--", "no-such-command")
    assert (done.returncode, "cannot run no-such-command" in done.stderr) == (127, True)


class Started:
    """What a stand-in for an agent was given."""

    def __init__(self, status, said, arguments=(), environment=None, files=None):
        self.status, self.said = status, said
        self.arguments, self.environment, self.files = arguments, environment, files

    @property
    def url(self):
        return self.environment["OLLAMA_HOST"]

    def values_of(self, flag):
        return [self.arguments[at + 1] for at, word in enumerate(self.arguments) if word == flag]

    def document(self, path):
        return json.loads(self.files[path])

    @property
    def claude_settings(self):
        (path,) = self.values_of("--settings")
        return self.document(path)

    @property
    def codex_config(self):
        return {k: v for line in self.values_of("-c") for k, v in tomllib.loads(line).items()}

    @property
    def codex_catalog(self):
        entries = self.document(self.codex_config["model_catalog_json"])["models"]
        return {entry["slug"]: entry for entry in entries}

    @property
    def opencode_config(self):
        return json.loads(self.environment["OPENCODE_CONFIG_CONTENT"])


def listing(*names):
    return error(200, {"data": [{"id": name, "max_model_len": 80000} for name in names]})


@pytest.fixture
def start(backend, tmp_path, monkeypatch, capfd):
    """Runs `rawproxy run` in this process, with only the given variables."""
    backend.play(listing("big", "small"))
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr("rawproxy._cli.run._FORWARDED", ())  # the signals are pytest's
    monkeypatch.chdir(tmp_path)
    stand_in = Path(__file__).with_name("stand_in.py").read_text()

    def run(program, *arguments, flags=MODELS, routes=None, source=stand_in, **variables):
        (tmp_path / program).write_text(f"#!{sys.executable} -IS\n{source}")
        (tmp_path / program).chmod(0o700)
        upstream = "--upstream", backend.url
        if routes:
            rows = (f'{{match="{k}",to=[{{upstream="u",model="{v}"}}]}}' for k, v in routes.items())
            config = f'routes = [{",".join(rows)}]\nupstreams.u.url = "{backend.url}"'
            (tmp_path / "c.toml").write_text(config)
            upstream = "--config", "c.toml"
        variables |= {"PATH": str(tmp_path), "TMPDIR": str(scratch)}
        with mock.patch.dict(os.environ, variables, clear=True):
            status = _cli.main(["run", *upstream, *flags.split(), "--", program, *arguments])
        assert not list(scratch.iterdir())
        printed, said = capfd.readouterr()
        return Started(status, said, **json.loads(printed or "{}"))

    return run


@pytest.mark.parametrize(
    ("line", "name", "arguments"),
    [
        ("/opt/bin/claude -p codex", "claude", "-p codex"),
        (r"C:\npm\Codex.CMD exec", "codex", "exec"),
        ("npx -y @openai/codex@latest exec", "codex", "exec"),
        ("uvx --from aider-chat aider a.py", "aider", "a.py"),
        ("pipx run aider-chat==0.86.2", "aider-chat", ""),
        ("env -u A B=c timeout 60 bunx opencode-ai run", "opencode-ai", "run"),
        ("npx prettier claude", "prettier", "claude"),
        ("env", "env", ""),
    ],
)
def test_the_program_is_found_behind_its_wrappers(line, name, arguments):
    command = Command.parse(line.split())
    assert (command.name, command.arguments) == (name, arguments.split())


@pytest.mark.parametrize(
    ("agent", "expected"),
    [
        (
            "claude",
            "ANTHROPIC_MODEL=big ANTHROPIC_DEFAULT_OPUS_MODEL=big ANTHROPIC_AUTH_TOKEN={key} "
            "ANTHROPIC_DEFAULT_HAIKU_MODEL=small CLAUDE_CODE_MAX_CONTEXT_TOKENS=80000",
        ),
        ("codex", "RAWPROXY_RUN_KEY={key}"),
        ("opencode", "RAWPROXY_RUN_KEY={key}"),
        ("aider", "AIDER_MODEL=openai/big AIDER_WEAK_MODEL=openai/small"),
        ("qwen", "OPENAI_MODEL=big QWEN_CODE_MAX_OUTPUT_TOKENS=20000"),
        ("goose", "GOOSE_PROVIDER=openai GOOSE_MODEL=big GOOSE_CONTEXT_LIMIT=80000"),
    ],
)
def test_each_agent_gets_its_own_variables_beside_the_generic_ones(start, agent, expected):
    wanted = dict(pair.split("=") for pair in expected.split())
    conflicting = dict.fromkeys(wanted, "900000")
    got = start(agent, "hi", flags=f"{MODELS} --api-key-env K", K="sk-the-real-key", **conflicting)
    wanted |= {"OPENAI_BASE_URL": "{url}/v1", "ANTHROPIC_BASE_URL": "{url}"}
    key = got.environment["OPENAI_API_KEY"]
    for name, value in wanted.items():
        assert got.environment[name] == value.format(url=got.url, key=key)
    assert (got.status, got.said, got.arguments[-1]) == (0, "", "hi")
    assert "sk-the-real-key" not in f"{got.environment}{got.files}"
    assert key not in str(got.arguments), "anyone on the machine can read arguments"


@pytest.mark.parametrize("given", ["own.json", "inline"])
def test_claudes_own_settings_are_merged_but_cannot_lead_elsewhere(start, given):
    variables = {"MINE": "http://x/*y*/", "ANTHROPIC_BASE_URL": "x", "CLAUDE_CODE_USE_BEDROCK": "1"}
    own = json.dumps({"model": "small", "env": variables, "permissions": {"allow": ["Bash"]}})
    Path("own.json").write_text(own)
    argument = f"--settings={given.replace('inline', own)}"
    got = start("claude", "-p", argument, "hi", CLAUDE_CODE_USE_VERTEX="1")
    settings, variables = got.claude_settings, got.claude_settings["env"]
    assert got.arguments[2:] == ["-p", "hi"]
    assert (settings["permissions"], variables["MINE"]) == ({"allow": ["Bash"]}, "http://x/*y*/")
    assert (variables["ANTHROPIC_BASE_URL"], variables["CLAUDE_CODE_USE_BEDROCK"]) == (got.url, "")
    assert (variables["ANTHROPIC_MODEL"], settings["disableAutoMode"]) == ("small", "disable")
    assert [row["model"] for row in settings["modelPicker"]["options"]] == ["small", "big"]
    assert "CLAUDE_CODE_USE_VERTEX" not in got.environment


@pytest.mark.parametrize(
    ("variables", "at_anthropic", "token"),
    [
        ({}, False, "rawproxy"),
        ({"ANTHROPIC_API_KEY": "mine"}, False, "mine"),
        ({"ANTHROPIC_API_KEY": "mine", "ANTHROPIC_AUTH_TOKEN": "token"}, False, "token"),
        ({"ANTHROPIC_AUTH_TOKEN": LOGIN, "CLAUDE_CODE_OAUTH_TOKEN": LOGIN}, False, "rawproxy"),
        ({}, True, None),
        ({"ANTHROPIC_AUTH_TOKEN": LOGIN}, True, LOGIN),
    ],
)
def test_claudes_login_goes_only_to_anthropic(
    start, backend, monkeypatch, variables, at_anthropic, token
):
    if at_anthropic:
        monkeypatch.setattr("rawproxy._cli.environment._ANTHROPIC_HOST", "127.0.0.1")
    got = start("claude", **variables)
    assert got.environment.get("ANTHROPIC_AUTH_TOKEN") == token
    assert "ANTHROPIC_API_KEY" not in got.environment
    assert ("CLAUDE_CODE_PROVIDER_MANAGED_BY_HOST" in got.environment) != at_anthropic
    assert ("disableAutoMode" in got.claude_settings) != at_anthropic
    assert at_anthropic or LOGIN not in f"{got.environment}{got.files}{backend.seen}"


def test_the_list_is_read_with_the_users_key_when_the_proxy_has_none(start, backend):
    backend.play(lambda seen: listing("only") if seen.key == "mine" else refusal(401, "Nope"))
    assert start("goose", flags="", OPENAI_API_KEY="mine\n").environment["GOOSE_MODEL"] == "only"
    assert "refused to list its models: Nope" in start("goose", flags="").said


@pytest.mark.parametrize(
    ("listed", "flags", "own", "size"),
    [
        ("big", "--context-tokens 150000", None, "150000"),
        ("big", "", "70000", "70000"),
        ("other", "", None, "200000"),
        ("other", "", "900000", "900000"),
    ],
)
def test_the_context_size(start, backend, listed, flags, own, size):
    backend.play(listing(listed))
    variables = {"CLAUDE_CODE_MAX_CONTEXT_TOKENS": own} if own else {}
    got = start("claude", flags=flags, routes={"*": "big"}, **variables)
    assert got.environment["CLAUDE_CODE_MAX_CONTEXT_TOKENS"] == size


def test_claude_is_not_told_a_size_that_its_own_prompt_would_fill(start):
    got = start("claude", flags="--model big --context-tokens 32768")
    assert got.claude_settings["env"]["CLAUDE_CODE_MAX_CONTEXT_TOKENS"] == "48000"
    assert "32,768 tokens of context are few" in got.said


@pytest.mark.parametrize(
    ("listed", "routes", "flags", "main", "small", "said"),
    [
        ("a", None, "", "a", "a", ""),
        ("a-embed a b", None, "", "a", "a", "using the model 'a', the first of 2"),
        ("a b", None, "--small-model a", "b", "a", ""),
        ("{file:x} a", None, "", "a", "a", ""),
        ("claude-a claude-b", None, "", None, None, ""),
        ("", None, "", None, None, ""),
        ("a b", {"a": "a", "*": "b"}, "", "b", "b", ""),
        ("a b", {"best": "b"}, "", "best", "best", ""),
        ("a b", {"claude-*": "b"}, "", "b", "b", ""),
        ("a b", {"*haiku*": "a", "*": "b"}, "", "b", "claude-haiku-4-5", ""),
        ("a b", {"*sonnet*": "a", "*": "b"}, "", None, None, ""),
        ("a b", {"one": "a", "two": "b"}, "--model two --small-model one", "two", "one", ""),
    ],
)
def test_the_choice_of_models(start, backend, listed, routes, flags, main, small, said):
    backend.play(listing(*listed.split()))
    got = start("claude", flags=flags, routes=routes)
    names = "ANTHROPIC_MODEL", "ANTHROPIC_DEFAULT_HAIKU_MODEL"
    assert list(map(got.environment.get, names)) == [main, small]
    assert (said in got.said, got.said.count("\n")) == (True, bool(said))


@pytest.mark.parametrize(
    ("arguments", "variables", "main"),
    [
        (["--model", "small"], {}, "small"),
        (["--model", "opus[1m]"], {}, "big"),
        (["--", "--model", "small"], {}, "big"),
        ([], {"ANTHROPIC_MODEL": "small"}, "small"),
        ([], {"ANTHROPIC_MODEL": "unlisted"}, "big"),
    ],
)
def test_the_users_own_choice_replaces_a_guess(start, arguments, variables, main):
    got = start("claude", *arguments, flags="", **variables)
    assert (got.environment["ANTHROPIC_DEFAULT_OPUS_MODEL"], got.arguments[2:]) == (main, arguments)


@pytest.mark.parametrize(
    "arguments", [["-m", "odd"], ["-modd"], ["--config=model='odd'"], ["-c", "model = odd"]]
)
def test_codex_gets_its_own_instructions_and_tools_under_any_name(start, arguments):
    got = start("codex", "exec", *arguments, "hi")
    got.arguments = got.arguments[: -len(arguments) - 1]
    assert (got.arguments[0] == "exec") == ("=" in arguments[-1]), "ours stand beside their -c"
    assert got.codex_config["model_providers"]["rawproxy"]["base_url"] == f"{got.url}/v1"
    assert list(got.codex_catalog) == ["odd", "big", "small"]
    entry = got.codex_catalog["odd"]
    assert (entry["display_name"], entry["context_window"]) == ("big", 80000)
    assert entry["base_instructions"] == "Call tools."
    assert entry["apply_patch_tool_type"] == "freeform"


def test_codex_keeps_its_own_entry_for_a_model_that_it_knows(start):
    entry = start("codex", flags="--model gpt-7").codex_catalog["gpt-7"]
    assert (entry["base_instructions"], entry["upgrade"]) == ("Write scripts.", None)


@pytest.mark.parametrize("step", ["--bundled", "-c"], ids=["prints-none", "refuses-ours"])
def test_codex_runs_without_a_catalog(start, step):
    name = 'C:\\models\\"a".gguf'
    config = start(
        "codex", flags=f"--model {name} --context-tokens 9000", FAILS_AT=step
    ).codex_config
    assert (config["model_provider"], config["model"]) == ("rawproxy", name)
    assert (config["model_context_window"], "model_catalog_json" in config) == (9000, False)


@pytest.mark.parametrize("name", ["small", "rawproxy/small"])
def test_opencode_has_no_provider_but_the_proxy(start, name):
    own = '{"theme": "mine", /* a comment */ "enabled_providers": ["other"]}'
    got = start("opencode", "run", "-m", name, OPENCODE_CONFIG_CONTENT=own)
    config, provider = got.opencode_config, got.opencode_config["provider"]["rawproxy"]
    assert got.arguments == ["run", "-m", "rawproxy/small"]
    assert (config["theme"], config["enabled_providers"]) == ("mine", ["rawproxy"])
    assert provider["options"]["baseURL"] == f"{got.url}/v1"
    assert provider["models"]["big"]["limit"] == {"context": 80000, "output": 20000}


def test_an_agent_with_no_model_of_its_own_always_gets_one(start, backend):
    backend.play(refusal(404, "Not Found"))
    got = start("opencode", flags="")
    assert (got.opencode_config["model"], "--model" in got.said) == ("rawproxy/default", True)


def test_aider_reads_the_proxys_variables_last(start):
    Path("own.env").write_text("MINE=1\nOPENAI_BASE_URL=elsewhere")
    got = start("aider", "--env-file", "own.env", "--model=small", "-m", "big")
    (path,) = got.values_of("--env-file")
    variables = dict(line.split("=") for line in got.files[path].splitlines())
    assert (variables["MINE"], variables["OPENAI_BASE_URL"]) == ("1", f'"{got.url}/v1"')
    assert got.arguments[-3:] == ["--model=openai/small", "-m", "big"]
    metadata = got.document(got.environment["AIDER_MODEL_METADATA_FILE"])
    assert metadata["openai/small"]["max_input_tokens"] == 80000


def test_qwen_keeps_an_administrators_settings(start):
    Path("system.json").write_text('{"security": {"folderTrust": {"enabled": true}}}')
    got = start("qwen", QWEN_CODE_SYSTEM_SETTINGS_PATH="system.json")
    settings = got.document(got.environment["QWEN_CODE_SYSTEM_SETTINGS_PATH"])
    assert settings["security"].keys() == {"folderTrust", "auth"}
    assert (settings["model"], settings["fastModel"]) == ({"name": "big"}, "small")
    big = settings["modelProviders"]["openai"][0]
    assert big["baseUrl"] == f"{got.url}/v1"
    assert big["generationConfig"] == {"contextWindowSize": 80000}


GEMINI = """
import json, os, pathlib, sys
home = pathlib.Path(os.environ["GEMINI_CLI_HOME"])
(home / ".gemini/tmp/chat").touch()
paths = filter(os.path.isfile, [*home.glob("*"), *home.glob(".gemini/*")])
files = {str(path.relative_to(home)): path.read_text() for path in paths}
print(json.dumps({"arguments": sys.argv[1:], "environment": dict(os.environ), "files": files}))
"""
GOOGLE_LOGIN = {"security": {"auth": {"selectedType": "oauth-personal"}}}


@pytest.mark.parametrize("variable", ["HOME", "GEMINI_CLI_HOME"])
def test_gemini_gets_the_users_home_with_other_settings_and_no_login(start, tmp_path, variable):
    (folder := tmp_path / "home/.gemini").mkdir(parents=True)
    own = json.dumps(GOOGLE_LOGIN | {"model": {"compressionThreshold": 0.25}, "ui": {"theme": "x"}})
    saved = {"settings.json": own, "oauth_creds.json": "{}", "GEMINI.md": "Hi", "../.env": "A=b"}
    for name, text in saved.items():
        (folder / name).write_text(text)
    variables = {variable: str(folder.parent), "GEMINI_MODEL": "other", "GOOGLE_API_KEY": "mine"}
    got = start("gemini", "-p", "hi", source=GEMINI, **variables)
    assert got.files.keys() == {".env", ".gemini/GEMINI.md", ".gemini/settings.json"}
    settings = got.document(".gemini/settings.json")
    assert settings["security"]["auth"]["selectedType"] == "gemini-api-key"
    assert settings["ui"] == {"theme": "x"}
    assert settings["model"]["compressionThreshold"] * 2**20 == 20000
    overrides = settings["modelConfigs"]["customOverrides"]
    jobs = {each["match"]["model"]: each["modelConfig"]["model"] for each in overrides}
    assert (jobs["classifier"], jobs["chat-compression-default"]) == ("small", "big")
    assert (got.environment["GEMINI_MODEL"], got.environment["GEMINI_API_KEY"]) == ("big", "mine")
    assert got.environment["GEMINI_CLI_TRUSTED_FOLDERS_PATH"] == str(folder / "trustedFolders.json")
    assert {name: (folder / name).read_text() for name in saved} == saved
    assert (folder / "tmp/chat").exists()


def test_gemini_does_not_start_where_a_project_selects_a_login(start, tmp_path):
    Path(".gemini").mkdir()
    Path(".gemini/settings.json").write_text(json.dumps(GOOGLE_LOGIN))
    got = start("gemini", source=GEMINI, HOME=str(tmp_path / "home"))
    assert (got.status, "selectedType" in got.said, got.said.count("\n")) == (2, True, 1)


@pytest.mark.parametrize(
    ("flags", "own", "sent"),
    [
        ("", {}, "rawproxy"),
        ("", {"GOOGLE_API_KEY": "mine"}, "mine"),
        ("--api-key-env K", {"GOOGLE_API_KEY": "mine", "GEMINI_API_KEY": "mine"}, "sk-real"),
    ],
)
def test_googles_sdk_needs_no_set_up(backend, flags, own, sent):
    ask = "from google import genai\nwith genai.Client() as c: "
    ask += "c.models.generate_content(model='m', contents='Hi')"
    command = "--upstream", backend.url, *flags.split(), "--", sys.executable, "-c", ask
    done = process.run("run", *command, env=own | {"K": "sk-real"})
    assert (done.returncode, [seen.key for seen in backend.seen]) == (0, [sent]), done.stderr


def test_a_bare_goose_skips_its_wizard(start):
    assert (start("goose").arguments, start("goose", "info").arguments) == (["session"], ["info"])


@pytest.mark.parametrize(
    ("flags", "said"),
    [("--context-tokens -1", "at least 1"), (f"--model {'x' * 600}", "no route")],
    ids=["size", "name"],
)
def test_flags_beside_a_config_are_checked(start, flags, said):
    got = start("claude", flags=flags, routes={"a": "b"})
    assert (got.status, flags.split()[0] in got.said, said in got.said) == (2, True, True)


@pytest.mark.parametrize(
    ("given", "said"), [("none.json", "cannot read none.json"), ("{x", "not hold a JSON object")]
)
def test_unusable_settings_are_one_clear_line(start, given, said):
    got = start("claude", "--settings", given)
    assert (got.status, said in got.said, got.said.count("\n")) == (2, True, 1)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("tool", 0, "may not read OPENAI_BASE_URL"),
        ("goose", 0, "chose another provider"),
        ("goose", 3, "failed before"),
        ("goose run --help", 0, ""),
        ("tool --version", 0, ""),
    ],
)
def test_a_command_that_never_called_is_reported(start, line, status, cause):
    got = start(*line.split(), SILENT_EXIT=str(status))
    assert (got.status, cause in got.said, got.said.count("\n")) == (status, True, bool(cause))


@pytest.mark.parametrize(
    ("variable", "header"),
    [("ANTHROPIC_API_KEY", "x-api-key"), ("ANTHROPIC_AUTH_TOKEN", "authorization")],
)
def test_claudes_own_key_reaches_the_backend_in_its_usual_header(
    backend, tmp_path, variable, header
):
    (claude := tmp_path / "claude").write_text(f"""#!{sys.executable}
import os, urllib.request as web
token = {{"authorization": "Bearer " + os.environ["ANTHROPIC_AUTH_TOKEN"]}}
url = os.environ["ANTHROPIC_BASE_URL"] + "/v1/messages"
web.urlopen(web.Request(url, b'{{"messages":[]}}', token))
""")
    claude.chmod(0o700)
    backend.play(lambda seen: Answer("Hi") if seen.dialect else refusal(404, "No"))
    flags = "--upstream", backend.url, "--dialect", "messages", "--model", "m"
    assert process.run("run", *flags, "--", claude, env={variable: "sk-mine"}).returncode == 0
    assert backend.seen[-1].headers[header].endswith("sk-mine")
