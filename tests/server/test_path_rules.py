"""What serves each path and method, and what may be passed through to a backend."""

import gzip
import json

import pytest

from rawproxy._server.paths import locate, may_pass_through, without_parameters

from ..support.backend import error, refusal
from ..support.client import Client, encode, request

CI = {"x-api-key": "ci"}
JSON = {"content-type": "application/json"}
FORM = {"content-type": "multipart/form-data; boundary=b"}
CHUNKED = {"content-length": None, "transfer-encoding": "chunked"}
OURS = b'{"model":"m"}'


def form(filler=b""):
    field = b'--b\r\nContent-Disposition: form-data; name="%b"\r\n\r\n%b\r\n'
    return field % (b"model", b"m") + field % (b"text", filler) + b"--b--\r\n"


def in_chunks(data):
    return b"%x\r\n%b\r\n0\r\n\r\n" % (len(data), data)


async def for_one_client(lab, rules):
    backend = await lab.backend(error(200, {}))
    return backend, await lab.configured(f"""
        upstreams.main.url = "{backend.url}"
        clients.ci = {{ key = "ci", {rules} }}
    """)


@pytest.mark.parametrize(
    ("given", "headers", "query", "expected"),
    [
        ("/v1/%6Dessages", {}, "", ("/messages", "messages", "")),
        ("/v1/./messages", {}, "", ("/messages", "messages", "")),
        ("/v1/files/a%2Fb/", {}, "", ("/files/a%2Fb/", "chat", "")),
        ("/v1/messages/batches", {}, "", ("/messages/batches", "messages", "")),
        ("/v1/models/a%2Fb", {}, "", ("/models/a%2Fb", "chat", "a/b")),
        ("/v1/models", {b"x-goog-api-key": b"k"}, "", ("/models", "gemini", "")),
        ("/v1/models", {b"x-api-key": b"k"}, "", ("/models", "chat", "")),
        ("/v1/models", {}, "a=1&key=k", ("/models", "gemini", "")),
        ("/v1/models", {}, "monkey=k", ("/models", "chat", "")),
    ],
)
def test_a_path_gives_its_dialect_and_model(given, headers, query, expected):
    place = locate(given, headers, query)
    assert (place.path, place.dialect.name, place.model) == expected


@pytest.mark.parametrize("query", ["alt=sse", "$alt=sse", "a=1&%24alt=sse"])
def test_every_spelling_of_the_query_asks_gemini_for_events(query):
    assert locate("/v1beta/models/m:streamGenerateContent", {}, query).endpoint.query == "alt=sse"


@pytest.mark.parametrize("path", ["files", "/files#x", "/Messages", "/models/m:GENERATECONTENT"])
def test_a_path_that_a_backend_could_misread_is_not_passed(path):
    assert not may_pass_through(path)


def test_a_parameter_is_taken_out_in_every_spelling_and_the_last_one_counts():
    assert without_parameters("key=1&a=%20&%6Bey=%32&b", ("key",)) == ("a=%20&b", "2")


async def test_each_method_gets_its_status(lab):
    backend, url = await lab.pair()
    expected = {
        ("HEAD", "/"): (200, None),
        ("GET", "/v1/messages"): (405, "POST, OPTIONS"),
        ("DELETE", "/v1/chat/completions"): (405, "POST, OPTIONS"),
        ("TRACE", "/v1/files"): (400, None),
        ("CONNECT", "/v1/files"): (400, None),
    }
    for path in ("/", "/healthz", "/status", "/dashboard", "/v1/models"):
        expected["POST", path] = (405, "GET, HEAD, OPTIONS")
    responses = {asked: await request(url, *asked) for asked in expected}
    assert {asked: (r.status, r.headers.get("allow")) for asked, r in responses.items()} == expected
    assert not backend.seen


async def test_the_page_is_found_behind_a_slash_and_its_data_is_not_cached_or_logged(lab, logged):
    _, url = await lab.pair()
    moved = await request(url, "GET", "/dashboard/")
    assert (moved.status, moved.headers.get("location")) == (308, "../dashboard")
    assert (await request(url, "GET", "/dashboard/data")).headers["cache-control"] == "no-store"
    assert logged(0) == []


@pytest.mark.parametrize(
    ("path", "headers", "key"),
    [
        ("/v1beta/files?key=query", {"x-goog-api-key": "header"}, "header"),
        ("/v1beta/files?key=a%0D%0Ab", {}, ""),
    ],
)
async def test_a_key_in_the_query_must_be_plain_and_yields_to_a_header(lab, path, headers, key):
    backend, url = await lab.pair(error(200, {}), dialect="gemini")
    await request(url, "GET", path, b"", headers)
    assert [(seen.key, "key" in seen.target) for seen in backend.seen] == [(key, False)]


