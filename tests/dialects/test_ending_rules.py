"""The edges of the rules on finish words, and on which calls may run."""

import pytest

from rawproxy._dialects.endings import is_abnormal_stop, read_stop

from ..support import core, judge, wire
from ..support.wire import Answer, chunk

WORDS = {
    "stop": "ended endoftext eot_id eom done finish finished normal success",
    "tool_calls": "toolcall functionUse stop_tool_call",
    "length": "token_limit_reached context_limit_hit limit truncated max_new_tokens length_error",
    "content_filter": "sensitive RECITATION PROHIBITED_CONTENT blocked BLOCKLIST moderation "
    "censored policy MODEL_ARMOR LANGUAGE IMAGE_OTHER SAFETY truncated_by_filter",
}
FAILURES = (
    "malformed invalid unexpected missing rate_limit timeout too_many error failed exception "
    "aborted cancelled interrupted incomplete insufficient overloaded not disconnected premature "
    "early abnormal forced killed crashed unknown unspecified"
)


@pytest.mark.parametrize(("stop", "words"), WORDS.items())
def test_rarer_finish_words_are_known_too(stop, words):
    assert {word: read_stop(word) for word in words.split()} == dict.fromkeys(words.split(), stop)
    abnormal = stop in ("length", "content_filter")
    assert {is_abnormal_stop(word) for word in words.split()} == {abnormal}


@pytest.mark.parametrize("good", ["stop", "tool_call"])
def test_a_bad_word_outweighs_a_good_one_beside_it(good):
    words = [f"{bad}_{good}" for bad in FAILURES.split()]
    assert [word for word in words if read_stop(word) or not is_abnormal_stop(word)] == []


@pytest.mark.parametrize("word", ["nonstop", "endless", "normalised", "language_model", "limited"])
def test_a_word_that_only_resembles_a_known_one_is_unknown(word):
    assert (read_stop(word), is_abnormal_stop(word)) == (None, False)


def call(arguments, name="f", index=0, call_id=None):
    function = {"name": name, "arguments": arguments}
    fragment = {"index": index, "id": call_id or f"c{index}", "type": "function"}
    return chunk({"tool_calls": [fragment | {"function": function}]})


def play(docs, finish, asked=None, **settings):
    body = wire.sse(*docs, *([chunk(finish=finish)] if finish else []), "[DONE]")
    outcome = core.reply("chat", "chat", body, asked or wire.ask("chat", tools="f"), **settings)
    return core.chat_message(outcome.events), outcome


WHOLE, HALF, TEXT = '{"city":"Oslo"}', '{"city":"Os', chunk({"content": "Hi"})
ENDINGS = {
    "a call with the word for text": ([call(WHOLE)], "stop", "tool_calls"),
    "a whole call at the limit": ([call(WHOLE)], "length", "length"),
    "a whole call that was filtered": ([call(WHOLE)], "content_filter", "content_filter"),
    "half a last call": ([call(WHOLE), call(HALF, index=1)], "tool_calls", "length"),
    "half an earlier call": ([call(HALF), call(WHOLE, index=1)], "tool_calls", None),
    "blank arguments that are required": ([call(" ")], "tool_calls", None),
    "half a call and an unknown word": ([call(HALF)], "novel", None),
}


@pytest.mark.parametrize(("docs", "finish", "expected"), ENDINGS.values(), ids=ENDINGS)
def test_the_finish_agrees_with_the_calls_even_where_cuts_are_forgiven(docs, finish, expected):
    message, outcome = play(docs, finish, on_cut="finish")
    assert (message["finish"], outcome.failure is None) == (expected, bool(expected))


@pytest.mark.parametrize(("docs", "expected"), [([TEXT], "stop"), ([], None)])
def test_tools_that_the_backend_ran_itself_must_have_led_to_an_answer(docs, expected):
    assert play(docs, "tool_calls", wire.ask("chat"))[0]["finish"] == expected


@pytest.mark.parametrize(("properties", "runs"), [({}, True), ({"a": {"type": "string"}}, False)])
def test_with_no_finish_an_empty_call_runs_only_if_its_tool_takes_nothing(properties, runs):
    tool = wire.tool("chat", "g", {"type": "object", "properties": properties})
    asked = wire.ask("chat") | {"tools": [wire.tool("chat", "f"), tool]}
    assert (play([call("", "g")], None, asked)[1].failure is None) == runs


def test_a_tool_that_was_sent_under_a_legal_name_still_needs_its_arguments():
    asked = wire.ask("messages", tools=["a.b"])
    name = core.sent("messages", "chat", asked)["tools"][0]["function"]["name"]
    body = wire.sse(call("", name), chunk(finish="tool_calls"), "[DONE]")
    assert "never sent the arguments" in core.reply("messages", "chat", body, asked).failure.message


def test_a_call_never_has_the_id_of_one_in_the_history_or_in_its_own_reply():
    asked = wire.ask("messages", tools="f")
    past = {"type": "tool_use", "id": "old", "name": "f", "input": {}}
    asked["messages"] += [
        {"role": "assistant", "content": [past]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "old"}]},
    ]
    answer = Answer(calls=[("f", {"city": city}) for city in "abc"], ids=["old", "new", "new"])
    events = core.reply("messages", "messages", wire.stream("messages", answer), asked).events
    ids = [event["content_block"]["id"] for event in events if "content_block" in event]
    assert (ids[1], len({"old", *ids})) == ("new", 4)


@pytest.mark.parametrize("field", ["input", "parameters", "args", "partial_json", "partialJson"])
def test_arguments_are_found_under_another_dialects_name(field):
    doc = call("")
    function = doc["choices"][0]["delta"]["tool_calls"][0]["function"]
    function[field] = WHOLE
    assert play([doc], "tool_calls")[0]["calls"] == [("c0", "f", WHOLE)]
    function["arguments"] = '{"city":"Rome"}'
    assert play([doc], "tool_calls")[0]["calls"] == [("c0", "f", '{"city":"Rome"}')]


@pytest.mark.parametrize(("second", "ending"), [(WHOLE, "normal"), ('{"city":"Rome"}', "error")])
def test_a_second_set_of_arguments_is_dropped_only_if_it_repeats_the_first(second, ending):
    docs = wire.documents("messages", Answer(calls=[("f", {"city": "Oslo"})]))
    delta = {"type": "input_json_delta", "partial_json": second}
    docs.insert(-3, {"type": "content_block_delta", "index": 0, "delta": delta})
    outcome = core.reply("chat", "messages", wire.sse(*docs, named=True))
    assert judge.read("chat", outcome.events).ending == ending
    assert core.chat_message(outcome.events)["calls"][0][2] == WHOLE


def test_a_count_of_no_tokens_is_not_taken_for_a_limit_of_none():
    body = wire.stream("ollama", Answer("Hi", output_tokens=0))
    asked = wire.ask("ollama", options={"num_predict": 0})
    assert (
        judge.read("ollama", core.reply("ollama", "ollama", body, asked).events).ending == "normal"
    )


@pytest.mark.parametrize(
    ("tools", "expected"),
    [
        ([wire.tool("chat", "read")], "read"),
        ([wire.tool("chat", "read"), wire.tool("chat", "read_all")], "Read"),
        ([wire.tool("chat", "read"), wire.tool("chat", "READ")], "Read"),
    ],
    ids=["one tool", "the start of another", "two tools"],
)
def test_a_names_case_is_restored_only_if_it_can_mean_nothing_else(tools, expected):
    message, _ = play([call(WHOLE, "Read")], "tool_calls", wire.ask("chat") | {"tools": tools})
    assert message["calls"] == [("c0", expected, WHOLE)]
