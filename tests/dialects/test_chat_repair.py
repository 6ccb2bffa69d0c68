"""Transcripts: these fragments arrive, and a naive client must end up with these calls."""

import json
import random
import re

import pytest

from ..support import core, wire
from ..support.wire import Answer, chunk

ROLE = chunk({"role": "assistant"})
NEW = object()  # an id of the proxy's making


def part(index=None, id=None, name=None, arguments=NEW, **extra):
    function = {} if name is None else {"name": name}
    function |= {} if arguments is NEW else {"arguments": arguments}
    known = {"index": index, "id": id, "type": "function" if name else None}
    return {**{k: v for k, v in known.items() if v is not None}, "function": function, **extra}


def calling(*fragments, finish="tool_calls"):
    chunks = [chunk({"tool_calls": [fragment]}) for fragment in fragments]
    return wire.sse(ROLE, *chunks, chunk(finish=finish), "[DONE]")


X, Y = '{"x":1}', '{"y":2}'
TWO = [("a", "f", X), ("b", "g", Y)]
CASES = {
    "no index": (
        [part(None, "a", "f", '{"x"'), part(arguments=":1}"), part(None, "b", "g", Y)],
        TWO,
        {"tool-index"},
    ),
    "index always 0": (
        [part(0, "a", "f", X), part(0, "b", "g", '{"y"'), part(0, arguments=":2}")],
        TWO,
        {"tool-index"},
    ),
    "index from 1": ([part(1, "a", "f", X), part(2, "b", "g", Y)], TWO, {"tool-index"}),
    "index counts fragments": (
        [part(0, "a", "f", '{"x"'), part(1, arguments=":1}")],
        TWO[:1],
        {"tool-index"},
    ),
    "interleaved on one index": (
        [part(0, "a", "f", '{"x"'), part(0, "b", "g", Y), part(0, "a", arguments=":1}")],
        TWO,
        {"tool-index", "tool-id"},
    ),
    "id and name repeated": (
        [part(0, "a", "f", '{"x"'), part(0, "a", "f", ":1}")],
        TWO[:1],
        {"tool-id", "tool-name"},
    ),
    "id and name empty": (
        [part(0, "a", "f", '{"x"'), part(0, "", "", ":1}")],
        TWO[:1],
        {"tool-id", "tool-name"},
    ),
    "one id at two indexes": (
        [part(0, "a", "f", '{"x"'), part(1, "a", arguments=":1}")],
        TWO[:1],
        {"tool-id", "tool-index"},
    ),
    "a new id for each fragment": (
        [part(0, "a", "f", '{"x"'), part(0, "z", arguments=":1}")],
        TWO[:1],
        {"tool-id"},
    ),
    "one id for two calls": (
        [part(0, "a", "f", X), part(1, "a", "g", Y)],
        [TWO[0], (NEW, "g", Y)],
        {"tool-id"},
    ),
    "no ids and no indexes": (
        [part(name="f", arguments=X), part(name="f", arguments=Y)],
        [(NEW, "f", X), (NEW, "f", Y)],
        {"tool-id", "tool-index"},
    ),
    "arguments before the name": (
        [part(0, "a", arguments='{"x"'), part(0, name="f", arguments=":1}")],
        TWO[:1],
        {"tool-name", "tool-type"},
    ),
    "arguments as an object": ([part(0, "a", "f", {"x": 1})], TWO[:1], {"tool-arguments"}),
    "arguments encoded twice": ([part(0, "a", "f", json.dumps(X))], TWO[:1], {"tool-arguments"}),
    **{
        f"arguments {label}": ([part(0, "a", "f", value)], [("a", "f", "{}")], {"tool-arguments"})
        for label, value in {"null": None, "'null'": "null", "empty": "", "absent": NEW}.items()
    },
    **{
        f"arguments {label}": (
            [part(0, "a", "f", texts[0]), *(part(0, arguments=text) for text in texts[1:])],
            TWO[:1],
            {"tool-arguments-resent"},
        )
        for label, texts in {
            "cumulative": ['{"', '{"x":', X],
            "cumulative, in doubt": ['{"x":', X],
            "sent again": ['{"x"', ":1}", X],
            "sent again, respaced": [X, '{"x": 1}'],
            "after a placeholder": ["{}", '{"x"', ":1}"],
        }.items()
    },
}


@pytest.mark.parametrize(("fragments", "calls", "repairs"), CASES.values(), ids=CASES)
def test_tool_calls_are_mended(fragments, calls, repairs):
    body = calling(*fragments)
    for reads in (body, core.split_at_random(body, random.Random(0))):
        outcome = core.reply("chat", "chat", reads)
        message = core.chat_message(outcome.events)
        made = re.compile("call_[0-9a-f]{24}").fullmatch
        assert [(NEW if made(i) else i, *rest) for i, *rest in message["calls"]] == calls
        assert (message["finish"], outcome.repairs) == ("tool_calls", repairs)


