"""What reaches a backend on pass-through paths and on those for embeddings."""

import gzip

import pytest

from rawproxy._exchange.app import App
from rawproxy._exchange.passthrough import fetch
from rawproxy._upstream.routes import Target

from ..support.backend import Reply, error, refusal
from ..support.client import request
from .contexts import context, settings_of

OK = error(200, {})
VECTOR = {"embeddings": [[0.5]], "data": [{"index": 0, "embedding": [0.5]}]}
CHUNKED = {"content-length": None, "transfer-encoding": "chunked"}


@pytest.fixture
def routed(lab):
    async def start(toml, *script):
        backend = await lab.backend(*script)
        return backend, await lab.configured(f'upstreams.main.url = "{backend.url}"\n{toml}')

    return start


@pytest.mark.parametrize(
    ("method", "body", "headers", "length"),
    [
        ("GET", b"", {}, None),
        ("HEAD", b"", {}, None),
        ("GET", b"abc", {}, "3"),
        ("POST", b"", {}, "0"),
        ("POST", bytes((1 << 20) + 1), {}, "1048577"),
        ("POST", b"3\r\nabc\r\n0\r\n\r\n", CHUNKED, None),
    ],
    ids=["get", "head", "get with a body", "empty post", "large", "chunked"],
)
async def test_a_body_is_framed_as_its_client_framed_it(lab, method, body, headers, length):
    backend, url = await lab.pair(OK)
    await request(url, method, "/v1/files?a=1", body, headers)
    (seen,) = backend.seen
    assert (seen.target, seen.headers.get("content-length")) == ("/v1/files?a=1", length)
    assert seen.body == (b"abc" if headers else body)


@pytest.mark.parametrize(
    ("body", "headers", "sent"), [(b"abc", {}, 2), (b"3\r\nabc\r\n0\r\n\r\n", CHUNKED, 1)]
)
async def test_only_a_body_that_was_kept_is_sent_again(virtual_clock, routed, body, headers, sent):
    backend, url = await routed('upstreams.main.keys = ["a", "b"]', refusal(429, "No."), OK)
    response = await request(url, "POST", "/v1/files", body, headers)
    assert (response.status, len(backend.seen)) == (200 if sent == 2 else 429, sent)


@pytest.mark.parametrize(
    ("model", "sent"), [("alias", "real"), ("same", None), ("bare", None), ("other", None)]
)
async def test_a_body_is_rewritten_only_for_a_route_that_renames_its_model(routed, model, sent):
    routes = """routes = [
        { match = "alias", to = { upstream = "main", model = "real" } },
        { match = "same", to = { upstream = "main", model = "same" } },
        { match = "bare", to = "main" },
        { match = "*", to = { upstream = "main", model = "chat" } },
    ]"""
    backend, url = await routed(routes, OK)
    await request(url, "POST", "/v1/rerank", body := b'{ "model" :  "%b" }' % model.encode())
    (seen,) = backend.seen
    assert (seen.json["model"], seen.body == body) == (sent or model, not sent)


@pytest.mark.parametrize(
    ("kind", "caching", "buffering"),
    [
        ("text/event-stream; charset=utf-8", "no-cache", "no"),
        ("application/x-ndjson", "no-cache", "no"),
        ("audio/mpeg", "max-age=9", None),
    ],
)
async def test_only_a_stream_is_marked_as_not_to_be_buffered(lab, kind, caching, buffering):
    _, url = await lab.pair(Reply([b"{}\n\n"], 201, [("cache-control", "max-age=9")], kind))
    response = await request(url, "POST", "/v1/audio/speech")
    assert [value for name, value in response.header_list if name == "cache-control"] == [caching]
    assert (response.status, response.headers.get("x-accel-buffering")) == (201, buffering)
    assert response.headers["x-rawproxy-upstream"]


async def test_a_coding_that_the_proxy_cannot_undo_stays_labelled_and_sized(lab):
    head = b"HTTP/1.1 200 OK\r\ncontent-encoding: br\r\ncontent-length: 4\r\n\r\n"
    _, url = await lab.pair(Reply([head + b"ab", 0.01, b"cd"], raw=True))
    response = await request(url, "GET", "/v1/files/a/content")
    assert (response.body, response.headers["content-encoding"]) == (b"abcd", "br")
    assert response.headers["content-length"] == "4"


