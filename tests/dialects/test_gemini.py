"""What is Gemini's alone: its URLs and keys, its two kinds of stream, its parts and signatures."""

import base64
import json
import random
import re

import pytest
import trio
from google import genai

from rawproxy._dialects.gemini.arguments import PartialArguments

from ..support import core, judge, sdk, strict, wire
from ..support.backend import Reply, error, refusal
from ..support.client import post, request, until
from ..support.wire import DIALECTS, Answer
from .test_search import TEXT, URL, ask, searched

BODY = {"contents": [{"parts": [{"text": "Hi"}]}]}
ARRAY = "/v1beta/models/m:streamGenerateContent"
FULL = Answer("Caf\u00e9\u2028 {[", "Hm.", [("f", {"city": "}]"})])
OTHERS = [dialect for dialect in DIALECTS if dialect != "gemini"]


def chunk(*parts, **candidate):
    return {"candidates": [{"content": {"role": "model", "parts": list(parts)}, **candidate}]}


def google_error(status, message, *details):
    return error(
        status, {"error": {"code": status, "message": message, "status": "X", "details": details}}
    )


@pytest.mark.parametrize(
    ("path", "model"),
    [
        ("/v1beta/models/a:generateContent", "a"),
        ("/v1/models/a/b:7b:generateContent", "a/b:7b"),
        ("/v1alpha/models/a%3AgenerateContent", "a"),
        ("/v1beta1/publishers/google/models/a:generateContent", "a"),
        ("/v1/projects/p/locations/l/publishers/google/models/a:generateContent", "a"),
        ("/v1beta1/projects/p/locations/l/publishers/qwen/models/a:generateContent", "qwen/a"),
    ],
)
async def test_each_form_of_url_names_the_model(lab, path, model):
    backend, url = await lab.pair()
    reply = (await request(url, "POST", path, BODY)).json
    assert reply["candidates"][0]["content"]["parts"] == [{"text": "Hello"}]
    assert backend.seen[0].json["model"] == model


@pytest.mark.parametrize("model", ["../files", "a/../../x", "", "a?b#c d\r\nx: y", "a b:c"])
async def test_a_models_name_leads_to_no_other_path(lab, model):
    backend, url = await lab.pair(dialect="gemini")
    status = (await post(url, "chat", model=model, stream=False)).status
    sent = ["/v1beta/models/a%20b:c:generateContent"] if model == "a b:c" else []
    assert (status, [seen.target for seen in backend.seen]) == (200 if sent else 400, sent)


@pytest.mark.parametrize("dialect", ["gemini", "chat"])
@pytest.mark.parametrize("own", [{}, {"api_key": "the-proxys", "client_keys": "sesame-sesame"}])
async def test_a_key_in_the_query_goes_only_where_a_header_would(
    lab, caplog, tmp_path, dialect, own
):
    backend, url = await lab.pair(dialect=dialect, record=tmp_path / "r", **own)
    assert (await request(url, "POST", f"{ARRAY}?alt=sse&key=sesame-sesame", BODY)).status == 200
    (seen,) = backend.seen
    assert (seen.key, "key=" in seen.target) == (own.get("api_key", "sesame-sesame"), False)
    recorded = await until(lambda: [*(tmp_path / "r").glob("*.json")])
    assert "sesame" not in caplog.text + recorded[0].read_text()
    if own:
        wrong = await request(url, "POST", f"{ARRAY}?key=wrong", BODY)
        assert wrong.json["error"]["status"] == "UNAUTHENTICATED"


@pytest.mark.parametrize("backend", DIALECTS)
def test_without_alt_sse_the_stream_is_one_array(backend):
    outcome = core.reply(ARRAY, backend, wire.stream(backend, FULL), json.dumps(BODY).encode())
    reading = judge.read("gemini", json.loads(outcome.output))
    assert (reading.text, reading.calls, reading.ending) == (FULL.text, FULL.calls, "normal")
    cut = core.reply(
        ARRAY, backend, wire.stream(backend, FULL).partition(b'"f"')[0], json.dumps(BODY).encode()
    )
    assert json.loads(cut.output)[-1]["error"]["status"] == "UNAVAILABLE"


