"""A normal end has to be shown, in every dialect and to every client."""

import contextlib
import json

import pytest
import trio

from rawproxy._dialects.endings import read_stop
from rawproxy._model import Failure

from ..hub.test_properties import as_ollama
from ..support import core, judge, wire
from ..support.backend import Reply
from ..support.client import request
from ..support.wire import DIALECTS, Answer, chunk

WORDS = {
    "stop": "stop STOP end_turn eos eos_token COMPLETE endTurn stop_sequence FINISH_REASON_STOP",
    "tool_calls": "tool_calls tool_use TOOL_CALL function_call toolUse",
    "length": "length MAX_TOKENS max_output_tokens model_length model_context_window_exceeded",
    "content_filter": "content_filter refusal IMAGE_SAFETY SPII guardrail_intervened ERROR_TOXIC",
    None: "novel OTHER error abort network_error load time_limit MALFORMED_FUNCTION_CALL "
    "TOO_MANY_TOOL_CALLS incomplete not_finished endpoint_gone FINISH_REASON_UNSPECIFIED",
}
CALL = Answer("Look:", calls=[("f", {"city": "Oslo"})])
LIMITS = {
    "chat": {"max_tokens": 20},
    "messages": {"max_tokens": 20},
    "responses": {"max_output_tokens": 20},
    "gemini": {"generationConfig": {"maxOutputTokens": 20}},
    "ollama": {"options": {"num_predict": 20}},
}
every_client = pytest.mark.parametrize("client", DIALECTS)
every_backend = pytest.mark.parametrize("backend", DIALECTS)


def play(client, backend, docs, fields=None, **settings):
    body = b"".join(wire.encoded(backend, docs))
    asked = wire.ask(client, tools=["f"], **fields or {})
    outcome = core.reply(client, backend, body, asked, **settings)
    return judge.read(client, outcome.events), outcome


@pytest.mark.parametrize(("stop", "words"), WORDS.items())
def test_finish_words_are_known_by_their_stems(stop, words):
    assert {word: read_stop(word) for word in words.split()} == dict.fromkeys(words.split(), stop)


@every_client
@pytest.mark.parametrize(
    ("ending", "expected"),
    [
        ({"finish_reason": "stop", "native_finish_reason": "upstream_error"}, "error"),
        ({"finish_reason": "stop", "native_finish_reason": "MAX_TOKENS"}, "short"),
        ({"finish_reason": "stop", "native_finish_reason": "novel"}, "normal"),
        ({"finish_reason": 3}, "error"),
    ],
)
def test_a_routers_own_word_counts_only_as_bad_news(client, ending, expected):
    docs = [chunk({"content": "Hi"}), chunk(choices=[{"index": 0, "delta": {}} | ending]), "[DONE]"]
    assert play(client, "chat", docs)[0].ending == expected


@every_client
def test_on_cut_applies_to_a_word_that_the_client_cannot_be_given(client):
    word = "aborted" if client == "chat" else "novel"
    docs = [chunk({"content": "Hi"}), chunk({"content": "!"}, word), "[DONE]"]
    reading, outcome = play(client, "chat", docs, on_cut="finish")
    assert (reading.text, reading.ending) == ("Hi!", "normal")
    assert "cut-finished" in outcome.repairs


@every_client
@pytest.mark.parametrize("backend", ["chat", "messages", "responses"])
@pytest.mark.parametrize(("on_cut", "ending"), [("error", "error"), ("finish", "normal")])
def test_a_second_generation_is_never_joined_to_the_first(client, backend, on_cut, ending):
    first = wire.documents(backend, Answer("One two three four five six"))[:6]
    second = wire.documents(backend, Answer("Again"))
    for doc in second[:-1] if backend == "chat" else ():
        doc["id"] = "second"
    reading, _ = play(client, backend, first + second, on_cut=on_cut)
    assert (reading.text[:4], "Again" in reading.text, reading.ending) == ("One ", False, ending)


@every_client
@every_backend
@pytest.mark.parametrize(("tokens", "ending"), [(19, "normal"), (20, "short"), (21, "normal")])
def test_a_count_that_equals_the_limit_is_the_limit(client, backend, tokens, ending):
    docs = wire.documents(backend, Answer("Hi", output_tokens=tokens))
    if backend == "chat":
        docs[-3]["usage"] = docs.pop(-2)["usage"] if client == "chat" else None
    assert play(client, backend, docs, LIMITS[client])[0].ending == ending