@pytest.mark.parametrize(("fragments", "calls", "_"), CASES.values(), ids=CASES)
def test_translation_sees_the_same_calls(fragments, calls, _):
    outcome = core.reply("ollama", "chat", calling(*fragments))
    found = [c["function"] for e in outcome.events for c in e["message"].get("tool_calls", ())]
    assert [(f["name"], f["arguments"]) for f in found] == [(n, json.loads(a)) for _, n, a in calls]


@pytest.mark.parametrize(
    "body",
    [
        wire.stream(
            "chat", Answer('data:{"tool_calls":[{"id"', "Hm", [("f", {"x": [1]}), ("g", {})])
        ),
        calling(part(0, "a", "f", '{"x":'), part(0, arguments=X), part(0, arguments="}")),
        calling(part(0, "a", "f", "{}")).replace(b"\n\n", b"\n\n: still here\n\n"),
        calling(part(0, "a", "f", '{"x"'), part(1, "b", "g", Y), part(0, arguments=":1}")),
        calling(part(0, "a", "f", '{"x":1,}')),
        wire.sse(
            chunk(id="", object="", created=0, model="", choices=[], filter=[]),
            ROLE,
            chunk(finish="stop"),
            "[DONE]",
        ),
    ],
    ids=["ordinary", "nested", "comments", "interleaved", "bad-but-whole", "no-choices"],
)
def test_a_healthy_stream_leaves_byte_for_byte(body):
    outcome = core.reply("chat", "chat", body)
    assert (outcome.output, outcome.repairs) == (body, set())


@pytest.mark.parametrize(
    ("body", "finish"),
    [
        (calling(part(0, "a", "f", X), finish="stop"), "tool_calls"),
        (calling(part(0, "a", "f", '{"x":"ab')), "length"),
        (wire.sse(chunk({"role": "assistant", "content": "Hi"}, "tool_calls"), "[DONE]"), "stop"),
        (calling(finish="eos"), "stop"),
        (calling(finish="MAX_TOKENS"), "length"),
        (calling(finish="SAFETY"), "content_filter"),
    ],
)
def test_the_finish_reason_tells_the_truth(body, finish):
    outcome = core.reply("chat", "chat", body)
    assert (core.chat_message(outcome.events)["finish"], outcome.repairs) == (
        finish,
        {"finish-reason"},
    )


def test_a_call_cut_before_its_arguments_gets_none():
    body = calling(part(0, "a", "f", ""), finish="length")
    assert core.reply("chat", "chat", body).output == body


TEXT = chunk({"role": "assistant", "content": "Hi"})
STOP = chunk(finish="stop")
USAGE = {"prompt_tokens": 3, "completion_tokens": 1, "total_tokens": 4}


@pytest.mark.parametrize(
    ("given", "mended", "repair"),
    [
        ([chunk({"content": "Hi"}), STOP], [TEXT, STOP], "role"),
        ([TEXT, chunk({"role": "assistant"}, "stop")], [TEXT, STOP], "role"),
        ([TEXT], [TEXT, STOP], "missing-finish"),
        ([TEXT, STOP | {"id": "other"}], [TEXT, STOP], "reply-id"),
        ([TEXT | {"object": ""}, STOP], [TEXT, STOP], "reply-fields"),
        (
            [TEXT, chunk(choices=[{"index": 0, "finish_reason": "stop"}])],
            [TEXT, STOP],
            "reply-fields",
        ),
        ([TEXT, {"type": "ping"}, STOP], [TEXT, STOP], "stray-frame"),
        ([chunk(TEXT["choices"][0]["delta"], ""), STOP], [TEXT, STOP], "finish-reason"),
        (
            [chunk({"role": "assistant", "content": [{"type": "text", "text": "Hi"}]}), STOP],
            [TEXT, STOP],
            "content-parts",
        ),
        (
            [TEXT, STOP | {"x_vendor": {"usage": USAGE}}],
            [TEXT, STOP | {"x_vendor": {"usage": USAGE}, "usage": USAGE}],
            "usage",
        ),
        (
            [TEXT | {"usage": USAGE}, STOP],
            [TEXT | {"usage": USAGE}, STOP, chunk(choices=[], usage=USAGE)],
            "usage",
        ),
        (
            [TEXT, chunk({"notes": [{"n": 1}]}), chunk({"notes": [{"n": 2}]}), STOP],
            [TEXT, chunk({"notes": [{"n": 1}]}), chunk({"notes": [{"n": 2, "index": 1}]}), STOP],
            "list-index",
        ),
    ],
)
def test_chunks_are_mended(given, mended, repair):
    outcome = core.reply("chat", "chat", wire.sse(*given, "[DONE]"))
    assert (outcome.events, outcome.repairs) == (mended, {repair})


