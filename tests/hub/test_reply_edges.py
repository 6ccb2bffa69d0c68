"""Replies at their edges: errors between events, bounds, odd framing and split characters."""

import json

import pytest

from rawproxy._dialects import DIALECTS
from rawproxy._dialects.embeddings import Texts
from rawproxy._hub.opening import open_reply
from rawproxy._hub.relay import Verbatim
from rawproxy._hub.reply import COMMITTED, ENDED, HELD
from rawproxy._hub.vectors import Batch, EmbeddingsReply
from rawproxy._model import Edits, Failure, Limits, Origin
from rawproxy._server.paths import locate

from ..support import core, wire
from ..support.wire import Answer, chunk

LOST = Failure(502, "connection lost", origin=Origin.NETWORK)
HELLO = Answer("Hello there")
OPENING, STOP = wire.sse(chunk({"role": "assistant"})), wire.sse(chunk(finish="stop"))
DONE = wire.sse("[DONE]")


def said(*pieces):
    return wire.sse(*(json.dumps(chunk({"content": piece})) for piece in pieces))


def text_in(output):
    return core.chat_message(wire.events_in(output))["content"]


def bounded(limits, stream=True, has_fallback=False):
    edits = Edits()
    dialect, request, outgoing = core._prepare(
        "chat", "chat", wire.ask("chat", stream=stream), edits, {}
    )
    outgoing.has_fallback = has_fallback
    return open_reply(dialect.writer(request, edits), outgoing, limits, edits, [])


@pytest.mark.parametrize("dialect", ["chat", "messages", "responses", "ollama"])
@pytest.mark.parametrize("missing", [0, 1, 9])
def test_an_unrepaired_stream_gets_its_error_as_an_event_of_its_own(dialect, missing):
    sent = b"".join(wire.frames(dialect, HELLO)[:2])
    reply = core.opened(dialect, dialect, repair=False)
    reply.feed(sent[: len(sent) - missing])
    error, separator = reply.fail(LOST), b"\n" if dialect == "ollama" else b"\n\n"
    assert b"connection lost" in error
    assert error == separator * bool(missing) + error.lstrip()


def test_an_unrepaired_document_gets_no_error_added():
    reply = core.opened("chat", "chat", wire.ask("chat", stream=False), repair=False)
    reply.feed(b'{"id":')
    assert (reply.fail(LOST), Verbatim([]).fail(LOST)) == (b"", b"")


@pytest.mark.parametrize(
    ("dialect", "reads", "is_sent"),
    [
        ("chat", [], True),
        ("chat", [OPENING], True),
        ("chat", [OPENING[:-1], b"\n"], True),
        ("chat", [OPENING[:-2] + b"\r\n\r\n"], True),
        ("chat", [OPENING[:-2] + b"\r\n\r", b"\n"], True),
        ("chat", [OPENING[:-1]], False),
        ("chat", [OPENING[:20]], False),
        ("chat", [b'{"id":\n\n'], False),
        ("ollama", [], False),
    ],
)
def test_an_unrepaired_stream_is_kept_alive_only_between_events(dialect, reads, is_sent):
    reply = core.opened(dialect, dialect, repair=False)
    for data in reads:
        reply.feed(data)
    assert bool(reply.keepalive()) == is_sent


@pytest.mark.parametrize(
    "ending", [STOP + DONE, STOP, wire.sse({"error": {"message": "overloaded"}})]
)
def test_an_unrepaired_stream_that_has_said_its_last_may_lose_its_connection(ending):
    reply, body = core.opened("chat", "chat", repair=False), OPENING + said("a") + ending
    assert (reply.feed(body) + reply.end(LOST), reply.progress) == (body, ENDED)


def test_an_unrepaired_stream_that_loses_its_connection_midway_fails():
    reply = core.opened("chat", "chat", repair=False)
    reply.feed(OPENING + said("a"))
    with pytest.raises(Failure, match="connection lost"):
        reply.end(LOST)


@pytest.mark.parametrize("counts", [True, False])
def test_usage_that_is_passed_through_counts_only_where_asked(counts):
    reply = Verbatim([], counts=counts)
    for data in (b'{"data":"' + b"x" * 5000 + b'","usage":{"prompt_', b'tokens":12}}'):
        reply.feed(data)
    assert reply.usage.total == 12 * counts


