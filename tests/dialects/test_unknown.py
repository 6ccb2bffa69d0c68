"""Within a dialect, finish words, events and fields that the proxy does not know pass."""

import json
from typing import get_args

import pytest
import trio
from anthropic.types.beta import BetaStopReason
from google.genai.types import FinishReason
from openai.types.responses.response import IncompleteDetails

from rawproxy._dialects.endings import is_unknown_stop, read_stop, says_failure
from rawproxy._model import Origin

from ..support import core, judge, sdk, wire
from ..support.backend import Reply
from ..support.wire import DIALECTS, Answer, chunk
from .test_endings import LIMITS

KEYS = {
    "chat": "finish_reason",
    "messages": "stop_reason",
    "responses": "reason",
    "ollama": "done_reason",
    "gemini": "finishReason",
}
BESIDE = {"resume_from": "t1"}
TEXT, CALL = Answer("Hi there"), Answer(calls=[("f", {"city": "Oslo"})])
every_dialect = pytest.mark.parametrize("dialect", DIALECTS)


def objects_in(value):
    if isinstance(value, dict):
        yield value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from objects_in(inner)


def ended_with(word, dialect, answer, streamed=True):
    """A reply's documents, with `word` for their finish reason and a new field beside it."""
    docs = (
        wire.documents(dialect, answer) if streamed else [json.loads(wire.whole(dialect, answer))]
    )
    if dialect == "responses":
        if streamed:
            docs[-1]["type"] = "response.incomplete"
        response = docs[-1].get("response", docs[-1])
        response |= {"status": "incomplete", "incomplete_details": {"reason": word}}
    for holder in [each for each in objects_in(docs) if each.get(KEYS[dialect])]:
        holder |= {KEYS[dialect]: word, **BESIDE}
    return docs


def play(dialect, docs, streamed=True, stream=True, client=None, **settings):
    body = b"".join(wire.encoded(dialect, docs)) if streamed else f"{wire.dump(docs[0])}\n".encode()
    client = client or dialect
    asked = wire.ask(client, stream=stream, tools="f", **LIMITS[client])
    return body, core.reply(client, dialect, body, asked, **settings)


def ending_in(dialect, outcome):
    holder = [each for each in objects_in(outcome.events) if each.get(KEYS[dialect])][-1]
    return holder[KEYS[dialect]], holder.get("resume_from")


WORDS = {
    "known": "stop end_turn eos_token toolUse MAX_TOKENS content_filter FINISH_REASON_STOP",
    "failure": "error err engine_aborted timeout timed_out rate_limited failed too_many_requests",
    "unknown": "novel early_exit time_slice time_limit forced_handoff interrupt errand failover "
    "not_needed stop_for_approval max_tool_calls budget_limit image_pending incomplete 继续",
}


@pytest.mark.parametrize(("kind", "words"), WORDS.items())
def test_a_word_is_known_or_says_failure_or_is_unknown(kind, words):
    for word in words.split():
        assert (says_failure(word), is_unknown_stop(word)) == (kind == "failure", kind == "unknown")
        assert read_stop(word) or kind != "known"


@every_dialect
@pytest.mark.parametrize(
    "answer", [TEXT, CALL, Answer(output_tokens=0), Answer("Hi", output_tokens=20)]
)
def test_an_unknown_word_passes_in_every_form(dialect, answer):
    for word in ("novel", "stop_for_approval", "budget_limit"):
        for streamed, stream in [(True, True), (True, False), (False, True), (False, False)]:
            docs = ended_with(word, dialect, answer, streamed)
            body, outcome = play(dialect, docs, streamed, stream)
            assert ending_in(dialect, outcome) == (word, "t1")
            assert outcome.repairs <= {"json-for-stream", "stream-for-json"}
            assert outcome.output == body or streamed != stream


@every_dialect
@pytest.mark.parametrize("stream", [True, False])
def test_an_unknown_word_passes_when_the_reply_is_written_afresh(dialect, stream):
    for answer in (TEXT, CALL):
        docs = ended_with("novel", dialect, answer, stream)
        _, outcome = play(dialect, docs, stream, stream, translate=True)
        assert (ending_in(dialect, outcome), outcome.repairs) == (("novel", "t1"), set())
        assert (b"Oslo" in outcome.output or b'"Os' in outcome.output) == (answer is CALL)