async def test_a_clients_key_in_the_query_of_any_dialect_stops_at_the_proxy(lab):
    backend, url = await lab.pair(client_keys=["ci"])
    response = await request(url, "POST", "/v1/chat/completions?key=ci&a=1", {"messages": []})
    assert (response.status, backend.seen[0].target) == (200, "/v1/chat/completions?a=1")


@pytest.mark.parametrize(
    ("path", "body", "headers", "status"),
    [
        ("/completions", OURS, JSON | {"Content-Type": FORM["content-type"]}, 403),
        ("/completions", form(), FORM | {"Content-Type": "application/json"}, 403),
        ("/completions", OURS, {"content-encoding": "br"}, 403),
        ("/completions", OURS, {"content-encoding": "Identity"}, 200),
        ("/completions", b"{}", {}, 403),
        ("/completions", b'{"model":"models/m"}', {}, 403),
        ("/completions", b'{"model":"m","input":[{"model":"dear"}]}', {}, 403),
        ("/completions", in_chunks(OURS), CHUNKED, 200),
        ("/models/m:embedContent", b'{"model":"models/m"}', {}, 200),
        ("/listed/x", b"{}", {}, 200),
        ("/listed/Deployments/dear/x", b"", {}, 403),
        ("/files", b"any bytes", {}, 200),
        ("/files", b'{"model":"dear"}', {}, 403),
        ("/embeddings", b'{"input":"x"}', {}, 403),
    ],
    ids=lambda value: repr(value)[-30:],
)
async def test_a_client_with_few_models_passes_only_a_body_with_one_reading(
    lab, path, body, headers, status
):
    backend, url = await for_one_client(lab, 'models = "m", paths = ["/listed/*", "/files"]')
    response = await request(url, "POST", path, body, CI | headers)
    assert (response.status, len(backend.seen)) == (status, status == 200)


async def test_checked_json_is_labelled_as_json(lab):
    backend, url = await for_one_client(lab, 'models = "m"')
    kind = {"content-type": "application/x-www-form-urlencoded"}
    await request(url, "POST", "/v1/completions", OURS, CI | kind)
    labels = [value for name, value in backend.seen[0].header_list if name == "content-type"]
    assert labels == ["application/json"]


@pytest.mark.parametrize(("extra", "attempts"), [(0, 2), (1, 1)])
async def test_an_upload_of_up_to_a_mebibyte_is_sent_again(lab, extra, attempts):
    backend, url = await lab.pair(refusal(401, "No"), error(200, {}), keys=["key-a", "key-b"])
    await request(url, "POST", "/v1/files", b"x" * (2**20 + extra))
    assert len(backend.seen) == attempts


@pytest.mark.parametrize(
    ("path", "routes", "is_streamed"),
    [("/rerank", False, True), ("/rerank", True, False), ("/files", True, True)],
)
async def test_chunks_are_gathered_only_where_a_route_may_apply(lab, path, routes, is_streamed):
    backend = await lab.backend(error(200, {}))
    route = 'routes = [{ match = "m", to = { upstream = "a", model = "real" } }]'
    url = await lab.configured(f'upstreams.a.url = "{backend.url}"\n{route * routes}')
    async with await Client.connect(url) as client:
        await client.send(encode("POST", path, in_chunks(OURS), CHUNKED))
        await client.receive()
    (seen,) = backend.seen
    assert ("transfer-encoding" in seen.headers) == is_streamed
    assert seen.json["model"] == ("m" if is_streamed else "real")


@pytest.mark.parametrize(("dialect", "status"), [("ollama", 200), ("chat", 404)])
async def test_ollamas_own_paths_lead_only_to_ollama(lab, dialect, status):
    backend, url = await lab.pair(error(200, {}), dialect=dialect)
    response = await request(url, "POST", "/api/create", OURS)
    assert (response.status, len(backend.seen)) == (status, status == 200)


async def test_a_compressed_request_for_embeddings_goes_on_plain(lab):
    backend, url = await lab.pair(error(200, {"embeddings": [[1]]}), dialect="ollama")
    doc = {"model": "m", "input": "x"}
    packed = gzip.compress(json.dumps(doc).encode())
    await request(url, "POST", "/api/embed", packed, {"content-encoding": "gzip"})
    assert (backend.seen[0].json, "content-encoding" in backend.seen[0].headers) == (doc, False)


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [(form(b"x" * 8000), FORM, 200), (b"x" * 8000, FORM, 429), (b"--" * 4000, {}, 429)],
    ids=["form", "text labelled as a form", "text that starts as a form"],
)
async def test_only_a_real_form_is_charged_as_media(lab, body, headers, status):
    _, url = await for_one_client(lab, "tokens_per_day = 100")
    responses = [await request(url, "POST", "/completions", body, CI | headers) for _ in "12"]
    assert [response.status for response in responses] == [200, status]
