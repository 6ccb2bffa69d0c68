"""Replies across dialects."""

import json
import re

import pytest

from ..support import core, sdk, wire
from ..support.backend import Reply, error, refusal
from ..support.wire import DIALECTS, Answer, chunk

FULL = Answer(
    "Caf\u00e9 \U0001f600\n",
    "Think\u2028twice.",
    [("weather", {"city": 'O"slo'}), ("clock", {})],
    cached=40,
)


def chat_stream(*deltas, finish="stop", **last):
    chunks = [chunk({"role": "assistant"}), *map(chunk, deltas), chunk(finish=finish, **last)]
    return wire.sse(*chunks, "[DONE]")


def kinds(events):
    return [event["type"].removeprefix("response.") for event in events]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_sdk_reads_every_backend(backend, proxy, dialect):
    url = proxy(dialect=dialect)
    for answer in (FULL, Answer("Cut sho", stop="length"), Answer(stop="content_filter"), Answer()):
        backend.play(answer)
        for client in DIALECTS:
            for stream in (True, False):
                read = sdk.read(client, url, stream)
                assert read == answer, (client, stream)
                assert "ollama" in (client, dialect) or (read.cached or 0) == answer.cached


def test_messages_events_come_in_the_documented_order():
    events = core.reply(
        "messages", "chat", wire.stream("chat", Answer("Hi", "Hm", [("f", {})]))
    ).events
    assert [event.get("delta", {}).get("type", event["type"]) for event in events] == [
        *("message_start", "ping"),
        *("content_block_start", "thinking_delta", "signature_delta", "content_block_stop"),
        *("content_block_start", "text_delta", "content_block_stop"),
        *("content_block_start", "input_json_delta", "content_block_stop"),
        *("message_delta", "message_stop"),
    ]
    assert events[0]["message"]["usage"]["input_tokens"] > 0
    assert events[-2]["usage"] == {
        "input_tokens": 50,
        "output_tokens": 7,
        "cache_creation_input_tokens": 0,
        "cache_read_input_tokens": 0,
    }


def test_responses_events_carry_all_that_strict_clients_check():
    request = wire.ask("responses", tools=["f"], temperature=0, metadata={"k": "v"}, store=False)
    body = wire.stream("chat", Answer("Hi", calls=[("f", {})]))
    events = core.reply("responses", "chat", body, request).events
    assert kinds(events) == [
        *("created", "in_progress", "output_item.added", "content_part.added", "output_text.delta"),
        *("output_text.done", "content_part.done", "output_item.done", "output_item.added"),
        *("function_call_arguments.delta", "function_call_arguments.done", "output_item.done"),
        "completed",
    ]
    assert [event["sequence_number"] for event in events] == list(range(13))
    assert {event["item_id"] for event in events[3:7]} == {events[2]["item"]["id"]}
    assert events[3]["part"]["annotations"] == events[6]["part"]["annotations"] == []
    echoed = {key: request[key] for key in ("temperature", "metadata", "store", "model")}
    echoed["tools"] = [request["tools"][0] | {"description": None, "strict": None}]
    for response in (events[0]["response"], events[-1]["response"]):
        assert response.items() >= echoed.items()
        assert response.keys() >= {
            "instructions",
            "previous_response_id",
            "truncation",
            "user",
            "error",
        }
    assert events[-1]["response"]["output"] == [events[7]["item"], events[11]["item"]]


def test_interleaved_calls_never_overlap_and_the_first_streams_live():
    def fragment(index, arguments, name=None):
        start = {"id": name, "type": "function"} if name else {}
        function = {"arguments": arguments} | ({"name": name} if name else {})
        return chunk({"tool_calls": [{"index": index, **start, "function": function}]})

    reply = core.opened("messages", "chat")
    reply.feed(wire.sse(chunk({"role": "assistant"})))
    steps = [
        fragment(0, '{"a', "f"),
        fragment(1, '{"b', "g"),
        fragment(0, '":1}'),
        fragment(1, '":2}'),
    ]
    seen = [
        [
            (e["index"], e.get("delta", {}).get("partial_json", e["type"][14:]))
            for e in events
            if "index" in e
        ]
        for events in (wire.events_in(reply.feed(wire.sse(step))) for step in steps)
    ]
    assert seen == [
        [(0, "start"), (0, '{"a')],
        [],
        [(0, '":1}'), (0, "stop"), (1, "start"), (1, '{"b')],
        [(1, '":2}')],
    ]