@every_client
def test_braces_made_up_at_the_limit_are_no_normal_end(client):
    docs = wire.documents("chat", Answer(calls=[("f", {})], output_tokens=20))
    assert play(client, "chat", docs, LIMITS[client])[0].ending == "short"


def without_arguments(backend, name):
    docs = wire.documents(backend, Answer("Look:", calls=[(name, {"k": 1})]))
    text = wire.dump(docs).replace('{\\"k\\":1}', "").replace(',"arguments":{"k":1}', "")
    text = text.replace(',"args":{"k":1}', "")
    pieces = ('{"k"', ":1}")
    return [
        doc
        for doc in json.loads(text)
        if not any(wire.dump(piece) in wire.dump(doc) for piece in pieces)
    ]


@every_client
@every_backend
def test_no_braces_stand_in_for_arguments_that_a_tool_requires(client, backend):
    reading, outcome = play(client, backend, without_arguments(backend, "f"))
    assert (reading.calls, reading.ending) == ([], "error")
    assert "never sent the arguments" in outcome.failure.message
    reading, _ = play(client, backend, without_arguments(backend, "now"))
    assert (reading.calls, reading.ending) == ([("now", {})], "normal")


@every_client
@pytest.mark.parametrize(("backend", "end"), [("messages", -3), ("responses", -2)])
def test_arguments_that_come_after_the_end_of_their_call_still_reach_it(client, backend, end):
    docs = wire.documents(backend, CALL)
    early = docs.pop(end)
    if backend == "responses":
        early["item"] = early["item"] | {"arguments": ""}
    docs.insert(next(n for n, d in enumerate(docs) if '"name":"f"' in wire.dump(d)) + 1, early)
    reading, _ = play(client, backend, docs)
    assert (reading.calls, reading.ending) == (CALL.calls, "normal")


@every_client
@every_backend
def test_a_call_without_a_name_is_given_none(client, backend):
    reading, _ = play(client, backend, wire.documents(backend, Answer(calls=[("", {"k": 1})])))
    assert (reading.calls, reading.ending) == ([], "error")


@pytest.mark.parametrize("client", ["messages", "ollama"])
def test_what_is_no_object_is_no_call_where_arguments_must_be_one(client):
    body = wire.whole("chat", CALL).replace(b'\\"city\\":', b"city=")
    outcome = core.reply(client, "chat", body, wire.ask(client, stream=False))
    assert (outcome.output, "not a JSON object" in outcome.failure.message) == (b"", True)


@every_backend
@pytest.mark.parametrize(("name", "ending"), [("f", "normal"), ("g", "error")])
def test_allowed_tools_are_enforced(backend, name, ending):
    choice = {"type": "allowed_tools", "mode": "auto", "tools": [{"type": "function", "name": "f"}]}
    body = wire.stream(backend, Answer(calls=[(name, {"city": "Oslo"})]))
    asked = wire.ask("responses", tools="fg", tool_choice=choice)
    reading = judge.read("responses", core.reply("responses", backend, body, asked).events)
    assert (reading.ending, len(reading.calls)) == (ending, ending == "normal")


@every_backend
@pytest.mark.parametrize(
    ("tokens", "has_spare", "text"), [(0, True, "Spare"), (3, True, ""), (0, False, "")]
)
async def test_an_empty_answer_that_cost_nothing_goes_to_a_fallback(
    lab, backend, tokens, has_spare, text
):
    first, spare = (
        await lab.backend(Answer(output_tokens=tokens)),
        await lab.backend(Answer("Spare")),
    )
    url = await lab.configured(f"""
        upstreams.first = {{ url = "{first.url}", dialect = "{backend}" }}
        upstreams.spare = {{ url = "{spare.url}", dialect = "chat" }}
        routes = [{{ match = "*", to = {["first", "spare"][: 1 + has_spare]} }}]
    """)
    response = await request(url, "POST", wire.PATHS["chat"], wire.ask("chat"))
    reading = judge.read("chat", wire.events_in(response.body))
    assert (reading.text, reading.ending, len(first.seen)) == (text, "normal", 1)


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(("unsent", "seconds"), [(1, 2), (2, 10)], ids=["done", "usage too"])
async def test_heartbeats_after_the_finish_do_not_keep_the_client_waiting(
    virtual_clock, lab, stream, unsent, seconds
):
    steps = wire.frames("chat", CALL)[:-unsent] + [0.7, b": ping\n\n"] * 100
    _, url = await lab.pair(Reply(steps))
    began = trio.current_time()
    asked = wire.ask("messages", stream=stream)
    response = await request(url, "POST", wire.PATHS["messages"], asked)
    assert b'"stop_reason":"tool_use"' in response.body
    assert trio.current_time() - began == pytest.approx(seconds, abs=0.5)


