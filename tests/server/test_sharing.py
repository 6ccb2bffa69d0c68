"""What one client must not be able to do to the others, or with the backend's key."""

import gzip
import json
import os
import random
import subprocess
import threading

import pytest
import trio

from rawproxy._model import Failure
from rawproxy._store.memory import MemoryStore
from rawproxy._wire import census
from rawproxy._wire.masking import StreamMask

from ..support import core, process, wire
from ..support.backend import Reply, error
from ..support.client import Client, encode, post, request, until
from ..support.wire import DIALECTS, Answer

KEY = "backend/key+0123456789"
A, B = {"x-api-key": "a"}, {"x-api-key": "b"}


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/files"])
@pytest.mark.parametrize("header", ["x-limit", "x-request-id", "location"])
async def test_a_key_is_masked_in_every_header(lab, path, header):
    reply = Reply([wire.stream("chat", Answer("Hi"))], headers=[(header, f"for {KEY}")])
    _, url = await lab.pair(reply, api_key=KEY)
    headers = str((await request(url, "POST", path, wire.ask("chat"))).headers)
    assert ("for ****" in headers, KEY in headers) == (True, False)


@pytest.mark.parametrize("form", [KEY, KEY.replace("/", "\\/"), "backend%2Fkey%2B0123456789"])
def test_a_key_is_masked_at_any_split(form):
    body, rng = f"backend {form}{form} back".encode(), random.Random(form)
    for _ in range(50):
        mask = StreamMask([KEY.encode()])
        masked = b"".join(map(mask.feed, core.split_at_random(body, rng))) + mask.held
        assert masked == b"backend " + b"*" * 2 * len(form) + b" back"


async def test_what_was_held_back_as_a_possible_key_still_arrives(lab):
    _, url = await lab.pair(
        Reply([b"a backend/", 0.01, KEY[8:].encode() + b" backend"]), api_key=KEY
    )
    assert (await request(url, "GET", "/v1/key")).body == b"a " + b"*" * len(KEY) + b" backend"


@pytest.mark.parametrize(
    "path",
    [
        "/v1/chat/%63ompletions",
        "/v1/chat//completions",
        "/v1/./chat/completions",
        "/%761/chat/completions",
        "/v1/chat%2Fcompletions",
        "/v1/chat/%2563ompletions",
        "/V1/Chat/Completions",
        "/v1/chat/completions;x=1",
        "/v1/chat/completions%20",
        "/v1/chat/completions/.",
        "/v1/chat\\completions",
        "/v1/chat/completions#x",
        "/v1/x/../chat/completions",
        "/v1/x/..;/chat/completions",
        "/v1beta/models/dear:GenerateContent",
    ],
)
async def test_no_spelling_of_a_path_gets_round_the_routes(lab, path):
    backend, url = await lab.pair(model="cheap")
    status = (await request(url, "POST", path, wire.ask("chat", model="dear"))).status
    assert [seen.json["model"] for seen in backend.seen] == (["cheap"] if status == 200 else [])
    assert status in (200, 400)


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize(
    ("method", "path", "refers"),
    [
        ("GET", "/v1/responses/{id}", None),
        ("DELETE", "/v1/RESPONSES/{id}", None),
        ("GET", "/v1/responses/{id}/input_items", None),
        ("POST", "/v1/responses", lambda made: {"previous_response_id": made["id"]}),
        ("POST", "/v1/responses/input_tokens", lambda made: {"previous_response_id": made["id"]}),
        ("POST", "/v1/responses", lambda made: {"input": [{"id": made["output"][0]["id"]}]}),
    ],
)
async def test_what_a_backend_stores_is_its_makers_alone(lab, repair, method, path, refers):
    backend, url = await lab.pair(dialect="responses", client_keys=["a", "b"], repair=repair)
    made = (await post(url, "responses", headers=A, stream=False)).json
    backend.play(error(200, made | {"input_tokens": 1}))
    path, body = path.format(id=made["id"]), wire.ask("responses") | refers(made) if refers else b""
    assert ((await request(url, method, path, body, B)).status in (400, 404), backend.seen) == (
        True,
        [],
    )
    assert (await request(url, method, path, body, A)).status == 200


async def test_an_id_of_unknown_origin_is_refused_only_to_named_clients(lab):
    backend = await lab.backend(error(200, {}))
    url = await lab.configured(f"""
        upstreams.a.url = "{backend.url}"
        server.client_keys = "a"
        clients.named.key = "b"
    """)
    assert [(await request(url, "GET", "/v1/responses/r", b"", key)).status for key in (A, B)] == [
        200,
        404,
    ]


@pytest.mark.parametrize("backend_dialect", DIALECTS)
@pytest.mark.parametrize(
    ("client", "headers"),
    [
        ("messages", {"authorization": "Bearer sk-ant-oat01-LOGIN"}),
        ("responses", {"authorization": "Bearer eyJLOGIN", "chatgpt-account-id": "LOGIN"}),
        ("gemini", {"authorization": "Bearer ya29.LOGIN", "x-goog-user-project": "LOGIN"}),
    ],
)
async def test_a_login_goes_only_to_its_own_dialect(lab, client, headers, backend_dialect):
    backend, url = await lab.pair(dialect=backend_dialect)
    await post(url, client, headers=headers)
    assert ("LOGIN" in str(backend.seen[0].headers)) == (client == backend_dialect)


@pytest.mark.parametrize(
    ("header", "home"),
    [
        ("anthropic-workspace-id", "messages"),
        ("openai-project", "chat"),
        ("x-goog-user-project", "gemini"),
    ],
)
async def test_an_account_header_goes_only_with_its_own_key(lab, header, home):
    for dialect, keys, passes in ((home, [], True), (home, ["own"], False), ("ollama", [], False)):
        backend, url = await lab.pair(dialect=dialect, keys=keys)
        await post(url, home, headers={header: "theirs", "x-api-key": "k"})
        assert (header in backend.seen[0].headers) == passes