@pytest.mark.parametrize("client", [ARRAY, *DIALECTS])
def test_a_backends_array_is_read_at_any_split_and_relayed_as_it_is(client):
    docs = [json.dumps(doc, indent=1, ensure_ascii=False) for doc in wire.documents("gemini", FULL)]
    body, rng = ("[" + "\n,\r\n".join(docs) + "\n]").encode(), random.Random(1)
    for _ in range(10):
        asked = json.dumps(BODY).encode() if client == ARRAY else None
        outcome = core.reply(client, "gemini", core.split_at_random(body, rng), asked)
        if client == ARRAY:
            assert (outcome.output, outcome.repairs) == (body, set())
        else:
            reading = judge.read(client, outcome.events)
            assert (reading.text, reading.calls, reading.ending) == (
                FULL.text,
                FULL.calls,
                "normal",
            )


def test_nothing_that_breaks_its_clients_gets_through():
    frames = wire.frames("gemini", FULL)
    sloppy = [b": ping\n\n", b"event: chunk\n" + frames[0], b"id: 1\n" + frames[1], *frames[2:]]
    output = core.reply("gemini", "gemini", b"".join(sloppy) + b"data: [DONE]\n\n").output
    assert all(line.startswith("data: {") for line in output.decode().splitlines() if line)
    assert judge.read("gemini", wire.events_in(output)).text == FULL.text


@pytest.mark.parametrize(
    "options", [{}, {"dialect": "gemini"}, {"dialect": "gemini", "repair": False}]
)
async def test_keepalives_are_blank_lines_and_a_cut_is_a_bare_error(virtual_clock, lab, options):
    frames = wire.frames(options.get("dialect", "chat"), Answer("One two three"))
    _, url = await lab.pair(Reply([*frames[:2], 12, frames[2]], ending="close"), **options)
    body = (await post(url, "gemini")).body
    *lines, last = body.split(b"\n")[:-1]
    assert b"\n" * 4 in body
    assert all(line.startswith(b"data: {") for line in lines if line)
    assert json.loads(last)["error"]["code"] == 502
    with pytest.raises(genai.errors.ServerError):
        await trio.to_thread.run_sync(sdk.read, "gemini", url)


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({}, "contents"),
        ({"contents": []}, "contents"),
        ({"contents": [{"parts": [{"text": 1}]}]}, "contents[0].parts[0].text"),
        ({"contents": {"parts": {"function_call": {}}}}, "contents[0].parts[0].functionCall.name"),
        (BODY | {"generation_config": {"top_p": "x"}}, "generationConfig.topP"),
        (BODY | {"generationConfig": {"candidateCount": 2}}, "generationConfig.candidateCount"),
        ({"contents": [{"role": "bot", "parts": []}]}, "contents[0].role"),
        (BODY | {"cachedContent": "c/1"}, "cachedContent"),
        (BODY | {"tools": [{"url_context": {}}]}, "tools.urlContext"),
    ],
)
async def test_a_bad_request_gets_googles_shape_and_names_the_field(lab, body, field):
    _, url = await lab.pair()
    found = (await request(url, "POST", ARRAY, body)).json["error"]
    assert (found["code"], found["status"], found["message"].split(":")[0]) == (
        400,
        "INVALID_ARGUMENT",
        field,
    )
    assert found["details"][0]["fieldViolations"][0]["field"] == field


async def test_a_wait_crosses_in_both_directions(lab):
    _, url = await lab.pair(refusal(429, "Slow down", [("retry-after", "7")]))
    assert (await post(url, "gemini")).json["error"]["details"][0]["retryDelay"] == "7s"
    _, url = await lab.pair(google_error(429, "Quota", {"retryDelay": "34.4s"}), dialect="gemini")
    assert (await post(url, "chat")).headers["retry-after"] == "35"


