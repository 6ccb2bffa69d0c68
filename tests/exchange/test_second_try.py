"""A reply that fails in making its call, after only reasoning, gets one more try."""

import json

import pytest

from rawproxy._exchange.app import App
from rawproxy._exchange.completion import CompletionAttempt
from rawproxy._hub.opening import open_reply
from rawproxy._model import Edits, Failure, Limits, Origin
from rawproxy._refusals.evidence import Evidence, Sent
from rawproxy._retry.failed_calls import WORDINGS, for_second_try

from ..server.test_websocket import connect, create
from ..support import core, judge, wire
from ..support.backend import Reply, refusal
from ..support.client import post
from ..support.wire import DIALECTS, Answer, chunk

CALLS = [("weather", {"city": "Bergen"})]
PARSER = "Failed to parse input at pos 7"


def good():
    return Answer(reasoning="Again", calls=CALLS)


def failing(dialect, answer=None, message=PARSER, until="last"):
    """The frames of an answer as far as its piece `until`, and then an error."""
    frames = wire.frames(dialect, answer or Answer(reasoning="The last"))
    count = next(n for n, frame in enumerate(frames, 1) if until.encode() in frame)
    error = {"type": "error", "error": {"message": message}}
    return frames[:count] + wire.encoded(dialect, [error])


def malformed():
    docs = wire.documents("gemini", Answer(reasoning="The last", output_tokens=4))
    docs[-1]["candidates"][0]["finishReason"] = "MALFORMED_FUNCTION_CALL"
    return wire.encoded("gemini", docs)


def until_failure(client, backend, frames):
    reply, output = core.opened(client, backend, wire.ask(client, tools=["weather"])), []
    with pytest.raises(Failure) as raised:
        output.extend(map(reply.feed, frames))
    return reply, b"".join(output), raised.value


def assert_one_reply(client, events):
    reading = judge.read(client, events)
    assert (reading.calls, reading.ending) == (CALLS, "normal")
    if client in ("chat", "ollama"):
        assert reading.reasoning == "The last\n\nAgain"
    text = wire.dump(events)
    if client == "chat":
        assert (len({event["id"] for event in events}), text.count('"role"')) == (1, 1)
    elif client == "gemini":
        assert len({event["responseId"] for event in events}) == 1
    elif client == "messages":
        assert text.count("message_start") == 1
        edges = [e["index"] for e in events if e["type"].endswith(("block_start", "block_stop"))]
        assert edges == [0, 0, 1, 1, 2, 2]
    elif client == "responses":
        assert text.count("response.created") == 1
        assert len({event["response"]["id"] for event in events if "response" in event}) == 1
        assert [event["sequence_number"] for event in events] == [*range(len(events))]
        assert [event["output_index"] for event in events if "item" in event] == [0, 0, 1, 1, 2, 2]
        done = [event["item"] for event in events if event["type"].endswith("item.done")]
        assert events[-1]["response"]["output"] == done
        assert len({item["id"] for item in done}) == 3
        assert done[0]["summary"][0]["text"] == "The last"


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("backend", DIALECTS)
@pytest.mark.parametrize("form", [wire.stream, wire.whole])
def test_two_attempts_make_one_reply(client, backend, form):
    first, output, _ = until_failure(client, backend, failing(backend))
    handover = first.hand_over()
    second = open_reply(first.writer, first._outgoing, Limits(), Edits(), [], handover)
    body = form(backend, good()).replace(b"chatcmpl-1", b"chatcmpl-2").replace(b'"r1"', b'"r2"')
    output += handover.closing + second.feed(body) + second.end(None)
    assert_one_reply(client, wire.events_in(output))


@pytest.mark.parametrize("backend", DIALECTS)
@pytest.mark.parametrize("relayed", [True, False])
@pytest.mark.parametrize(
    ("answer", "until"), [(Answer("Some more", "Hm"), "Some"), (Answer("", "Hm", CALLS), "weather")]
)
def test_nothing_goes_on_after_text_or_part_of_a_call(backend, relayed, answer, until):
    other = "responses" if backend == "messages" else "messages"
    frames = failing(backend, answer, until=until)
    assert until_failure(backend if relayed else other, backend, frames)[0].hand_over() is None


