"""The docs' replica, nginx and systemd examples, with a real Redis and a real nginx."""

import contextlib
import sys
from pathlib import Path

import pytest
import redis
import trio

from ..support import docs, process, sdk
from ..support.backend import refusal
from ..support.client import request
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
