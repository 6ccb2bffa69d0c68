"""What a guard has checked is what the backend gets: every path, every model, every stored id."""

import gzip
import json

import pytest

from ..support import wire
from ..support.backend import Reply, error
from ..support.client import Client, encode, post, request
from ..support.wire import Answer
from .test_websocket import connect, create

CI, OTHER = {"x-api-key": "ci"}, {"x-api-key": "other"}


@pytest.fixture
def team(lab):
    async def start(rules="", dialect="chat", upstream="", routes="[]"):
        backend = await lab.backend(lambda seen: Answer("Hi") if seen.dialect else error(200, {}))
        return backend, await lab.configured(f"""
            routes = {routes}
            clients.other.key = "other"
            [upstreams.main]
            url = "{backend.url}"
            dialect = "{dialect}"
            {upstream}
            [clients.ci]
            key = "ci"
            {rules}
        """)

    return start


@pytest.mark.parametrize("start", ["/v1/completions", "/v1/images/x", "/v1/batches/x"])
@pytest.mark.parametrize(
    "rest",
    [
        "%3F/../files",
        "%23/../files",
        "%00/../files",
        "%253F/%252e%252e/files",
        "%3F%2F..%2Ffiles",
        "%3F/..;/files",
        "%3F\\..\\files",
        "/..%3F",
        "/.%09./files",
        "/%u002e%u002e/files",
        "/..%20/files",
        "/%c0%ae%c0%ae/files",
        "/%ef%bc%8e%ef%bc%8e/files",
        "/%2525252e%2525252e/files",
    ],
)
async def test_no_path_climbs_out_of_the_one_that_was_checked(team, start, rest):
    backend, url = await team('paths = "/batches*"')
    assert ((await request(url, "POST", start + rest, {}, CI)).status, backend.seen) == (400, [])


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/v1/completions%3Fx/files", 403),
        ("/v1/completions;/files", 403),
        ("/v1/models/m:predict%3F:embedContent", 403),
        ("/v1/models/mbedContent/operations", 403),
        ("/v1/completions/", 200),
        ("/v1/batches/a..b", 200),
        ("/v1/batches/a%3Fb%20%C3%A9", 200),
    ],
)
async def test_a_path_must_be_allowed_however_it_is_read(team, path, status):
    _, url = await team('paths = "/batches*"')
    assert (await request(url, "POST", path, {}, CI)).status == status


@pytest.mark.parametrize("name", ["../files", "a/..%3F", "a\\..\\b", "m:predict?", "m;", "．．/x"])  # noqa: RUF001
async def test_a_models_name_leads_to_no_other_path(team, name):
    backend, url = await team(dialect="gemini")
    assert (await post(url, "chat", headers=CI, model=name)).status == 400
    escaped = "".join(f"%{byte:02x}" for byte in name.encode())
    assert (await request(url, "GET", f"/v1/models/x{escaped}/{escaped}", b"", CI)).status == 404
    assert [seen.target for seen in backend.seen] == ["/v1beta/models?pageSize=1000"]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/v1/responses/{id}", 200),
        ("/v1/responses/{id}/input_items", 200),
        ("/v1/responses/{id}/cancel", 200),
        ("/v1/files/responses/{id}", 403),
        ("/v1/responses/{id}/files", 403),
        ("/v1/responses/{id}%3F/files", 403),
        ("/v1/responses/{id}%2Fx", 403),
    ],
)
async def test_a_clients_own_id_opens_only_that_responses_paths(team, path, status):
    _, url = await team(dialect="responses")
    made = (await post(url, "responses", headers=CI, stream=False)).json
    assert (await request(url, "POST", path.format(id=made["id"]), {}, CI)).status == status


