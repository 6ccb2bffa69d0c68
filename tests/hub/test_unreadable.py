"""A body that its reader refuses goes to a backend of its own dialect, and past no guard."""

import contextlib
import json
import random

import pytest

from rawproxy._dialects.chat.read_request import read_request as read_chat
from rawproxy._dialects.seals import wrap
from rawproxy._hub.incoming import conversation_of, read_request
from rawproxy._hub.settings import settings_of
from rawproxy._model import Edits, Failure
from rawproxy._model.request import Seal

from ..fuzz.samples import REQUESTS
from ..fuzz.targets import ANSWER, SETTINGS, mutated
from ..server.test_websocket import connect, create
from ..support import core, wire
from ..support.backend import error, refusal
from ..support.client import post, request
from ..support.wire import DIALECTS, Answer

USER = {"role": "user", "content": "Hi"}
ODD = {"role": "user", "content": 5, "parts": 5}  # no dialect can read this
MARK = {"cache_control": {"type": "ephemeral"}}
HISTORY = dict.fromkeys(DIALECTS, "messages") | {"responses": "input", "gemini": "contents"}
COMPACTED = {"output": [{"type": "compaction", "encrypted_content": "e"}]}
ARRAY = "/v1beta/models/m:streamGenerateContent"


def odd(dialect, item=ODD, **fields):
    doc = wire.ask(dialect, **fields)
    return doc | {HISTORY[dialect]: [*doc[HISTORY[dialect]], item]}


def thinking(signature, *blocks):
    block = {"type": "thinking", "thinking": "Hm", "signature": signature}
    return {"role": "assistant", "content": [block, *blocks]}


UNREADABLE = [
    *((dialect, odd(dialect, item)) for dialect in DIALECTS for item in (ODD, "Hi", [], None)),
    *((dialect, wire.ask(dialect) | {HISTORY[dialect]: 5}) for dialect in DIALECTS),
    *((dialect, odd(dialect) | {"tools": [5, wire.tool(dialect, "f")]}) for dialect in DIALECTS),
    *((dialect, {"model": "m", "stream": True}) for dialect in set(DIALECTS) - {"ollama"}),
    ("messages", odd("messages", {"role": "critic", "content": "No"}, tool_choice={"type": "new"})),
    ("gemini", wire.ask("gemini", generation_config={"thinking_config": {"thinking_level": "up"}})),
    ("ollama", wire.ask("ollama", options={"seed": "any"}, think={})),
]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_only_its_own_dialect_gets_it_and_the_reply_is_relayed(dialect):
    stream = wire.stream(dialect, Answer("Hello"))
    for doc in (doc for client, doc in UNREADABLE if client == dialect):
        assert core.sent(dialect, dialect, doc) == wire.addressed(dialect, doc)[1]
        assert core.reply(dialect, dialect, stream, doc).output == stream
        for other in set(DIALECTS) - {dialect}:
            with pytest.raises(Failure) as raised:
                core.sent(dialect, other, doc)
            assert (raised.value.status, bool(raised.value.param)) == (400, True)


