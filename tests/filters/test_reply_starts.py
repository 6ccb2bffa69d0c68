"""What may precede the answer in a reply's text: channels, opened reasoning, a repeated prefill."""

import json

import pytest

from ..support import core, wire
from ..support.wire import Answer, chunk

OPENED = {"starts_in_reasoning": True}
HARMONY = "<|channel|>analysis<|message|>Hm<|end|><|start|>assistant<|channel|>final<|message|>Yes"
CALL = '<tool_call>{"name": "f", "arguments": {"city": "Oslo"}}</tool_call>'
OFF = [{"reasoning_effort": "none"}, {"chat_template_kwargs": {"enable_thinking": False}}]


def read(text, request=None, finish="stop", field="", **settings):
    """The reasoning and text that a Chat client gets, which no split may change."""
    results = set()
    for pieces in ([text], list(text), wire.pieces(text, 3)):
        deltas = [{"reasoning_content": field}] * bool(field) + [{"content": p} for p in pieces]
        body = wire.sse(*map(chunk, deltas), chunk(finish=finish), "[DONE]")
        outcome = core.reply("chat", "chat", body, request, **settings)
        assert not outcome.failure
        if request and not request["stream"]:
            message = json.loads(outcome.output)["choices"][0]["message"]
        else:
            message = core.chat_message(outcome.events)
        results.add((message.get("reasoning_content") or "", message["content"] or ""))
    (result,) = results
    return result


def at_once(text, request=None, **settings):
    stream = core.opened("chat", "chat", request, **settings)
    message = core.chat_message(wire.events_in(stream.feed(wire.sse(chunk({"content": text})))))
    return message["reasoning_content"], message["content"]


@pytest.mark.parametrize("fields", [{}, {"tools": ["f"], "tool_choice": "none"}])
def test_channels_are_separated_where_no_call_is_allowed(fields):
    request = wire.ask("chat", **fields)
    assert read(HARMONY, request, tools="recover") == ("Hm", "Yes")
    assert read(HARMONY, request) == ("", HARMONY)
    for text in (CALL[:30], '{"name": "f"', "Use `<|channel|>` here"):
        assert at_once(text, request, tools="recover") == ("", text)


@pytest.mark.parametrize("settings", [{"tools": "recover"}, OPENED])
def test_separating_reasoning_costs_a_request_nothing(settings):
    request = wire.ask("chat", seed=1, novelty={"a": 1}, stream_options={"include_usage": True})
    assert core.sent("chat", "chat", request, **settings) == request
    for fields in ({"logprobs": True}, {"n": 2}):
        assert read(HARMONY, request | fields, **settings) == ("", HARMONY)


@pytest.mark.parametrize(
    ("text", "options", "streamed", "whole"),
    [
        ("Hm <b\n</think>\n\nYes", {}, ("Hm <b\n", "Yes"), None),
        ("Hm[/THINK]Write </think>", {}, ("Hm", "Write </think>"), None),
        ("\n</think>\nYes", {}, ("", "Yes"), None),
        ("\n<think>Hm</think>Yes", {}, ("Hm", "Yes"), None),
        ("Write </think>", {"field": "Hm"}, ("Hm", "Write </think>"), None),
        ("Hm </th", {"finish": "length"}, ("Hm </th", ""), None),
        ("Yes </th", {}, ("Yes ", "Yes </th"), ("", "Yes </th")),
        ("<", {}, ("", "<"), None),
    ],
)
def test_text_is_reasoning_up_to_the_closing_tag(text, options, streamed, whole):
    assert read(text, **options, **OPENED) == streamed
    assert read(text, wire.ask("chat", stream=False), **options, **OPENED) == (whole or streamed)


def test_opened_reasoning_streams_only_with_the_setting():
    assert at_once("Hm", **OPENED) == ("Hm", "")
    assert read("Hm</think>Yes", translate=True) == ("", "Hm</think>Yes")


@pytest.mark.parametrize("fields", OFF)
def test_a_request_that_turns_thinking_off_gets_its_answer_as_text(fields):
    assert at_once("Yes", wire.ask("chat", **fields), **OPENED) == ("", "Yes")
    whole = wire.ask("chat", stream=False, **fields)
    assert read("Yes", whole, "length", **OPENED) == ("", "Yes")
    assert read("Hm</think>Yes", whole, **OPENED) == ("Hm", "Yes")


@pytest.mark.parametrize(
    ("answer", "text", "calls"),
    [
        (Answer(f"{CALL}</think>No"), "No", 0),
        (Answer(f"{CALL}</think>{CALL}"), "", 1),
        (Answer(f"So: {CALL}"), "So: ", 1),
        (Answer("So: ", calls=[("f", {"city": "Oslo"})]), "So: ", 1),
    ],
)
def test_a_call_counts_once_and_only_outside_opened_reasoning(answer, text, calls):
    body, request = wire.stream("chat", answer), wire.ask("chat", tools=["f"])
    outcome = core.reply("chat", "chat", body, request, tools="recover", **OPENED)
    message = core.chat_message(outcome.events)
    assert (message["content"], len(message["calls"])) == (text, calls)


def prefilled(text="One, two, ", role="assistant", **fields):
    request = wire.ask("chat")
    return request | {"messages": [*request["messages"], {"role": role, "content": text, **fields}]}


PREFIX = {"prefill": "prefix", "translate": True}


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        ("One, two, three", "three"),
        ("One, two,\nthree", "\nthree"),
        ("One, two, One, two, ", "One, two, "),
        ("One, two,", ""),
        ("three", "three"),
        ("One, ten", "One, ten"),
        ("One, t", "One, t"),
    ],
)
def test_only_a_whole_repeat_of_the_prefill_is_removed(said, expected):
    assert read(said, prefilled(), field="Hm", **PREFIX) == ("Hm", expected)


@pytest.mark.parametrize(
    ("request_", "prefill"),
    [
        (prefilled(), "partial"),
        (prefilled(role="user"), "prefix"),
        (prefilled(prefix=True), "prefix"),
    ],
)
def test_a_repeat_stays_where_the_proxy_did_not_ask_for_it(request_, prefill):
    assert read("One, two, 3", request_, prefill=prefill, translate=True) == ("", "One, two, 3")


@pytest.mark.parametrize(("said", "sent"), [("One", ""), ("Ont", "Ont"), ("One, two, t", "t")])
def test_text_is_held_only_while_it_matches_the_prefill(said, sent):
    assert at_once(said, prefilled(), **PREFIX) == ("", sent)