@pytest.mark.parametrize(
    ("query", "fields"),
    [
        ("", '"previous_response_id": "RESPONSE", "previous_response_id": null'),
        ("", '"Previous_Response_ID": "RESPONSE"'),
        ("", '"previousResponseId": "RESPONSE"'),
        ("", '"previou\\u017f_response_id": "RESPONSE"'),
        ("", '"prompt_cache_options": {"comparison_response_id": "RESPONSE"}'),
        ("", '"input": [{"id": "ITEM"}], "input": "Hi"'),
        ("", '"Input": [{"id": "ITEM"}]'),
        ("", '"input": [{"id": "ITEM", "content": "a"}]'),
        ("", '"extra_body": {"previous_response_id": "RESPONSE"}'),
        ("", '"input": [{"type": "item_reference", "ID": "ITEM"}]'),
        ("", '"input": [{"role": "user", "content": "a", "TYPE": "item_reference", "id": "ITEM"}]'),
        ("", '"input": [{"type": "item_reference", "id": "ITEM", "encrypted_content": "x"}]'),
        ("", '"input": [{"type": "reasoning", "id": "ITEM", "summary": []}]'),
        ("", '"input": [{"type": "image_generation_call", "id": "ITEM"}]'),
        ("?previous_response_id=RESPONSE", '"store": true'),
    ],
)
async def test_no_spelling_reaches_anothers_stored_turn(team, query, fields):
    backend, url = await team(dialect="responses")
    made = (await post(url, "responses", headers=OTHER, stream=False)).json
    ids = {"RESPONSE": made["id"], "ITEM": made["output"][0]["id"]}
    for word, name in ids.items():
        query, fields = query.replace(word, name), fields.replace(word, name)
    body = f'{{"model": "m", "input": "Hi", {fields}}}'.encode()
    await request(url, "POST", f"/v1/responses{query}", body, CI)
    sent = "".join(seen.target + seen.body.decode() for seen in backend.seen[1:])
    assert not [name for name in ids.values() if name in sent]
    assert (await request(url, "POST", f"/v1/responses{query}", body, OTHER)).status == 200


async def test_a_history_may_hold_ids_that_the_backend_need_not_look_up(team):
    _, url = await team(dialect="responses")
    (said,) = (await post(url, "responses", headers=OTHER, stream=False)).json["output"]
    history = [{"type": "reasoning", "id": "rs_unknown", "summary": []}, said]
    assert (await post(url, "responses", headers=CI, input=history)).status == 200


async def test_an_id_that_a_backend_only_repeats_keeps_its_owner(team):
    backend, url = await team(dialect="responses")
    theirs = (await post(url, "responses", headers=OTHER, stream=False)).json
    item = {"type": "message", "role": "user", "id": theirs["id"], "content": "a"}
    backend.play(error(200, theirs | {"id": "resp_new", "output": [item, *theirs["output"]]}))
    assert (await post(url, "responses", headers=CI, stream=False, input=[item])).status == 200
    path = f"/v1/responses/{theirs['id']}"
    assert [(await request(url, "GET", path, b"", k)).status for k in (CI, OTHER)] == [404, 200]


@pytest.mark.parametrize("has_content", [True, False])
async def test_a_background_response_can_be_cancelled_while_it_streams(
    virtual_clock, team, has_content
):
    backend, url = await team(dialect="responses")
    frames = wire.frames("responses", Answer("Hello there"))
    backend.play(Reply(frames[: 5 if has_content else 1], ending="hang"), error(200, {}))
    path = f"/v1/responses/{wire.events_in(frames[0])[0]['response']['id']}/cancel"
    async with await Client.connect(url) as client:
        await client.send(
            encode("POST", "/v1/responses", wire.ask("responses", background=True), CI)
        )
        await client.stream.receive_some()
        assert [(await request(url, "POST", path, b"", k)).status for k in (OTHER, CI)] == [
            404,
            200,
        ]


def advisor(model):
    return {"type": "advisor_20260301", "name": "advisor", "model": model}


def added_tool(model):
    block = {"type": "tool_addition", "tool": {"definition": advisor(model)}}
    return {"messages": [{"role": "user", "content": [{"type": "text", "text": "Hi"}, block]}]}


def added_image_tool(model):
    item = {"type": "additional_tools", "tools": [{"type": "image_generation", "model": model}]}
    return {"input": [item, {"role": "user", "content": "Hi"}]}


