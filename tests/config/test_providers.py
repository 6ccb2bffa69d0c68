"""Backends by name, and URLs as their vendors print them."""

import pytest

from rawproxy import Config, ConfigError
from rawproxy._cli import main
from rawproxy._config.address import parse_address
from rawproxy._config.errors import closest
from rawproxy._config.providers import PROVIDERS
from rawproxy._dialects import DIALECTS

from ..support import docs, process, sdk

GEMINI, PROJECT = "/models/{model}:generateContent", "/v1/projects/p/locations/us"


def upstream(url=None, **options):
    return Config.for_upstream(url, **options)._settings.upstreams["main"]


@pytest.mark.parametrize("name", PROVIDERS)
def test_each_provider_loads_and_is_documented(name, monkeypatch):
    provider = PROVIDERS[name]
    monkeypatch.setenv(provider.key_variable or "NONE", "its-key")
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    monkeypatch.setenv("GOOGLE_CLOUD_PROJECT", "p")
    for dialect in provider.urls:
        settings = upstream(provider=name.upper(), dialect=dialect)
        assert [key.key for key in settings.keys if key.key] == ["its-key"] * bool(
            provider.key_variable
        )
        address = parse_address(settings.url, dialect)
        assert (address.tls, address.base.count("/v1") <= 1) == (not provider.local, True)
    (row,) = [
        r for r in (docs.ROOT / "docs/backends.md").read_text().splitlines() if f"| `{name}` |" in r
    ]
    assert provider.key_variable in row
    assert f"| {', '.join(provider.urls)} |" in row


@pytest.mark.parametrize(
    ("options", "auth_header", "prefill"),
    [
        ({"provider": "huggingface", "dialect": "messages"}, "authorization", None),
        ({"provider": "vllm", "dialect": "messages"}, "authorization", None),
        ({"provider": "vllm"}, "authorization", "continue"),
        ({"provider": "vllm", "dialect": "responses"}, "authorization", "continue"),
        ({"provider": "vllm", "auth_header": "x-key", "prefill": "partial"}, "x-key", "partial"),
        ({"provider": "mistral"}, None, "prefix"),
        ({"provider": "anthropic"}, None, None),
    ],
)
def test_a_row_says_how_its_backend_takes_a_key_and_a_prefill(options, auth_header, prefill):
    settings = upstream(api_key="k", **options)
    assert (settings.auth_header, settings.prefill) == (auth_header, prefill)


def test_an_upstreams_own_settings_beat_its_providers(monkeypatch):
    monkeypatch.delenv("VLLM_API_KEY", raising=False)
    settings = upstream("gpu:9", provider="vllm", web_search=True)
    assert (settings.url, settings.keys, settings.web_search) == ("gpu:9", (), True)
    assert upstream(provider="groq", api_key="mine").keys[0].key == "mine"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"provider": "acme"}, "use one of anthropic, bedrock"),
        ({"provider": "groq"}, "export it as GROQ_API_KEY"),
        ({"provider": "groq", "dialect": "ollama"}, "known to speak chat, responses"),
        ({}, "add url = ... or provider"),
    ],
)
def test_a_mistake_says_what_would_do(options, message, monkeypatch):
    monkeypatch.delenv("GROQ_API_KEY", raising=False)
    with pytest.raises(ConfigError, match=message):
        upstream(**options)


