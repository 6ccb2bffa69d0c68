"""Starts that come late, finish reasons that come early, and what rides on a healthy frame."""

import copy

import pytest
from anthropic.types import RawMessageDeltaEvent, RawMessageStartEvent
from openai.types.chat import ChatCompletionChunk
from openai.types.responses import ResponseUsage

from ..support import core, judge, wire
from ..support.wire import DIALECTS, Answer, chunk

TEXT = "High tide is at noon"
ROLE = chunk({"role": "assistant"})
USAGE = {"prompt_tokens": 3, "completion_tokens": 2, "total_tokens": 5}


def play(client, backend, docs, request=None):
    return core.reply(client, backend, wire.encoded(backend, docs), request)


def is_whole(client, outcome):
    reading = judge.read(client, outcome.events)
    return (reading.text, reading.ending, outcome.failure) == (TEXT, "normal", None)


@pytest.mark.parametrize("dialect", ["messages", "responses"])
@pytest.mark.parametrize("relayed", [True, False])
def test_a_late_start_is_no_second_reply_wherever_it_comes(dialect, relayed):
    client = dialect if relayed else "chat"
    start, _, *rest = wire.documents(dialect, Answer(TEXT, "Moon"))
    for at in range(1, len(rest) - 1):
        outcome = play(client, dialect, [*rest[:at], start, *rest[at:]])
        assert is_whole(client, outcome)
        assert outcome.output.count(b"event: " + start["type"].encode()) == relayed
        assert b'_tokens":50' in outcome.output


def test_an_items_late_start_is_no_second_reply():
    start, _, added, part, first, *rest = wire.documents("responses", Answer(TEXT))
    assert is_whole("chat", play("chat", "responses", [first, start, added, *rest]))
    assert play("chat", "responses", [first, start, added, part, first, *rest]).failure


@pytest.mark.parametrize("dialect", ["messages", "responses"])
@pytest.mark.parametrize("client", ["messages", "responses"])
def test_a_second_reply_is_a_cut_even_if_the_first_had_no_start(client, dialect):
    first, second = (wire.documents(dialect, Answer(TEXT)) for _ in range(2))
    assert "second reply" in play(client, dialect, first[2:6] + second).failure.message


def finishes(dialect, docs):
    """The positions of the frames that give a finish reason."""
    marks = {"chat": '"finish_reason":"', "messages": '"stop_reason":"', "gemini": "finishReason"}
    return [n for n, doc in enumerate(docs) if marks.get(dialect, '"done":true') in wire.dump(doc)]


@pytest.mark.parametrize("relayed", [True, False])
@pytest.mark.parametrize(
    ("dialect", "at", "reasoning"),
    [
        *(("chat", 1, ""), ("chat", 2, "Moon"), ("gemini", 0, ""), ("gemini", 1, "Moon")),
        *(("messages", 2, ""), ("messages", 6, "Moon"), ("ollama", 0, "")),
    ],
)
def test_a_finish_reason_before_the_answer_is_withdrawn(dialect, at, reasoning, relayed):
    client = dialect if relayed else "responses"
    docs = wire.documents(dialect, Answer(TEXT, reasoning))
    empty = wire.documents(dialect, Answer(output_tokens=0))
    docs[at:at] = [empty[finishes(dialect, empty)[0]]] * 2
    outcome = play(client, dialect, docs)
    assert is_whole(client, outcome)
    if relayed:
        (position,) = finishes(dialect, outcome.events)
        assert b"noon" in b"".join(wire.encoded(dialect, outcome.events[:position]))


@pytest.mark.parametrize("dialect", ["chat", "gemini", "messages"])
def test_a_repeated_finish_reason_goes_out_once(dialect):
    docs = wire.documents(dialect, Answer(TEXT))
    (at,) = finishes(dialect, docs)
    outcome = play(dialect, dialect, [*docs[: at + 1], *docs[at:]])
    assert is_whole(dialect, outcome)
    assert len(finishes(dialect, outcome.events)) == 1


@pytest.mark.parametrize(
    ("dialect", "holders", "ending"),
    [
        ("chat", "choices", {"finish_reason": "stop"}),
        ("gemini", "candidates", {"finishReason": "STOP"}),
    ],
)
def test_a_reason_on_every_chunk_goes_out_last_and_delays_no_text(dialect, holders, ending):
    docs = wire.documents(dialect, Answer(TEXT))
    if dialect == "gemini":
        docs.insert(0, copy.deepcopy(docs[-1]))
    docs = docs[: 1 + len(wire.pieces(TEXT))]
    for doc in docs:
        doc[holders][0] |= ending
    reply = core.opened(dialect, dialect)
    output = list(map(reply.feed, wire.encoded(dialect, docs)))
    assert all(
        piece.encode() in out for piece, out in zip(wire.pieces(TEXT), output[1:], strict=True)
    )
    events = wire.events_in(b"".join(output) + reply.end(None))
    assert finishes(dialect, events) == [len(events) - 1]


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    "answer", [Answer(TEXT, "Moon"), Answer("", "Moon", stop="length"), Answer(calls=[("f", {})])]
)
def test_no_frame_of_a_healthy_stream_waits_after_its_first_content(dialect, answer):
    if dialect == "chat" and answer.calls:
        answer = Answer(calls=[("f", {"a": 1})])  # a first fragment of `{}` is ambiguous
    frames, reply = wire.frames(dialect, answer), core.opened(dialect, dialect)
    output = b""
    for count, frame in enumerate(frames, 1):
        output += reply.feed(frame)
        assert output in (b"", b"".join(frames[:count]))


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("reasoning", ["", "Moon"])
def test_a_reply_that_really_has_no_answer_keeps_its_bytes(dialect, reasoning):
    body = wire.stream(dialect, Answer("", reasoning, output_tokens=0))
    outcome = core.reply(dialect, dialect, body)
    assert (outcome.output, outcome.repairs) == (body, set())


