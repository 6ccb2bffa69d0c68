"""What programs written against a release may rely on. Entries are added, and never removed."""

import inspect
import json
import re

import pytest
from trio_websocket import open_websocket_url

import rawproxy

from .server.test_websocket import send
from .support import docs, process, wire
from .support.backend import Reply, error, refusal
from .support.client import post, request

PROXY_FLAGS = """--upstream --config --demo --dialect --model --api-key-env --tools --no-repair
    --on-cut --ca-file --host --port --unix-socket --allow-anonymous --keepalive --record
    --log-format --provider --small-model --context-tokens --num-ctx --header --log-level
    --starts-in-reasoning"""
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
    "dialect": [
        "chat",
        "messages",
        "responses",
        "ollama",
        "gemini",
        "openai",
        "anthropic",
        "google",
    ],
    "keys": [["k", {"key": "l", "balance": 5}], [{"command": ["echo", "k"], "seconds": 0.5}]],
    "key_choice": ["least-recent", "highest-balance"],
    "auth_header": ["api-key"],
    "headers": [{"x-team": "blue"}],
    "proxies": [["http://127.0.0.1:3128"]],
    "on_refusal": ["adjust", "harmless", "error"],
    "mend_history": ["when-refused", "always"],
    "prefill": ["prefix", "partial", "continue", "instruction"],
    "on_cut": ["error", "finish"],
    "tools": ["native", "recover", "emulate"],
    "drop": [["a.b"]],
    "set": [{"a": 1}],
    "max_tokens_field": ["max_tokens", "max_completion_tokens"],
    "log_level": ["debug", "info", "warning", "error"],
    "small_model": ["s"],
    "provider": ["vllm"],
    "warm_connections": [0, 64],
    "reuse_bytes": [0, 4096],
    "search_tool": [{"type": "web_search"}],
    "prices": [
        {"m": {"input": 0, "output": 1.5, "cached": 0.5, "cache_written": 2}},
        {
            "m": {
                "input": 1,
                "output": 1,
                "cache_written_1h": 2,
                "cache_written_12h": 2,
                "tiers": {"flex": 0.4},
            }
        },
    ],
}
SWITCHES = """allow_anonymous repair translate strict_schema strict_roles strict_ids images
    cache_control cache_breakpoints billing_header thinking adaptive_thinking signatures
    reasoning_content stores_responses strict_http web_search starts_in_reasoning"""
NUMBERS = """max_output_tokens num_ctx head_bytes body_bytes frame_bytes connections store_bytes
    head_seconds body_seconds client_idle_seconds send_seconds connect_seconds silence_seconds
    drain_seconds store_seconds first_token_seconds context_tokens memory_bytes json_values"""
