"""Work that is kept from a conversation's last request changes nothing in its next one."""

import copy
import json
import random

import pytest

from rawproxy._dialects import DIALECTS
from rawproxy._hub.incoming import read_request
from rawproxy._hub.outgoing import prepare
from rawproxy._model import Edits, Limits
from rawproxy._reuse import LastTurns, last_turns
from rawproxy._reuse.parsed import ParsedItems
from rawproxy._reuse.written import WrittenTurns
from rawproxy._server.paths import locate

from ..support import core, wire
from ..support.client import post
from .test_properties import words

IMAGE = {"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0KGgo="}}
SETTINGS = [
    {},
    {"strict_roles": True, "strict_ids": True},
    {"system_role": False, "images": False, "reasoning_content": True},
    {"drop": ("messages.tool_call_id",), "cache_control": True},
    {"tools": "emulate"},
]


def turns(rng, count=14):
    """A Chat history as it grows, with every defect that reaches across turns."""
    messages = [{"role": "system", "content": "s"}, {"role": "user", "content": "u"}]

    def rarely():
        return rng.random() < 0.04

    for turn in range(count):
        ids = [rng.choice([f"call_{turn}_{n}", f"f:{n}", "same"]) for n in range(rng.randrange(3))]
        function = {"name": "f", "arguments": "{" if rarely() else wire.dump({"k": words(rng)})}
        calls = [{"id": each, "type": "function", "function": function} for each in ids]
        said = {"content": words(rng), "reasoning_content": words(rng), "tool_calls": calls}
        messages.append({"role": "assistant", **said})
        for each in [*ids[rarely() :][:: -1 if rarely() else 1], *["same"] * rarely()]:
            messages.append({"role": "tool", "tool_call_id": each, "content": words(rng)})
        if not ids or rng.random() < 0.3:
            messages.append({"role": "user", "content": rng.choice([words(rng), [IMAGE]])})
        if rng.random() < 0.2:
            messages.append({"role": "system", "content": words(rng)})
        if rarely():
            messages[rng.randrange(2, len(messages))]["content"] = "rewritten"
        yield copy.deepcopy(messages)


def in_dialect(client, messages):
    """Message by message where that can be done, since a translation would mend the defects."""
    doc = wire.ask("chat", tools=["f"], messages=messages)
    if client != "responses":
        return core.sent("chat", client, doc, repair=False)
    items = []
    for message in messages:
        if message["role"] == "tool":
            result = {"call_id": message["tool_call_id"], "output": message["content"]}
            items.append({"type": "function_call_output", **result})
            continue
        if thought := message.get("reasoning_content"):
            items.append({"type": "reasoning", "summary": [{"text": thought}]})
        items.append({"role": message["role"], "content": message["content"]})
        for call in message.get("tool_calls", ()):
            items.append({"type": "function_call", "call_id": call["id"], **call["function"]})
    return wire.ask(client, tools=["f"], input=items)


def translated(client, body, upstream, kept=None):
    """With the last turn that is `kept`, which this request then replaces."""
    path, edits = wire.addressed(client, {"stream": True})[0], Edits()
    place = locate(path.partition("?")[0], {}, path.partition("?")[2])
    request = read_request(
        place.endpoint.read, body, edits, "m", kept and kept.parser_for("", body)
    )
    reuse = kept and kept.reuse_for("", request, Limits())
    outgoing = prepare(request, upstream, "m", edits, shortcut=reuse and reuse.write)
    if reuse:
        reuse.keep(outgoing, "")
    return request.source, outgoing.body, outgoing.doc, edits.repairs, edits.dropped, edits.changed


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("settings", SETTINGS)
async def test_a_request_is_the_same_with_and_without_it(monkeypatch, client, settings):
    rng, uses, parsed = random.Random(f"{client}{settings}"), [], []
    upstream = core.upstream_of("chat", **settings)
    put_back, parse = WrittenTurns.put_back, ParsedItems.parse
    monkeypatch.setattr(WrittenTurns, "put_back", lambda *given: uses.append(1) or put_back(*given))
    monkeypatch.setattr(ParsedItems, "parse", lambda *g: parsed.append(parse(*g)) or parsed[-1])
    monkeypatch.setattr(last_turns, "_SMALLEST", 0)
    for separators in [(",", ":"), (", ", ": ")] * 3:
        kept = LastTurns()
        for messages in turns(rng):
            body = json.dumps(in_dialect(client, messages), separators=separators).encode()
            assert translated(client, body, upstream, kept) == translated(client, body, upstream)
    assert sum(map(bool, parsed)) > 30
    if client == "chat" or "tools" in settings:
        assert not uses
    elif (
        client != "gemini"
    ):  # whose calls often lack ids, which keeps their turns from being reused
        assert len(uses) > 5


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("backend", DIALECTS)
def test_nothing_changes_the_documents_that_requests_share(client, backend):
    for messages in turns(random.Random(client + backend)):
        body = json.dumps(in_dialect(client, messages)).encode()
        assert translated(client, body, core.upstream_of(backend))[0] == json.loads(body)


@pytest.mark.parametrize(
    "body",
    [
        b'{"other":[{"a":1},{"b":2}],"messages":[]}',
        b'{"messages":[0,{"a":1},{"b":2}]}',
        b'{"messages":[[{"a":1},{"b":2}]]}',
        b'{"messages":[{"a":1},{"b":2}],"messages":[1]}',
        b'{"messages":[{"a":1},{"b":2}}',
        b'{"messages":"{"a":1},{"b":2}"}',
        b'{"messages":{{"a":1},{"b":2}:1}}',
        b'[{"a":1},{"b":2}]',
    ],
)
def test_known_bytes_count_only_at_the_start_of_their_list(body):
    earlier = b'{"messages":[{"a":1},{"b":2},{"c":3}]}'
    assert ParsedItems.of(earlier, json.loads(earlier), "messages", 2).parse(body) is None


@pytest.mark.parametrize(
    ("fields", "options", "keys", "is_reused"),
    [
        ({}, {}, "aaa", True),
        ({}, {}, "aab", False),
        ({"store": False}, {}, "aaa", False),
        ({}, {"reuse_bytes": 0}, "aaa", False),
        ({}, {"reuse_bytes": 30_000}, "aaa", False),
    ],
)
async def test_it_is_kept_for_one_client_and_only_where_allowed(
    lab, monkeypatch, fields, options, keys, is_reused
):
    hits, parse = [], ParsedItems.parse
    monkeypatch.setattr(ParsedItems, "parse", lambda *given: hits.append(1) or parse(*given))
    backend, url = await lab.pair(**options)
    for count, key in enumerate(keys, 10):
        said = [
            {"role": ("user", "assistant")[n % 2], "content": f"{n}" * 999}
            for n in range(2 * count + 1)
        ]
        await post(url, "responses", headers={"x-api-key": key}, input=said, **fields)
        assert backend.seen[-1].json["messages"] == said
    assert bool(hits) == is_reused