def test_usage_is_not_lost_to_a_placeholder_or_a_foreign_name():
    foreign = {"input_tokens": 3, "output_tokens": 1}
    body = wire.sse(TEXT | {"usage": foreign}, STOP | {"usage": {"prompt_tokens": 0}}, "[DONE]")
    assert core.reply("chat", "chat", body).events[-1]["usage"].items() >= USAGE.items()


def test_a_call_after_an_early_finish_gets_a_finish_of_its_own():
    body = wire.sse(TEXT, STOP, chunk({"tool_calls": [part(0, "a", "f", X)]}), "[DONE]")
    assert core.chat_message(core.reply("chat", "chat", body).events)["finish"] == "tool_calls"


@pytest.mark.parametrize("client", ["chat", "messages"])
@pytest.mark.parametrize(
    "report",
    [
        b'error: {"code":500,"message":"it broke"}\n\n',
        b"data: [ERROR] it broke\n\n",
        wire.sse(chunk(choices=[{"index": 0, "delta": {}, "error": {"message": "it broke"}}])),
    ],
)
def test_an_error_in_an_odd_place_is_not_passed_off_as_a_finish(client, report):
    outcome = core.reply(client, "chat", wire.sse(TEXT) + report + wire.sse("[DONE]"))
    assert "it broke" in outcome.events[-1]["error"]["message"]


@pytest.mark.parametrize(
    "choices",
    [
        [{"delta": {"role": "assistant"}}, {"message": {"content": "Hello"}}],
        [{"message": {"content": "Hel"}}, {"message": {"content": "lo"}}],
        [{"message": {"content": "Hel"}}, {"message": {"content": "Hello"}}],
        [{"delta": {"content": "Hello"}}, {"message": {"content": "Hello"}}],
        [{"message": {"content": piece}} for piece in "Hello"],
        [
            {"message": {"content": "Hello"}},
            {"message": {"content": "Hello"}, "finish_reason": "stop"},
        ],
        [{"message": {"content": total}} for total in ("He", "He", "Hell", "Hello")],
        [{"text": "Hel"}, {"text": "lo"}],
        [{"index": 1, "delta": {"content": "Hel"}}, {"index": 2, "delta": {"content": "lo"}}],
    ],
)
def test_text_in_an_odd_place_arrives_once(choices):
    body = wire.sse(*(chunk(choices=[{"index": 0} | choice]) for choice in choices), "[DONE]")
    assert (
        "".join(e["message"]["content"] for e in core.reply("ollama", "chat", body).events)
        == "Hello"
    )


def test_a_name_in_pieces_is_one_call():
    body = calling(part(0, "a", "get_", ""), part(0, name="weather"), part(0, arguments=X))
    assert core.reply("chat", "chat", body).output == body
    events = core.reply(
        "messages", "chat", body, wire.ask("messages", tools=["get_weather"])
    ).events
    assert [e["content_block"]["name"] for e in events if "content_block" in e] == ["get_weather"]


def test_done_is_supplied_after_a_finish():
    outcome = core.reply("chat", "chat", wire.sse(TEXT, STOP))
    assert (outcome.output, outcome.repairs) == (wire.sse(TEXT, STOP, "[DONE]"), {"missing-done"})


def test_a_legacy_call_stays_legacy_only_for_a_client_that_asked_that_way():
    delta = {"role": "assistant", "function_call": {"name": "f", "arguments": X}}
    body = wire.sse(chunk(delta), chunk(finish="function_call"), "[DONE]")
    legacy = wire.ask("chat", functions=[{"name": "f"}])
    assert core.reply("chat", "chat", body, legacy).output == body
    message = core.chat_message(core.reply("chat", "chat", body).events)
    assert (message["calls"][0][1:], message["finish"]) == (("f", X), "tool_calls")


@pytest.mark.parametrize("stream", [True, False])
def test_no_repair_leaves_every_defect(stream):
    body = calling(part(None, "a", "f", {"x": 1}), finish="stop").replace(b"data: ", b"data:")[:-14]
    outcome = core.reply("chat", "chat", body, wire.ask("chat", stream=stream), repair=False)
    assert (outcome.output, outcome.repairs) == (body, set())


def test_on_cut_finish_closes_text_but_never_half_a_call():
    outcome = core.reply("chat", "chat", wire.sse(TEXT), on_cut="finish")
    assert (outcome.events, outcome.failure) == ([TEXT, STOP], None)
    assert "cut-finished" in outcome.repairs
    half = wire.sse(ROLE, chunk({"tool_calls": [part(0, "a", "f", '{"x"')]}))
    assert "error" in core.reply("chat", "chat", half, on_cut="finish").events[-1]
