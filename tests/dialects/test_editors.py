"""What editors send: bodies of mixed shape, embeddings, and gaps to fill."""

import gzip
import json

import pytest

from ..support import core, sdk, strict, wire
from ..support.backend import Reply, error, refusal
from ..support.client import request
from ..support.wire import Answer

PATCH = "*** Begin Patch\n+x\n*** End Patch"
FREE_TEXT = {
    "type": "custom",
    "name": "Patch",
    "format": {"syntax": "lark", "definition": "start: /.+/"},
}
USER = {"role": "user", "content": "List"}
MIXED = {
    "blocks": {
        "system": [{"type": "text", "text": "Be brief."}],
        "messages": [
            USER,
            {
                "role": "assistant",
                "content": [{"type": "tool_use", "id": "t1", "name": "f", "input": {}}],
            },
            {
                "role": "user",
                "content": [{"type": "tool_result", "tool_use_id": "t1", "content": "a.txt"}],
            },
        ],
        "tools": [wire.tool("messages", "f")],
        "tool_choice": {"type": "auto"},
    },
    "items": {
        "input": [
            {"role": "system", "content": "Be brief."},
            USER,
            {"type": "function_call", "call_id": "t1", "name": "f", "arguments": "{}"},
            {"type": "function_call_output", "call_id": "t1", "output": "a.txt"},
        ],
        "tools": [wire.tool("responses", "f")],
        "store": False,
    },
}
PROPER = {
    "messages": [
        {"role": "system", "content": "Be brief."},
        USER,
        {
            "role": "assistant",
            "tool_calls": [{"id": "t1", "function": {"name": "f", "arguments": "{}"}}],
        },
        {"role": "tool", "tool_call_id": "t1", "content": "a.txt"},
    ],
    "tools": [wire.tool("chat", "f")],
}


@pytest.mark.parametrize("backend", wire.DIALECTS)
@pytest.mark.parametrize("shape", MIXED)
def test_a_mixed_body_means_what_the_proper_one_does(shape, backend):
    sent = core.sent("chat", backend, {"model": "m", **MIXED[shape]})
    proper = core.sent("chat", backend, {"model": "m", **PROPER}, translate=True)
    strict.check(backend, sent)
    assert sent.pop("tool_choice", "auto") in ("auto", {"type": "auto"})
    assert sent.pop("toolConfig", None) in (None, {"functionCallingConfig": {"mode": "AUTO"}})
    assert sent == proper


@pytest.mark.parametrize("backend", wire.DIALECTS)
@pytest.mark.parametrize("history", ["messages", "input"])
def test_a_flat_free_text_tool_is_called_as_a_function_of_raw_text(history, backend):
    doc = {"model": "m", "stream": True, history: [USER], "tools": [FREE_TEXT]}
    assert "start: /.+/" in json.dumps(core.sent("chat", backend, doc)["tools"])
    body = wire.stream(backend, Answer(calls=[("Patch", {"input": PATCH})]))
    message = core.chat_message(core.reply("chat", backend, body, doc).events)
    assert [call[1:] for call in message["calls"]] == [("Patch", PATCH)]


def test_raw_text_in_a_past_call_goes_back_as_its_input():
    call = {"id": "t1", "type": "function", "function": {"name": "Patch", "arguments": PATCH}}
    turns = [USER, {"role": "assistant", "tool_calls": [call]}, PROPER["messages"][-1]]
    sent = core.sent("chat", "messages", {"messages": turns, "tools": [FREE_TEXT]})
    assert sent["messages"][1]["content"][0]["input"] == {"input": PATCH}


VECTORS = [[0.5, 0.25], [0.25, -1.0]]
OPENAI = {"data": [{"index": 1, "embedding": VECTORS[1]}, {"index": 0, "embedding": VECTORS[0]}]}


