"""Content in odd places, doubled or in pieces reaches the client once, and in one piece."""

import json

import pytest

from ..support import core, judge, wire
from ..support.backend import Reply
from ..support.client import request
from ..support.wire import DIALECTS, Answer, chunk
from .test_chat_repair import X, Y, calling, part

every_client = pytest.mark.parametrize("client", DIALECTS)
HELLO = Answer("Hello")


def read(client, backend, body, **fields):
    return judge.read(client, core.reply(client, backend, body, wire.ask(client, **fields)).events)


def saying(*deltas):
    return wire.sse(*map(chunk, deltas), chunk(finish="stop"), "[DONE]")


def blocks(body):
    asked = wire.ask("messages", stream=False)
    content = json.loads(core.reply("messages", "chat", body, asked).output)["content"]
    return [(block["type"], block.get(block["type"])) for block in content]


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    "form", [b'{"success":true,"data":%b}', b'{"code":0,"result":%b}', b"%b\n\ndata: [DONE]\n\n"]
)
def test_a_whole_reply_is_found_in_its_wrapping(dialect, form):
    asked = wire.ask(dialect, stream=False)
    outcome = core.reply(dialect, dialect, form % wire.whole(dialect, HELLO), asked)
    assert read("chat", dialect, outcome.output).text == "Hello"
    assert json.loads(outcome.output).keys().isdisjoint({"data", "result"})


def test_wrapped_frames_are_unwrapped():
    docs = wire.documents("chat", HELLO)
    body = wire.sse(*({"data": doc} for doc in docs[:-1]), "[DONE]")
    assert core.reply("chat", "chat", body).output == wire.sse(*docs)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    "report",
    [
        {"base_resp": {"status_code": 1027, "status_msg": "it broke"}},
        {"x_vendor": {"error": "it broke"}},
        {"success": False, "errors": [{"message": "it broke"}]},
        {"error_code": 4, "error_msg": "it broke"},
    ],
)
def test_an_error_in_a_vendors_own_field_is_reported(dialect, report):
    whole = wire.dump(json.loads(wire.whole(dialect, HELLO)) | report).encode()
    docs = wire.documents(dialect, HELLO)
    docs[-2 if dialect == "chat" else -1] |= report
    for body in (whole, b"".join(wire.encoded(dialect, docs))):
        client = "chat" if dialect == "messages" else "messages"
        assert core.reply(client, dialect, body).failure.message == "it broke"


@every_client
@pytest.mark.parametrize(
    ("pieces", "arguments"),
    [
        ([X + Y], [X, Y]),
        ([X, Y], [X, Y]),
        (['{"x":', '1}\n{"y"', ":2}"], [X, Y]),
        ([X + X], [X]),
        ([X, '{"x"', ":1}"], [X]),
        (["{}" + X], [X]),
        (['{"x":"}', '{"}'], ['{"x":"}{"}']),
        (['{\n"x":"a', "\n\t", 'b"}'], ['{"x":"a\\n\\tb"}']),
    ],
)
def test_arguments_become_one_valid_object_for_each_call(client, pieces, arguments):
    body = calling(part(0, "a", "f", pieces[0]), *(part(0, arguments=p) for p in pieces[1:]))
    assert read(client, "chat", body).calls == [("f", json.loads(text)) for text in arguments]


@every_client
@pytest.mark.parametrize("void", [part(1, arguments=""), part(1, "", "", ""), part()])
def test_an_empty_fragment_is_no_call(client, void):
    reading = read(client, "chat", calling(part(0, "a", "f", X), void), tools=["f"])
    assert (reading.calls, reading.ending) == ([("f", {"x": 1})], "normal")


@every_client
@pytest.mark.parametrize("stream", [True, False])
def test_calls_in_further_choices_belong_to_the_one_answer(client, stream):
    said = [{"content": "Hi"}, *({"tool_calls": [part(0, n, n, X)]} for n in "fg")]
    key = "delta" if stream else "message"
    choices = [{"index": n, key: delta, "finish_reason": "stop"} for n, delta in enumerate(said)]
    streamed = wire.sse(*(chunk(choices=[choice]) for choice in choices), "[DONE]")
    reading = read(
        client, "chat", streamed if stream else wire.dump(chunk(choices=choices)).encode()
    )
    assert (reading.text, reading.calls) == ("Hi", [("f", {"x": 1}), ("g", {"x": 1})])