@pytest.mark.parametrize(("span", "state"), [("Day", "disabled"), ("Minute", "cooling")])
async def test_only_a_daily_quota_is_spent(lab, span, state):
    quota = {"violations": [{"quotaId": f"GenerateRequestsPer{span}PerProjectPerModel"}]}
    _, url = await lab.pair(
        google_error(429, "Quota", quota, {"retryDelay": "9s"}), dialect="gemini", api_key="k"
    )
    await post(url, "chat")
    assert f'"{state}"'.encode() in (await request(url, "GET", "/status")).body


def test_the_sdks_spellings_are_read_and_the_users_data_keeps_its_own(backend, proxy):
    schema = {
        "type": "OBJECT",
        "properties": {"a_b": {"type": "ARRAY", "min_items": 1, "nullable": True}},
    }
    jpeg = b"\xff\xd8\xff\xfb\xef"
    contents = [
        {"role": "user", "parts": [genai.types.Part.from_bytes(data=jpeg, mime_type="image/jpeg")]},
        {
            "role": "model",
            "parts": [{"function_call": {"name": "f", "args": {"a_b": n}}} for n in (1, 2)],
        },
        {
            "role": "user",
            "parts": [{"function_response": {"name": "f", "response": {"c_d": n}}} for n in (1, 2)],
        },
    ]
    config = {"tools": [{"function_declarations": [{"name": "f", "parameters": schema}]}]}
    config |= {"thinking_config": {"thinking_level": "LOW"}, "system_instruction": "Be brief."}
    with sdk.gemini_client(proxy()) as client:
        client.models.generate_content(model="m", contents=contents, config=config)
    sent = backend.seen[0].json
    strict.check("chat", sent)
    system, user, asked, *results = sent["messages"]
    assert (system["content"], sent["reasoning_effort"]) == ("Be brief.", "low")
    assert user["content"][0]["image_url"]["url"].endswith(base64.b64encode(jpeg).decode())
    assert [
        (c["id"], c["function"]["arguments"].replace("a_b", "c_d")) for c in asked["tool_calls"]
    ] == [(result["tool_call_id"], result["content"]) for result in results]
    assert sent["tools"][0]["function"]["parameters"]["properties"] == {
        "a_b": {"type": ["array", "null"], "minItems": 1}
    }


@pytest.mark.parametrize(
    ("model", "asked", "sent"),
    [
        ("gemini-3-pro", {"reasoning_effort": "max"}, {"thinkingLevel": "XHIGH"}),
        ("gemini-3-flash", {"reasoning_effort": "none"}, {"thinkingLevel": "MINIMAL"}),
        ("gemini-2.5-flash", {"reasoning_effort": "low"}, {"thinkingBudget": 2048}),
        ("gemini-2.5-flash", {"reasoning_effort": "none"}, {"thinkingBudget": 0}),
        ("gemini-3-pro", {"reasoning": {"max_tokens": 31999}}, {"thinkingBudget": 24576}),
    ],
)
def test_thinking_is_a_level_or_a_budget(model, asked, sent):
    config = core.sent("chat", "gemini", wire.ask("chat", model=model, **asked))["generationConfig"]
    shown = {} if "none" in asked.values() else {"includeThoughts": True}
    assert config == {"thinkingConfig": sent | shown}


@pytest.mark.parametrize("client", ["chat", "gemini"])
@pytest.mark.parametrize(
    ("refused", "words", "then"),
    [
        ("MINIMAL", "Thinking level MINIMAL is not supported for this model.", b'"LOW"'),
        ("thinkingLevel", "Thinking level is not supported for this model.", b"thinkingBudget"),
        ('"id"', "Unknown name \"id\" at 'contents[1].parts[0].function_call': Cannot", b"Rain"),
        ("U0lH", "Corrupted thought signature.", b"skip_thought"),
    ],
)
async def test_what_a_model_refuses_is_put_otherwise_at_the_second_try(
    lab, client, refused, words, then
):
    call = {"functionCall": {"id": "c1", "name": "f", "args": {}}, "thoughtSignature": "U0lH"}
    result = {"functionResponse": {"id": "c1", "name": "f", "response": {"output": "Rain"}}}
    doc = wire.ask(
        "gemini",
        model="gemini-3",
        generationConfig={"thinkingConfig": {"thinkingLevel": "MINIMAL"}},
    )
    doc["contents"] += [{"role": "model", "parts": [call]}, {"role": "user", "parts": [result]}]
    doc = doc if client == "gemini" else core.sent("gemini", "chat", doc)
    backend, url = await lab.pair(
        lambda seen: google_error(400, words) if refused.encode() in seen.body else Answer("Wet"),
        dialect="gemini",
    )
    assert (await post(url, client, doc)).status == 200
    assert (len(backend.seen) <= 2, then in backend.seen[-1].body) == (True, True)