@pytest.mark.parametrize(
    ("word", "finish", "calls"), [("stop", "tool_calls", 1), ("new", "new", 0)]
)
def test_only_a_normal_end_closes_a_call_that_is_written_as_text(word, finish, calls):
    text = '<tool_call>{"name":"f","arguments":{"city":"Oslo"}}'
    _, outcome = play("chat", ended_with(word, "chat", Answer(text)), tools="recover")
    message = core.chat_message(outcome.events)
    assert (len(message["calls"]), message["finish"]) == (calls, finish)


def test_a_stop_sequence_that_the_proxy_finds_ends_the_answer_before_the_word():
    body = wire.sse(*ended_with("novel", "chat", TEXT))
    outcome = core.reply("chat", "chat", body, wire.ask("chat", stop=[" th"]), watch_stops=True)
    assert ending_in("chat", outcome) == ("stop", None)


@every_dialect
def test_an_empty_reply_with_an_unknown_word_is_not_left_to_a_fallback(dialect):
    reply = core.opened(dialect, dialect)
    reply._outgoing.has_fallback = True
    body = b"".join(wire.encoded(dialect, ended_with("novel", dialect, Answer(output_tokens=0))))
    assert reply.feed(body) + reply.end(None) == body


def sdk_words():
    reasons = get_args(get_args(IncompleteDetails.model_fields["reason"].annotation)[0])
    return {
        "messages": get_args(BetaStopReason),
        "responses": reasons,
        "gemini": [each.value for each in FinishReason],
        "chat": ["stop", "length", "tool_calls", "content_filter"],
        "ollama": ["stop", "length", "load", "unload"],
    }


@every_dialect
def test_each_word_of_the_sdk_passes_unless_it_says_failure(dialect):
    for word in sdk_words()[dialect]:
        answer = CALL if word.startswith("tool") else TEXT
        body, outcome = play(dialect, ended_with(word, dialect, answer, False), False, False)
        if word.startswith(("MALFORMED", "UNEXPECTED", "MISSING")):
            assert word in outcome.failure.message
        else:
            assert outcome.output == body


@pytest.mark.parametrize("dialect", ["chat", "messages", "responses"])
@pytest.mark.parametrize("word", ["novel", "stop_for_approval"])
@pytest.mark.parametrize("sent", ['{"city":"Osl', ""])
def test_an_unknown_word_lets_no_unfinished_call_run(dialect, word, sent):
    arguments = '{"city":"Oslo"}'
    pieces = [wire.dump(piece) for piece in wire.pieces(arguments[len(sent) :])]
    text = wire.dump(ended_with(word, dialect, CALL)).replace(wire.dump(arguments), wire.dump(sent))
    docs = [doc for doc in json.loads(text) if not any(p in wire.dump(doc) for p in pieces)]
    _, outcome = play(dialect, docs, on_cut="finish")
    reading = judge.read(dialect, outcome.events)
    assert [call for call in reading.calls if call[1] is not None] == []
    assert outcome.failure or dialect == "responses" or ending_in(dialect, outcome)[0] != word


def test_an_unknown_word_inside_a_streamed_gemini_call_is_a_cut():
    docs = ended_with("NOVEL", "gemini", CALL)
    docs[0]["candidates"][0]["content"]["parts"][0]["functionCall"]["willContinue"] = True
    assert "NOVEL" in play("gemini", docs, on_cut="finish")[1].failure.message


@every_dialect
@pytest.mark.parametrize(
    ("word", "origin"), [("novel", Origin.UNUSABLE), ("overloaded", Origin.NETWORK)]
)
def test_across_dialects_only_a_failure_is_worth_the_same_request_again(dialect, word, origin):
    client = "messages" if dialect == "chat" else "chat"
    failure = play(dialect, ended_with(word, dialect, TEXT), client=client)[1].failure
    assert (failure.origin, word in failure.message) == (origin, True)


@pytest.mark.parametrize(
    ("word", "original", "expected"),
    [
        ("stop", "early_exit", "stop"),
        ("stop", "budget_limit", "length"),
        ("novel", "MAX_TOKENS", "novel"),
        ("novel", "error", None),
    ],
)
def test_a_routers_own_word_within_a_dialect(word, original, expected):
    last = chunk({"content": "Hi"}, word)
    last["choices"][0]["native_finish_reason"] = original
    assert core.chat_message(play("chat", [last, "[DONE]"])[1].events)["finish"] == expected


def test_joining_choices_keeps_an_unknown_word():
    docs = ended_with("novel", "chat", TEXT, False)
    (second,) = json.loads(wire.whole("chat", CALL))["choices"]
    docs[0]["choices"].append(second | {"index": 1})
    assert ending_in("chat", play("chat", docs, False)[1]) == ("novel", "t1")