CONFIG_KEYS |= {name: [True, False] for name in SWITCHES.split()}
CONFIG_KEYS |= {name: [4096] for name in NUMBERS.split()}
# What only a file can say. `formats/config-*.toml` have each key in its table.
IN_A_FILE = [
    'routes = [{ to = "u" }, { match = "a", to = { upstream = "u" } }]',
    'routes = [{ match = ["a", "b*"], to = ["u", { upstream = "u", model = "x/{model}" }] }]',
    'routes = [{ to = [{ upstream = "u", context_tokens = 9, on_overflow = true }] }]',
    'routes = [{ to = "u", needs = ["images", "web_search", "thinking"] }]',
    'routes = [{ to = "u", min_tokens = 9, hedge_seconds = 0.5 }]',
    'clients.c = { key = "k", models = ["a*"], paths = ["/files*"], admin = true }',
    'clients.c = { key = "k", requests_per_minute = 9, tokens_per_day = 9, concurrent = 9 }',
    'server.client_keys = ["env:KEY", "$KEY", "${KEY}", "os.environ/KEY", "file:key"]',
    'server.state = "rediss://127.0.0.1"',
    'server.state = "unix:///redis.sock"',
]
# The variable that holds each one's key, and its dialects.
PROVIDERS = {
    "anthropic": ("ANTHROPIC_API_KEY", "messages chat"),
    "bedrock": ("AWS_BEARER_TOKEN_BEDROCK", "messages chat responses"),
    "cerebras": ("CEREBRAS_API_KEY", "chat"),
    "cohere": ("COHERE_API_KEY", "chat"),
    "dashscope": ("DASHSCOPE_API_KEY", "chat messages"),
    "deepinfra": ("DEEPINFRA_API_KEY", "chat messages"),
    "deepseek": ("DEEPSEEK_API_KEY", "chat messages"),
    "fireworks": ("FIREWORKS_API_KEY", "chat responses messages"),
    "gemini": ("GEMINI_API_KEY", "gemini chat"),
    "groq": ("GROQ_API_KEY", "chat responses"),
    "huggingface": ("HF_TOKEN", "chat responses messages"),
    "minimax": ("MINIMAX_API_KEY", "chat responses messages"),
    "mistral": ("MISTRAL_API_KEY", "chat"),
    "moonshot": ("MOONSHOT_API_KEY", "chat responses messages"),
    "nebius": ("NEBIUS_API_KEY", "chat"),
    "nvidia": ("NVIDIA_API_KEY", "chat"),
    "ollama-cloud": ("OLLAMA_API_KEY", "ollama chat responses messages"),
    "openai": ("OPENAI_API_KEY", "responses chat"),
    "openrouter": ("OPENROUTER_API_KEY", "chat responses messages"),
    "perplexity": ("PERPLEXITY_API_KEY", "responses"),
    "sambanova": ("SAMBANOVA_API_KEY", "chat responses messages"),
    "together": ("TOGETHER_API_KEY", "chat"),
    "vercel": ("AI_GATEWAY_API_KEY", "chat responses messages"),
    "vertex": ("", "gemini messages"),
    "xai": ("XAI_API_KEY", "responses chat"),
    "zai": ("ZAI_API_KEY", "chat messages"),
    "llama.cpp": ("LLAMA_API_KEY", "chat responses messages"),
    "lm-studio": ("LM_API_TOKEN", "chat responses messages"),
    "ollama": ("", "ollama chat responses messages"),
    "vllm": ("VLLM_API_KEY", "chat responses messages"),
}
VERTEX = "/v1/projects/p/locations/l/publishers/google/models/m"
CONTENTS = {"contents": [{"parts": [{"text": "Hi"}]}]}
WHOLE = wire.ask("responses", stream=False)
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
    "POST /chat/completions": (wire.ask("chat"), b"chat.completion.chunk"),
    "POST /v1/responses/compact": (WHOLE, b"response.compaction"),
    "POST /v1/responses/input_tokens": (WHOLE, b'"input_tokens"'),
    "POST /backend-api/codex/responses/compact": (WHOLE, b"response.compaction"),
    "GET /backend-api/codex/models": (b"", b'"models"'),
    "GET /v1/models?client_version=1": (b"", b'"models"'),
    "GET /api/ps": (b"", b'"models"'),
    "POST /api/pull": ({"model": "m"}, b'"success"'),
    "POST /api/embed": ({"model": "m", "input": "Hi"}, b'"embeddings":[[0.5]]'),
    "POST /api/embeddings": ({"model": "m", "prompt": "Hi"}, b'"embedding":[0.5]'),
    "GET /v1beta/models": (b"", b'"models/m"'),
    "GET /v1beta/models/m": (b"", b'"models/m"'),
    "GET /dashboard": (b"", b"<title>"),
    "GET /dashboard/app.js": (b"", b"function"),
    "GET /dashboard/style.css": (b"", b"color"),
    "GET /dashboard/icon.svg": (b"", b"<svg"),
    "GET /dashboard/data": (b"", b'"recent"'),
}
GOOGLE_MODELS = [f"/{version}/models/m" for version in ("v1", "v1beta", "v1alpha")]
GOOGLE_MODELS += [VERTEX, VERTEX.replace("v1", "v1beta1"), "/v1/publishers/google/models/m"]
GOOGLE_METHODS = {
    "generateContent": b'"candidates"',
    "streamGenerateContent": b'[{"candidates"',
    "streamGenerateContent?alt=sse": b'data: {"candidates"',
    "countTokens": b'"totalTokens"',
}
ROUTES |= {
    f"POST {model}:{method}": (CONTENTS, mark)
    for model in GOOGLE_MODELS
    for method, mark in GOOGLE_METHODS.items()
}
LOG_FIELDS = """request_id method route model upstream status ttft_ms total_ms tokens_in tokens_out
    attempts refusals repairs dropped error upstream_model failed changed client cost_usd hedge"""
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
    "client_requests_total": "client status",
    "client_tokens_total": "client upstream model kind",
    "cost_usd_total": "client upstream model",
    "hedges_total": "outcome",
    "first_token_seconds_sum": "route",
    "first_token_seconds_count": "route",
    "request_seconds_sum": "route",
    "request_seconds_count": "route",
    "memory_bytes_held": "",
    "log_lines_dropped": "",
}
# The keys of the object at each path.
STATUS = {
    "": """open_streams open_connections state upstreams memory_bytes_held log_lines_dropped store
        recording since usage""",
    "recording": "state written lost",
    "usage 0": """client upstream model requests tokens_in tokens_cached tokens_out cost_usd
        requests_unpriced""",
    "upstreams main": "url dialect keys learned models failures last_failure",
    "upstreams main keys 0": "name state tokens_used balance refusal returns_in_seconds returns_at",
    "upstreams main keys 1": "name state tokens_used models",
    "upstreams main keys 1 models scarce": "state refusal returns_in_seconds returns_at",
    "upstreams main models other": "state replies failures_in_a_row",
    "upstreams main last_failure": "upstream model status reason at",
    "upstreams down models down": "state returns_in_seconds",
}
REPAIRS = """chunk-terminator content-type json-for-stream stream-for-json byte-order-mark
    data-space data-prefix line-ending blank-line multi-line-data joined-frames event-name encoding
    unparsed-frame stray-frame envelope reply-id reply-fields role content-parts extra-choice
    list-index missing-start content-in-start block-events block-index item-id sequence-number
    final-output usage finish-reason missing-finish missing-done cut-finished tool-index tool-id
    tool-name tool-type tool-arguments tool-arguments-resent joined-calls legacy-function-call
    call-as-text request-encoding missing-result orphan-result late-result history-arguments
    reasoning-restored argument-types call-retried"""