@pytest.mark.parametrize("options", [{}, {"encoding_format": "float"}], ids=["base64", "float"])
def test_the_openai_sdk_embeds_on_ollama(backend, proxy, options):
    backend.play(error(200, {"embeddings": VECTORS, "prompt_eval_count": 3}))
    client = sdk.openai_client(proxy(dialect="ollama"))
    found = client.embeddings.create(model="e", input=["a", "b"], dimensions=2, **options)
    assert ([each.embedding for each in found.data], found.usage.total_tokens) == (VECTORS, 3)
    assert backend.seen[0].target == "/api/embed"
    assert backend.seen[0].json == {"model": "e", "input": ["a", "b"], "dimensions": 2}


@pytest.mark.parametrize("kind", ["chat", "responses", "messages"])
def test_the_ollama_sdk_embeds_on_any_other(backend, proxy, kind):
    backend.play(error(200, OPENAI), error(200, {"data": OPENAI["data"][1:]}))
    client = sdk.ollama_client(proxy(dialect=kind, model="a-chat-model"))
    assert client.embed("e:latest", ["a", "b"]).embeddings == VECTORS
    assert client.embeddings("e", "a").embedding == VECTORS[0]
    assert client.embed("e", []).embeddings == []
    assert [(seen.target, seen.json["model"]) for seen in backend.seen] == [
        ("/v1/embeddings", "e")
    ] * 2


@pytest.mark.parametrize(
    ("reply", "status"),
    [
        (error(200, {"data": OPENAI["data"][:1]}), 502),
        (error(200, {"data": [{"embedding": "AAAA"}, {"embedding": [None]}]}), 502),
        (Reply([json.dumps(OPENAI).encode()[:40]], ending="close"), 502),
        (error(200, {"error": {"message": "No such model", "code": 404}}), 404),
        (refusal(400, "Too long"), 400),
    ],
)
async def test_embeddings_that_do_not_match_their_texts_are_an_error(lab, reply, status):
    _, url = await lab.pair(reply)
    response = await request(url, "POST", "/api/embed", {"model": "e", "input": ["a", "b"]})
    assert (response.status, type(response.json["error"])) == (status, str)


async def test_token_numbers_pass_within_a_form_and_are_refused_across(lab):
    doc = {"model": "e", "input": [[1, 2]]}
    backend, url = await lab.pair(error(200, OPENAI))
    packed = gzip.compress(json.dumps(doc).encode())
    assert (
        await request(url, "POST", "/v1/embeddings", packed, {"content-encoding": "gzip"})
    ).json == OPENAI
    assert (backend.seen[0].json, "content-encoding" in backend.seen[0].headers) == (doc, False)
    refused = await request(
        await lab.proxy(backend, dialect="ollama"), "POST", "/v1/embeddings", doc
    )
    assert (refused.status, refused.json["error"]["param"]) == (400, "input[0]")


def completion(text, reason=None):
    return {
        "id": "c",
        "object": "text_completion",
        "choices": [{"index": 0, "text": text, "finish_reason": reason}],
    }


@pytest.mark.parametrize("options", [{"suffix": "\nprint()"}, {"raw": True}])
def test_a_gap_is_filled_by_the_completions_endpoint(backend, proxy, options):
    chunks = [completion("a"), completion(" + b"), completion("", "stop")]
    backend.play(Reply([wire.sse(*chunks), b"data: [DONE]\n\n"]))
    lines = sdk.ollama_client(proxy()).generate("m", "return ", stream=True, **options)
    assert "".join(line.response for line in lines) == "a + b"
    (seen,) = backend.seen
    assert (seen.target, seen.json["prompt"]) == ("/v1/completions", "return ")
    assert seen.json.get("suffix") == options.get("suffix")


async def test_a_suffix_that_is_refused_is_not_left_out(lab):
    backend, url = await lab.pair(refusal(400, "Unsupported parameter: 'suffix'"))
    doc = {"model": "m", "prompt": "a", "suffix": "c"}
    assert (await request(url, "POST", "/api/generate", doc)).status == 400
    assert {seen.json["suffix"] for seen in backend.seen} == {"c"}