@pytest.mark.parametrize(
    ("dialect", "call"),
    [
        *((dialect, ("", {"city": "Bergen"})) for dialect in DIALECTS),
        ("gemini", ("weather", None)),
        ("ollama", ("weather", None)),
    ],
)
def test_an_unusable_call_is_asked_for_again_as_it_was(dialect, call):
    frames = wire.frames(dialect, Answer(reasoning="Hm", calls=[call]))
    reply, _, failure = until_failure(dialect, dialect, frames)
    upstream = core.upstream_of(dialect)
    assert for_second_try(Evidence(failure, Sent({}, [], "m")), upstream) is upstream
    assert reply.hand_over()


@pytest.mark.parametrize(
    ("message", "row"),
    [
        (PARSER, 0),
        ("Invalid diff: now finding less tool calls!", 1),
        ("Failed to call a function. Please adjust your prompt.", 2),
        ("error parsing tool call: raw='{'", 3),
        ("Overloaded", None),
        ("Internal error", None),
    ],
)
def test_which_of_a_backends_errors_are_about_a_call(message, row):
    evidence = Evidence(Failure(500, message, origin=Origin.BACKEND), Sent({}, [], "m"))
    upstream = for_second_try(evidence, core.upstream_of("chat"))
    if row is None:
        assert upstream is None
    else:
        assert (upstream.adjustments.stream is False) == WORDINGS[row].unstreamed
        assert for_second_try(evidence, core.upstream_of("chat", stream=True)).adjustments.stream


@pytest.mark.parametrize(
    ("client", "total"), [("gemini", '"totalTokenCount":61'), ("chat", '"total_tokens":61')]
)
async def test_both_attempts_are_counted(lab, logged, client, total):
    _, url = await lab.pair(Reply(malformed()), good(), dialect="gemini")
    response = await post(url, client, tools=["weather"])
    assert_one_reply(client, response.events)
    assert total in wire.dump(response.events[-1])
    (line,) = logged()
    assert (line["tokens_in"], line["tokens_out"], line["attempts"]) == (100, 11, 2)


@pytest.mark.parametrize("backend", ["responses", "chat"])
async def test_a_parsers_error_is_tried_unstreamed_over_a_websocket_too(lab, backend):
    frames = failing(backend)
    steps = [b"".join(frames[:-1]), 0.01, frames[-1]]
    server, url = await lab.pair(Reply(steps), good(), dialect=backend)
    async with connect(url) as socket:
        events = await create(socket, tools=[wire.tool("responses", "weather")])
    assert_one_reply("responses", events)
    assert [bool(seen.streams) for seen in server.seen] == [True, False]


async def test_the_client_is_kept_alive_during_the_second_try(virtual_clock, lab):
    slow = Reply([wire.whole("responses", good())], delay=12)
    _, url = await lab.pair(Reply(failing("responses")), slow, dialect="responses")
    events = (await post(url, "responses", tools=["weather"])).events
    assert_one_reply("responses", events)
    assert wire.dump(events).count("response.in_progress") == 3


BROKEN = Reply(failing("chat"))
DROPPED = Reply([wire.sse(chunk({"role": "assistant"}))], ending="close")


@pytest.mark.parametrize(
    ("script", "options", "fields"),
    [
        ([BROKEN, BROKEN], {}, {}),
        ([BROKEN, refusal(400, "Only streams")], {}, {}),
        ([DROPPED, DROPPED, BROKEN], {}, {}),
        ([Reply(failing("chat", message=f"{PARSER}: Content Exists Risk"))], {}, {}),
        ([BROKEN], {"repair": False}, {}),
        ([BROKEN], {}, {"n": 2}),
    ],
    ids=["once", "refused", "three-sendings", "policy", "no-repair", "several-choices"],
)
async def test_when_no_further_try_follows(lab, script, options, fields):
    backend, url = await lab.pair(*script, good(), **options)
    response = await post(url, "chat", tools=["weather"], **fields)
    assert PARSER in json.dumps(response.events[-1]["error"])
    assert len(backend.seen) == len(script)


@pytest.mark.parametrize("sent", [0, 1])
async def test_no_request_leaves_once_the_proxy_has_stopped(lab, monkeypatch, sent):
    backend, url = await lab.pair(good(), BROKEN, good())
    await post(url, "chat")  # leaves an idle connection, on which a request leaves at once
    write, calls = CompletionAttempt.write, []

    async def write_and_stop(attempt):
        await write(attempt)
        if len(backend.seen) > sent:
            App.stop_exchanges(attempt.ctx.app)
            calls.append(attempt)

    monkeypatch.setattr(CompletionAttempt, "write", write_and_stop)
    response = await post(url, "chat", tools=["weather"])
    assert b'"error"' in response.body
    assert [attempt.call for attempt in calls] == [None]