@pytest.mark.parametrize("seed", range(10))
def test_the_census_counts_values_and_not_text(monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(census, "_SLICE", rng.choice([1, 2, 3, 7, 64]))
    texts = ["".join(rng.choices('a,,"\\', k=rng.randint(0, 40))) for _ in range(30)]
    body = json.dumps(texts).encode()
    census.take_census(body).check_values(30)
    with pytest.raises(Failure, match="json_values = 29"):
        census.take_census(body).check_values(29)


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/api/show", "/api/embed"])
async def test_a_small_body_of_many_values_is_refused_by_name(lab, path):
    backend, url = await lab.pair(json_values=1000)
    body = gzip.compress(json.dumps({"model": "m", "messages": [], "x": [[]] * 1000}).encode())
    response = await request(url, "POST", path, body, {"content-encoding": "gzip"})
    assert (response.status, b"limits.json_values" in response.body, backend.seen) == (
        413,
        True,
        [],
    )


async def test_references_count_against_the_limit_on_bodies(lab):
    backend, url = await lab.pair(Answer("word " * 200), body_bytes=20_000)
    item = (await post(url, "responses", stream=False)).json["output"][0]
    references = [{"type": "item_reference", "id": item["id"]}]
    assert [(await post(url, "responses", input=references * n)).status for n in (2, 50)] == [
        200,
        413,
    ]
    assert backend.seen[1].body.count(b"word") == 400


def sized(size):
    return wire.ask("chat", "x" * size)


async def holding(nursery, backend, url, size, headers=()):
    """Starts a request whose reply waits, and returns the event that lets it end."""
    backend.play(
        Reply([done := threading.Event(), wire.stream("chat", Answer("Hi"))]), Answer("Hi")
    )
    nursery.start_soon(post, url, "chat", sized(size), headers)
    await until(lambda: backend.seen)
    return done


async def test_a_large_body_waits_for_memory_while_small_ones_pass(virtual_clock, lab):
    backend, url = await lab.pair(memory_bytes=4_000_000)
    async with trio.open_nursery() as nursery:
        done = await holding(nursery, backend, url, 2_000_000)
        nursery.start_soon(post, url, "chat", sized(1_500_000))
        await trio.sleep(0.1)
        assert ((await post(url, "chat")).status, len(backend.seen)) == (200, 2)
        done.set()
    assert len(backend.seen) == 3
    assert (await request(url, "GET", "/status")).json["memory_bytes_held"] == 0


async def test_one_client_cannot_take_all_the_memory(virtual_clock, lab):
    backend, url = await lab.pair(memory_bytes=10_000, client_keys=["a", "b"])
    async with trio.open_nursery() as nursery:
        done = await holding(nursery, backend, url, 4000, A)
        refused = await post(url, "chat", sized(4000), A)
        assert (refused.status, refused.headers["retry-after"]) == (503, "2")
        assert (await post(url, "chat", sized(4000), B)).status == 200
        done.set()


@pytest.mark.parametrize("form", ["plain", "chunked", "gzip", "reply"])
async def test_every_form_of_body_counts_against_the_budget(lab, form):
    _, url = await lab.pair(Answer("x" * 20_000), memory_bytes=10_000)
    body, headers = (
        json.dumps(wire.ask("chat", "x" * (form != "reply") * 20_000, stream=False)).encode(),
        {},
    )
    if form == "chunked":
        body, headers = (
            b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body),
            {"transfer-encoding": "chunked", "content-length": None},
        )
    elif form == "gzip":
        body, headers = gzip.compress(body), {"content-encoding": "gzip"}
    assert (
        b"limits.memory_bytes"
        in (await request(url, "POST", wire.PATHS["chat"], body, headers)).body
    )
    assert (await request(url, "GET", "/status")).json["memory_bytes_held"] == 0


async def test_a_long_chain_of_responses_takes_three_reads(lab, monkeypatch):
    backend, url = await lab.pair()
    reads, get, previous = [], MemoryStore.get, None

    async def counting(store, keys, needed=False):
        reads.append(needed)
        return await get(store, keys)

    monkeypatch.setattr(MemoryStore, "get", counting)
    async with await Client.connect(url) as client:
        for turn in range(110):
            reads.clear()
            doc = wire.ask("responses", f"turn {turn}", stream=False, previous_response_id=previous)
            await client.send(encode("POST", wire.PATHS["responses"], doc))
            previous = (await client.receive()).json["id"]
            assert sum(reads) <= 3
    assert [m["content"] for m in backend.seen[-1].json["messages"][::2]] == [
        f"turn {n}" for n in range(110)
    ]


def test_a_log_that_nobody_reads_stops_nothing():
    command = [*process.COMMAND, "--upstream", "localhost:9", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as proxy:
        url = proxy.stdout.readline().split()[-1].decode()

        async def flood():
            async with await Client.connect(url) as client:
                for _ in range(1000):  # each line is long, and the queue holds a megabyte
                    await client.send(
                        encode("POST", wire.PATHS["chat"], {"model": "\0" * 600, "messages": []})
                    )
                    await client.receive()
            return (await request(url, "GET", "/status")).json["log_lines_dropped"]

        try:
            dropped = trio.run(flood)
            seen = b""
            while b"log lines were dropped" not in seen[-200:]:
                seen += os.read(proxy.stderr.fileno(), 1 << 20)
            assert (dropped > 0, seen.count(b"\n") + dropped > 1000) == (True, True)
            trio.run(flood)
            proxy.terminate()
            assert proxy.wait(60) == 0
        finally:
            proxy.kill()