def test_the_end_of_a_body_that_could_begin_a_key_still_arrives():
    reply = Verbatim([b"sk-0123456789abcdefghij"])
    assert reply.feed(b"a sk-0123") + reply.end(None) == b"a sk-0123"


@pytest.mark.parametrize(
    ("limit", "stream", "reads"),
    [
        ("frame_bytes", True, [OPENING, said(""), said("")]),
        ("frame_bytes", True, [b" " * 50] * 3),
        ("body_bytes", True, [b'{"id":"', b"x" * 50]),
        ("body_bytes", False, [OPENING, said("a"), said("b")]),
    ],
)
def test_what_is_held_may_reach_its_limit_but_not_pass_it(limit, stream, reads):
    size = sum(map(len, reads))
    assert not any(map(bounded(Limits(**{limit: size}), stream).feed, reads))
    with pytest.raises(Failure, match=limit):
        list(map(bounded(Limits(**{limit: size - 1}), stream).feed, reads))


DOCUMENT, STREAM = wire.whole("chat", HELLO), wire.stream("chat", HELLO)


@pytest.mark.parametrize(
    ("stream", "reads", "repairs"),
    [
        (True, [DOCUMENT], {"json-for-stream"}),
        (False, [STREAM], {"stream-for-json"}),
        (False, [b" ", b"\n", DOCUMENT[:1], DOCUMENT[1:]], set()),
        (False, [DOCUMENT + b"\ndata: [DONE]\n\n"], {"stray-frame"}),
        (False, [DOCUMENT + b"[DONE]"], {"stray-frame"}),
        (False, [DOCUMENT.replace(b'"m"', b'"\xff"')], {"encoding"}),
        (True, [b"\xef", b"\xbb", b"\xbf", STREAM], {"byte-order-mark"}),
        (True, [STREAM + said("more")], {"stray-frame"}),
        (True, [b"data: \n\n" + STREAM], {"stray-frame"}),
        (True, [b": no data yet\n\n" + STREAM], set()),
        (True, [b"data: pong\n\n" + STREAM], {"unparsed-frame"}),
    ],
)
def test_odd_framing_is_read_and_named(stream, reads, repairs):
    outcome = core.reply("chat", "chat", reads, wire.ask("chat", stream=stream))
    if stream:
        text = text_in(outcome.output)
    else:
        text = json.loads(outcome.output)["choices"][0]["message"]["content"]
    assert (text, outcome.repairs, outcome.failure) == (HELLO.text, repairs, None)


@pytest.mark.parametrize(
    ("body", "origin", "words"),
    [
        (b"<html>Sign in</html>", Origin.UNUSABLE, "it begins b'<html>Sign in"),
        (b'{"status":"ok"}', Origin.UNUSABLE, "not in the chat dialect"),
        (b"", Origin.NETWORK, "before it was complete"),
        (b"dat", Origin.NETWORK, "before it was complete"),
        (b"id: 1\n" + OPENING, Origin.NETWORK, "before it was complete"),
        (OPENING + b"data: [ERROR] busy\n\n", Origin.BACKEND, "busy"),
        (OPENING + b"event: error\ndata: busy\n\n", Origin.BACKEND, "busy"),
        (OPENING + b'data: {"choices":[{"delta":{"con\n\n' + STOP, Origin.NETWORK, "broken frame"),
    ],
)
def test_a_reply_that_cannot_be_used_is_blamed_on_the_right_party(body, origin, words):
    failure = core.reply("messages", "chat", body).failure
    assert (failure.status, failure.origin) == (502, origin)
    assert words in failure.message


@pytest.mark.parametrize(
    ("answer", "has_fallback", "fails"),
    [
        (Answer(output_tokens=0), True, True),
        (Answer(output_tokens=0), False, False),
        (Answer(output_tokens=1), True, False),
        (Answer("a", output_tokens=0), True, False),
        (Answer(stop="content_filter", output_tokens=0), True, False),
    ],
)
def test_an_empty_reply_fails_only_if_unexplained_and_replaceable(answer, has_fallback, fails):
    reply, body = bounded(Limits(), has_fallback=has_fallback), wire.stream("chat", answer)
    if fails:
        with pytest.raises(Failure, match="was empty"):
            reply.feed(body)
    else:
        assert reply.feed(body).endswith(DONE)