async def test_a_backend_that_goes_on_after_its_finish_is_waited_for(virtual_clock, lab):
    usage = {"prompt_tokens": 1, "completion_tokens": 1}
    early, more = chunk({"content": "One"}, "stop", usage=usage), chunk({"content": " more"})
    steps = [wire.sse(early), 1, wire.sse(more), 30, wire.sse(more, chunk(finish="stop"), "[DONE]")]
    _, url = await lab.pair(Reply(steps))
    response = await request(url, "POST", wire.PATHS["ollama"], wire.ask("ollama"))
    assert judge.read("ollama", wire.events_in(response.body)).text == "One more more"


@every_client
@pytest.mark.parametrize("backend", ["chat", "messages"])
@pytest.mark.parametrize(("tools", "ending"), [("native", "error"), ("recover", "normal")])
def test_a_call_that_is_reported_must_be_there(client, backend, tools, ending):
    docs = wire.documents(backend, Answer("I will look.", stop="tool_calls"))
    assert play(client, backend, docs, tools=tools)[0].ending == ending


@every_client
@pytest.mark.parametrize("backend", ["chat", "messages", "responses"])
def test_a_call_that_is_only_announced_never_runs(client, backend):
    docs = wire.documents(backend, Answer(calls=[("g", {"city": "Oslo"})]))
    named = next(n for n, doc in enumerate(docs) if '"name":"g"' in wire.dump(doc))
    if backend == "responses":
        docs[-1]["response"]["output"] = []
    optional = wire.tool(client, "g", wire.WEATHER | {"required": []})
    body = b"".join(wire.encoded(backend, [*docs[: named + 1], docs[-1]]))
    events = core.reply(client, backend, body, wire.ask(client) | {"tools": [optional]}).events
    assert judge.read(client, events) == judge.Reading(ending="error")


@every_client
@pytest.mark.parametrize("place", ["item", "details"])
def test_a_completed_response_that_says_otherwise_inside_is_short(client, place):
    docs = wire.documents("responses", Answer("Half"))
    response = docs[-1]["response"]
    if place == "item":
        response["output"][0]["status"] = "incomplete"
    else:
        response["incomplete_details"] = {"reason": "max_output_tokens"}
    assert play(client, "responses", docs)[0].ending == "short"


@pytest.mark.parametrize(
    "report",
    [
        {"modelStreamErrorException": {"message": "it broke"}},
        {"statusCode": 500, "errorMessage": "it broke"},
        {"Response": {"Error": {"Message": "it broke"}}},
    ],
)
def test_an_error_frame_of_any_spelling_is_no_normal_end(report):
    _, outcome = play("messages", "chat", [chunk({"content": "Hi"}), report, "[DONE]"])
    assert outcome.failure.message == "it broke"


def test_the_count_of_several_choices_is_not_held_against_the_limit():
    body = wire.whole("chat", Answer("Hi", output_tokens=20))
    asked = wire.ask("chat", stream=False, n=2, max_tokens=20)
    assert core.reply("chat", "chat", body, asked).output == body


@pytest.mark.parametrize(
    ("status", "arguments"), [("completed", {"input": "abc"}), ("incomplete", None)]
)
def test_free_text_that_the_limit_has_cut_cannot_run(status, arguments):
    call = {"type": "custom_tool_call", "call_id": "c", "name": "f", "input": "abc"}
    body = wire.dump({"status": status, "output": [call | {"status": status}]}).encode()
    outcome = core.reply("messages", "responses", body, wire.ask("messages", tools=["f"]))
    assert judge.read("messages", outcome.events).calls == [("f", arguments)]