@pytest.mark.parametrize(("dialect", "is_passed"), [("responses", True), ("messages", False)])
async def test_a_dialects_own_headers_go_only_to_its_family(lab, dialect, is_passed):
    backend, url = await lab.pair(OK, dialect=dialect)
    await request(url, "GET", "/v1/files", headers={"openai-beta": "a"})
    assert ("openai-beta" in backend.seen[0].headers) == is_passed


@pytest.mark.parametrize(("body", "method"), [(b"", "GET"), (b'{"model":"m"}', "POST")])
async def test_the_proxys_own_question_has_none_of_the_clients_conditions(lab, body, method):
    backend = await lab.backend(OK)
    app = App(settings_of(url=backend.url))
    headers = {b"if-none-match": b"a", b"content-language": b"en", b"user-agent": b"mine"}
    target = Target(app.snapshot.routes.default, "")
    answer = await fetch(context(app, headers=headers), target, "/models?a=1", body)
    app.close()
    (seen,) = backend.seen
    assert (answer.body, seen.method, seen.target, seen.body) == (
        (b"{}", method, "/v1/models?a=1", body)
    )
    sent = [seen.headers.get(name.decode()) for name in (*headers, b"content-type")]
    assert sent == [None, None, "mine", "application/json"]


async def test_the_proxys_own_question_is_asked_twice_at_most(virtual_clock, lab):
    backend = await lab.backend(refusal(429, "No."))
    app = App(settings_of('upstreams.main.keys = ["a", "b", "c"]', backend.url))
    answer = await fetch(context(app), Target(app.snapshot.routes.default, ""), "/models")
    app.close()
    assert (answer.status, len(backend.seen)) == (429, 2)


@pytest.mark.parametrize(
    ("dialect", "path", "doc"),
    [
        ("ollama", "/api/embeddings", {"model": "e", "prompt": "a", "own": 1}),
        ("ollama", "/api/embed", {"model": "e", "input": []}),
        ("messages", "/v1/embeddings", {"model": "e", "input": "a", "own": 1}),
    ],
)
async def test_embeddings_in_a_form_that_the_backend_takes_are_unchanged(lab, dialect, path, doc):
    backend, url = await lab.pair(error(200, VECTOR), dialect=dialect)
    assert (await request(url, "POST", path, doc)).json == VECTOR
    assert [(seen.target, seen.json) for seen in backend.seen] == [(path, doc)]


@pytest.mark.parametrize(
    ("model", "sent"), [("e:latest", "e"), ("alias", "real"), ("tagged", "real:latest")]
)
async def test_translated_embeddings_lose_only_the_clients_own_tag(routed, model, sent):
    routes = """routes = [
        { match = "alias", to = { upstream = "main", model = "real" } },
        { match = "tagged", to = { upstream = "main", model = "real:latest" } }
    ]"""
    backend, url = await routed(routes, error(200, VECTOR))
    await request(url, "POST", "/api/embed", {"model": model, "input": "a"})
    assert backend.seen[0].json["model"] == sent


async def test_translated_embeddings_have_the_backends_headers_but_not_its_bodys(lab, logged):
    packed = gzip.compress(b'{"embeddings": [[0.5]]}')
    headers = [("content-encoding", "gzip"), ("x-ratelimit-remaining-requests", "7")]
    reply = Reply([packed], 200, headers, "application/json; charset=utf-8")
    backend, url = await lab.pair(reply, dialect="ollama")
    doc = {"model": "e", "input": "a", "surplus": 1}
    response = await request(url, "POST", "/v1/embeddings", doc, {"openai-beta": "a"})
    kinds = [value for name, value in response.header_list if name == "content-type"]
    assert (kinds, response.json["data"][0]["embedding"]) == (["application/json"], [0.5])
    assert response.headers["x-ratelimit-remaining-requests"] == "7"
    assert response.headers["x-rawproxy-upstream"]
    assert "openai-beta" not in backend.seen[0].headers
    assert "surplus" in str(logged()[0]["dropped"])


@pytest.mark.parametrize(("dialect", "status"), [("chat", 200), ("ollama", 413)])
async def test_texts_are_counted_as_values_only_if_they_must_be_parsed(lab, dialect, status):
    _, url = await lab.pair(error(200, VECTOR), dialect=dialect, json_values=20)
    response = await request(url, "POST", "/v1/embeddings", {"model": "e", "input": ["a"] * 21})
    assert response.status == status