@pytest.mark.parametrize(
    ("client", "doc", "settings", "param"),
    [
        ("chat", odd("chat", model=5), {}, "model"),
        ("chat", odd("chat", stream="yes"), {}, "stream"),
        ("chat", odd("chat", n="2"), {}, "n"),
        ("chat", {"model": "m", "input": [ODD]}, {}, "input[0].content"),
        ("responses", odd("responses", store="no"), {}, "store"),
        ("responses", odd("responses", previous_response_id=[]), {}, "previous_response_id"),
        ("chat", odd("chat"), {"translate": True}, "messages[1].content"),
        ("chat", odd("chat"), {"images": False}, "messages[1].content"),
        *(
            (client, wire.ask(client) | fields, {"max_output_tokens": 9}, param)
            for client, fields, param in [
                ("chat", {"max_completion_tokens": "99"}, "max_completion_tokens"),
                ("messages", {"max_tokens": "99"}, "max_tokens"),
                ("responses", {"max_output_tokens": [99]}, "max_output_tokens"),
                ("ollama", {"options": {"num_predict": "99"}}, "options.num_predict"),
                ("ollama", {"options": [{"num_predict": 99}]}, "options"),
                (
                    "gemini",
                    {"generation_config": {"max_output_tokens": "+99"}},
                    "generationConfig.maxOutputTokens",
                ),
            ]
        ),
        (
            "gemini",
            wire.ask("gemini", generationConfig=[]),
            {"thinking": False},
            "generationConfig",
        ),
        ("messages", wire.ask("messages", system=["x"]), {"billing_header": False}, "system"),
        *(
            (
                "messages",
                odd("messages", thinking(signature, 5)),
                settings,
                "messages[1].content[1]",
            )
            for signature, settings in [
                ("S", {"thinking": False}),
                ("S", {"signatures": False}),
                (wrap(Seal("responses", {}, "other")), {}),
            ]
        ),
        (
            "responses",
            wire.ask("responses") | {"tools": [{"type": "web_search", "name": 5}]},
            {"web_search": False},
            "tools[0].name",
        ),
    ],
)
def test_it_is_refused_where_the_proxy_needs_what_it_cannot_read(client, doc, settings, param):
    with pytest.raises(Failure) as raised:
        core.sent(client, client, doc, **settings)
    assert (raised.value.status, raised.value.param) == (400, param)


@pytest.mark.parametrize(
    ("dialect", "given", "expected"),
    [
        ("chat", {"max_tokens": 99.0, "reasoning_effort": 5}, {"max_tokens": 9}),
        ("messages", {"max_tokens": 99, "thinking": 5}, {"max_tokens": 9}),
        ("responses", {"max_output_tokens": 99, "reasoning": 5}, {"max_output_tokens": 9}),
        (
            "ollama",
            {"options": {"num_predict": 99, "seed": "s"}, "think": 5},
            {"options": {"num_predict": 9, "seed": "s"}},
        ),
        (
            "gemini",
            {"generation_config": {"max_output_tokens": 99, "seed": "s", "thinking_config": 5}},
            {"generationConfig": {"maxOutputTokens": 9, "seed": "s"}},
        ),
    ],
)
def test_settings_still_apply(dialect, given, expected):
    settings = {"max_output_tokens": 9, "thinking": False, "drop": ("a",), "set": {"b": 2}}
    sent = core.sent(dialect, dialect, odd(dialect, a=1, **given), **settings)
    assert sent == wire.addressed(dialect, odd(dialect, b=2, **expected))[1]


def test_cache_marks_are_removed_and_added_around_what_cannot_be_read():
    def history(mark):
        blocks = [5, {"type": "new", "content": {"type": "text", **mark}}]
        return [7, {"role": "user", "content": blocks}, ODD]

    marked, plain = (wire.ask("messages", messages=history(mark)) for mark in (MARK, {}))
    assert core.sent("messages", "messages", marked, cache_control=False) == plain
    sent = core.sent("messages", "messages", odd("messages"), cache_breakpoints=True)
    assert sent["messages"] == [USER | {"content": [{"type": "text", "text": "Hi", **MARK}]}, ODD]


def test_the_rest_of_a_history_is_rewritten_around_an_unreadable_item():
    text = {"type": "text", "text": "Hello"}
    foreign = thinking(wrap(Seal("responses", {}, "other")), text)
    rest = [ODD, 5, USER] * 50  # more faults than are looked for
    doc = wire.ask("messages", messages=[USER, foreign, *rest])
    sent = core.sent("messages", "messages", doc, mend_history="always")
    assert sent["messages"] == [USER, {"role": "assistant", "content": [text]}, *rest]


def test_what_is_readable_is_read_and_names_the_conversation():
    def read(first, *later):
        opening = {"role": "user", "content": {"text": first}}
        doc = wire.ask("chat", tools=["f"], temperature=1, messages=[opening, *later])
        return read_request(read_chat, json.dumps(doc).encode(), Edits())

    assert (read("a").tools[0].name, settings_of(read("a"))) == ("f", {"temperature": 1})
    assert conversation_of(read("a")) == conversation_of(read("a", USER))
    assert conversation_of(read("a")) != conversation_of(read("b"))


