"""Named clients: what each may use, and how much."""

import json
import signal
import threading

import pytest
import trio

import rawproxy
from rawproxy import Config, ConfigError
from rawproxy._model import Edits
from rawproxy._model.events import Usage
from rawproxy._observe.log import RequestLog
from rawproxy._observe.prices import Prices

from ..support import process, sdk, wire
from ..support.backend import Reply, error
from ..support.client import Client, encode, post, request
from ..support.wire import DIALECTS, Answer

CI, BOSS, OLD = ({"authorization": f"Bearer {key}"} for key in ("ci-key", "boss-key", "old-key"))


@pytest.fixture
def team(lab):
    async def start(rules, *script, upstream=""):
        backend = await lab.backend(*script)
        return backend, await lab.configured(f"""
            server.client_keys = ["old-key"]
            clients.boss = {{ key = "boss-key", admin = true }}
            [upstreams.main]
            url = "{backend.url}"
            keys = "backend-key"
            {upstream}
            [clients.ci]
            key = "ci-key"
            {rules}
        """)

    return start


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize(
    ("model", "status"),
    [("fast", 200), ("claude-x", 200), ("fast[1m]", 200), ("dear", 403), ("", 403)],
)
async def test_a_client_gets_only_its_models(team, client, model, status):
    backend, url = await team('models = ["fast", "claude-*"]')
    response = await post(url, client, headers=CI, model=model or "x" * (client == "gemini"))
    assert (response.status, len(backend.seen)) == (status, status == 200)
    assert (await post(url, client, headers=OLD, model="dear")).status == 200


FORM = {"content-type": "multipart/form-data; boundary=b"}
FIELD = b'--b\r\nContent-Disposition: form-data; name="model"\r\n\r\n%b\r\n'


@pytest.mark.parametrize(
    ("path", "body", "headers"),
    [
        ("/v1/embeddings", {"model": "dear", "input": "a"}, {}),
        ("/v1/embeddings", {"model": "fast", "Model": "dear", "input": "a"}, {}),
        ("/v1/completions", {"prompt": "a"}, {}),
        ("/v1/completions", {"prompt": "a" * 2_000_000, "model": "dear"}, {}),
        ("/v1/audio/transcriptions", FIELD % b"dear" + b"--b--", FORM),
        ("/v1/audio/transcriptions", FIELD % b"fast" + FIELD % b"dear" + b"--b--", FORM),
        ("/v1beta/models/dear:embedContent", {"model": "fast"}, {}),
        ("/v1/messages/count_tokens", wire.ask("messages", model="dear"), {}),
        ("/api/chat", wire.ask("ollama", model="fast", MODEL="dear"), {}),
        ("/api/show", {"model": "dear"}, {}),
    ],
    ids=lambda value: value if type(value) is str else "",
)
async def test_no_other_path_leads_to_another_model(team, path, body, headers):
    backend, url = await team('models = "fast"')
    assert ((await request(url, "POST", path, body, CI | headers)).status, backend.seen) == (
        403,
        [],
    )


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/embeddings"])
async def test_a_model_that_is_named_twice_goes_once(team, path):
    backend, url = await team(
        'models = "fast"', lambda seen: Answer("Hi") if seen.dialect else error(200, {})
    )
    await request(url, "POST", path, b'{"model":"dear","messages":[],"model":"fast"}', CI)
    assert b"dear" not in backend.seen[0].body


async def test_nor_does_it_go_twice_to_be_counted(lab):
    backend = await lab.backend(error(200, {"input_tokens": 1}))
    url = await lab.configured(
        f'upstreams.u = {{ url = "{backend.url}", dialect = "messages" }}\n'
        'clients.ci = { key = "k", models = "fast" }'
    )
    body = b'{"model":"dear","messages":[],"model":"fast"}'
    await request(url, "POST", "/v1/messages/count_tokens", body, {"x-api-key": "k"})
    assert b"dear" not in backend.seen[0].body


