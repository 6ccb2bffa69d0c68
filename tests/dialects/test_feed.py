import pytest

from ..support import wire
from ..support.backend import Reply, hang_up, refusal
from ..support.client import post
from ..support.wire import Answer, chunk


def outline(response):
    return [(event["type"], event["seq"], event["data"]) for event in response.events]


@pytest.mark.parametrize("dialect", wire.DIALECTS)
async def test_the_contract_holds_on_every_backend(lab, dialect):
    _, url = await lab.pair(Answer("Hi there", calls=[("f", {"x": 1})]), dialect=dialect, model="m")
    response = await post(url, "feed", {"text": "Hello"})
    assert outline(response) == [
        ("token", 0, {"delta": "Hi t"}),
        ("token", 1, {"delta": "here"}),
        ("tool_call", 2, {"tool_name": "f", "tool_args": {"x": 1}}),
        ("done", 3, {"final_text": "Hi there", "finish_reason": "tool_calls"}),
    ]
    assert len({event["run_id"] for event in response.events}) == 1
    assert all(event["timestamp"] > 1e12 for event in response.events)
    assert response.body.startswith(b"event: token\ndata: ")


async def test_closing_results_and_unparsable_arguments_are_reported(lab):
    call = {
        "index": 0,
        "id": "a",
        "type": "function",
        "function": {"name": "f", "arguments": "{x}"},
    }
    _, url = await lab.pair(Reply([wire.sse(chunk({"tool_calls": [call]}, "tool_calls"))]))
    doc = wire.ask("chat")
    doc["messages"] += [
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "a", "content": "42"},
    ]
    result, called, _ = outline(await post(url, "feed", doc))
    assert result == ("tool_result", 0, {"tool_name": "f", "tool_result": "42"})
    assert called[2]["tool_args"].keys() == {"__parse_error__", "raw"}
    assert called[2]["tool_args"]["raw"] == "{x}"


@pytest.mark.parametrize(
    ("reply", "kind"),
    [
        (refusal(401, "expired"), "AUTH_EXPIRED"),
        (refusal(429, "slow down"), "RATE_LIMITED"),
        (hang_up(), "NETWORK_ERROR"),
        (refusal(500, "oops"), "SERVER_ERROR"),
        (refusal(400, "no"), "FATAL_ERROR"),
    ],
)
@pytest.mark.parametrize("key", [None, "the-proxys-key"])
async def test_error_types(virtual_clock, lab, reply, kind, key):
    _, url = await lab.pair(reply, api_key=key)
    response = await post(url, "feed", {"text": "Hello"})
    assert response.status >= 400
    assert (response.json["type"], response.json["data"]["error_type"]) == ("error", kind)


async def test_heartbeats_and_errors_in_the_stream_have_no_number(virtual_clock, lab):
    _, url = await lab.pair(Reply([*wire.frames("chat", Answer("Hi"))[:2], 7], ending="close"))
    token, heartbeat, error = outline(await post(url, "feed", {"text": "Hello"}))
    assert (token[0], heartbeat) == ("token", ("heartbeat", 0, {}))
    assert (error[0], error[1], error[2]["error_type"]) == ("error", 0, "NETWORK_ERROR")
