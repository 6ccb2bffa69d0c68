"""Messages, Responses and Ollama streams, damaged in one way each and read by the vendor's SDK."""

import json

import pytest

from ..hub.test_properties import as_ollama
from ..support import core, sdk, wire
from ..support.backend import Reply
from ..support.wire import Answer

ANSWER = Answer("Let me look.", "Hmm, weather.", [("weather", {"city": "Oslo"})])


def without(*suffixes):
    return lambda docs: [doc for doc in docs if not doc["type"].endswith(suffixes)]


def editing(suffix, edit):
    def damage(docs):
        for position, doc in enumerate(docs):
            if doc.get("type", "").endswith(suffix):
                edit(doc, position)
        return docs

    return damage


def lacking(*keys):
    return editing("", lambda doc, _: [doc.pop(key, None) for key in keys])


def input_in_start(docs):
    start = next(d for d in docs if d.get("content_block", {}).get("type") == "tool_use")
    start["content_block"]["input"] = {"city": "Oslo"}
    return [doc for doc in docs if "partial_json" not in doc.get("delta", {})]


def without_text_start(docs):
    return [doc for doc in docs if doc.get("content_block", {}).get("type") != "text"]


def _replace(doc, key, value):
    doc.update({key: value} if key in doc else {})


def stringified(docs):
    docs[-2]["message"]["tool_calls"][0]["function"]["arguments"] = '{"city":"Oslo"}'
    return docs


CASES = [
    ("messages", without("message_stop"), "missing-done"),
    ("messages", without("content_block_stop"), "block-events"),
    ("messages", without_text_start, "block-events"),
    ("messages", input_in_start, "content-in-start"),
    (
        "messages",
        editing("message_start", lambda d, _: d["message"].pop("content")),
        "reply-fields",
    ),
    (
        "messages",
        editing("", lambda d, _: "index" in d and d.update(index=d["index"] + 3)),
        "block-index",
    ),
    (
        "messages",
        editing("message_delta", lambda d, _: d["delta"].update(stop_reason="end_turn")),
        "finish-reason",
    ),
    ("messages", lambda docs: docs[:1] + docs, "stray-frame"),
    ("responses", lacking("sequence_number"), "sequence-number"),
    ("responses", lacking("output_index", "content_index", "summary_index"), "block-index"),
    ("responses", lacking("item_id"), "item-id"),
    ("responses", editing(".delta", lambda doc, n: doc.update(item_id=f"new_{n}")), "item-id"),
    ("responses", editing("", lambda d, n: d.get("response", {}).update(id=f"r{n}")), "reply-id"),
    ("responses", without("created"), "missing-start"),
    ("responses", without("output_item.done"), "block-events"),
    ("responses", without(".added"), "block-events"),
    ("responses", without(".delta"), "block-events"),
    ("responses", lambda docs: [docs[0], docs[-1]], "block-events"),
    (
        "responses",
        editing("completed", lambda d, _: d["response"].update(output=[])),
        "final-output",
    ),
    (
        "responses",
        editing("completed", lambda d, _: d["response"]["usage"].pop("total_tokens")),
        "usage",
    ),
    (
        "responses",
        editing("part.added", lambda d, _: d["part"].pop("annotations", 0)),
        "reply-fields",
    ),
    (
        "messages",
        editing("block_start", lambda d, _: d["content_block"].pop("signature", 0)),
        "reply-fields",
    ),
    ("responses", editing("item.added", lambda d, _: d["item"].pop("summary", 0)), "reply-fields"),
    (
        "responses",
        editing("item.done", lambda d, _: _replace(d["item"], "call_id", "x")),
        "tool-id",
    ),
    (
        "responses",
        editing("item.done", lambda d, _: _replace(d["item"], "arguments", "{}")),
        "tool-arguments",
    ),
    ("responses", lambda docs: [*docs[:3], {"type": "keepalive"}, *docs[3:]], "stray-frame"),
    ("ollama", stringified, "tool-arguments"),
    ("ollama", lacking("done"), "missing-done"),
]


def damaged(dialect, damage):
    docs = damage(wire.events_in(wire.stream(dialect, ANSWER)))
    if dialect == "ollama":
        return "".join(f"{wire.dump(doc)}\n" for doc in docs).encode()
    return wire.sse(*docs, named=True)


@pytest.mark.parametrize(("dialect", "damage", "repair"), CASES)
def test_the_sdk_reads_a_damaged_stream_right(backend, proxy, logged, dialect, damage, repair):
    backend.play(Reply([damaged(dialect, damage)]))
    url = proxy(dialect=dialect)
    assert sdk.read(dialect, url) == ANSWER
    assert repair in logged()[0]["repairs"]
    assert sdk.read("chat", url) == ANSWER


@pytest.mark.parametrize(("dialect", "damage", "_"), CASES)
def test_a_mended_stream_needs_no_more_mending(dialect, damage, _):
    mended = core.reply(dialect, dialect, damaged(dialect, damage)).output
    again = core.reply(dialect, dialect, mended)
    assert (again.output, again.repairs) == (mended, set())


@pytest.mark.parametrize("dialect", ["messages", "responses"])
def test_event_lines_are_supplied(dialect):
    body = wire.stream(dialect, ANSWER)
    outcome = core.reply(dialect, dialect, wire.sse(*wire.events_in(body)))
    assert (outcome.output, outcome.repairs) == (body, {"event-name"})


def test_a_messages_stream_gets_the_start_and_the_finish_that_it_lacks():
    damage = without("message_start", "ping", "message_delta")
    outcome = core.reply("messages", "messages", damaged("messages", damage))
    assert outcome.events[0]["message"]["usage"] == {"input_tokens": 0, "output_tokens": 0}
    assert outcome.events[-2]["delta"]["stop_reason"] == "tool_use"
    assert outcome.repairs >= {"missing-start", "missing-finish"}