@pytest.mark.parametrize("client", [*DIALECTS, "/api/generate"])
def test_no_damage_causes_an_internal_error(client):
    rng, dialect = random.Random(client), client if client in DIALECTS else "ollama"
    changes = {"budget_thinking": True, "mend_history": "always", "signatures": False}
    for _ in range(100):
        body = json.dumps(mutated(REQUESTS[client], rng.randbytes(12))).encode()
        settings = rng.choice([SETTINGS[0], *SETTINGS[3:], changes])
        with contextlib.suppress(Failure):
            core.reply(client, dialect, wire.stream(dialect, ANSWER), body, **settings)


@pytest.mark.parametrize(
    ("dialect", "path", "doc", "reply"),
    [
        ("ollama", "/api/generate", {"model": "m", "prompt": ["Hi"]}, {"done": True}),
        ("gemini", ARRAY, {"contents": [ODD]}, [*wire.documents("gemini", Answer("Hi"))]),
        ("responses", "/v1/responses/compact", odd("responses"), COMPACTED),
        ("responses", "/v1/responses/input_tokens", odd("responses"), {"input_tokens": 7}),
        ("messages", "/v1/messages/count_tokens", odd("messages"), {"input_tokens": 7}),
        (
            "gemini",
            "/v1beta/models/m:countTokens",
            {"generateContentRequest": {"model": "models/m", "contents": [ODD]}},
            {"totalTokens": 7},
        ),
    ],
)
async def test_at_the_other_endpoints(lab, dialect, path, doc, reply):
    doc = {key: value for key, value in doc.items() if key != "stream"}
    backend, url = await lab.pair(error(200, reply), dialect=dialect)
    assert (await request(url, "POST", path, doc)).status == 200
    assert [(seen.target.rstrip("?"), seen.json) for seen in backend.seen] == [(path, doc)]
    backend, url = await lab.pair(dialect="chat")
    assert ((await request(url, "POST", path, doc)).status, backend.seen) == (400, [])


@pytest.mark.parametrize(("answer", "status"), [(404, 200), (400, 400)])
async def test_a_count_is_estimated_only_if_the_backend_cannot_count(lab, answer, status):
    _, url = await lab.pair(refusal(answer, "No"), dialect="messages")
    path = "/v1/messages/count_tokens"
    assert (await request(url, "POST", path, odd("messages"))).status == status


async def test_on_a_socket_and_in_stored_turns(lab):
    backend, url = await lab.pair(dialect="responses")
    async with connect(url) as socket:
        first = (await create(socket, input=[ODD, 5], store=False))[-1]["response"]["id"]
        await create(socket, input=[7], store=False, previous_response_id=first)
    assert backend.seen[0].json == {"model": "m", "input": [ODD, 5], "store": False, "stream": True}
    items = backend.seen[1].json["input"]
    assert (items[:2], items[2]["role"], items[3:]) == ([ODD, 5], "assistant", [7])


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({}, 200),
        ({"model": "large"}, 403),
        ({"tools": [{"type": "new", "name": 5, "model": "large"}]}, 403),
        ({"input": [{"role": "critic", "content": "No", "model": "large"}]}, 403),
        ({"previous_response_id": "resp_theirs"}, 400),
        ({"input": [ODD | {"id": "msg_theirs"}]}, 400),
        ({"input": [[{"type": "item_reference", "id": "msg_theirs"}]]}, 400),
    ],
)
async def test_rights_still_hold(lab, fields, status):
    backend = await lab.backend()
    url = await lab.configured(f"""
        upstreams.main = {{ url = "{backend.url}", dialect = "responses" }}
        routes = [{{ match = "m", to = [{{ upstream = "main", model = "small" }}] }}]
        clients.other.key = "other"
        clients.ci = {{ key = "ci", models = ["m"] }}
    """)
    response = await post(url, "responses", odd("responses") | fields, {"x-api-key": "ci"})
    models = [seen.json["model"] for seen in backend.seen]
    assert (response.status, models) == (status, ["small"] if status == 200 else [])