NOTICE = {"type": "vendor.progress", "message": "Searching", "content": "…"}


@every_dialect
def test_an_unknown_event_passes_at_any_place(dialect):
    docs = wire.documents(dialect, TEXT)
    event = {"vendor_progress": {"step": 1}} if dialect == "gemini" else NOTICE
    for place in range(1, len(docs)):
        with_event = [*docs[:place], event, *docs[place:]]
        body, outcome = play(dialect, with_event)
        assert (outcome.output, outcome.repairs) == (body, set())
    for options in ({"stream": False}, {"translate": True}):
        outcome = play(dialect, with_event, **options)[1]
        assert (outcome.failure, "…".encode() in outcome.output) == (None, False)


@pytest.mark.parametrize("kind", ["response.output_item.paused", "response.output_text.revised"])
def test_a_new_stage_of_a_responses_item_is_not_its_end(kind):
    docs = wire.documents("responses", TEXT)
    docs.insert(5, {"type": kind, "item": docs[2]["item"]})
    docs = [doc | {"sequence_number": number} for number, doc in enumerate(docs)]
    body, outcome = play("responses", docs)
    assert outcome.output == body


@pytest.mark.parametrize(("dialect", "end"), [("chat", -3), ("messages", -2), ("ollama", -1)])
def test_an_event_with_a_message_was_an_error_if_no_finish_follows(dialect, end):
    docs = wire.documents(dialect, TEXT)
    for last in ([], docs[-1:] if end < -1 else []):
        assert play(dialect, [*docs[:end], NOTICE, *last])[1].failure.message == "Searching"


def test_an_event_with_a_message_was_no_error_if_the_text_goes_on():
    *docs, more = wire.documents("chat", Answer("One two three"))[:-3]
    assert play("chat", [*docs, NOTICE, more, "[DONE]"])[1].failure is None


@every_dialect
def test_an_unknown_field_passes_in_every_object(dialect):
    docs = wire.documents(dialect, Answer("Hi", "Hm", CALL.calls))
    for holder in list(filter(None, objects_in(docs))):  # an empty one is a call's input
        holder["vendor_field"] = {"n": 1}
    body, outcome = play(dialect, docs)
    assert (outcome.output, outcome.repairs) == (body, set())


def test_a_folded_message_keeps_what_unknown_deltas_and_fields_brought():
    docs = wire.documents("messages", Answer())
    docs[-2]["edits"] = [1]
    deltas = [{"type": "note_delta", "note": piece} for piece in "ab"]
    deltas.append({"type": "compaction_delta", "content": "c", "sealed": "s"})
    docs[2:2] = [
        {"type": "content_block_start", "index": 0, "content_block": {"type": "note"}},
        *({"type": "content_block_delta", "index": 0, "delta": delta} for delta in deltas),
        {"type": "content_block_stop", "index": 0},
    ]
    (message,) = play("messages", docs, stream=False)[1].events
    block = {"type": "note", "note": "ab", "content": "c", "sealed": "s"}
    assert (message["content"], message["edits"]) == ([block], [1])


def test_a_folded_ollama_reply_keeps_the_fields_of_earlier_lines():
    docs = wire.documents("ollama", TEXT)
    for number, doc in enumerate(docs[:-1]):
        doc["scores"], doc["message"]["mood"] = [number], "calm"
    (reply,) = play("ollama", docs, stream=False)[1].events
    assert (reply["scores"], reply["message"]["mood"]) == ([0, 1], "calm")


@pytest.mark.parametrize("stream", [True, False])
async def test_googles_sdk_continues_an_answer_through_the_proxy(lab, stream):
    (first,) = ended_with("CONTINUATION", "gemini", Answer("One "), False)
    first["candidates"][0]["continuationToken"] = "c3RlcA=="
    backend, url = await lab.pair(Reply([wire.sse(first)]), Answer("two"), dialect="gemini")

    def ask():
        with sdk.gemini_client(url) as client:
            if not stream:
                return client.models.generate_content(model="m", contents="Hi").text
            chunks = client.models.generate_content_stream(model="m", contents="Hi")
            return "".join(each.text or "" for each in chunks)

    assert await trio.to_thread.run_sync(ask) == "One two"
    assert [seen.json.get("continuationToken") for seen in backend.seen] == [None, "c3RlcA=="]