SECOND_MODELS = [
    ("chat", lambda m: {"models": [m]}),
    ("chat", lambda m: {"MODELS": m}),
    ("chat", lambda m: {"fallbacks": [{"model": m}]}),
    ("chat", lambda m: {"router_settings_override": {"context_window_fallbacks": [{"a": [m]}]}}),
    ("chat", lambda m: {"providerOptions": {"gateway": {"models": [m]}}}),
    ("chat", lambda m: {"plugins": [{"id": "fusion", "analysis_models": [m]}]}),
    ("chat", lambda m: {"moderation": {"model": m}}),
    ("chat", lambda m: {"deployment_id": m}),
    ("chat", lambda m: {"engine": m}),
    ("chat", lambda m: {"parameters": {"model": m}}),
    ("chat", lambda m: {"fallbacks": [{"a": [m], "models": []}]}),
    ("chat", lambda m: {"tools": [{"type": "openrouter:advisor", "parameters": {"model": m}}]}),
    ("messages", lambda m: {"tools": [advisor(m)]}),
    ("messages", added_tool),
    ("responses", lambda m: {"tools": [{"type": "image_generation", "svg": {"model": m}}]}),
    ("responses", added_image_tool),
    ("gemini", lambda m: {"generationConfig": {"routingConfig": {"manualMode": {"modelName": m}}}}),
]


@pytest.mark.parametrize(("dialect", "fields"), SECOND_MODELS)
async def test_a_second_model_must_be_the_clients_too(team, dialect, fields):
    backend, url = await team('models = ["m", "fast"]', dialect)
    refused = await post(url, dialect, wire.ask(dialect) | fields("dear"), CI)
    assert (refused.status, b"dear" in refused.body, backend.seen) == (403, True, [])
    assert (await post(url, dialect, wire.ask(dialect) | fields("fast"), CI)).status == 200
    assert b"fast" in backend.seen[0].body


async def test_nor_does_one_pass_over_a_websocket_or_to_be_counted(team):
    backend, url = await team('models = "m"', "responses")
    async with connect(url, extra_headers=[(b"x-api-key", b"ci")]) as socket:
        assert (await create(socket, **added_image_tool("dear")))[-1]["status"] == 403
    counted = await request(url, "POST", "/v1/responses/input_tokens", added_image_tool("dear"), CI)
    assert (counted.status, backend.seen) == (403, [])


@pytest.mark.parametrize("query", ["model=dear", "x=1;MODEL=dear", "models%5B0%5D=dear"])
@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/embeddings", "/v1/completions"])
async def test_nor_in_the_query(team, path, query):
    backend, url = await team('models = "m"')
    doc = wire.ask("chat")
    assert ((await request(url, "POST", f"{path}?{query}", doc, CI)).status, backend.seen) == (
        403,
        [],
    )
    assert (await request(url, "POST", f"{path}?api-version=1&model=m", doc, CI)).status == 200


async def test_nor_in_a_list_that_a_wildcard_would_match(team):
    _, url = await team('models = "fast-*"')
    assert (await post(url, "chat", headers=CI, model="fast-1,dear")).status == 403


async def test_nor_in_a_header(team):
    backend, url = await team('models = "m"')
    headers = {"azureml-model-deployment": "dear", "x-original-url": "/dear", "x-trace": "kept"}
    assert (await post(url, "chat", headers=CI | headers)).status == 200
    assert [value for value in headers.values() if value in str(backend.seen[0].headers)] == [
        "kept"
    ]


async def test_a_routes_name_does_not_open_the_model_of_that_name(team):
    routes = '[{ match = "big-*", to = { upstream = "main", model = "cheap" } }]'
    backend, url = await team('models = "big-*"', "messages", routes=routes)
    doc = wire.ask("messages", model="big-1")
    assert (await post(url, "messages", doc | {"tools": [advisor("big-1")]}, CI)).status == 403
    assert (await post(url, "messages", doc | {"models": ["big-1"]}, CI)).status == 403
    assert ((await post(url, "messages", doc, CI)).status, len(backend.seen)) == (200, 1)


CAR = {"model": "Corolla"}
SCHEMA = {"type": "object", "properties": {"model": {"type": "string"}}, "default": CAR}
CALL = {"type": "tool_use", "id": "c", "name": "f", "input": CAR}
FALLBACK = {"type": "fallback", "from": {"model": "a"}, "to": {"model": "b"}}