@pytest.mark.parametrize("client", OTHERS)
@pytest.mark.parametrize(("said", "is_signed"), [("It is wet.", True), ("Another answer.", False)])
async def test_a_texts_signature_goes_back_on_that_text(lab, client, said, is_signed):
    backend, url = await lab.pair(Answer("It is wet.", signature="U0lH"), dialect="gemini")
    await post(url, client, doc := wire.ask(client))
    turns = [{"role": "assistant", "content": said}, {"role": "user", "content": "And?"}]
    doc["input" if client == "responses" else "messages"] += turns
    await post(url, client, doc)
    signed = {"thoughtSignature": "U0lH"} if is_signed else {}
    assert backend.seen[1].json["contents"][1]["parts"] == [{"text": said, **signed}]


def test_the_sdks_chat_carries_another_backends_seal_through_a_restart(backend, proxy):
    backend.play(Answer(reasoning="Hm.", calls=[("f", {})], signature="SEAL"), Answer("Wet"))
    config = {"tools": [wire.tool("gemini", "f", {})], "thinking_config": {"thinking_budget": 2000}}
    with sdk.gemini_client(proxy(dialect="messages")) as client:
        chat = client.chats.create(model="m", config=config)
        list(chat.send_message_stream("Hi"))
    result = genai.types.Part.from_function_response(name="f", response={"output": "Rain"})
    with sdk.gemini_client(proxy(dialect="messages")) as client:
        client.chats.create(model="m", config=config, history=chat.get_history()).send_message(
            result
        )
    thinking, call = backend.seen[1].json["messages"][1]["content"]
    assert (thinking["thinking"], thinking["signature"], call["name"]) == ("Hm.", "SEAL", "f")


def test_reasoning_that_a_client_keeps_beside_its_seal_goes_back_once():
    body = wire.stream("chat", Answer(reasoning="Hm.", calls=[("f", {})], signature="SEAL"))
    turns = [
        event["candidates"][0]["content"] for event in core.reply("gemini", "chat", body).events
    ]
    sent = core.sent("gemini", "chat", {"contents": [*BODY["contents"], *turns]})
    assert sent["messages"][1]["reasoning_content"] == "Hm."


def test_a_failure_keeps_googles_words():
    body = wire.sse(chunk(finishReason="MALFORMED_FUNCTION_CALL", finishMessage="print(x)"))
    assert "print(x)" in core.reply("chat", "gemini", body).failure.message


@pytest.mark.parametrize(("ending", "is_whole"), [("complete", True), ("close", False)])
async def test_where_every_chunk_says_stop_only_a_proper_end_counts(lab, ending, is_whole):
    body = wire.sse(*(chunk({"text": text}, finishReason="STOP") for text in "ab"))
    _, url = await lab.pair(Reply([body], ending=ending), dialect="gemini")
    assert (b"[DONE]" in (await post(url, "chat")).body) == is_whole


def leaves(value, path="$"):
    if type(value) in (dict, list):
        for key, inner in value.items() if type(value) is dict else enumerate(value):
            yield from leaves(inner, f"{path}.{key}" if str(key).isalpha() else f"{path}[{key!r}]")
    elif type(value) is str:
        yield from (
            {"jsonPath": path, "stringValue": piece} for piece in (value[:2], value[2:], "")
        )
    else:
        kind = {bool: "boolValue", type(None): "nullValue"}.get(type(value), "numberValue")
        yield {"jsonPath": path, kind: "NULL_VALUE" if value is None else value}