@pytest.mark.parametrize("at", range(5))
@pytest.mark.parametrize(
    "odd",
    [
        {"choices": [], "cost": "0.1"},
        {"cost": 0.1},
        {"usage": {}},
        {"usage": {"cost": 0.1}},
        chunk(usage={}),
        chunk(usage=[]),
        chunk(usage={"prompt_tokens": 3}),
    ],
    ids=wire.dump,
)
def test_a_chunk_about_cost_or_usage_passes_the_sdks_validation(odd, at):
    docs = [ROLE, chunk({"content": TEXT}), chunk(finish="stop"), chunk(choices=[], usage=USAGE)]
    outcome = play("chat", "chat", [*docs[:at], odd, *docs[at:], "[DONE]"])
    chunks = [ChatCompletionChunk.model_validate(each, strict=True) for each in outcome.events]
    assert is_whole("chat", outcome)
    assert len({each.id for each in chunks}) == 1
    assert chunks[-1].usage.completion_tokens == 2
    assert (b"0.1" in outcome.output) == ("0.1" in wire.dump(odd))


@pytest.mark.parametrize("usage", [{}, {"output_tokens": 2}, {"server_tool_use": {}}])
def test_an_empty_or_partial_usage_passes_the_other_sdks_validation(usage):
    docs = wire.documents("messages", Answer(TEXT))
    docs[0]["message"]["usage"] = docs[-2]["usage"] = usage
    events = play("messages", "messages", docs).events
    RawMessageStartEvent.model_validate(events[0], strict=True)
    RawMessageDeltaEvent.model_validate(events[-2], strict=True)
    docs = wire.documents("responses", Answer(TEXT))
    docs[0]["response"]["usage"] = docs[-1]["response"]["usage"] = usage
    for event in play("responses", "responses", docs).events:
        if (counts := event.get("response", {}).get("usage")) is not None:
            ResponseUsage.model_validate(counts, strict=True)


SIGNED = {"extra_content": {"google": {"thought_signature": "c2ln"}}}


@pytest.mark.parametrize(
    ("client", "start"), [("messages", b"content_block_start"), ("responses", b"output_item.added")]
)
@pytest.mark.parametrize(
    ("rider", "blocks"),
    [
        (SIGNED, 1),
        ({"reasoning_content": "\n"}, 1),
        (SIGNED | {"reasoning_content": " "}, 1),
        ({"reasoning_details": [{"type": "reasoning.encrypted", "data": "c2ln"}]}, 1),
        (SIGNED | {"reasoning_content": "A real thought"}, 3),
    ],
)
def test_only_a_real_thought_splits_an_answer(client, start, rider, blocks):
    last = chunk({"content": TEXT[5:], **rider}, "stop")
    outcome = play(client, "chat", [ROLE, chunk({"content": TEXT[:5]}), last, "[DONE]"])
    assert is_whole(client, outcome)
    assert outcome.output.count(start + b"\n") == blocks


def test_a_signature_on_the_last_text_is_kept_for_a_call():
    docs = wire.documents("chat", Answer(TEXT, calls=[("f", {"a": 1})]))
    docs[len(wire.pieces(TEXT))]["choices"][0]["delta"] |= SIGNED
    events = play("messages", "chat", docs).events
    kinds = [event["content_block"]["type"] for event in events if "content_block" in event]
    assert kinds == ["text", "thinking", "tool_use"]


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    ("rider", "fails"),
    [
        ({"base_resp": {"status_code": 1027, "status_msg": "No"}}, True),
        ({"error_msg": "No"}, True),
        ({"success": False}, True),
        ({"base_resp": {"status_code": 0, "status_msg": ""}}, False),
        ({"success": True}, False),
        ({"x_audit": {"error": "A side task failed"}}, False),
    ],
)
def test_a_vendors_field_beside_content_fails_a_relay_only_if_it_is_a_status(dialect, rider, fails):
    docs = wire.documents(dialect, Answer(TEXT))
    next(doc for doc in docs if '"noon"' in wire.dump(doc)).update(rider)
    assert bool(play(dialect, dialect, docs).failure) == fails
    whole = wire.whole(dialect, Answer(TEXT))[:-1] + b"," + wire.dump(rider)[1:].encode()
    outcome = core.reply(dialect, dialect, whole, wire.ask(dialect, stream=False))
    assert outcome.output == (b"" if fails else whole)


@pytest.mark.parametrize(
    ("kind", "called"), [("custom", "custom_tool_call"), ("function", "function_call")]
)
def test_a_call_that_is_named_late_has_its_name_and_type_from_the_start(kind, called):
    docs = wire.documents("responses", Answer(calls=[("patch", {"input": "a line"})]))
    del docs[2]["item"]["name"]
    request = wire.ask("responses") | {"tools": [{"type": kind, "name": "patch"}]}
    events = play("responses", "responses", docs, request).events
    items = [event["item"] for event in events if "item" in event]
    items += events[-1]["response"]["output"]
    assert [(item["type"], item["name"]) for item in items] == [(called, "patch")] * 3