ADMIN = {"x-api-key": "admin"}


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


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "c.toml").write_text(text)
        return rawproxy.Config.load(tmp_path / "c.toml")

    return loaded


@pytest.mark.parametrize("line", IN_A_FILE)
def test_keys_of_a_file(load, tmp_path, monkeypatch, line):
    monkeypatch.setenv("KEY", "k")
    (tmp_path / "key").write_text("l")
    assert load(f'upstreams.u.url = "localhost:1"\n{line}')


@pytest.mark.parametrize("name", PROVIDERS)
def test_providers(load, monkeypatch, name):
    variable, dialects = PROVIDERS[name]
    for each in filter(None, (variable, "AWS_REGION", "GOOGLE_CLOUD_PROJECT")):
        monkeypatch.setenv(each, "x")
    for dialect in dialects.split():
        assert load(f'upstreams.u = {{ provider = "{name}", dialect = "{dialect}" }}')


def test_the_key_that_names_a_file():
    with pytest.raises(rawproxy.ConfigError, match="ca_file: cannot use"):
        rawproxy.Config.for_upstream("localhost:1", ca_file="missing.pem")


@pytest.mark.parametrize("route", ROUTES)
async def test_routes(lab, route):
    listed = error(200, {"data": [{"id": "m", "index": 0, "embedding": [0.5]}]})
    _, url = await lab.pair(lambda seen: wire.Answer("Hi") if seen.dialect else listed)
    body, mark = ROUTES[route]
    response = await request(url, *route.split(), body)
    assert (response.status, mark in response.body) == (200, True)