def test_a_replay_is_a_cut_even_without_the_starts_of_its_blocks():
    start, _, *block = wire.documents("messages", Answer("Hi"))[:-2]
    _, outcome = play("chat", "messages", [start, *block, start, block[1]])
    assert "second reply" in outcome.failure.message


def gemini_part(part, **fields):
    return {"candidates": [{"content": {"role": "model", "parts": [part]}, **fields}]}


HALF_PATH = [{"jsonPath": "$.city", "stringValue": "Os", "willContinue": True}]
LOST_PARTS = {
    "a broken frame": wire.sse(gemini_part({"text": "A"}), '{"candidates":[{"content":{"parts":['),
    "a call left for another": wire.sse(
        gemini_part(
            {"functionCall": {"name": "f", "partialArgs": HALF_PATH, "willContinue": True}}
        ),
        gemini_part({"functionCall": {"name": "f", "args": {"city": "Rome"}}}),
    ),
}


@every_client
@pytest.mark.parametrize("start", LOST_PARTS.values(), ids=LOST_PARTS)
def test_a_normal_end_does_not_make_up_for_a_lost_part(client, start):
    body = start + wire.sse(gemini_part({"text": "C"}, finishReason="STOP"))
    assert core.reply(client, "gemini", body, wire.ask(client, tools=["f"])).failure


@every_client
@pytest.mark.parametrize("connection_breaks", [True, False])
def test_a_finish_that_was_once_too_soon_needs_a_proper_end(client, connection_breaks):
    stream = core.opened(client, "chat")
    stream.feed(wire.sse(*(chunk({"content": piece}, "stop") for piece in "ab")))
    with pytest.raises(Failure) if connection_breaks else contextlib.nullcontext():
        assert stream.end(Failure(502, "reset") if connection_breaks else None)


def test_half_a_legacy_call_is_never_closed_normally():
    body = wire.sse(chunk({"function_call": {"name": "f", "arguments": '{"a":'}}))
    asked = wire.ask("chat", functions=[{"name": "f"}])
    assert core.reply("chat", "chat", body, asked, on_cut="finish").failure


@every_client
def test_an_event_that_says_nothing_leaves_room_for_another_attempt(client):
    opening = wire.documents("responses", CALL)[0]
    stream = core.opened(client, "responses")
    assert not stream.feed(wire.sse(opening, {"type": "response.metadata"}, named=True))


@every_client
def test_a_supplied_finish_keeps_the_latest_count(client):
    docs = wire.documents("messages", Answer("Hi", output_tokens=57))
    docs[-2]["delta"]["stop_reason"] = None
    outcome = core.reply(client, "messages", b"".join(wire.encoded("messages", docs)))
    assert as_ollama(client, outcome.output).output_tokens == 57


@pytest.mark.parametrize("client", [each for each in DIALECTS if each != "responses"])
@pytest.mark.parametrize(
    ("restated", "agrees"), [('{ "city": "Oslo" }', True), ('{"city":"Rome"}', False)]
)
def test_a_call_must_end_with_the_arguments_that_it_streamed(client, restated, agrees):
    docs = wire.documents("responses", CALL)
    for call in (docs[-3], docs[-2]["item"], docs[-1]["response"]["output"][-1]):
        call["arguments"] = restated
    body, asked = wire.sse(*docs, named=True), wire.ask(client, tools=["f"])
    assert (core.reply(client, "responses", body, asked).failure is None) == agrees


def test_a_block_after_the_finish_needs_a_proper_end():
    *docs, finish, _ = wire.documents("messages", CALL)
    call = next(at for at, doc in enumerate(docs) if doc.get("index") == 1)
    stream = core.opened("messages", "messages", wire.ask("messages", tools=["f"]))
    early = finish | {"delta": {"stop_reason": "end_turn"}}
    stream.feed(wire.sse(*docs[:call], early, *docs[call:], finish, named=True))
    with pytest.raises(Failure):
        stream.end(Failure(502, "reset"))
