"""Strings in native calls, where the schema wants another type."""

import json

import pytest

from ..support import core, wire
from ..support.wire import Answer, chunk

INTEGER, STRING = {"type": "integer"}, {"type": "string"}
DEFS = {
    "point": {"type": "object", "properties": {"x": INTEGER, "label": STRING}},
    "alias": {"$ref": "#/$defs/point"},
    "loop": {"anyOf": [{"$ref": "#/$defs/loop"}] * 9},
}
POINT = {"$ref": "#/$defs/alias"}


def asking(client, schema):
    parameters = {"type": "object", "properties": {"v": schema}, "$defs": DEFS}
    return wire.ask(client) | {"tools": [wire.tool(client, "f", parameters)]}


def fragment(text, index=0, **start):
    call = {"index": index, "function": {"arguments": text, **start}}
    return chunk(
        {"tool_calls": [call | ({"id": f"c{index}", "type": "function"} if start else {})]}
    )


def arguments(schema, pieces, finish="tool_calls", tools="recover"):
    body = wire.sse(fragment("", name="f"), *map(fragment, pieces), chunk(finish=finish), "[DONE]")
    outcome = core.reply("chat", "chat", body, asking("chat", schema), tools=tools)
    return core.chat_message(outcome.events)["calls"][0][2], "argument-types" in outcome.repairs


@pytest.mark.parametrize(
    ("schema", "given", "expected"),
    [
        (INTEGER, " -12\n", -12),
        (INTEGER, "3.0", 3),
        ({"type": "float"}, "2.5", 2.5),
        ({"type": "number"}, "2", 2),
        ({"type": "boolean"}, "False", False),
        ({"enum": [1, 2]}, "2", 2),
        ({"type": ["integer", "null"]}, "null", None),
        ({"allOf": [INTEGER, {"minimum": 0}]}, "1", 1),
        ({"type": "array", "items": INTEGER}, '[1, "2"]', [1, 2]),
        ({"prefixItems": [STRING, INTEGER]}, ["1", "2", "3"], ["1", 2, "3"]),
        ({"additionalProperties": INTEGER}, {'a",\\': "1", "b": "2"}, {'a",\\': 1, "b": 2}),
        ({"anyOf": [POINT, {"type": "null"}]}, '{"label":"[1","x":"1"}', {"label": "[1", "x": 1}),
        ({"items": POINT}, [{}, {"x": "1"}, '{"x":"2"}'], [{}, {"x": 1}, {"x": 2}]),
    ],
)
def test_a_string_gets_the_only_type_that_fits(schema, given, expected):
    text = json.dumps({"w": "1", "v": given})
    for pieces in ([text], list(text)):
        found, is_counted = arguments(schema, pieces)
        assert (repr(json.loads(found)), is_counted) == (repr({"w": "1", "v": expected}), True)
    assert arguments(schema, [text], tools="native") == (text, False)


@pytest.mark.parametrize(
    ("schema", "given"),
    [
        *((INTEGER, text) for text in ("", "four", "007", "1.5", "true", "null", "1 2", '"1"')),
        *(({"type": "number"}, text) for text in ("NaN", "1e999")),
        ({"type": "boolean"}, "1"),
        ({"type": "array"}, "a"),
        ({"type": "object"}, '{"a": 1'),
        (STRING, 1),
        (STRING, '{"a": 1}'),
        ({}, "1"),
        ({"properties": {}}, "{}"),
        ({"type": ["string", "null"]}, "null"),
        ({"type": ["integer", "uuid"]}, "1"),
        ({"anyOf": [INTEGER, {}]}, "1"),
        ({"anyOf": [INTEGER, {"$ref": "elsewhere.json"}]}, "1"),
        ({"oneOf": [POINT, {"properties": {"x": STRING}}]}, {"x": "1"}),
        ({"patternProperties": {"a": STRING}, "additionalProperties": INTEGER}, {"a": "1"}),
        ({"$ref": "#anchor"}, "{}"),
        ({"$ref": "#/$defs/loop"}, "1"),
    ],
)
def test_any_other_value_keeps_its_very_text(schema, given):
    text = f'{{ "w": 1.10, "v": {json.dumps(given)} }}'
    assert arguments(schema, list(text)) == (text, False)


@pytest.mark.parametrize("backend", wire.DIALECTS)
def test_every_backends_calls_are_mended(backend):
    body = wire.stream(backend, Answer(calls=[("f", {"v": "1"}), ("f", {"v": "2"})]))
    outcome = core.reply("chat", backend, body, asking("chat", INTEGER), tools="recover")
    calls = core.chat_message(outcome.events)["calls"]
    assert ([json.loads(call[2]) for call in calls], outcome.failure) == (
        [{"v": 1}, {"v": 2}],
        None,
    )


def test_only_the_string_in_doubt_is_held_and_a_limit_releases_it():
    stream = core.opened("chat", "chat", asking("chat", INTEGER), tools="recover")
    sent = stream.feed(wire.sse(fragment('{"w":"long', name="f"), fragment('","v":"12')))
    assert core.chat_message(wire.events_in(sent))["calls"][0][2] == '{"w":"long","v":'
    assert arguments(INTEGER, ['{"v":"12'], finish="length") == ('{"v":"12', False)
