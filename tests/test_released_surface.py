"""What programs written against a release may rely on. Entries are added, and never removed."""

import inspect
import re

import pytest

import rawproxy

from .support import process, wire
from .support.backend import Reply, error, refusal
from .support.client import post, request

PROXY_FLAGS = """--upstream --config --demo --dialect --model --api-key-env --tools --no-repair
    --on-cut --ca-file --host --port --unix-socket --allow-anonymous --keepalive --record
    --log-format"""
FLAGS = {
    "serve": f"{PROXY_FLAGS} --version",
    "run": f"{PROXY_FLAGS} --log-file",
    "check": f"{PROXY_FLAGS} --json",
    "replay": "--fast --host --port",
}
# Each key, with every word that it takes or else one value of its type.
CONFIG_KEYS = {
    "host": ["localhost"],
    "port": [0],
    "unix_socket": ["proxy.sock"],
    "client_keys": [["a"]],
    "allowed_origins": [["https://app.example"]],
    "allowed_hosts": [["proxy.example"]],
    "keepalive": [0.5],
    "state": ["memory", "redis://127.0.0.1"],
    "record": ["recordings"],
    "log_format": ["text", "json"],
    "model": ["m"],
    "api_key": ["k"],
    "api_key_env": ["PATH"],
    "dialect": ["chat", "messages", "responses", "ollama"],
    "keys": [["k", {"key": "l", "balance": 5}]],
    "key_choice": ["least-recent", "highest-balance"],
    "auth_header": ["api-key"],
    "headers": [{"x-team": "blue"}],
    "proxies": [["http://127.0.0.1:3128"]],
    "on_cut": ["error", "finish"],
    "tools": ["native", "recover", "emulate"],
    "drop": [["a.b"]],
    "set": [{"a": 1}],
    "max_tokens_field": ["max_tokens", "max_completion_tokens"],
}
SWITCHES = """allow_anonymous repair translate strict_schema strict_roles strict_ids images
    cache_control cache_breakpoints billing_header thinking adaptive_thinking signatures
    reasoning_content stores_responses"""
NUMBERS = """max_output_tokens num_ctx head_bytes body_bytes frame_bytes connections store_bytes
    head_seconds body_seconds client_idle_seconds send_seconds connect_seconds silence_seconds
    drain_seconds store_seconds first_token_seconds"""
CONFIG_KEYS |= {name: [True, False] for name in SWITCHES.split()}
CONFIG_KEYS |= {name: [4096] for name in NUMBERS.split()}
# The request, and a mark of the right reply.
ROUTES = {
    "GET /": (b"", b"is running"),
    "GET /healthz": (b"", b'"ok"'),
    "GET /status": (b"", b'"upstreams"'),
    "GET /metrics": (b"", b"# TYPE"),
    "GET /v1/models": (b"", b'"object":"list"'),
    "GET /v1/models/m": (b"", b'"object":"model"'),
    "GET /api/tags": (b"", b'"digest"'),
    "GET /api/version": (b"", b'"version"'),
    "POST /api/show": ({"model": "m"}, b'"capabilities"'),
    "POST /v1/chat/completions": (wire.ask("chat"), b"chat.completion.chunk"),
    "POST /v1/messages": (wire.ask("messages"), b"message_stop"),
    "POST /v1/messages/count_tokens": (wire.ask("messages"), b'"input_tokens"'),
    "POST /v1/responses": (wire.ask("responses"), b"response.completed"),
    "POST /backend-api/codex/responses": (wire.ask("responses"), b"response.completed"),
    "POST /api/chat": (wire.ask("ollama"), b'"message"'),
    "POST /api/generate": ({"model": "m", "prompt": "Hi"}, b'"response"'),
    "POST /v1/events": ({"text": "Hi"}, b"final_text"),
    "POST /v1/embeddings": ({"model": "m"}, b'"data"'),
}
LOG_FIELDS = """request_id method route model upstream status ttft_ms total_ms tokens_in tokens_out
    attempts refusals repairs dropped error upstream_model failed changed"""
METRICS = {
    "requests_total": "route upstream status",
    "stream_errors_total": "upstream",
    "tokens_total": "upstream kind",
    "repairs_total": "repair",
    "dropped_total": "route",
    "retries_total": "reason",
    "replies_total": "upstream model",
    "upstream_failures_total": "upstream reason",
    "first_token_seconds_bucket": "route le",
    "request_seconds_bucket": "route le",
    "open_streams": "",
    "open_connections": "",
}


def test_names_and_their_arguments():
    assert rawproxy.__all__ == ["Config", "ConfigError", "running", "serve"]
    assert issubclass(rawproxy.ConfigError, ValueError)
    arguments = {
        rawproxy.Config.for_upstream: ["url", "options"],
        rawproxy.Config.load: ["path"],
        rawproxy.running: ["config"],
        rawproxy.serve: ["config", "task_status"],
    }
    assert {f: list(inspect.signature(f).parameters) for f in arguments} == arguments
    with rawproxy.running(rawproxy.Config.for_upstream("localhost:1")) as proxy:
        assert proxy.url == f"http://127.0.0.1:{proxy.port}"


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    offered = re.findall(r"^  (--[\w-]+)", process.run(command, "--help").stdout, re.MULTILINE)
    assert set(FLAGS[command].split()) <= set(offered)


@pytest.mark.parametrize("key", CONFIG_KEYS)
def test_config_keys(key):
    for value in CONFIG_KEYS[key]:
        assert rawproxy.Config.for_upstream("localhost:1", **{key: value})


def test_the_key_that_names_a_file():
    with pytest.raises(rawproxy.ConfigError, match="ca_file: cannot use"):
        rawproxy.Config.for_upstream("localhost:1", ca_file="missing.pem")


@pytest.mark.parametrize("route", ROUTES)
async def test_routes(lab, route):
    listed = error(200, {"data": [{"id": "m"}]})
    _, url = await lab.pair(lambda seen: wire.Answer("Hi") if seen.dialect else listed)
    body, mark = ROUTES[route]
    response = await request(url, *route.split(), body)
    assert (response.status, mark in response.body) == (200, True)


@pytest.fixture
async def eventful(lab):
    """A proxy that has retried, repaired, dropped and failed."""
    frames = wire.frames("chat", wire.Answer("Hello"))
    script = refusal(401, "No"), Reply(frames[:-1]), Reply(frames[:2])
    options = {"model": "other", "max_output_tokens": 9}
    _, url = await lab.pair(*script, keys=[{"key": "key-a", "balance": 9}, "key-b"], **options)
    for _ in range(2):
        await post(url, "messages", metadata={"user_id": "u"})
    return url


async def test_log_fields(eventful, logged):
    assert set(LOG_FIELDS.split()) <= {name for line in logged(2) for name in line}


async def test_metrics_and_their_labels(eventful):
    text = (await request(eventful, "GET", "/metrics")).body.decode()
    samples = re.findall(r"^rawproxy_(\w+)(.*)", text, re.MULTILINE)
    found = {name: " ".join(re.findall(r'(\w+)="', rest)) for name, rest in samples}
    assert METRICS.items() <= found.items()


async def test_the_keys_of_status(eventful):
    status = (await request(eventful, "GET", "/status")).json
    assert status.keys() >= {"open_streams", "open_connections", "state", "upstreams"}
    upstream = status["upstreams"]["main"]
    assert upstream.keys() >= {
        "url",
        "dialect",
        "keys",
        "learned",
        "models",
        "failures",
        "last_failure",
    }
    about_a_key = "name state tokens_used balance refusal returns_in_seconds returns_at"
    assert upstream["keys"][0].keys() >= set(about_a_key.split())
