"""Every Responses event and object of the proxy's making, as validating clients read it.

The Open Responses schema is another project's file, so it lives outside this one, where
RAWPROXY_OPEN_RESPONSES says. Without it, only the openai SDK's models judge.
"""

import json
import os
from pathlib import Path

import jsonschema
import pytest
from openai._models import validate_type
from openai.types.responses.responses_server_event import ResponsesServerEvent

from ..server.test_websocket import connect, send
from ..support import sdk, wire
from ..support.backend import Reply, refusal
from ..support.wire import Answer, chunk

SCHEMA = os.environ.get("RAWPROXY_OPEN_RESPONSES")
COMPONENTS = json.loads(Path(SCHEMA).read_text())["components"] if SCHEMA else None


def check_schema(doc):
    if COMPONENTS is None:
        return
    names = [
        name
        for name, schema in COMPONENTS["schemas"].items()
        if name.endswith("Event") and doc.get("type") in _types_of(schema)
    ]
    assert names or doc["object"] == "response"
    for name in names or ["ResponseResource"]:
        schema = {"$ref": f"#/components/schemas/{name}", "components": COMPONENTS}
        jsonschema.Draft202012Validator(schema).validate(doc)


def _types_of(schema):
    return schema.get("properties", {}).get("type", {}).get("enum", ())


@pytest.mark.skipif(not SCHEMA, reason="RAWPROXY_OPEN_RESPONSES names no schema to check against")
def test_the_schema_judges_too():
    with pytest.raises(jsonschema.ValidationError):
        check_schema({"type": "response.completed"})


FUNCTION = wire.tool("responses", "f")
REQUESTS = {
    "plain": {},
    "tuned": {
        "instructions": "Be brief",
        "temperature": 0,
        "reasoning": {"effort": "minimal"},
        "text": {"verbosity": "low", "format": {"type": "json_object"}},
        "service_tier": "flex",
        "max_output_tokens": 500,
        "metadata": {"k": "v"},
        "tools": [FUNCTION],
        "tool_choice": {"type": "function", "name": "f"},
    },
    "an agent's": {
        "tools": [FUNCTION, {"type": "web_search"}, {"type": "custom", "name": "patch"}],
        "tool_choice": {"type": "allowed_tools", "tools": [{"type": "function", "name": "f"}]},
        "reasoning": {"summary": "auto"},
        "store": False,
    },
}
CITED = {"type": "url_citation", "url_citation": {"url": "https://example.com", "title": "T"}}
TEXT = chunk({"role": "assistant", "content": "Hi"})
REPLIES = {
    "all": Answer("Hi", "Hm", [("f", {"city": "Oslo"})], signature="c2ln"),
    "limit": Answer("Hi", stop="length"),
    "filter": Answer(stop="content_filter"),
    "refusal": Reply([wire.sse(chunk({"refusal": "No"}, "stop"), "[DONE]")]),
    "citation": Reply([wire.sse(TEXT, chunk({"annotations": [CITED]}, "stop"), "[DONE]")]),
    "keepalives": Reply([0.05, wire.stream("chat", Answer("Hi"))]),
}
FAILURES = {
    "cut": Reply([wire.sse(TEXT)], ending="close"),
    "error": Reply([wire.sse(TEXT, {"error": {"message": "Oh", "code": "novel"}})]),
}


@pytest.mark.parametrize("fields", REQUESTS.values(), ids=REQUESTS)
def test_over_http(backend, proxy, fields):
    client = sdk.openai_client(proxy(keepalive=0.02))
    responses = client.with_options(_extra_kwargs={"_strict_response_validation": True}).responses
    for name, reply in (REPLIES | FAILURES).items():
        backend.play(reply)
        events = list(responses.create(model="m", input="Hi", stream=True, **fields))
        assert (events[-1].type == "response.failed") == (name in FAILURES)
        whole = [] if name in FAILURES else [responses.create(model="m", input="Hi", **fields)]
        for each in events + whole:
            check_schema(each.to_dict(mode="json"))


@pytest.mark.parametrize("dialect", ["chat", "messages", "ollama"])
async def test_over_websocket(lab, dialect):
    refused = [refusal(400, "No", code=7), refusal(503, "Busy"), refusal(404, "No such model")]
    backend, url = await lab.pair(dialect=dialect)
    async with connect(url) as socket:
        for reply in [REPLIES["all"], REPLIES["limit"], *refused]:
            backend.play(reply)
            await send(socket, **REQUESTS["an agent's"])
            event = {"type": ""}
            while not event["type"].endswith(("error", ".completed", ".incomplete")):
                event = json.loads(await socket.get_message())
                validate_type(type_=ResponsesServerEvent, value=event)
                check_schema(event)
            assert (event["type"] == "error") == (reply in refused)