async def test_a_client_is_shown_only_its_models(team):
    _, url = await team('models = "fast"', error(200, {"data": [{"id": "fast"}, {"id": "dear"}]}))
    assert [m["id"] for m in (await request(url, "GET", "/v1/models", b"", CI)).json["data"]] == [
        "fast"
    ]
    assert (await request(url, "GET", "/v1/models/dear", b"", CI)).status == 403


@pytest.mark.parametrize(
    ("path", "statuses"),
    [
        ("/v1/files/f1", [200, 403, 200]),
        ("/v1/batches", [403, 403, 200]),
        ("/v1/chat/completions", [403, 403, 200]),
        ("/v1/files/%2e%2e/batches", [400] * 3),
        ("/v1/moderations", [200] * 3),
        ("/status", [403, 200, 200]),
        ("/metrics", [403, 200, 200]),
        ("/dashboard/data", [403, 200, 200]),
        ("/dashboard", [200] * 3),
    ],
)
async def test_paths_and_the_status_go_by_the_client(team, path, statuses):
    _, url = await team('paths = "/files*"', error(200, {}))
    assert [
        (await request(url, "GET", path, b"", key)).status for key in (CI, BOSS, OLD)
    ] == statuses


@pytest.mark.parametrize("client", DIALECTS)
async def test_requests_a_minute(virtual_clock, team, client):
    backend, url = await team("requests_per_minute = 2")
    assert [(await post(url, client, headers=CI)).status for _ in "12"] == [200, 200]
    await trio.sleep(20)
    over = await post(url, client, headers=CI)
    assert (over.status, over.headers["retry-after"], len(backend.seen)) == (429, "40", 2)
    assert "requests_per_minute = 2" in json.dumps(over.json["error"])
    assert (await post(url, client, headers=BOSS)).status == 200
    await trio.sleep(40)
    assert (await post(url, client, headers=CI)).status == 200


NO_USAGE = Reply([wire.sse(wire.chunk({"content": "Hi"}, "stop")), b"data: [DONE]\n\n"])


@pytest.mark.parametrize(
    ("reply", "path", "body"),
    [
        (Answer("Hi"), "/v1/messages", wire.ask("messages")),
        (NO_USAGE, "/v1/chat/completions", wire.ask("chat", "word " * 30)),
        (error(200, {"usage": {"prompt_tokens": 57}}), "/v1/embeddings", {"model": "e"}),
    ],
    ids=["counted", "estimated", "relayed"],
)
async def test_tokens_a_day(team, reply, path, body):
    _, url = await team("tokens_per_day = 100", reply)
    responses = [await request(url, "POST", path, body, CI) for _ in range(3)]
    assert [response.status for response in responses] == [200, 200, 429]
    assert 0 < int(responses[-1].headers["retry-after"]) <= 86400


async def test_requests_at_once(virtual_clock, team):
    frames, go_on = wire.frames("chat", Answer("Hello")), threading.Event()
    backend, url = await team(
        "concurrent = 1", Reply([*frames[:2], go_on]), Reply(frames, ending="hang")
    )
    async with await Client.connect(url) as first:
        await first.send(encode("POST", wire.PATHS["chat"], wire.ask("chat"), CI))
        await first.stream.receive_some()
        assert (await post(url, "chat", headers=CI)).status == 429
    await trio.sleep(0.05)
    go_on.set()
    # A place is free once the reply is whole, though the backend's body is not.
    assert [(await post(url, "chat", headers=CI, stream=False)).status for _ in "123"] == [200] * 3
    assert len(backend.seen) == 4


def test_a_websocket_counts_each_message(backend, tmp_path):
    (config := tmp_path / "c.toml").write_text(f"""
        upstreams.a.url = "{backend.url}"
        clients.ci = {{ key = "k", requests_per_minute = 1 }}
    """)
    with (
        rawproxy.running(Config.load(config)) as proxy,
        sdk.openai_client(proxy.url, "k").responses.connect() as socket,
    ):
        endings = []
        for _ in "12":
            socket.response.create(model="m", input="Hi")
            endings.append(
                next(e.type for e in socket if e.type in ("error", "response.completed"))
            )
    assert endings == ["response.completed", "error"]