NESTED = {
    "a": [{"b": 'x"\ny', "c": [[1, 2.5], [True]]}, {"b": ""}],
    "odd key.": None,
    "z": {"y": "end"},
}


def test_arguments_by_path_become_json_as_they_arrive():
    arguments = PartialArguments()
    pieces = [arguments.add(partial) for partial in leaves(NESTED)]
    assert "".join(pieces) + '"}}' == "".join(pieces) + arguments.close() == wire.dump(NESTED)


@pytest.mark.parametrize("seed", range(20))
def test_arguments_by_path_may_come_in_any_order(seed):
    rng, arguments = random.Random(seed), PartialArguments()
    queues = [list(leaves({key: value})) for key, value in NESTED.items()]
    pieces = []
    while queues := [queue for queue in queues if queue]:
        pieces.append(arguments.add(rng.choice(queues).pop(0)))
    assert json.loads("".join(pieces) + arguments.close()) == arguments.value() == NESTED


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize("reason", ["STOP", "MAX_TOKENS", "MALFORMED_FUNCTION_CALL"])
def test_half_a_streamed_call_is_never_a_normal_end(client, stream, reason):
    opened = {
        "name": "f",
        "partialArgs": [{"jsonPath": "$.city", "stringValue": "Os"}],
        "willContinue": True,
    }
    body = wire.sse(chunk({"functionCall": opened}), chunk(finishReason=reason))
    outcome = core.reply(client, "gemini", body, wire.ask(client, stream=stream, tools=["f"]))
    assert bool(outcome.failure) == (reason != "MAX_TOKENS")
    assert not re.search(rb'(:"Os|Os\\)"}', outcome.output) or (client, stream) == ("gemini", True)


@pytest.mark.parametrize("client", ["chat", "messages", "responses"])
def test_grounding_becomes_citations_counted_in_characters(client):
    support = {"segment": {"startIndex": 6, "endIndex": 10}, "groundingChunkIndices": [0]}
    grounding = {"groundingChunks": [{"web": {"uri": URL}}], "groundingSupports": [support]}
    body = wire.sse(
        chunk({"text": "Caf\u00e9 "}),
        chunk({"text": "open"}),
        chunk(finishReason="STOP", groundingMetadata=grounding),
    )
    assert core.sent(client, "gemini", ask(client))["tools"] == [{"googleSearch": {}}]
    output = core.reply(client, "gemini", body, ask(client)).output
    assert URL.encode() in output
    assert (
        b"web_search_tool_result" if client == "messages" else b'"start_index":5,"end_index":9'
    ) in output


@pytest.mark.parametrize("kind", ["chat", "messages", "responses"])
def test_another_backends_sources_become_grounding(backend, proxy, kind):
    backend.play(searched(kind))
    with sdk.gemini_client(proxy(dialect=kind, web_search=True)) as client:
        reply = client.models.generate_content(
            model="m", contents="Hi", config={"tools": [{"google_search": {}}]}
        )
    assert (reply.text, reply.candidates[0].grounding_metadata.grounding_chunks[0].web.uri) == (
        TEXT,
        URL,
    )


def test_the_sdk_lists_and_counts_on_another_backend(backend, proxy):
    backend.play(error(200, {"data": [{"id": "big", "max_model_len": 9000}]}))
    with sdk.gemini_client(proxy()) as client:
        assert [(m.name, m.input_token_limit) for m in client.models.list()] == [
            ("models/big", 9000)
        ]
        assert client.models.get(model="big").name == "models/big"
        assert (
            100 < client.models.count_tokens(model="big", contents="word " * 100).total_tokens < 300
        )