@pytest.mark.parametrize("path", ["/v1/responses", "/backend-api/codex/responses"])
async def test_websocket_routes(lab, path):
    _, url = await lab.pair()
    async with open_websocket_url(f"ws{url[4:]}{path}") as socket:
        await send(socket)
        assert json.loads(await socket.get_message())["type"] == "response.created"


async def test_response_headers(lab):
    reply = Reply(wire.frames("chat", wire.Answer("Hi")), headers=[("x-request-id", "theirs")])
    _, url = await lab.pair(reply, max_output_tokens=9, client_keys=["admin"])
    given = {"x-request-id": "mine", "origin": "http://localhost"}
    headers = (await post(url, "chat", headers=ADMIN | given, max_tokens=99)).headers
    wanted = {
        "x-request-id": "mine",
        "x-upstream-request-id": "theirs",
        "x-rawproxy-upstream": "main",
        "x-rawproxy-adjusted": "max_tokens",
        "x-accel-buffering": "no",
        "access-control-allow-origin": "*",
    }
    assert {name: headers.get(name) for name in wanted} == wanted
    assert "x-rawproxy-adjusted" in headers["access-control-expose-headers"]
    assert (await post(url, "chat")).headers["www-authenticate"] == "Bearer"


async def test_the_header_that_says_when_to_come_back(virtual_clock, lab):
    _, url = await lab.pair(refusal(429, "Try again in 90s"))
    assert (await post(url, "chat")).headers["retry-after"] == "90"


def test_repair_names():
    """test_docs.py holds this page to the names that the code uses."""
    page = (docs.ROOT / "docs/repairs.md").read_text()
    assert set(REPAIRS.split()) <= set(re.findall(r"^\| `([\w-]+)` ", page, re.MULTILINE))


@pytest.fixture
async def eventful(lab):
    """A proxy that has retried, repaired, dropped, failed, hedged and met a rate limit."""
    frames = wire.frames("chat", hello := wire.Answer("Hello"))
    limited = refusal(429, "No", [("retry-after", "200")])
    script = refusal(401, "No"), Reply(frames[:-1]), Reply(frames[:2]), Reply(frames, delay=3)
    main, down = await lab.backend(*script, hello, limited), await lab.backend(refusal(503, "No"))
    url = await lab.configured(f"""
        server.record = "recordings"
        clients.admin = {{ key = "admin", admin = true }}
        routes = [
            {{ match = "m", to = {{ upstream = "main", model = "other" }}, hedge_seconds = 1 }},
            {{ match = "scarce", to = "main" }},
            {{ match = "down", to = "down" }},
        ]
        upstreams.down.url = "{down.url}"
        [upstreams.main]
        url = "{main.url}"
        keys = [{{ key = "key-a", balance = 9 }}, "key-b"]
        max_output_tokens = 9
        prices.other = {{ input = 1, output = 1 }}
    """)
    for model in ("m", "m", "m", "scarce", "down", "down", "down"):
        await post(url, "messages", headers=ADMIN, model=model, top_k=1)
    return url


async def test_log_fields(virtual_clock, eventful, logged):
    assert set(LOG_FIELDS.split()) <= {name for line in logged(7) for name in line}


async def test_metrics_and_their_labels(virtual_clock, eventful):
    text = (await request(eventful, "GET", "/metrics", headers=ADMIN)).body.decode()
    samples = re.findall(r"^rawproxy_(\w+)(.*)", text, re.MULTILINE)
    found = {name: " ".join(re.findall(r'(\w+)="', rest)) for name, rest in samples}
    assert METRICS.items() <= found.items()


async def test_the_keys_of_status(virtual_clock, eventful):
    status = (await request(eventful, "GET", "/status", headers=ADMIN)).json
    for path, keys in STATUS.items():
        found = status
        for step in path.split():
            found = found[int(step) if step.isdigit() else step]
        assert found.keys() >= set(keys.split()), path