@pytest.mark.parametrize(
    ("dialect", "fields"),
    [
        *[(d, {"tools": [wire.tool(d, "f", SCHEMA)]}) for d in wire.DIALECTS],
        ("chat", {"metadata": CAR, "plugins": [{"engine": "exa", "excluded_models": ["x"]}]}),
        ("chat", {"response_format": {"type": "json_schema", "json_schema": {"schema": SCHEMA}}}),
        ("chat", {"messages": [{"role": "assistant", "content": "a", "model": "earlier"}]}),
        ("messages", {"messages": [{"role": "assistant", "content": [FALLBACK, CALL]}]}),
        ("responses", {"text": {"format": {"type": "json_schema", "schema": SCHEMA}}}),
        ("gemini", {"labels": CAR}),
        ("ollama", {"format": SCHEMA}),
        ("chat", {"guided_json": {"properties": SCHEMA["properties"]}, "documents": [CAR]}),
        ("messages", {"tools": [wire.tool("messages", "f") | {"input_examples": [CAR]}]}),
    ],
)
async def test_data_that_only_speaks_of_a_model_passes(team, dialect, fields):
    _, url = await team('models = "m"', dialect)
    assert (await post(url, dialect, wire.ask(dialect) | fields, CI)).status == 200


async def test_the_operators_own_models_pass(team):
    backend, url = await team('models = "m"', upstream='set.models = ["spare"]')
    assert (await post(url, "chat", headers=CI)).status == 200
    assert backend.seen[0].json["models"] == ["spare"]


FORM = {"content-type": "multipart/form-data; boundary=b"}
DEAR = b'{"model": "dear"}'


def form(*parts):
    part = b"--b\r\nContent-Disposition: form-data; %b\r\n\r\n%b\r\n"
    return b"".join(part % each for each in ((b'name="model"', b"m"), *parts)) + b"--b--\r\n"


@pytest.mark.parametrize(
    ("path", "body", "headers"),
    [
        ("/rerank", b"\xef\xbb\xbf" + DEAR, {}),
        ("/rerank", b" " * 2000 + DEAR, {}),
        ("/rerank", DEAR.decode().encode("utf-16"), {}),
        ("/rerank", b'{"x": NaN, "model": "dear"}', {}),
        ("/rerank", b"[%b]" % DEAR, {}),
        ("/rerank", b"model=dear", {"content-type": "application/x-www-form-urlencoded"}),
        ("/rerank", gzip.compress(DEAR, mtime=0), {"content-encoding": "gzip"}),
        ("/rerank", DEAR + b"\r\n" + form(), FORM),
        ("/rerank", form((b'name="Model"', b"dear")), FORM),
        ("/rerank", form((b'name="svg[model]"', b"dear")), FORM),
        ("/rerank", form((b'name="model"; filename=""', b"dear")), FORM),
        ("/rerank", form((b"name*=UTF-8''model", b"dear")), FORM),
        ("/rerank", form((b'name="x"; name="model"', b"dear")), FORM),
        ("/messages/batches", {"requests": [{"params": {"model": "dear"}}]}, {}),
        ("/models/m:batchEmbedContents", {"requests": [{"model": "models/dear"}]}, {}),
        ("/engines/dear/completions", {"model": "m"}, {}),
        ("/filesystem", DEAR.decode().encode("utf-16"), {}),
    ],
    ids=lambda value: repr(value)[-40:],
)
async def test_a_listed_path_opens_no_other_model(team, path, body, headers):
    backend, url = await team('models = "m"\npaths = "*"')
    assert ((await request(url, "POST", path, body, CI | headers)).status, backend.seen) == (
        403,
        [],
    )


@pytest.mark.parametrize(
    ("path", "body", "headers"),
    [
        ("/audio/transcriptions", form((b'name="file"; filename="a;\\"b.wav"', b"\r\n\0--")), FORM),
        ("/embeddings", b'{"model":"m","input":[1, 2, 3]}', {}),
        ("/models/m:batchEmbedContents", b'{"requests":[{"model":"models/m"}]}', {}),
        ("/files", b"\0any bytes", {}),
        ("/batches/b/cancel", b"", {}),
    ],
    ids=lambda value: value if type(value) is str else "",
)
async def test_a_relayed_body_with_the_clients_own_model_is_unchanged(team, path, body, headers):
    backend, url = await team('models = "m"\npaths = ["/files", "/batches*"]')
    assert (await request(url, "POST", path, body, CI | headers)).status == 200
    assert backend.seen[0].body == body


async def test_a_key_that_stands_twice_deep_in_a_relayed_body_goes_once(team):
    backend, url = await team('models = "m"')
    await request(url, "POST", "/rerank", b'{"model":"m","a":{"model":"dear","model":"m"}}', CI)
    assert json.loads(backend.seen[0].body, object_pairs_hook=list)[1] == ("a", [("model", "m")])
