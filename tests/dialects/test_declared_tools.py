"""A call reaches the client under the name and the kind that it declared."""

import json
import re

import pytest

from ..support import core, sdk, wire
from ..support.backend import Reply
from ..support.wire import DIALECTS, Answer

OSLO = {"city": "Oslo"}
FREE_TEXT = [{"type": "custom", "name": "patch"}]


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("backend", DIALECTS)
@pytest.mark.parametrize("stream", [True, False])
def test_a_name_in_another_case_is_the_declared_one(client, backend, stream):
    body = wire.stream(backend, Answer(calls=[("lookup", OSLO)]))
    outcome = core.reply(client, backend, body, wire.ask(client, stream=stream, tools=["LookUp"]))
    assert (b'"LookUp"' in outcome.output, "tool-name" in outcome.repairs) == (True, True)
    assert client == "responses" or b'"lookup"' not in outcome.output


@pytest.mark.parametrize(
    "tools",
    [
        [wire.tool("messages", "Bash"), wire.tool("messages", "BASH")],
        [wire.tool("messages", "Bash"), {"type": "bash_20250124", "name": "bash"}],
        [wire.tool("messages", "Shell")],
        [wire.tool("messages", "Bash"), wire.tool("messages", "bash_output")],
    ],
)
def test_a_name_that_could_mean_another_tool_stays(tools):
    body = wire.stream("messages", Answer(calls=[("bash", OSLO)]))
    asked = wire.ask("messages") | {"tools": tools}
    assert core.reply("messages", "messages", body, asked).output == body


@pytest.mark.parametrize("translate", [False, True])
def test_a_free_text_tool_that_is_called_as_a_function(backend, proxy, translate):
    answer = Answer("So:", calls=[("patch", {"input": "+ a line"}), ("f", OSLO)])
    backend.play(Reply([wire.stream("responses", answer)]))
    client = sdk.openai_client(proxy(dialect="responses", translate=translate))
    asked = {"model": "m", "input": "Hi", "tools": [*FREE_TEXT, wire.tool("responses", "f")]}
    with client.responses.stream(**asked) as stream:
        done = [event.item for event in stream if event.type == "response.output_item.done"]
        streamed = stream.get_final_response().output
    for items in (done, streamed, client.responses.create(**asked).output):
        assert [item.type for item in items] == ["message", "custom_tool_call", "function_call"]
        assert items[1].input == "+ a line"


@pytest.mark.parametrize("client", ["responses", "chat"])
@pytest.mark.parametrize(
    ("kind", "event", "field", "half"),
    [
        ("custom_tool_call", "custom_tool_call_input", "input", "rm -r /"),
        ("function_call", "function_call_arguments", "arguments", '{"input": "rm -r /'),
        ("function_call", "function_call_arguments", "arguments", "rm -r /"),
    ],
)
def test_half_of_its_text_is_never_handed_over(client, kind, event, field, half):
    item = {"type": kind, "id": "i", "call_id": "c", "name": "patch", field: ""}
    ending = {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
    body = wire.sse(
        {"type": "response.output_item.added", "output_index": 0, "item": item},
        {"type": f"response.{event}.delta", "item_id": "i", "output_index": 0, "delta": half},
        {"type": "response.incomplete", "response": ending | {"output": []}},
        named=True,
    )
    tools = (
        FREE_TEXT if client == "responses" else [{"type": "custom", "custom": {"name": "patch"}}]
    )
    events = core.reply(client, "responses", body, wire.ask(client) | {"tools": tools}).events
    told = [event for event in events if not event.get("type", "").endswith(".delta")]
    assert "rm -r" not in json.dumps(told)
    assert re.search('"length"|response.incomplete', json.dumps(events[-1]))


@pytest.mark.parametrize("arguments", ["", "{}"])
def test_a_free_text_tool_is_not_called_without_its_text(arguments):
    call = {"type": "function_call", "call_id": "c", "name": "patch", "arguments": arguments}
    body = json.dumps({"status": "completed", "output": [call]}).encode()
    outcome = core.reply(
        "responses", "responses", body, wire.ask("responses") | {"tools": FREE_TEXT}
    )
    assert "never sent" in outcome.failure.message


def test_half_of_its_text_is_not_taken_from_the_last_event_either():
    docs = wire.documents("responses", Answer("So:", stop="length"))
    call = {"type": "custom_tool_call", "call_id": "c", "name": "patch", "input": "rm -r /"}
    docs[-1]["response"]["output"].append(call)
    asked = wire.ask("responses") | {"tools": FREE_TEXT}
    outcome = core.reply("responses", "responses", wire.sse(*docs, named=True), asked)
    assert (b"rm -r" in outcome.output, outcome.dropped) == (False, {"reply.cut_call"})


PATTERNED = {"type": "object", "properties": {}, "patternProperties": {"^x": {"type": "string"}}}
TREE = {"type": "object", "properties": {"child": {"$ref": "#"}}}
LOOSE = {"type": "object", "properties": {"env": {"type": "object"}}}
OPEN = {"type": "object", "additionalProperties": {"type": "string"}}


@pytest.mark.parametrize(
    ("schema", "stays"),
    [(wire.WEATHER, True), (TREE, False), (OPEN, False), (LOOSE, False), (PATTERNED, False)],
)
def test_a_strict_tool_stays_strict_where_its_schema_can_be_enforced(schema, stays):
    tools = [wire.tool("responses", "f", schema) | {"strict": True}, wire.tool("responses", "g")]
    strict, other = core.sent("responses", "messages", wire.ask("responses") | {"tools": tools})[
        "tools"
    ]
    assert (strict.get("strict", False), "strict" in other) == (stays, False)
    assert (
        strict["input_schema"].items()
        >= ({"additionalProperties": False} if stays else schema).items()
    )