@pytest.mark.parametrize("dialect", ["chat", "messages", "responses"])
def test_a_call_never_has_the_id_of_an_earlier_one(dialect):
    call = {"id": "used", "type": "function", "function": {"name": "f", "arguments": "{}"}}
    asked = wire.ask("chat")
    asked["messages"] += [{"role": "assistant", "tool_calls": [call]}]
    body = wire.stream(dialect, Answer(calls=[("f", {})], ids=["used"]))
    output = core.reply(dialect, dialect, body, core.sent("chat", dialect, asked)).output
    assert b'"used"' not in output
    assert judge.read(dialect, wire.events_in(output)).calls == [("f", {})]


def test_a_repeated_finish_goes_out_once():
    body = wire.sse(chunk({"content": "Hi"}, "stop"), chunk(finish="stop"), "[DONE]")
    reasons = [e["choices"][0]["finish_reason"] for e in core.reply("chat", "chat", body).events]
    assert reasons == ["stop", None]


def test_typed_clients_get_every_required_field():
    bare = {"choices": [{"index": 0, "delta": {"content": "a"}}]}
    usage = {"choices": [], "usage": {"prompt_tokens": 2}}
    events = core.reply("chat", "chat", wire.sse(bare, bare, bare, usage, "[DONE]")).events
    assert all(event.keys() >= {"id", "object", "created", "model"} for event in events)
    assert events[-1]["usage"] == {"prompt_tokens": 2, "completion_tokens": 0, "total_tokens": 2}


@pytest.mark.parametrize("client", ["messages", "ollama"])
def test_zeros_at_the_end_do_not_erase_the_prompts_count(client):
    docs = wire.documents("messages", Answer("Hi", cached=40))
    docs[-2]["usage"] |= {"input_tokens": 0, "cache_read_input_tokens": 0}
    relayed = core.reply(client, "messages", wire.sse(*docs, named=True)).output
    usage = core.reply("chat", client, relayed).events[-1]["usage"]
    assert (usage["prompt_tokens"], usage["prompt_tokens_details"]["cached_tokens"]) == (50, 40)


def test_parts_that_a_repair_does_not_know_are_kept():
    parts = [{"type": "novel", "text": "Hi"}, {"type": "image_url"}, {"type": "novel", "n": 1}]
    delta = core.reply("chat", "chat", saying({"content": parts})).events[0]["choices"][0]["delta"]
    assert [delta["content"], *delta["images"], *delta["content_parts"]] == ["Hi", *parts[1:]]


@pytest.mark.parametrize(
    ("backend", "known"),
    [("messages", b'"type":"text'), ("responses", b'"type":"message')],
)
def test_the_words_in_an_unknown_block_or_item_arrive(backend, known):
    body = wire.whole(backend, HELLO).replace(known, b'"type":"new')
    assert read("chat", backend, body).text == "Hello"


FLAG = {"extra_content": {"google": {"thought": True}}}


@pytest.mark.parametrize(
    "deltas",
    [
        [{"content": "<think>A ", "reasoning": "A "}, {"content": "b", "reasoning": "b"}],
        [{"reasoning": "A b"}, {"content": "<think>A"}, {"content": " b"}],
        [{"content": "<think>A b"}, {"reasoning": "A b"}],
        [{"reasoning": "A"}, {"content": "<think>\nA b"}],
        [{"reasoning": "A "}, {"content": "<think>b"}],
    ],
    ids=["side by side", "field first", "tags first", "overtaken", "not the same"],
)
def test_reasoning_in_a_field_and_in_tags_arrives_once(deltas):
    assert blocks(saying(*deltas, {"content": "</think>Hi"})) == [
        ("thinking", "A b"),
        ("text", "Hi"),
    ]


@pytest.mark.parametrize(("opening", "closing"), [("<thought>", "</thought>"), ("", "")])
def test_flagged_content_is_reasoning(opening, closing):
    thoughts = [{"content": f"{opening}A"} | FLAG, {"content": " b"} | FLAG]
    body = saying(*thoughts, {"content": f"{closing}Hi"})
    assert blocks(body) == [("thinking", "A b"), ("text", "Hi")]


SIGNED = {"reasoning_details": [{"type": "reasoning.encrypted", "data": "c2ln"}]}
LONG = "x" * 300


