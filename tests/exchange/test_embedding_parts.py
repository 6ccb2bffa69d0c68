"""A batch of texts that is larger than its backend takes."""

import base64
import json
import struct

import pytest

from ..support.backend import Reply, error, refusal
from ..support.client import request, until


def embedded(seen, width=1):
    texts = [each["content"]["parts"][0]["text"] for each in seen.json["requests"]]
    vectors = [{"values": [int(text) + 0.5] * width} for text in texts]
    return error(200, {"embeddings": vectors, "usageMetadata": {"promptTokenCount": len(texts)}})


async def embed(url, count, path="/v1/embeddings", headers=(), **fields):
    doc = {"model": "e", "input": [*map(str, range(count))], **fields}
    return await request(url, "POST", path, doc, headers)


def sizes(backend):
    return [len(seen.json["requests"]) for seen in backend.seen]


@pytest.mark.parametrize(("count", "parts"), [(100, [100]), (200, [100] * 2), (201, [100, 100, 1])])
async def test_the_parts_come_back_as_one_reply(lab, count, parts):
    backend, url = await lab.pair(embedded, dialect="gemini")
    reply, vectors = (await embed(url, count)).json, [[n + 0.5] for n in range(count)]
    assert [(each["index"], each["embedding"]) for each in reply["data"]] == [*enumerate(vectors)]
    assert (reply["usage"]["total_tokens"], sizes(backend)) == (count, parts)
    assert (await embed(url, count, "/api/embed")).json["embeddings"] == vectors
    packed = (await embed(url, count, encoding_format="base64")).json["data"]
    assert [[*struct.unpack("<f", base64.b64decode(e["embedding"]))] for e in packed] == vectors


async def test_a_dialect_without_a_limit_gets_the_whole_batch(lab):
    backend, url = await lab.pair(error(200, {"embeddings": [[1]] * 101}), dialect="ollama")
    assert (len((await embed(url, 101)).json["data"]), len(backend.seen)) == (101, 1)


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        (refusal(400, "No"), 400),
        (error(200, {"embeddings": [{"values": [1]}]}), 502),
        (Reply([b'{"embeddings": ['], ending="close"), 502),
        (Reply([], ending="hang"), 504),
    ],
)
async def test_a_part_that_fails_fails_the_whole(virtual_clock, lab, fault, status):
    backend, url = await lab.pair(embedded, fault, embedded, dialect="gemini")
    assert ((await embed(url, 201)).status, sizes(backend)) == (status, [100, 100])


async def test_another_key_goes_on_and_another_target_starts_again(lab):
    first = await lab.backend(embedded, refusal(429, "No"), embedded, refusal(503, "No"))
    second = await lab.backend(embedded)
    url = await lab.configured(f"""
        upstreams.a = {{ url = "{first.url}", dialect = "gemini", keys = ["k", "l"] }}
        upstreams.b = {{ url = "{second.url}", dialect = "gemini" }}
        routes = [{{ match = "e", to = ["a", "b"] }}]""")
    assert (await embed(url, 201)).json["usage"]["total_tokens"] == 201
    assert (sizes(first), sizes(second)) == ([100, 100, 100, 1], [100, 100, 1])


async def test_the_vectors_count_against_the_memory_budget(lab):
    backend, url = await lab.pair(embedded, dialect="gemini", memory_bytes=200_000)
    assert [(await embed(url, count)).status for count in (1000, 101)] == [413, 200]
    assert len(backend.seen) < 10


@pytest.mark.parametrize("last", [embedded, refusal(400, "No")])
async def test_the_client_pays_for_every_part_that_was_served(lab, last):
    backend = await lab.backend(embedded, embedded, last)
    url = await lab.configured(f"""
        upstreams.a = {{ url = "{backend.url}", dialect = "gemini" }}
        clients.c = {{ key = "k", tokens_per_day = 200 }}""")
    await embed(url, 201, headers={"x-api-key": "k"})
    assert (await embed(url, 1, headers={"x-api-key": "k"})).status == 429


async def test_each_part_is_recorded_with_its_own_request(lab, tmp_path):
    _, url = await lab.pair(embedded, dialect="gemini", record=tmp_path)
    await embed(url, 101)
    await until(lambda: len([*tmp_path.glob("*.json")]) == 2)
    docs = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("*.json"))]
    asked = [doc["request"]["body"]["text"].count("parts") for doc in docs]
    given = ["".join(p["text"] for p in doc["response"]["pieces"]).count("values") for doc in docs]
    assert asked == given == [100, 1]