def costing(dollars, **others):
    usage = {"prompt_tokens": 50, "completion_tokens": 7, "total_tokens": 57, "cost": dollars}
    return Reply([wire.sse(wire.chunk({"content": "Hi"}, "stop", usage=others | usage))])


@pytest.mark.parametrize(
    ("reply", "model", "cost"),
    [
        (costing(0.25), "priced", 0.25),
        (costing(0.25, estimated_cost=1, total_cost=2), "priced", 0.25),
        (costing(0), "free", 0),
        (Answer("Hi", cached=10), "priced", (40 * 1 + 10 * 0.5 + 7 * 10) / 1e6),
        (Answer("Hi"), "unknown", None),
    ],
)
async def test_usage_and_cost_by_client(team, logged, reply, model, cost):
    _, url = await team(
        "", reply, upstream='prices."price*" = { input = 1, output = 10, cached = 0.5 }'
    )
    await post(url, "messages", headers=CI, model=model)
    (row,) = (await request(url, "GET", "/status", b"", BOSS)).json["usage"]
    assert (row["client"], row["model"], row["tokens_out"]) == ("ci", model, 7)
    assert (row["cost_usd"], row["requests_unpriced"]) == (cost, cost is None)
    assert (logged()[0]["client"], logged()[0].get("cost_usd")) == ("ci", cost)
    metrics = (await request(url, "GET", "/metrics", b"", BOSS)).body.decode()
    assert 'rawproxy_client_requests_total{client="ci",status="200"} 1' in metrics
    assert ("rawproxy_cost_usd_total{" in metrics) == (cost is not None)


@pytest.mark.parametrize(
    ("url", "model", "is_known"),
    [
        ("api.openai.com", "gpt-4o", True),
        ("api.openai.com", "mine", False),
        ("localhost:1", "gpt-4o", False),
    ],
)
async def test_published_prices_count_only_for_their_own_vendor(url, model, is_known):
    log = RequestLog("r", Edits())
    log.upstream, log.model, log.usage = "main", model, Usage(1000, 100)
    cost = Prices(Config.for_upstream(url)._settings).cost_of(log)
    assert 0 < cost < 1 if is_known else cost is None


async def test_the_page_has_a_strict_policy_and_its_data_no_secret(team, logged):
    _, url = await team("")
    await post(url, "chat", wire.ask("chat", "a private prompt"), CI)
    page = await request(url, "GET", "/dashboard")
    assert "default-src 'none'" in page.headers["content-security-policy"]
    assert (await request(url, "GET", "/dashboard/data")).status == 401
    data = await request(url, "GET", "/dashboard/data", b"", BOSS)
    assert [fields["client"] for _, fields in data.json["recent"] if "client" in fields] == ["ci"]
    assert not [word for word in (b"private", b"ci-key", b"backend-key") if word in data.body]
    assert [line["status"] for line in logged(2)] == [200, 401]


@pytest.mark.parametrize(
    ("clients", "message"),
    [
        ('a.key = "k"\nb.key = "k"', "clients.b.key: clients.a has it too"),
        ('a = { key = "k", paths = "files" }', "start each with a slash"),
        ("a.admin = true", "clients.a.key: missing"),
        ('"a b".key = "k"', "use letters"),
    ],
)
def test_mistakes_in_the_config(tmp_path, clients, message):
    (config := tmp_path / "c.toml").write_text(f'upstreams.a.url = "h"\n[clients]\n{clients}')
    with pytest.raises(ConfigError, match=message):
        Config.load(config)


def test_a_reload_cannot_open_the_door(backend, tmp_path):
    base = f'upstreams.a.url = "{backend.url}"\n'
    (config := tmp_path / "c.toml").write_text(base + 'clients.ci.key = "k"')
    with process.started("--config", config) as running:
        config.write_text(base)
        running.process.send_signal(signal.SIGHUP)
        running.wait_for_log("remove all client keys")
        assert trio.run(post, running.url, "chat").status == 401
