"""The docs' replica, nginx and systemd examples, with a real Redis and a real nginx."""

import contextlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import redis
import trio

from ..support import docs, process, sdk, wire
from ..support.backend import Reply, refusal
from ..support.client import post, request, until
from ..support.wire import Answer

PAGE = "docs/operations.md"
NGINX = "http://127.0.0.1:8080"
KEYS = {"PROXY_KEY": "client", "KEY_A": "key-a", "KEY_B": "key-b"}


@pytest.fixture
def cluster(backend, desk):
    (config,) = docs.blocks(PAGE, "toml", "Replicas")
    (desk.work / "c.toml").write_text(config.replace("https://llm.example", backend.url))
    paths = "".join(
        f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    site = docs.blocks(PAGE, "nginx")[0]
    main = "daemon off; master_process off; pid p; events {} "
    main += f"http {{ access_log off; {paths} {site} }}"
    (desk.work / "nginx.conf").write_text(main)
    with contextlib.ExitStack() as stack:
        store = stack.enter_context(
            desk.server(6379, "redis-server", "--bind", "127.0.0.1", "--save", "")
        )
        arguments, environment = (
            ("--config", desk.work / "c.toml", "--port"),
            desk.environment | KEYS,
        )
        replicas = [
            stack.enter_context(process.started(*arguments, port, env=environment))
            for port in (8484, 8486)
        ]
        stack.enter_context(
            desk.server(8080, "nginx", "-p", desk.work, "-e", "stderr", "-c", "nginx.conf")
        )
        yield store, *replicas


def create(url, **fields):
    return sdk.openai_client(url, "client").responses.create(model="m", **fields)


def test_a_conversation_outlives_its_replica(backend, cluster):
    _, first, second = cluster
    earlier = create(first.url, input="Remember this")
    first.process.kill()
    first.process.wait()
    assert create(NGINX, input="And?", previous_response_id=earlier.id).output_text == "Hello"
    second.wait_for_log("status=200")
    assert [m["content"] for m in backend.seen[1].json["messages"]] == [
        "Remember this",
        "Hello",
        "And?",
    ]
    with redis.Redis("127.0.0.1") as store:
        assert {(key[:11], store.ttl(key) > 0) for key in store.scan_iter()} == {
            (b"rawproxy:1:", True)
        }


def test_a_key_disabled_on_one_replica_is_skipped_by_the_other(backend, cluster):
    _, first, second = cluster
    backend.play(refusal(401, "no"), Answer("Hi"))
    for replica in (first, second, second):
        create(replica.url, input="Hi")
    assert [seen.key for seen in backend.seen] == ["key-a", "key-b", "key-b", "key-b"]
    status = trio.run(request, second.url, "GET", "/status", b"", {"x-api-key": "client"}).json
    assert status["upstreams"]["main"]["keys"][0]["state"] == "disabled"


def test_a_limit_on_one_model_is_shared_and_spares_the_others(backend, cluster):
    _, first, second = cluster
    backend.play(refusal(429, "slow down", [("retry-after", 60)]), Answer("Hi"))
    for replica in (first, second, second):
        create(replica.url, input="Hi")
    sdk.openai_client(second.url, "client").responses.create(model="other", input="Hi")
    assert [seen.key[-1] for seen in backend.seen] == list("abbba")


def test_requests_work_after_redis_dies(cluster):
    store, first, _ = cluster
    earlier = create(first.url, input="Hi")
    store.kill()
    assert create(first.url, input="Hi").output_text == "Hello"
    with pytest.raises(sdk.ERRORS, match="not found"):
        create(first.url, input="And?", previous_response_id=earlier.id)


def test_streams_and_websockets_pass_through_nginx(cluster):
    assert sdk.read("messages", NGINX, key="client").text == "Hello"
    with sdk.openai_client(NGINX, "client").responses.connect() as connection:
        connection.response.create(model="m", input="Hi")
        assert any(event.type == "response.completed" for event in connection)


def test_the_systemd_unit_is_valid_and_its_command_serves(backend, desk):
    (desk.work / "c.toml").write_text(f'upstreams.main.url = "{backend.url}"')
    unit = docs.blocks(PAGE, "ini")[0].replace(
        "/opt/rawproxy/bin", str(Path(sys.executable).parent)
    )
    unit = unit.replace("/etc/rawproxy.toml", str(desk.work / "c.toml"))
    (desk.work / "rawproxy.service").write_text(unit)
    assert (
        "rawproxy.service" not in desk.run("systemd-analyze", "verify", "./rawproxy.service").stderr
    )
    command = unit.partition("ExecStart=")[2].splitlines()[0].split()
    with process.started(command=command) as service:
        assert sdk.read("chat", service.url).text == "Hello"


@pytest.fixture
def limited(backend, desk):
    """Starts replicas, around one Redis, whose one client has these limits."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(desk.server(6379, "redis-server", "--bind", "127.0.0.1", "--save", ""))

        def start(limits):
            (config := desk.work / "c.toml").write_text(f"""
                server.state = "redis://127.0.0.1"
                upstreams.a = {{ url = "{backend.url}", keys = "key-a" }}
                clients.ci = {{ key = "client", admin = true, {limits} }}
            """)
            return stack.enter_context(process.started("--config", config)).url

        yield start


def status_of(url, dialect="chat", **fields):
    return trio.run(lambda: post(url, dialect, headers={"x-api-key": "client"}, **fields)).status


@pytest.mark.parametrize("limit", ["requests_per_minute = 2", "tokens_per_day = 100"])
def test_replicas_share_a_clients_counters_and_a_new_one_finds_them(limited, limit):
    assert [status_of(limited(limit)) for _ in range(3)] == [200, 200, 429]


def test_replicas_share_the_places_of_requests_under_way(backend, limited):
    first, second = limited("concurrent = 1"), limited("concurrent = 1")
    backend.play(
        Reply([done := threading.Event(), wire.stream("chat", Answer("Hi"))]), Answer("Hi")
    )
    with ThreadPoolExecutor() as pool:
        held = pool.submit(status_of, first)
        trio.run(until, lambda: backend.seen)
        assert status_of(second) == 429
        done.set()
        assert (held.result(), status_of(second)) == (200, 200)


def test_a_full_redis_still_gives_what_it_holds(limited):
    first, second = limited("requests_per_minute = 9"), limited("requests_per_minute = 9")
    earlier = create(first, input="Hi")
    with redis.Redis("127.0.0.1") as store:
        store.config_set("maxmemory", 1)
    later = create(second, input="Hi")
    for made in (earlier, later):
        assert status_of(second, "responses", previous_response_id=made.id) == 200
    status = trio.run(request, second, "GET", "/status", b"", {"x-api-key": "client"}).json
    assert status["store"] == "refusing writes"


def test_requests_do_not_queue_behind_a_redis_that_hangs(limited):
    url = limited("concurrent = 99")
    with redis.Redis("127.0.0.1") as store, ThreadPoolExecutor(60) as pool:
        store.client_pause(20_000)
        assert set(pool.map(status_of, [url] * 60, timeout=10)) == {200}


@pytest.fixture
def flaky_redis(desk):
    """A Redis that keeps its data, and a context in which it is down."""

    def server():
        options = ("--bind", "127.0.0.1", "--dir", desk.work, "--appendonly", "yes")
        return desk.server(6379, "redis-server", *options, "--appendfsync", "always")

    with contextlib.ExitStack() as stack:

        @contextlib.contextmanager
        def outage():
            stack.close()
            yield
            stack.enter_context(server())

        stack.enter_context(server())
        yield outage


def test_a_request_that_ends_in_an_outage_frees_its_place_and_is_charged(
    backend, desk, flaky_redis
):
    (config := desk.work / "c.toml").write_text(f"""
        server.state = "redis://127.0.0.1"
        upstreams.a = {{ url = "{backend.url}", keys = "key-a" }}
        clients.ci = {{ key = "client", concurrent = 1, tokens_per_day = 1000 }}
    """)
    backend.play(Reply([done := threading.Event(), wire.stream("chat", Answer("Hi"))]))
    with process.started("--config", config) as replica, ThreadPoolExecutor() as pool:
        held = pool.submit(status_of, replica.url)
        trio.run(until, lambda: backend.seen)
        with flaky_redis():
            done.set()
            assert held.result() == 200
        with redis.Redis("127.0.0.1") as store:
            (tokens,) = store.scan_iter("rawproxy:1:tokens:*")
            trio.run(until, lambda: store.get(tokens) == b"57")
            assert store.zcard("rawproxy:1:open:ci") == 0


@pytest.mark.parametrize("has_slots", [True, False])
def test_redis_in_cluster_mode_is_refused_at_the_start(desk, has_slots):
    options = ("--bind", "127.0.0.1", "--dir", desk.work, "--cluster-enabled", "yes")
    (config := desk.work / "c.toml").write_text(
        'server.state = "redis://127.0.0.1"\nupstreams.a.url = "127.0.0.1:9"'
    )
    with desk.server(6379, "redis-server", *options), redis.Redis("127.0.0.1") as store:
        if has_slots:
            store.execute_command("CLUSTER ADDSLOTS", *range(16384))
        result = process.run("--config", config)
    assert (result.returncode, "cluster mode is not supported" in result.stderr) == (2, True)
