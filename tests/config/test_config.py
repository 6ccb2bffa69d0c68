import re
from pathlib import Path

import pytest

from rawproxy import Config, ConfigError
from rawproxy._config import load_settings

TEXT = """\
# Caf\u00e9 settings
[server]
client_keys = ["env:PROXY_KEY"]

[upstreams.main]
url = "https://llm.example/v1"
dialect = "Chat"
keys = ["env:KEY_A", "file:b.key", "a-literal-key"]

[[routes]]
match = "claude-*"
to = [{ upstream = "main", model = "anthropic/{model}" }]
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setenv("PROXY_KEY", "client-secret")
    monkeypatch.setenv("KEY_A", "secret-a\n")
    (tmp_path / "b.key").write_bytes("secret-b\r\n".encode("utf-16"))

    def load(data):
        (tmp_path / "rawproxy.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
        return Config.load(tmp_path / "rawproxy.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_works_as_people_save_it(load, encoding, newline):
    config = load(TEXT.replace("\n", newline).encode(encoding))
    upstream = config._settings.upstreams["main"]
    assert [key.key for key in upstream.keys] == ["secret-a", "secret-b", "a-literal-key"]
    assert upstream.dialect == "chat"
    assert not re.search(
        "secret|literal", f"{config} {config._settings} {upstream} {upstream.keys}"
    )


def test_options_and_file_make_the_same_settings(load):
    from_file = load("""
        server.port = 1
        limits.connections = 5
        upstreams.main = { url = "h", keys = "secret-a", tools = "emulate" }
        routes = [{ match = "*", to = { upstream = "main", model = "m" } }]
    """)
    options = {
        "port": 1,
        "connections": 5,
        "api_key_env": "KEY_A",
        "tools": "emulate",
        "model": "m",
    }
    assert Config.for_upstream("h", **options)._settings == from_file._settings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dialect =", "dialekt =", "upstreams.main.dialekt: unknown key; did you mean 'dialect'?"),
        (
            'keys = ["env:KEY',
            'api_key = ["env:KEY',
            "upstreams.main.api_key: unknown key; did you mean 'keys'?",
        ),
        (
            '"Chat"',
            '"soap"',
            "upstreams.main.dialect: 'soap' is not known; use one of chat, messages",
        ),
        ('"Chat"', "chat", "line 7, column 11); put text in quotes"),
        ("https://", "ftp://", "upstreams.main.url: not a usable URL: it must start with http"),
        ('url = "https://llm.example/v1"', "", "upstreams.main.url: missing; add url = ..."),
        ("KEY_A", "KEY_Z", "upstreams.main.keys[0]: the environment variable KEY_Z is not set"),
        ("KEY_A", "sk-secret1", "upstreams.main.keys[0]: the environment variable that it names"),
        ("b.key", "c.key", "upstreams.main.keys[1]: c.key: cannot read the file"),
        (
            "a-literal-key",
            "secret\\n2",
            "upstreams.main.keys[2]: the value must be one line of ASCII",
        ),
        (
            'upstream = "main"',
            'upstream = "mian"',
            "routes[0].to[0].upstream: there is no upstream 'mian'; did",
        ),
        (
            "[server]",
            "[server]\nport = 99999",
            "server.port: expected a whole number at least 0 and at most 65535",
        ),
        (
            "[server]",
            "[limits]\nbody_bytes = '1 MB'\n[server]",
            "limits.body_bytes: expected a whole number",
        ),
        ("[upstreams.main]", "[upstreams]", "upstreams.url: expected a table"),
        ("dialect =", 'ca_file = "b.key"\ndialect =', "it holds no PEM certificate"),
    ],
)
def test_a_mistake_names_the_file_the_place_and_the_fix(load, old, new, message):
    with pytest.raises(ConfigError) as raised:
        load(TEXT.replace(old, new))
    assert "rawproxy.toml: " in str(raised.value)
    assert message in str(raised.value)
    assert "secret" not in str(raised.value).replace("test_a_mistake", "")


def test_a_legacy_code_page_is_named_not_guessed(load):
    with pytest.raises(ConfigError, match="line 1 is not valid UTF-8"):
        load(TEXT.encode("cp1252"))


def test_an_unknown_option_is_a_config_error():
    with pytest.raises(ConfigError, match="did you mean 'model'"):
        Config.for_upstream("h", modle="m")


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("formats/config-*.toml")), ids=lambda p: p.name
)
def test_configs_of_every_release_still_load(path):
    assert Config.load(path)._settings.upstreams["main"].max_output_tokens == 8192


def test_values_that_are_empty_or_only_a_space(load):
    command = '{ command = ["cut", "-d", " "] }'
    text = TEXT.replace("[server]", '[server]\nrecord = ""').replace('"a-literal-key"', command)
    settings = load(text.encode())._settings
    assert settings.server.record is None
    assert settings.upstreams["main"].keys[2].command == ("cut", "-d", " ")


@pytest.mark.parametrize("program", ["my tools/key", " my tools/key "])
def test_a_key_command_may_lie_in_a_folder_with_a_space(load, tmp_path, program):
    text = TEXT.replace('"a-literal-key"', f'{{ command = ["{program}"] }}')
    with pytest.raises(ConfigError, match="no shell runs it"):
        load(text)
    (tmp_path / "my tools").mkdir()
    (tmp_path / "my tools/key").touch()
    assert load(text)


def test_a_flag_overrides_a_key_in_any_spelling(tmp_path):
    (tmp_path / "c.toml").write_text('[Server]\nlog-level = "debug"\n[upstreams.u]\nurl = "h"')
    assert (
        load_settings(str(tmp_path / "c.toml"), {"log_level": "error"}).server.log_level == "error"
    )


@pytest.mark.parametrize(
    ("given", "url"),
    [
        ("env:BASE", "https://llm.example/v1"),
        ("os.environ/BASE", "https://llm.example/v1"),
        ("$BASE", "https://llm.example/v1"),
        ("file:base.txt", "https://llm.example/v1"),
        ("http://${HOST}:81/v1", "http://box:81/v1"),
        ("env:8080/v1", "env:8080/v1"),
    ],
)
def test_a_url_may_come_from_a_variable(tmp_path, monkeypatch, given, url):
    monkeypatch.setenv("BASE", "https://llm.example/v1")
    monkeypatch.setenv("HOST", "box")
    (tmp_path / "base.txt").write_text("https://llm.example/v1\n")
    (tmp_path / "c.toml").write_text(f'upstreams.main.url = "{given}"')
    assert Config.load(tmp_path / "c.toml")._settings.upstreams["main"].url == url


def test_a_url_from_a_missing_variable_is_an_error():
    with pytest.raises(ConfigError, match="url: the environment variable NO_SUCH_URL is not set"):
        Config.for_upstream("os.environ/NO_SUCH_URL")
