"""Log probabilities between dialects, and through the filters that hold or remove their text."""

import json
from itertools import product

import ollama
import pytest
from google.genai.types import GenerateContentResponse
from openai._models import validate_type
from openai.types.chat import ChatCompletion, ChatCompletionChunk
from openai.types.responses import Response, ResponseStreamEvent

from ..support import core, wire
from ..support.wire import Answer, chunk
from .test_responses_validity import check_schema

ASKING = {
    "chat": {"logprobs": True},
    "responses": {"include": ["message.output_text.logprobs"]},
    "ollama": {"logprobs": True},
    "gemini": {"generationConfig": {"responseLogprobs": True}},
}
TYPES = {
    "chat": (ChatCompletion, ChatCompletionChunk),
    "responses": (Response, ResponseStreamEvent),
    "ollama": (ollama.ChatResponse,) * 2,
    "gemini": (GenerateContentResponse,) * 2,
}
TEXT = "Köln am Rhein"
LOST = "reply.logprobs"


def entries(words, first=1):
    """Each token's value is minus its position, so a test can tell equal words apart."""

    def entry(word, logprob):
        data = word if type(word) is bytes else word.encode()
        return {"token": data.decode(errors="replace"), "logprob": logprob, "bytes": list(data)}

    return [entry(w, -n) | {"top_logprobs": [entry("or", -50)]} for n, w in enumerate(words, first)]


def gemini_form(tokens):
    def plain(token):
        return {"token": token["token"], "logProbability": token["logprob"]}

    top = [{"candidates": list(map(plain, token["top_logprobs"]))} for token in tokens]
    return {"chosenCandidates": list(map(plain, tokens)), "topCandidates": top}


def attach(dialect, doc, by_text):
    """Give a frame or a whole reply the tokens of its text."""
    if dialect == "chat":
        for choice in doc["choices"]:
            if tokens := by_text.get(
                (choice.get("delta") or choice.get("message", {})).get("content")
            ):
                choice["logprobs"] = {"content": tokens, "refusal": None}
    elif dialect == "ollama":
        doc["logprobs"] = by_text.get(doc["message"]["content"])
    elif dialect == "gemini":
        if tokens := by_text.get(doc["candidates"][0]["content"]["parts"][0]["text"]):
            doc["candidates"][0]["logprobsResult"] = gemini_form(tokens)
    else:
        if "delta" in doc:
            doc["logprobs"] = by_text.get(doc["delta"], [])
        for item in [doc["item"]] if "item" in doc else doc.get("response", doc).get("output", ()):
            for part in item["content"]:
                part["logprobs"] = by_text[part["text"]]


def scored(dialect, streamed, only_at_end=False):
    tokens = entries(wire.pieces(TEXT))
    by_text = {TEXT: tokens} | ({} if only_at_end else {t["token"]: [t] for t in tokens})
    answer = Answer(TEXT)
    docs = (
        wire.documents(dialect, answer) if streamed else [json.loads(wire.whole(dialect, answer))]
    )
    for doc in docs:
        if doc != "[DONE]":
            attach(dialect, doc, by_text)
    return b"".join(wire.encoded(dialect, docs)) if streamed else wire.dump(docs[0]).encode()


def tokens_in(client, doc):
    if client == "chat":
        return [t for c in doc["choices"] for t in (c.get("logprobs") or {}).get("content") or ()]
    if client == "gemini":
        result = doc["candidates"][0].get("logprobsResult", {})
        pairs = zip(
            result.get("chosenCandidates", ()), result.get("topCandidates", ()), strict=True
        )
        assert all(
            top["candidates"] == [{"token": "or", "logProbability": -50}] for _, top in pairs
        )
        return entries_of(result.get("chosenCandidates", ()))
    if "output" in doc:
        return [t for item in doc["output"] for p in item.get("content", ()) for t in p["logprobs"]]
    return [] if doc.get("type") == "response.output_text.done" else doc.get("logprobs") or []


def entries_of(chosen):
    return [entries([each["token"]], -int(each["logProbability"]))[0] for each in chosen]


def asked(client, backend, body, stream=True, fields=None, **settings):
    request = wire.ask(client, stream=stream, **ASKING[client], **(fields or {}))
    outcome = core.reply(client, backend, body, request, **settings)
    assert outcome.failure is None
    return outcome, outcome.events if stream else [json.loads(outcome.output)]


@pytest.mark.parametrize("backend", ASKING)
@pytest.mark.parametrize("client", ASKING)
def test_they_cross_in_every_form(client, backend):
    for stream, streamed, afresh in product([True, False], repeat=3):
        outcome, docs = asked(client, backend, scored(backend, streamed), stream, translate=afresh)
        assert [t for doc in docs for t in tokens_in(client, doc)] == entries(wire.pieces(TEXT))
        assert LOST not in outcome.dropped
        for doc in docs if afresh and streamed else ():
            validate_type(type_=TYPES[client][stream], value=doc)
            if client == "responses":
                check_schema(doc)


@pytest.mark.parametrize("client", ASKING)
def test_those_that_only_the_finished_message_has_still_arrive(client):
    body = scored("responses", streamed=True, only_at_end=True)
    outcome, (doc,) = asked(client, "responses", body, stream=False, translate=True)
    assert (tokens_in(client, doc), LOST in outcome.dropped) == (entries(wire.pieces(TEXT)), False)


@pytest.mark.parametrize("backend", wire.DIALECTS)
@pytest.mark.parametrize("client", ASKING)
def test_a_reply_without_them_is_counted_and_otherwise_the_same(client, backend):
    body = wire.stream(backend, Answer(TEXT, "Hm"))
    outcome, docs = asked(client, backend, body, translate=True)
    plain = core.reply(client, backend, body, translate=True)
    assert (LOST in outcome.dropped, LOST in plain.dropped) == (True, False)
    assert len(docs) == len(plain.events)