def test_a_gemini_backend_lists_counts_and_embeds(backend, proxy):
    backend.play(
        error(200, {"models": [{"name": "models/a", "inputTokenLimit": 9}], "nextPageToken": "t+"}),
        error(200, {"models": [{"name": "models/b"}]}),
        error(200, {"totalTokens": 42}),
        error(200, {"embeddings": [{"values": [0.5]}]}),
    )
    url = proxy(dialect="gemini")
    assert [model.id for model in sdk.openai_client(url).models.list()] == ["a", "b"]
    with sdk.gemini_client(url) as client:
        assert client.models.count_tokens(model="a", contents="Hi").total_tokens == 42
    assert sdk.openai_client(url).embeddings.create(model="e", input="x").data[0].embedding == [0.5]
    assert [seen.target.removeprefix("/v1beta/models") for seen in backend.seen] == [
        "?pageSize=1000",
        "?pageSize=1000&pageToken=t%2B",
        "/a:countTokens",
        "/e:batchEmbedContents",
    ]


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize(("stream", "method"), [(True, "streamRawPredict"), (False, "rawPredict")])
async def test_claude_on_vertex_is_named_in_the_url(lab, client, stream, method):
    build, base = (
        wire.stream if stream else wire.whole,
        "/v1/projects/p/locations/l/publishers/anthropic",
    )
    backend = await lab.backend(Reply([build("messages", Answer("Hi"))]))
    url = await lab.proxy(backend.url + base, api_key="token")
    assert (await post(url, client, stream=stream, model="claude@1")).status == 200
    (seen,) = backend.seen
    assert (seen.target, seen.headers["authorization"]) == (
        f"{base}/models/claude@1:{method}",
        "Bearer token",
    )
    assert ("model" in seen.json, seen.json["anthropic_version"]) == (False, "vertex-2023-10-16")


async def test_claude_on_vertex_counts_tokens_and_gets_plain_cache_marks(lab):
    backend = await lab.backend(error(200, {"input_tokens": 42}))
    url = await lab.proxy(f"{backend.url}/v1/projects/p/locations/l/publishers/anthropic")
    system = [
        {"type": "text", "text": "x", "cache_control": {"type": "ephemeral", "scope": "global"}}
    ]
    counted = await request(
        url, "POST", "/v1/messages/count_tokens?beta=true", wire.ask("messages", system=system)
    )
    (seen,) = backend.seen
    assert (counted.json, seen.target.rpartition("/")[2]) == (
        {"input_tokens": 42},
        "count-tokens:rawPredict",
    )
    assert (seen.json["model"], seen.json["system"][0]["cache_control"]) == (
        "m",
        {"type": "ephemeral"},
    )


@pytest.mark.parametrize("publisher", ["google", "anthropic"])
async def test_a_clients_token_stays_a_token_for_a_project(lab, publisher):
    backend = await lab.backend(refusal(401, "No"))
    url = await lab.proxy(f"{backend.url}/v1/projects/p/locations/l/publishers/{publisher}")
    await post(url, "chat", headers={"authorization": "Bearer mine"})
    assert backend.seen[0].headers["authorization"] == "Bearer mine"


def test_arguments_in_a_candidate_that_opened_no_call_are_a_cut():
    rest = {"functionCall": {"partialArgs": [{"jsonPath": "$.a", "boolValue": True}]}}
    body = wire.sse(
        chunk({"functionCall": {"name": "f", "willContinue": True}}), chunk(rest, index=1)
    )
    assert "without a name" in core.reply("chat", "gemini", body).failure.message


@pytest.mark.parametrize("shown", [True, False])
async def test_a_level_that_becomes_a_budget_keeps_the_choice_to_see_thoughts(lab, shown):
    refused = google_error(400, "Thinking level is not supported for this model.")
    backend, url = await lab.pair(refused, Answer("Hi"), dialect="gemini")
    thinking = {"thinkingLevel": "HIGH", "includeThoughts": shown}
    await post(url, "gemini", generationConfig={"thinkingConfig": thinking})
    sent = backend.seen[1].json["generationConfig"]["thinkingConfig"]
    assert ("thinkingBudget" in sent, sent["includeThoughts"]) == (True, shown)