@pytest.mark.parametrize("stream", [True, False])
def test_a_finished_backend_gets_longer_for_its_usage_than_for_its_terminator(stream):
    reply, graces = core.opened("chat", "chat", wire.ask("chat", stream=stream)), []
    for frame in wire.frames("chat", Answer("a"))[1:]:
        reply.feed(frame)
        graces.append(reply.grace)
    assert graces == [0, 10, 2, 0]


@pytest.mark.parametrize("stream", [True, False])
def test_comments_after_the_finish_do_not_renew_the_wait(stream):
    reply = core.opened("chat", "chat", wire.ask("chat", stream=stream))
    reply.feed(OPENING + said("a") + STOP)
    reply.grace = 0.5
    reply.feed(b": ping\n\n")
    assert reply.grace == 0.5


@pytest.mark.parametrize("backend", ["chat", "messages"])
def test_nothing_follows_the_end_of_a_stream(backend):
    reply = core.opened("chat", backend)
    reply.feed(wire.stream(backend, HELLO))
    assert (reply.keepalive(), reply.fail(LOST), reply.progress) == (b"", b"", ENDED)


@pytest.mark.parametrize(
    ("pieces", "text"),
    [
        (["a\ud83d", "\ude00b"], "a\U0001f600b"),
        (["\ud800", "\udc00"], "\U00010000"),
        (["\udbff", "\udfff"], "\U0010ffff"),
        (["\ud83d", "\ude00\ud83d", "\ude01"], "\U0001f600\U0001f601"),
        (["a\ud83d", "b"], "a\ufffdb"),
        (["a\ud83d"], "a\ufffd"),
    ],
)
def test_the_halves_of_a_character_are_joined_in_order(pieces, text):
    assert text_in(core.reply("chat", "chat", OPENING + said(*pieces) + STOP + DONE).output) == text


@pytest.mark.parametrize("ending", [DONE, b""])
def test_a_last_frame_with_half_a_character_is_not_lost(ending):
    last = wire.sse(json.dumps(chunk({"content": "a\ud83d"}, "stop")))
    outcome = core.reply("chat", "chat", OPENING + last + ending)
    assert (text_in(outcome.output), outcome.failure) == ("a\ufffd", None)


def watching(**settings):
    request = wire.ask("chat", stop=["STOP"], tools=["f"])
    return core.opened("chat", "chat", request, translate=True, watch_stops=True, **settings)


def test_held_text_comes_before_the_error():
    reply = watching()
    output = reply.feed(OPENING + said("a ST")) + reply.fail(LOST)
    assert text_in(output.partition(b"connection lost")[0].rpartition(b"\n\n")[0]) == "a ST"


def test_a_reply_whose_text_is_all_held_can_still_be_retried():
    reply = watching()
    assert (reply.feed(OPENING + said("ST")), reply.progress, reply.has_token) == (b"", HELD, True)
    assert (text_in(reply.feed(said("AY"))), reply.progress) == ("STAY", COMMITTED)


def test_text_never_overtakes_an_open_call():
    def fragment(**function):
        return wire.sse(chunk({"tool_calls": [{"index": 0, "id": "a", "function": function}]}))

    reads = [said("a"), said("b"), fragment(name="f", arguments="{"), said("c"), said("d")]
    reply = core.opened("messages", "chat", wire.ask("messages", tools=["f"]))
    output = b"".join(map(reply.feed, [OPENING, *reads, fragment(arguments="}")]))
    deltas = [event["delta"] for event in wire.events_in(output) if "delta" in event]
    assert "".join(delta.get("text") or delta["partial_json"] for delta in deltas) == "ab{}cd"


@pytest.mark.parametrize(
    ("text", "is_finished"), [("a", True), ('a<tool_call>{"name":"f","argu', False), ("", False)]
)
def test_a_cut_reply_is_finished_only_with_content_and_outside_a_call(text, is_finished):
    request = wire.ask("chat", tools=["f"])
    body = OPENING + said(text)
    outcome = core.reply("chat", "chat", body, request, tools="recover", on_cut="finish")
    assert (not outcome.failure, "cut-finished" in outcome.repairs) == (is_finished, is_finished)


def test_a_sound_document_keeps_its_bytes_though_the_request_was_mended():
    orphan = {"role": "tool", "tool_call_id": "z", "content": "x"}
    request = wire.ask("chat", stream=False, messages=[orphan])
    body = json.dumps(json.loads(DOCUMENT), indent=1).encode()
    reply = core.opened("chat", "chat", request)
    assert reply.feed(body) + reply.end(LOST) == body


