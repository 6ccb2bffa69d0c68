"""Seeded properties: damage invents no call and no normal end, and a request loses no words."""

import copy
import itertools
import json
import random
import re

import pytest

from rawproxy._model import Failure

from ..support import core, judge, strict, wire
from ..support.wire import DIALECTS, Answer

PAIRS = list(itertools.product(DIALECTS, DIALECTS))
ROUNDS = 120
NORMAL = r'"(finish|stop|done)_reason":"(stop|tool_calls|end_turn|tool_use)"|"done":true,"prompt'
NORMAL += '|"STOP"'
TERMINAL = r'\[DONE\]|"message_stop"|"response.completed"'


def healthy(dialect, rng, cities):
    calls = [(rng.choice("fg"), {"city": next(cities)}) for _ in range(rng.choice([0, 1, 1, 2]))]
    answer = Answer(rng.choice(["", "Let me see."]) if calls else "Done.", "Hm.", calls)
    return wire.documents(dialect, answer), calls


def objects_in(value):
    if isinstance(value, dict):
        yield value
    for inner in value.values() if isinstance(value, dict) else value:
        if isinstance(inner, dict | list):
            yield from objects_in(inner)


def drop(docs, rng, _):
    start = rng.randrange(len(docs))
    del docs[start : start + rng.choice([1, 1, 2, 5])]


def repeat(docs, rng, _):
    position = rng.randrange(len(docs))
    docs.insert(rng.randint(position, len(docs)), copy.deepcopy(docs[position]))


def reorder(docs, rng, _):
    doc = docs.pop(rng.randrange(len(docs)))
    docs.insert(rng.randint(0, len(docs)), doc)


def splice(docs, rng, other):
    docs[rng.randrange(len(docs)) :] = json.loads(wire.dump(other).replace("chatcmpl-1", "second"))


def unknown_field(docs, rng, _):
    rng.choice(list(objects_in(docs)))["novel"] = rng.choice([1, "x", {"y": [2]}, None])


def unknown_part(docs, rng, _):
    typed = [doc for doc in objects_in(docs) if "type" in doc]
    if typed:
        rng.choice(typed)["type"] = "novel"


def unknown_finish(docs, rng, _):
    word = rng.choice(["novel", "UNEXPECTED_TOOL_CALL", "engine_aborted", "stopped_on_error"])
    for doc in objects_in(docs):
        for key in ("finish_reason", "stop_reason", "done_reason", "finishReason"):
            if doc.get(key):
                doc[key] = word
        if doc.get("object") == "response" and doc["status"] == "completed":
            doc["status"] = word


MUTATIONS = [drop, repeat, reorder, splice, unknown_field, unknown_part]


def mutated_replies(client, backend, mutations):
    rng = random.Random(client + backend)
    # Each name is as long as one piece of a stream, and lies across two.
    cities = (f"c{number:03}" for number in itertools.count())
    for _ in range(ROUNDS):
        docs, calls = healthy(backend, rng, cities)
        other, other_calls = healthy(backend, rng, cities)
        rng.choice(mutations)(docs, rng, other)
        body = b"".join(wire.encoded(backend, docs))
        outcome = core.reply(client, backend, body, wire.ask(client, tools="fg"))
        yield body.decode(), calls + other_calls, judge.read(client, outcome.events), outcome


@pytest.mark.parametrize(("client", "backend"), PAIRS)
def test_damage_invents_no_call_and_no_normal_end(client, backend):
    endings = set()
    for body, calls, reading, _ in mutated_replies(client, backend, MUTATIONS):
        endings.add(reading.ending)
        pieces = "".join(re.findall(r'"(?:arguments|partial_json)":"((?:\\.|[^"])*)"', body))
        for name, arguments in reading.calls:
            # A lost or repeated piece can leave valid JSON, which nothing tells from the truth.
            text = wire.dump(arguments)
            as_sent = arguments and (wire.dump(text)[1:-1] in pieces or text in body)
            assert arguments is None or (name, arguments) in calls or (name and as_sent), body
        if reading.ending == "normal":
            assert re.search(f"{NORMAL}|{TERMINAL}", body), body
    assert endings >= {"normal", "error"}


@pytest.mark.parametrize(("client", "backend"), PAIRS)
def test_an_unknown_finish_word_is_an_error_that_names_it(client, backend):
    replies = mutated_replies(client, backend, [unknown_finish])
    for body, _, reading, outcome in itertools.islice(replies, 20):
        if client == backend and '"novel"' in body:
            assert outcome.output == body.encode()
            continue
        assert reading.ending == "error"
        assert re.search("reason '(.*)'", outcome.failure.message)[1] in body


@pytest.mark.parametrize(("client", "backend"), PAIRS)
def test_an_unknown_field_changes_nothing(client, backend):
    replies = mutated_replies(client, backend, [unknown_field])
    for _, calls, reading, _ in itertools.islice(replies, 40):
        known = [(name, {"city": arguments["city"]}) for name, arguments in reading.calls]
        assert (reading.ending, known) == ("normal", calls[: len(known)])
        assert known or reading.text == "Done."


