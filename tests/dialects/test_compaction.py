"""Compaction on every backend, and subagents' messages."""

import json

import pytest

from ..support import core, sdk, wire
from ..support.backend import Reply, error, healthy, refusal
from ..support.client import post, request
from ..support.wire import Answer

HISTORY = [{"role": "user", "content": "Rename it"}, {"role": "assistant", "content": "Renamed."}]
TRIGGERED = wire.ask("responses", tools=["f"]) | {
    "input": [*HISTORY, {"type": "compaction_trigger"}]
}
NATIVE = {"type": "compaction", "id": "cmp_1", "encrypted_content": "gAAAAnative"}


def summarises(otherwise):
    def reply(seen):
        return healthy(seen, Answer("THE GIST")) if b"Summarise" in seen.body else otherwise(seen)

    return reply


def ignores(seen):
    return (
        healthy(seen, Answer("Chatter"))
        if seen.dialect
        else error(200, json.loads(wire.whole("responses", Answer("Chatter"))))
    )


LACKING = [
    *((kind, lambda seen: refusal(404, "Not Found")) for kind in wire.DIALECTS),
    ("responses", lambda seen: refusal(400, "Refused.")),
    ("responses", lambda seen: refusal(500, "Oops")),
    ("responses", lambda seen: refusal(501, "Not implemented")),
    ("responses", ignores),
]


def items(response):
    return [e["item"] for e in response.events if e["type"] == "response.output_item.done"]


@pytest.mark.parametrize(("kind", "otherwise"), LACKING)
async def test_a_trigger_gets_one_item_that_holds_a_real_summary(lab, kind, otherwise):
    backend, url = await lab.pair(summarises(otherwise), dialect=kind)
    (item,) = items(await post(url, "responses", TRIGGERED))
    assert (item["type"], "tools" in backend.seen[-1].json) == ("compaction", False)
    assert b"THE GIST" in json.dumps(core.sent("responses", kind, {"input": [item]})).encode()


@pytest.mark.parametrize(("kind", "otherwise"), LACKING)
def test_the_sdk_compacts_at_the_endpoint(backend, proxy, kind, otherwise):
    backend.play(summarises(otherwise))
    responses = sdk.openai_client(proxy(dialect=kind)).responses
    compacted = responses.compact(model="m", input=HISTORY)
    assert (compacted.object, compacted.usage.output_tokens) == ("response.compaction", 7)
    assert [item.type for item in compacted.output] == ["message", "compaction"]
    backend.play(Answer("Next"))
    responses.create(model="m", input=[item.to_dict(warnings=False) for item in compacted.output])
    assert all(said in backend.seen[0].body for said in (b"Rename it", b"THE GIST"))


async def test_a_backend_that_compacts_is_left_to_it(lab):
    said = {
        "type": "message",
        "id": "msg_1",
        "role": "user",
        "content": [{"type": "input_text", "text": "Hi"}],
    }
    whole = {
        "id": "resp_1",
        "object": "response.compaction",
        "created_at": 1,
        "output": [said, NATIVE],
    }
    stream = json.loads(wire.whole("responses", Answer())) | {"output": [NATIVE]}
    backend, url = await lab.pair(error(200, whole), error(200, stream), dialect="responses")
    doc = {"model": "m", "input": HISTORY}
    assert (await request(url, "POST", "/v1/responses/compact", doc)).json == whole
    assert items(await post(url, "responses", TRIGGERED)) == [NATIVE]
    assert [(s.target, s.json) for s in backend.seen] == [
        ("/v1/responses/compact", doc),
        ("/v1/responses", TRIGGERED),
    ]


@pytest.mark.parametrize(
    "bad",
    [
        Answer(" "),
        Answer(reasoning="Hmm."),
        Answer("One more look.", calls=[("f", {"city": "Oslo"})]),
        Answer("The user", stop="length"),
        Reply(wire.frames("chat", Answer("The user wanted"))[:3], ending="close"),
    ],
    ids=["blank", "thought", "call", "limit", "cut"],
)
async def test_a_compaction_is_never_empty_or_partial(lab, bad):
    backend, url = await lab.pair(bad, Answer("THE GIST"), on_cut="finish")
    (item,) = items(await post(url, "responses", TRIGGERED))
    assert core.sent("responses", "chat", {"input": [item]})["messages"][0]["content"].endswith(
        "\nTHE GIST"
    )
    backend.play(bad)
    assert (await post(url, "responses", TRIGGERED)).status == 502


async def test_a_turn_that_continues_a_compaction_starts_from_its_summary(lab):
    backend, url = await lab.pair(Answer("THE GIST"), Answer("Next"))
    earlier = (await post(url, "responses", TRIGGERED)).events[-1]["response"]["id"]
    later = await post(url, "responses", previous_response_id=earlier)
    assert [item["type"] for item in items(later)] == ["message"]
    assert (b"THE GIST" in backend.seen[1].body, b"Renamed" in backend.seen[1].body) == (
        True,
        False,
    )


def agent_message(payload):
    parts = [
        {"type": "input_text", "text": "Task:"},
        {"type": "encrypted_content", "encrypted_content": payload},
    ]
    return wire.ask("responses") | {
        "input": [{"type": "agent_message", "author": "/root", "content": parts}]
    }


@pytest.mark.parametrize("backend", ["chat", "messages", "ollama"])
def test_a_subagent_gets_its_task_or_word_that_it_is_unreadable(backend):
    (said,) = core.sent("responses", backend, agent_message("count the files"))["messages"]
    assert (said["role"], "count the files" in json.dumps(said)) == ("user", True)
    sealed = json.dumps(core.sent("responses", backend, agent_message("gAAAAABsecret")))
    assert ("cannot be read" in sealed, "gAAAA" in sealed) == (True, False)


async def test_a_responses_backend_that_refuses_the_item_gets_a_message(lab):
    def refuses(seen):
        return refusal(400, "Refused.") if b"agent_message" in seen.body else Answer("Done")

    backend, url = await lab.pair(refuses, dialect="responses")
    assert (await post(url, "responses", agent_message("count the files"))).status == 200
    assert b"count the files" in backend.seen[-1].body