@pytest.mark.parametrize(
    ("middle", "last", "expected"),
    [
        ({"reasoning": "b"}, {}, [("text", "One two"), ("thinking", "b")]),
        ({"reasoning": "\n"}, SIGNED, [("text", "One two")]),
        ({"reasoning": LONG}, {}, [("text", "One"), ("thinking", LONG), ("text", " two")]),
    ],
    ids=["a scrap", "only a signature", "a new thought"],
)
def test_scraps_of_reasoning_do_not_split_the_answer(middle, last, expected):
    assert blocks(saying({"content": "One"}, middle, {"content": " two"}, last)) == expected


def two_of_each():
    response = json.loads(wire.whole("responses", Answer("Note", "A")))
    thought, note = response["output"]
    thought["summary"].append({"type": "summary_text", "text": "B"})
    answer = note | {"id": "msg_last", "content": [{"type": "output_text", "text": "{}"}]}
    phases = [note | {"phase": "commentary"}, answer | {"phase": "final_answer"}]
    return wire.dump(response | {"output": [thought, thought | {"id": "rs_2"}, *phases]}).encode()


def test_separate_items_stay_apart():
    reading = read("chat", "responses", two_of_each())
    assert (reading.reasoning, reading.text) == ("A\n\nB\n\nA\n\nB", "Note\n\n{}")


def test_commentary_never_spoils_structured_output():
    reading = read("chat", "responses", two_of_each(), response_format={"type": "json_object"})
    assert (reading.reasoning[-4:], reading.text) == ("Note", "{}")


@pytest.mark.parametrize("marks", [True, False])
async def test_a_backend_that_marks_phases_gets_them_back(lab, marks):
    first = Reply([two_of_each()]) if marks else HELLO
    backend, url = await lab.pair(first, HELLO, dialect="responses")
    asked = wire.ask("chat")
    await request(url, "POST", wire.PATHS["chat"], asked)
    call = {"id": "c", "type": "function", "function": {"name": "f", "arguments": "{}"}}
    asked["messages"] += [
        {"role": "assistant", "content": "Looking.", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "c", "content": "Sun"},
        {"role": "assistant", "content": "Sunny."},
        {"role": "user", "content": "Thanks"},
    ]
    await request(url, "POST", wire.PATHS["chat"], asked)
    phases = [i.get("phase") for i in backend.seen[1].json["input"] if i.get("role") == "assistant"]
    assert phases == (["commentary", "final_answer"] if marks else [None, None])


@every_client
@pytest.mark.parametrize("backend", DIALECTS)
def test_arguments_are_found_under_another_name(client, backend):
    body = wire.whole(backend, Answer(calls=[("f", {"x": 1})]))
    body = body.replace(b'"input"' if backend == "messages" else b'"arguments"', b'"args"')
    assert read(client, backend, body).calls == [("f", {"x": 1})]


@every_client
@pytest.mark.parametrize("backend", ["messages", "responses"])
def test_a_raw_line_break_in_arguments_is_escaped(client, backend):
    body = wire.stream(backend, Answer(calls=[("f", {"x": "12345~"})])).replace(b"~", b"\\n")
    assert read(client, backend, body).calls == [("f", {"x": "12345\n"})]


@every_client
@pytest.mark.parametrize("backend", ["messages", "responses", "ollama"])
def test_a_call_that_starts_twice_runs_once(client, backend):
    docs = wire.documents(backend, Answer(calls=[("f", {"x": 1})]))
    start = next(n for n, doc in enumerate(docs) if '"name":"f"' in wire.dump(doc))
    if backend == "ollama":
        docs[start]["message"]["tool_calls"][0]["id"] = "call_1"
    docs.insert(start, docs[start])
    assert read(client, backend, b"".join(wire.encoded(backend, docs))).calls == [("f", {"x": 1})]


def test_a_call_in_the_summing_up_alone_arrives():
    message = {"content": "Hi", "tool_calls": [part(0, "a", "f", X)]}
    last = {"index": 0, "delta": {}, "message": message, "finish_reason": "stop"}
    reading = read("ollama", "chat", wire.sse(chunk({"content": "Hi"}), chunk(choices=[last])))
    assert (reading.text, reading.calls) == ("Hi", [("f", {"x": 1})])


def test_objects_without_end_are_a_cut():
    outcome = core.reply("chat", "chat", calling(part(0, "a", "f", X + Y * 100_000)))
    assert "more than 64 objects" in outcome.failure.message