IMAGE = "data:image/png;base64,iVBORw0KGgo="
PDF = {"type": "base64", "media_type": "application/pdf", "data": "JVBERi0="}
ANY_PARTS = [
    {"type": "novel", "text": "@"},
    {"type": "novel", "title": "@", "body": {"lines": ["@", {"value": "@"}]}},
    {"type": "novel", "text": "@", "footnote": "@"},
    {"type": "video_url", "video_url": {"url": "https://example.com/@"}},
]
PARTS = {
    "chat": [
        *ANY_PARTS,
        {"type": "text", "text": "@"},
        {"type": "text", "content": "@"},
        {"type": "refusal", "refusal": "@"},
        {"type": "image_url", "image_url": {"url": IMAGE}, "text": "@"},
        {"type": "tool_result", "tool_use_id": "t", "content": [{"type": "text", "text": "@"}]},
        {"type": "tool_use", "id": "t", "name": "@", "input": {"id": "@"}},
    ],
    "messages": [
        *ANY_PARTS,
        {"type": "text", "text": "@"},
        {"type": "document", "source": PDF, "context": "@"},
        {"type": "document", "title": "@", "source": {"type": "novel", "pages": ["@"]}},
        {"type": "document", "source": {"type": "content", "content": [ANY_PARTS[1]]}},
        {"type": "search_result", "title": "@", "source": "@", "content": [ANY_PARTS[0]]},
        {"type": "server_tool_use", "id": "s", "name": "web_search", "input": {"query": "@"}},
        {"type": "mcp_tool_result", "tool_use_id": "s", "content": [{"type": "text", "text": "@"}]},
        {"type": "novel_tool_result", "content": {"type": "result", "stdout": "@"}},
    ],
    "responses": [
        *ANY_PARTS,
        {"type": "input_text", "text": "@"},
        {"type": "refusal", "refusal": "@"},
        {"type": "input_image", "image_url": IMAGE, "text": "@"},
    ],
}
ITEMS = [
    {"type": "novel", "author": "@", "content": [{"type": "input_text", "text": "@"}]},
    {"type": "novel", "role": "developer", "note": "@"},
    {"type": "mcp_call", "id": "m", "name": "@", "arguments": "@", "output": "@"},
    {"type": "web_search_call", "id": "w", "action": {"type": "search", "query": "@"}},
    {"type": "novel_call", "call_id": "n", "script": "@"},
    {"type": "novel_call_output", "call_id": "n", "stdout": "@"},
    {"type": "function_call_output", "output": "@"},
    {"type": "function_call", "name": "@", "arguments": "@"},
]
TOOLS = [
    {"type": "function", "name": "a", "description": "@", "parameters": wire.WEATHER},
    {"type": "novel", "name": "b", "description": "@", "input_schema": wire.WEATHER},
    {"type": "function", "function": {"name": "c", "description": "@"}},
    {"name": "d", "description": "@"},
]


GEMINI_PARTS = [
    {"text": "@"},
    {"novel": {"title": "@", "lines": ["@"]}},
    {"executableCode": {"code": "@"}},
    {"code_execution_result": {"output": "@"}},
    {"file_data": {"file_uri": "gs://bucket/@", "mime_type": "video/mp4"}},
    {"functionCall": {"name": "f", "args": {"id": "@"}}},
    {"function_response": {"name": "f", "response": {"some_key": "@", "error": "@"}}},
]


def marked(doc):
    numbers = itertools.count()
    return re.sub("@", lambda _: f"mark{next(numbers):03}", wire.dump(doc))


def marked_request(dialect, rng):
    if dialect == "gemini":
        roles = rng.choices(["user", "model"], k=rng.randint(1, 5))
        turns = [{"role": role, "parts": rng.choices(GEMINI_PARTS, k=2)} for role in roles]
        return marked({"contents": turns, "system_instruction": {"parts": {"text": "@"}}})

    def content():
        return rng.choices(PARTS[dialect], k=rng.randint(1, 3)) if dialect in PARTS else "@"

    def tool_turn(call_id):
        call = {"name": "f", "arguments": '{"city":"@"}'}
        if dialect == "messages":
            use = {"type": "tool_use", "id": call_id, "name": "f", "input": {"city": "@"}}
            result = {"type": "tool_result", "tool_use_id": call_id, "content": content()}
            return [{"role": "assistant", "content": [use]}, {"role": "user", "content": [result]}]
        if dialect == "responses":
            output = {"type": "function_call_output", "call_id": call_id, "output": content()}
            return [{"type": "function_call", "call_id": call_id, **call}, output]
        return [
            {"role": "assistant", "tool_calls": [{"id": call_id, "function": call}]},
            {"role": "tool", "tool_call_id": call_id, "content": content()},
        ]

    history = []
    for turn in range(rng.randint(1, 5)):
        history.append({"role": rng.choice(["user", "assistant", "system"]), "content": content()})
        if dialect != "messages" and rng.random() < 0.2:
            history.append({"role": "user", "parts": [{"text": "@"}]})
        history += tool_turn(f"c{turn}") if rng.random() < 0.4 else []
        history += [rng.choice(ITEMS)] if dialect == "responses" else []
    doc = wire.ask(dialect) | {"input" if dialect == "responses" else "messages": history}
    doc |= {"tools": [rng.choice(TOOLS), wire.tool(dialect, "f")]} if rng.random() < 0.5 else {}
    doc |= {rng.choice(["system", "instructions"]): "@"} if rng.random() < 0.2 else {}
    return marked(doc)


@pytest.mark.parametrize(("client", "backend"), PAIRS)
def test_every_word_of_a_request_arrives_or_is_refused_by_name(client, backend):
    rng, refused = random.Random(client + backend), []
    for _ in range(ROUNDS):
        body = marked_request(client, rng)
        try:
            sent = core.sent(client, backend, body.encode())
        except Failure as failure:
            refused.append((failure.status, failure.param.partition("[")[0] in json.loads(body)))
            continue
        arrived = wire.dump(sent)
        assert [mark for mark in re.findall(r"mark\d+", body) if mark not in arrived] == [], body
        if backend != client:
            strict.check(backend, sent)
    assert set(refused) <= {(400, True)}
    assert len(refused) < ROUNDS * 0.6