def test_a_folded_stream_is_given_once():
    reply = core.opened("chat", "chat", wire.ask("chat", stream=False))
    assert json.loads(reply.feed(STREAM))["usage"]["total_tokens"] == reply.usage.total == 57
    assert reply.feed(b"\n") + reply.end(None) == b""


def test_an_unrepaired_stream_is_still_folded_for_a_client_that_wants_none():
    reply = core.opened("chat", "chat", wire.ask("chat", stream=False), repair=False, stream=True)
    assert json.loads(reply.feed(STREAM))["choices"][0]["message"]["content"] == HELLO.text


def test_a_reply_is_translated_even_without_repairs():
    events = core.reply("messages", "chat", STREAM, repair=False).events
    assert (events[0]["type"], events[-1]["type"]) == ("message_start", "message_stop")


def test_a_relayed_call_of_a_tool_that_is_ruled_out_fails():
    allowed = {"mode": "auto", "tools": [{"type": "function", "function": {"name": "f"}}]}
    choice = {"type": "allowed_tools", "allowed_tools": allowed}
    request = wire.ask("chat", tools=["f", "g"], tool_choice=choice)
    outcome = core.reply("chat", "chat", wire.stream("chat", Answer(calls=[("g", {})])), request)
    assert ("allowed_tools" in outcome.failure.message, outcome.output) == (True, b"")


@pytest.mark.parametrize(
    ("used", "claimed", "stop"),
    [(6, "stop", "end_turn"), (7, "stop", "max_tokens"), (7, "content_filter", "refusal")],
)
def test_a_reply_that_used_up_its_limit_says_so_unless_it_was_filtered(used, claimed, stop):
    body = wire.stream("chat", Answer("a", stop=claimed, output_tokens=used))
    events = core.reply("messages", "chat", body, wire.ask("messages", max_tokens=7)).events
    assert events[-2]["delta"]["stop_reason"] == stop


INLINE = {"inlineData": {"mimeType": "image/png", "data": "iVBORw0KGgo="}}
AS_JSON = {"output_config": {"format": {"type": "json_schema", "schema": wire.WEATHER}}}


@pytest.mark.parametrize(("fields", "notes"), [({}, 1), (AS_JSON, 0)])
def test_images_that_a_client_cannot_take_get_one_note_but_none_in_json(fields, notes):
    parts = [INLINE, INLINE, {"text": "{}"}]
    body = wire.sse({"candidates": [{"content": {"parts": parts}, "finishReason": "STOP"}]})
    outcome = core.reply("messages", "gemini", body, wire.ask("messages", **fields))
    assert outcome.output.count(b"cannot carry: image/png") == notes
    assert outcome.dropped == {"reply.image"}


def embedded(body, cut=None, room=0):
    """What a Chat client gets for one text from an Ollama backend."""
    endpoint, limits = (
        locate("/v1/embeddings", {}, "").endpoint,
        Limits(body_bytes=len(body) + room),
    )
    reply = EmbeddingsReply(
        Batch(Texts("m", ["a"]), DIALECTS["ollama"].embeddings), endpoint, limits
    )
    return json.loads(reply.feed(body) + reply.end(cut))["data"]


@pytest.mark.parametrize("cut", [None, LOST])
def test_whole_embeddings_arrive_even_if_the_connection_is_then_lost(cut):
    assert embedded(b'{"embeddings":[[0,0.5]]}', cut)[0]["embedding"] == [0, 0.5]


@pytest.mark.parametrize(
    "vectors", [b"[]", b"[[1],[2]]", b"[[]]", b"[1]", b'[["1"]]', b"[[true]]", b"[[1,-1e39]]"]
)
def test_anything_but_one_list_of_numbers_for_each_text_is_refused(vectors):
    with pytest.raises(Failure, match="one embedding for each text"):
        embedded(b'{"embeddings":%s}' % vectors)


@pytest.mark.parametrize(
    ("body", "options", "words"),
    [
        (b'{"error":"no such model"}', {}, "no such model"),
        (b'{"embeddings":[[1', {"cut": LOST}, "connection lost"),
        (b"<html>", {}, "one embedding"),
        (b'{"embeddings":[[1]]}', {"room": -1}, "body_bytes"),
    ],
)
def test_failed_embeddings_name_their_cause(body, options, words):
    with pytest.raises(Failure, match=words):
        embedded(body, **options)