@pytest.mark.parametrize("client", [*ASKING, "messages"])
def test_a_client_that_did_not_ask_gets_none(client):
    assert (
        b'"or"' not in core.reply(client, "ollama", scored("ollama", True), translate=True).output
    )


def chat_body(frames, whole):
    """A frame is a token that is its own text, or a delta with its tokens."""
    frames = [({"content": f}, [f]) if type(f) is str else f for f in frames]
    if whole:
        message = {}
        for delta, _ in frames:
            message |= {key: message[key] + v if key in message else v for key, v in delta.items()}
        frames = [(message, [word for _, words in frames for word in words])]
    docs, count = [], 1
    for delta, words in frames:
        docs.append(chunk(delta))
        docs[-1]["choices"][0]["logprobs"] = {"content": entries(words, count)}
        count += len(words)
    return wire.sse(*docs, chunk(finish="stop"), "[DONE]")


STOPPING = {"stop": ["END"]}, {"watch_stops": True}
RECOVERING = {"tools": ["f"]}, {"tools": "recover"}
PLAIN = {}, {}
CALL = {"tool_calls": [{"index": 0, "id": "c", "function": {"name": "f", "arguments": "{}"}}]}
MARKUP = ["<tool_call>", '{"name": "f", "arguments": {"city": "Hi"}}', "</tool_call>"]
FILTERED = {
    "think tags": (["<think>", "Yes", "</think>", "\n\n", "Yes"], PLAIN, "Yes", [5]),
    "a tag in pieces": (["<", "think>", "a", "</", "think>", "<", "b>"], PLAIN, "<b>", [6, 7]),
    "no tag after all": (["<", "th", "ree"], PLAIN, "<three", [1, 2, 3]),
    "reasoning": ([({"reasoning": "No"}, ["No"]), ({}, ["</think>"]), "No"], PLAIN, "No", [3]),
    "a stop sequence": (["a", "E", "ND", "a"], STOPPING, "a", [1]),
    "a stop inside a token": (["a", "bEN", "D"], STOPPING, "ab", [1, 2]),
    "no stop after all": (["a", "E", "N", "d", "E"], STOPPING, "aENdE", [1, 2, 3, 4, 5]),
    "markup": (["Hi", *MARKUP, "Bye"], RECOVERING, "HiBye", [1, 5]),
    "a call": (["Hi", (CALL, ["f", "Hi", "{}"])], PLAIN, "Hi", [1]),
    "the end of the turn": (["e", ({}, ["<|end|>"])], PLAIN, "e", [1]),
    "half characters": ([({}, [b"\xc3"]), ({"content": "ö"}, [b"\xb6"])], PLAIN, "ö", [1, 2]),
    "other spellings": (["a", ({"content": " b"}, ["\u2581b"]), "c"], PLAIN, "a bc", [1, 2, 3]),
    "text that lags": (
        [({"content": "a"}, ["ab"]), ({"content": "bc"}, ["c"])],
        PLAIN,
        "abc",
        [1, 2],
    ),
}


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("case", FILTERED)
def test_only_the_tokens_of_the_text_that_arrives_do(case, whole):
    frames, (fields, settings), text, positions = FILTERED[case]
    body = chat_body(frames, whole)
    outcome, docs = asked("chat", "chat", body, fields=fields, translate=True, **settings)
    assert core.chat_message(docs)["content"] == text
    assert [-t["logprob"] for doc in docs for t in tokens_in("chat", doc)] == positions
    assert LOST not in outcome.dropped


def test_each_token_leaves_with_its_text_and_held_text_commits_nothing():
    stream = core.opened("responses", "chat", wire.ask("responses", **ASKING["responses"]))
    frames = chat_body(["<", "b", "c"], whole=False).split(b"\n\n")[:3]
    held, *given = (stream.feed(frame + b"\n\n") for frame in frames)
    last = [wire.events_in(data)[-1] for data in given]
    assert held == b""
    assert [(e["delta"], len(e["logprobs"])) for e in last] == [("<b", 2), ("c", 1)]


def test_text_for_which_the_backend_gave_none_is_counted():
    outcome, _ = asked("ollama", "chat", chat_body(["a", ({"content": "b"}, []), "c"], False))
    assert LOST in outcome.dropped


@pytest.mark.parametrize(("client", "is_lost"), [("chat", False), ("responses", True)])
def test_those_of_a_refusal_go_where_there_is_a_place(client, is_lost):
    doc = chunk({"refusal": "No"}, "stop")
    doc["choices"][0]["logprobs"] = {"content": None, "refusal": entries(["No"])}
    outcome, _ = asked(client, "chat", wire.sse(doc), translate=True)
    assert (LOST in outcome.dropped, b'"refusal":[' in outcome.output) == (is_lost, not is_lost)


@pytest.mark.parametrize("logprob", [None, "x", 10**400])
@pytest.mark.parametrize("data", [None, [999], ["a"], 5])
def test_odd_values_become_valid_ones(logprob, data):
    doc = chunk({"content": "a"}, "stop")
    doc["choices"][0]["logprobs"] = {
        "content": [7, {"token": "a", "logprob": logprob, "bytes": data}]
    }
    _, (whole,) = asked("responses", "chat", wire.sse(doc), stream=False)
    expected = {"token": "a", "logprob": -9999, "bytes": [97], "top_logprobs": []}
    assert tokens_in("responses", whole) == [expected]