@pytest.mark.parametrize(
    ("deltas", "reasoning", "text"),
    [
        ([{"reasoning": "a"}, {"content": "b"}], "a", "b"),
        ([{"thinking": "a", "content": "b"}], "a", "b"),
        (
            [{"reasoning": "a", "reasoning_content": "a", "reasoning_details": [{"text": "a"}]}],
            "a",
            "",
        ),
        ([{"content": "<think>a</think>b"}], "a", "b"),
        (
            [{"content": piece} for piece in wire.pieces("\n<think>a < b</think>\n\nc", 1)],
            "a < b",
            "c",
        ),
        ([{"content": "<think>never closed</thi"}], "never closed</thi", ""),
        ([{"content": "Use <think> tags"}], "", "Use <think> tags"),
        ([{"content": " <thi"}], "", " <thi"),
    ],
)
def test_reasoning_is_found_once_wherever_it_is(deltas, reasoning, text):
    lines = [line["message"] for line in core.reply("ollama", "chat", chat_stream(*deltas)).events]
    assert "".join(line.get("thinking", "") for line in lines) == reasoning
    assert "".join(line["content"] for line in lines) == text


def test_reasoning_tokens_outside_the_completion_count_are_added_once():
    counts = {"prompt_tokens": 10, "completion_tokens": 5, "total_tokens": 35}
    body = chat_stream(
        {"content": "x"}, usage=counts | {"completion_tokens_details": {"reasoning_tokens": 20}}
    )
    usage = core.reply("responses", "chat", body).events[-1]["response"]["usage"]
    assert (usage["output_tokens"], usage["output_tokens_details"]) == (
        25,
        {"reasoning_tokens": 20},
    )


def test_refusals_and_citations_reach_the_clients_that_have_a_place_for_them():
    cited = {"url": "https://a.example", "title": "A", "start_index": 0, "end_index": 2}
    note = {"annotations": [{"type": "url_citation", "url_citation": cited}]}
    body = chat_stream({"content": "Hi"}, note, {"refusal": "No."})

    def whole(client):
        outcome = core.reply(client, "chat", body, wire.ask(client, stream=False))
        return json.loads(outcome.output), outcome.dropped

    text, declined = (item["content"][0] for item in whole("responses")[0]["output"])
    assert text["annotations"] == [{"type": "url_citation", **cited}]
    assert declined == {"type": "refusal", "refusal": "No."}
    message = whole("messages")[0]
    assert message["content"][0]["citations"][0]["url"] == cited["url"]
    assert (message["content"][0]["text"], message["stop_reason"]) == ("HiNo.", "refusal")
    assert whole("ollama")[1] == {"reply.citation"}


@pytest.mark.parametrize("client", ["chat", "responses", "ollama"])
def test_a_tool_that_the_backend_ran_is_not_the_clients_to_run(client):
    body = wire.stream("messages", Answer("Found it.", calls=[("web_search", {"q": "x"})]))
    body = body.replace(b'"type":"tool_use"', b'"type":"server_tool_use"')
    outcome = core.reply(client, "messages", body)
    assert b"web_search" not in outcome.output
    assert outcome.dropped == {"reply.server_tool_use"}


@pytest.mark.parametrize(("offered", "calls"), [(["search"], 1), (["other"], 0)])
def test_a_custom_call_reaches_only_a_client_that_offered_the_tool(offered, calls):
    call = {"type": "custom_tool_call", "id": "c", "call_id": "c", "name": "search", "input": "x"}
    body = json.dumps({"id": "r", "status": "completed", "output": [call]}).encode()
    events = core.reply("chat", "responses", body, wire.ask("chat", tools=offered)).events
    assert len(core.chat_message(events)["calls"]) == calls


