"""What one request leaves behind is kept only with consent, and used only where it belongs."""

import pytest

from ..support import wire
from ..support.backend import refusal
from ..support.client import post
from ..support.wire import Answer

SIGNATURE = "U2lnbmVk"


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize(
    ("dialect", "answer"),
    [
        ("messages", Answer("", "Hm.", [("f", {"city": "Oslo"})], signature=SIGNATURE)),
        ("gemini", Answer("Signed text", signature=SIGNATURE)),
    ],
)
async def test_reasoning_is_not_kept_under_store_false(lab, dialect, answer, store):
    backend, url = await lab.pair(answer, dialect=dialect)
    doc = wire.ask("responses", stream=False, tools=["f"], store=store)
    output = (await post(url, "responses", doc)).json["output"]
    (said,) = [item for item in output if item["type"] != "reasoning"]
    result = {"type": "function_call_output", "call_id": said.get("call_id"), "output": "Rain"}
    doc["input"] += [said, result if answer.calls else {"role": "user", "content": "And?"}]
    assert (await post(url, "responses", doc)).status == 200
    assert (SIGNATURE.encode() in backend.seen[1].body) == store


@pytest.mark.parametrize("client", ["chat", "responses"])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"store": False}, "Unsupported value: 'store' does not support false with this model."),
        ({"store": False}, "Items are not persisted when `store` is set to false."),
        ({"store": False}, "'store' must be set to true"),
        ({}, "Please set `store` to true."),
    ],
)
async def test_no_refusal_makes_a_backend_store_a_request(lab, client, fields, message):
    backend, url = await lab.pair(refusal(400, message), dialect=client)
    assert (await post(url, client, **fields)).status == 400
    assert {seen.json.get("store") for seen in backend.seen} == {fields.get("store")}


@pytest.mark.parametrize("other", ['dialect = "ollama"', "strict_ids = true"])
async def test_a_long_history_is_written_afresh_for_another_upstream(lab, other):
    backend = await lab.backend()
    config = f"""
        upstreams.one.url = "{backend.url}"
        upstreams.two = {{ url = "{backend.url}", {other} }}
        routes = [{{ match = "one", to = "one" }}, {{ match = "two", to = "two" }}]
    """
    seasoned, fresh = await lab.configured(config), await lab.configured(config)
    messages = [{"role": "user", "content": "Hi"}]
    for turn in range(6):
        use = {"type": "tool_use", "id": f"toolu_{turn}", "name": "f", "input": {"city": "Oslo"}}
        result = {"type": "tool_result", "tool_use_id": use["id"], "content": "Rain. " * 2000}
        messages += [{"role": "assistant", "content": [use]}, {"role": "user", "content": [result]}]
        await post(seasoned, "messages", model="one", messages=messages, tools=["f"])
    backend.seen.clear()
    for url in (seasoned, fresh):
        await post(url, "messages", model="two", messages=messages, tools=["f"])
    assert backend.seen[0].json == backend.seen[1].json