@pytest.mark.parametrize("status", ["cancelled", "in_progress"])
def test_a_whole_response_that_has_not_ended_is_no_answer(status):
    body = wire.whole("responses", Answer("Half")).replace(
        b'"status":"completed"', f'"status":"{status}"'.encode()
    )
    assert core.reply("chat", "responses", body, wire.ask("chat", stream=False)).failure


def test_a_tool_id_from_an_earlier_turn_is_replaced():
    call = {"type": "tool_use", "id": "used", "name": "f", "input": {}}
    result = {"type": "tool_result", "tool_use_id": "used", "content": "ok"}
    request = wire.ask("messages")
    request["messages"] += [
        {"role": "assistant", "content": [call]},
        {"role": "user", "content": [result]},
    ]
    for backend in ("messages", "chat"):
        body = wire.stream(backend, Answer(calls=[("f", {})], ids=["used"]))
        events = core.reply("messages", backend, body, request).events
        assert events[2]["content_block"]["id"] not in ("", "used")


@pytest.mark.parametrize("dialect", wire.DIALECTS)
def test_a_healthy_reply_is_untouched_streamed_or_whole(dialect):
    for stream, body in (
        (True, wire.stream(dialect, ANSWER)),
        (False, wire.whole(dialect, ANSWER)),
    ):
        outcome = core.reply(dialect, dialect, body, wire.ask(dialect, stream=stream))
        assert (outcome.output, outcome.repairs) == (body, set())


@pytest.mark.parametrize("dialect", wire.DIALECTS)
@pytest.mark.parametrize("stream", [True, False])
def test_the_client_gets_the_form_that_it_asked_for(backend, proxy, logged, dialect, stream):
    other = wire.whole if stream else wire.stream
    backend.play(Reply([other(dialect, ANSWER)], content_type="text/plain"))
    assert sdk.read(dialect, proxy(dialect=dialect), stream) == ANSWER
    named = {"content-type", "json-for-stream" if stream else "stream-for-json"}
    if stream and dialect == "ollama":
        named = {"content-type", "blank-line"}  # a whole reply is a stream of one line
    assert logged()[0]["repairs"].keys() == named


def test_a_block_without_an_index_is_closed_beside_those_that_have_one():
    docs = without("content_block_stop")(wire.documents("messages", ANSWER))
    for doc in docs:
        if doc.get("index") == 0:
            del doc["index"]
    events = core.reply("messages", "messages", wire.sse(*docs, named=True)).events
    assert [e["index"] for e in events if e["type"] == "content_block_stop"] == [0, 1, 2]


@pytest.mark.parametrize("client", wire.DIALECTS)
@pytest.mark.parametrize("backend", wire.DIALECTS)
@pytest.mark.parametrize("keeps_prefixes", [True, False])
def test_frames_that_are_run_together_are_split(client, backend, keeps_prefixes):
    first, *rest = (frame.strip() for frame in wire.frames(backend, ANSWER))
    lines = [
        frame.replace(b"\n", b"") if keeps_prefixes else frame.rpartition(b"data: ")[2]
        for frame in rest
    ]
    outcome = core.reply(
        client, backend, b"".join([first, *lines, b"\n\n"]), wire.ask(client, tools=["weather"])
    )
    assert (as_ollama(client, outcome.output), "joined-frames" in outcome.repairs) == (ANSWER, True)


@pytest.mark.parametrize("client", wire.DIALECTS)
def test_text_in_a_misnumbered_part_arrives_once(client):
    answer = Answer("Hello there")
    docs = without("content_part.added", "content_part.done")(wire.documents("responses", answer))
    docs = editing("", lambda doc, _: _replace(doc, "content_index", 1))(docs)
    assert (
        as_ollama(client, core.reply(client, "responses", wire.sse(*docs, named=True)).output)
        == answer
    )


@pytest.mark.parametrize("translate", [False, True])
@pytest.mark.parametrize("signatures", [["c2ln", "c2ln"], ["b2xk", "c2ln"], ["c2ln", ""]])
def test_the_last_signature_that_is_not_empty_stands(signatures, translate):
    def signature_after(signatures):
        docs = wire.documents("messages", Answer("Hi", "Hm."))
        at = next(at for at, doc in enumerate(docs) if "signature" in doc.get("delta", ()))
        deltas = [{"type": "signature_delta", "signature": each} for each in signatures]
        docs[at : at + 1] = [docs[at] | {"delta": delta} for delta in deltas]
        body, asked = wire.sse(*docs, named=True), wire.ask("messages", stream=False)
        output = core.reply("messages", "messages", body, asked, translate=translate).output
        return json.loads(output)["content"][0]["signature"]

    assert signature_after(signatures) == signature_after(["c2ln"]) != signature_after(["b2xk"])


def test_a_part_that_only_the_end_brings_is_not_taken_for_a_misnumbered_one():
    docs = without("content_part.added", "content_part.done", "output_text.done")(
        wire.documents("responses", Answer("one "))
    )
    next(doc for doc in docs if "delta" in doc)["content_index"] = 1
    for item in (docs[-2]["item"], docs[-1]["response"]["output"][0]):
        item["content"].append({"type": "output_text", "text": "two", "annotations": []})
    events = core.reply("responses", "responses", wire.sse(*docs, named=True)).events
    places = [(event["content_index"], event["delta"]) for event in events if "delta" in event]
    assert places == [(0, "one "), (1, "two")]