@pytest.mark.parametrize("client", ["messages", "ollama"])
def test_half_a_call_is_never_made_to_look_whole(client):
    call = {
        "index": 0,
        "id": "a",
        "type": "function",
        "function": {"name": "rm", "arguments": '{"p":"/t'},
    }
    body = chat_stream({"tool_calls": [call]}, finish="tool_calls")
    reply = json.loads(core.reply(client, "chat", body, wire.ask(client, stream=False)).output)
    assert "rm" not in json.dumps(reply.get("content") or reply.get("message"))
    assert (reply.get("stop_reason") or reply["done_reason"]) in ("max_tokens", "length")


def test_stop_sequences_work_on_a_backend_without_them():
    request = wire.ask("messages", stream=False, stop_sequences=["END"])
    body = wire.stream("responses", Answer("one EN two END three"))
    message = json.loads(core.reply("messages", "responses", body, request).output)
    assert (message["content"][0]["text"], message["stop_sequence"]) == ("one EN two ", "END")


@pytest.mark.parametrize("dialect", DIALECTS)
def test_generate_works_on_every_backend(backend, proxy, dialect):
    backend.play(Answer("Hello there", "Hm"))
    client = sdk.ollama_client(proxy(dialect=dialect))
    if dialect == "ollama":
        backend.play(Reply([wire.stream("ollama", Answer("Hello there", "Hm"))]))
    lines = list(client.generate("m", "Hi", system="Be brief", stream=True))
    assert "".join(line.response for line in lines) == "Hello there"
    assert [line.done for line in lines].count(True) == 1
    assert client.generate("m", "Hi").thinking == "Hm"
    assert b"Be brief" in backend.seen[0].body


@pytest.mark.parametrize(
    "body",
    [
        {"error": {"message": "No such thing"}},
        {"error": "No such thing"},
        {"message": "No such thing", "code": 400},
        {"detail": "No such thing"},
        [{"error": {"message": "No such thing", "status": "INVALID_ARGUMENT"}}],
        {"error": {"message": "Provider error", "metadata": {"raw": "No such thing"}}},
        b"<h1>No such thing</h1>",
    ],
)
def test_an_error_of_any_shape_reaches_each_sdk(backend, proxy, body):
    backend.play(error(429, body, [("retry-after", "7")]))
    url = proxy(dialect="messages")
    for client in ("chat", "responses", "ollama"):
        with pytest.raises(sdk.ERRORS, match="No such thing") as raised:
            sdk.read(client, url)
        assert raised.value.status_code == 429
        assert client == "ollama" or raised.value.response.headers["retry-after"] == "7"


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("dialect", DIALECTS)
def test_an_error_after_content_ends_the_stream_in_the_clients_own_way(
    backend, proxy, client, dialect
):
    broken = {"type": "error", "error": {"type": "api_error", "message": "GPU fell over"}}
    last = b'{"error":"GPU fell over"}\n' if dialect == "ollama" else wire.sse(broken, named=True)
    backend.play(Reply([*wire.frames(dialect, Answer("A long answer " * 3))[:6], last]))
    with pytest.raises(sdk.ERRORS, match="GPU fell over"):
        sdk.read(client, proxy(dialect=dialect))
    assert len(backend.seen) == 1


@pytest.mark.parametrize(
    "message",
    [
        "This model's maximum context length is 8192 tokens. However, you sent 9000 tokens.",
        "request (9000 tokens) exceeds the available context size (8192 tokens)",
        "prompt is too long: 9000 tokens > 8192 maximum",
    ],
)
def test_overflow_is_worded_for_each_client(backend, proxy, message):
    backend.play(refusal(500, message))
    url = proxy()
    with pytest.raises(sdk.ERRORS) as raised:
        sdk.read("messages", url)
    assert raised.value.status_code == 400
    assert re.match(
        "prompt is too long: 9000 tokens > 8192 maximum", raised.value.body["error"]["message"]
    )
    for client in ("chat", "responses"):
        with pytest.raises(sdk.ERRORS) as raised:
            sdk.read(client, url)
        assert (raised.value.status_code, raised.value.code) == (400, "context_length_exceeded")