@pytest.mark.parametrize(
    ("printed", "chat", "listed"),
    [
        ("r.openai.azure.com/", "/openai/v1/chat/completions", "/openai/v1/models"),
        (
            "r.openai.azure.com/openai/deployments/d?v=1",
            "/openai/deployments/d/chat/completions?v=1",
            "/openai/models?v=1",
        ),
        ("r.services.ai.azure.com/models", "/models/chat/completions", None),
        ("h.example/models/chat/completions?v=1", "/models/chat/completions?v=1", None),
        ("h.example/v1/models", "/v1/chat/completions", "/v1/models"),
        ("r.services.ai.azure.com/anthropic/", "/anthropic/v1/messages", None),
        ("h.example/v1/acct/gw/anthropic", "/v1/acct/gw/anthropic/v1/messages", None),
        ("h.example/v1/acct/gw/openai", "/v1/acct/gw/openai/chat/completions", None),
        ("h.example/serving-endpoints", "/serving-endpoints/chat/completions", None),
        ("h.example/serving-endpoints/anthropic", "/serving-endpoints/anthropic/v1/messages", None),
        ("h.example/serving-endpoints/m/invocations", "/serving-endpoints/m/invocations", None),
        ("openrouter.ai", "/api/v1/chat/completions", "/api/v1/models"),
        ("generativelanguage.googleapis.com", "/v1beta" + GEMINI, "/v1beta/models?pageSize=1000"),
        (
            "generativelanguage.googleapis.com/v1beta/openai/",
            "/v1beta/openai/chat/completions",
            None,
        ),
        ("h.example/v1/models/m:streamGenerateContent?alt=sse&key=k", f"/v1{GEMINI}?key=k", None),
        ("aiplatform.googleapis.com", "/v1/publishers/google" + GEMINI, None),
        (f"us-aiplatform.googleapis.com{PROJECT}", f"{PROJECT}/publishers/google{GEMINI}", None),
        (
            f"aiplatform.googleapis.com{PROJECT}/endpoints/openapi",
            f"{PROJECT}/endpoints/openapi/chat/completions",
            None,
        ),
        ("bedrock-runtime.r.amazonaws.com/anthropic", "/anthropic/v1/messages", None),
        ("ollama.com/api", "/api/chat", "/api/tags"),
    ],
)
def test_a_printed_url_reaches_the_real_endpoint(printed, chat, listed):
    settings = upstream(f"https://{printed}")
    address, dialect = parse_address(settings.url, settings.dialect), DIALECTS[settings.dialect]
    assert address.target(dialect.endpoints[0].path) == chat
    assert listed in (None, address.target(dialect.models_path))


@pytest.mark.parametrize("written", ["env:MY_KEY", "${MY_KEY}", "os.environ/MY_KEY"])
def test_a_key_can_name_its_variable_in_other_tools_ways(written, monkeypatch):
    with pytest.raises(ConfigError, match="MY_KEY is not set"):
        upstream("h", api_key=written)
    monkeypatch.setenv("MY_KEY", "real")
    settings = upstream("h", api_key=written, headers={"x-token": "Bearer ${MY_KEY}"})
    assert (settings.keys[0].key, settings.headers) == ("real", {"x-token": "Bearer real"})


@pytest.mark.parametrize(("given", "meant"), [("OpenAI", "chat"), ("anthropic", "messages")])
def test_a_vendors_name_stands_for_its_dialect(given, meant):
    assert upstream("h", dialect=given).dialect == meant


@pytest.mark.parametrize(
    ("word", "close"),
    [
        ("--modle", "--model"),
        ("--prot", "--port"),
        ("--verbose", None),
        ("--debug", None),
        ("--key", None),
    ],
)
def test_a_suggestion_is_made_only_when_it_is_close(word, close):
    assert closest(word, ["--model", "--port", "--version", "--demo", "--keepalive"]) == close


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--tools", "all"], "--tools: 'all' is not known"),
        (["--port", "99999"], "--port: expected a whole number"),
        (["--api-key-env", "NO_SUCH"], "--api-key-env: the environment variable NO_SUCH"),
        (["--num-ctx", "0"], "--num-ctx: expected"),
        (["--header", "secret"], "--header: expected 'Name: value'"),
        (["--header", "Connection: close"], "--header: 'Connection' cannot"),
        (["--log-level", "loud"], "--log-level: 'loud' is not known"),
    ],
)
def test_a_flags_error_names_the_flag(flags, message, capsys):
    assert main(["--upstream", "h", *flags]) == 2
    assert capsys.readouterr().err.startswith(f"rawproxy: {message}")


def test_the_server_names_its_upstream_and_takes_the_small_flags(backend):
    flags = (
        "--dialect",
        "ollama",
        "--num-ctx",
        9000,
        "--header",
        "X-Team: a=b",
        "--log-level",
        "warning",
    )
    with process.started("--upstream", backend.url, *flags) as running:
        assert running.process.stdout.readline().endswith(f"{backend.url} (ollama)\n")
        sdk.read("chat", running.url)
        (seen,) = backend.seen
        assert (seen.headers["x-team"], seen.json["options"]["num_ctx"]) == ("a=b", 9000)
        assert running.log == ""
