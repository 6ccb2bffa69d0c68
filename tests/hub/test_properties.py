"""Seeded properties over generated conversations and replies."""

import itertools
import json
import random
import re

import pytest

from ..support import core, strict, wire
from ..support.wire import DIALECTS, Answer

PAIRS = list(itertools.product(DIALECTS, DIALECTS))
WORDS = [
    "a",
    " b",
    "\n",
    "\u00e9",
    "\U0001f600",
    "\u2028",
    '"',
    "\\",
    "{",
    "}",
    "data: ",
    "%s",
    "<t",
]


def words(rng, least=0):
    return "".join(rng.choices(WORDS, k=rng.randint(least, 6)))


def answer(rng):
    calls = [(rng.choice("fg"), {"k": words(rng)}) for _ in range(rng.choice([0, 0, 1, 3]))]
    stop = "" if calls else rng.choice(["stop", "length", "content_filter"])
    return Answer(words(rng), words(rng), calls, stop, rng.randint(1, 99), rng.randint(1, 99))


def steady(output):
    """Without the ids and times that differ from run to run."""
    return re.sub(rb'[0-9a-f]{24,28}|(created(_at)?|completed_at|_duration)":[^,}]+', b"", output)


def as_ollama(dialect, body):
    """One comparable form for a reply in any dialect."""
    reply = json.loads(core.reply("ollama", dialect, body, wire.ask("ollama", stream=False)).output)
    message = reply["message"]
    calls = [call["function"] for call in message.get("tool_calls", ())]
    return Answer(
        message["content"],
        message.get("thinking", ""),
        [(call["name"], call["arguments"]) for call in calls],
        reply["done_reason"].replace("stop", ""),
        reply.get("prompt_eval_count"),
        reply["eval_count"],
    )


@pytest.mark.parametrize(("client", "backend"), PAIRS)
def test_no_split_of_the_input_changes_the_output(client, backend):
    rng = random.Random(client + backend)
    for _ in range(15):
        body = wire.stream(backend, answer(rng))
        if backend != "ollama":
            body = body.replace(b"\n", rng.choice([b"\n", b"\r\n", b"\r"]))
            body = body.replace(b"data: {", rng.choice([b"data: {", b"data:{"]))
        expected = steady(core.reply(client, backend, body).output)
        assert (
            steady(core.reply(client, backend, core.split_at_random(body, rng)).output) == expected
        )


@pytest.mark.parametrize(("client", "backend"), PAIRS)
def test_streamed_and_whole_agree_and_keep_the_content(client, backend):
    rng = random.Random(client + backend)
    for _ in range(15):
        given = answer(rng)
        for build, stream in itertools.product((wire.stream, wire.whole), (True, False)):
            outcome = core.reply(
                client, backend, build(backend, given), wire.ask(client, stream=stream)
            )
            assert as_ollama(client, outcome.output) == given


def endings(client, outcome):
    if client == "chat":
        return [b"ok"] * outcome.output.count(b"data: [DONE]\n") + [
            e for e in outcome.events if "error" in e
        ]
    if client == "gemini":
        return re.findall(rb'"finishReason"|"error":', outcome.output)
    last = r"message_stop|error|done|response\.(completed|incomplete|failed)"
    return [
        event
        for event in outcome.events
        if re.fullmatch(last, event.get("type", "")) or event.get("done") or "error" in event
    ]


@pytest.mark.parametrize("client", [*DIALECTS, "feed"])
@pytest.mark.parametrize("backend", DIALECTS)
def test_every_prefix_ends_in_exactly_one_terminal_event_or_error(client, backend):
    rng = random.Random(client + backend)
    body = wire.stream(backend, Answer("Some text", "Hm", [("f", {"k": "value"})]))
    marker = {
        "chat": b'"finish_reason":"t',
        "messages": b'"stop_reason":"t',
        "ollama": b'"done":true',
        "gemini": b'"finishReason"',
    }
    finish = body.index(marker.get(backend, b"response.completed"))
    boundaries = [match.end() - shift for match in re.finditer(b"\n", body) for shift in (0, 1)]
    for size in {0, *boundaries, *rng.sample(range(len(body)), 40)}:
        outcome = core.reply(client, backend, body[:size])
        assert outcome.failure or size > finish, "a cut answer passed as whole"
        if outcome.output or not outcome.failure:
            assert len(endings(client, outcome)) == 1
            assert bool(re.search(b'error":[{"]', outcome.output)) == bool(outcome.failure)


def conversation(rng):
    """A Chat history that grows turn by turn, with the habits of real agents."""
    messages = [{"role": "system", "content": "s" + words(rng)}, {"role": "user", "content": "u"}]
    for turn in range(5):
        yield list(messages)
        calls = [
            {
                "id": rng.choice([f"call_{turn}_{n}", f"functions.f:{n}", f"{n}" * 50]),
                "type": "function",
                "function": {
                    "name": rng.choice(["f", "fs.g"]),
                    "arguments": wire.dump({"k": words(rng)}),
                },
            }
            for n in range(rng.choice([0, 1, 2]))
        ]
        messages.append({"role": "assistant", "content": f"a{words(rng)}z", "tool_calls": calls})
        interrupted = rng.random() < 0.2
        for call in calls[interrupted:]:
            messages.append(
                {"role": "tool", "tool_call_id": call["id"], "content": f"r{words(rng)}"}
            )
        if interrupted or not calls or rng.random() < 0.3:
            messages.append({"role": "user", "content": f"u{words(rng)}"})
        if rng.random() < 0.4:
            messages.append({"role": "system", "content": f"note {turn}"})


def history(sent):
    return sent.get("messages") or sent.get("contents") or sent["input"]


@pytest.mark.parametrize(("client", "backend"), [(c, b) for c, b in PAIRS if c != b])
@pytest.mark.parametrize("tools", ["native", "emulate"])
def test_one_turns_request_is_a_prefix_of_the_next(client, backend, tools):
    rng = random.Random(client + backend)
    for _ in range(8):
        earlier = None
        for messages in conversation(rng):
            doc = core.sent(
                "chat",
                client,
                wire.ask("chat", tools=["f", "fs.g"], messages=messages),
                repair=False,
            )
            sent = core.sent(client, backend, doc, tools=tools, cache_breakpoints=False)
            strict.check(backend, sent)
            if earlier:
                assert history(sent)[: len(history(earlier))] == history(earlier)
                assert all(
                    sent.get(k) == earlier.get(k)
                    for k in ("system", "instructions", "systemInstruction", "tools")
                )
            earlier = sent


@pytest.mark.parametrize("via", ["messages", "responses", "ollama", "gemini"])
def test_a_round_trip_keeps_a_conversation(via):
    def content(sent):
        said = [
            (m["role"], m["content"], m.get("tool_calls"), m.get("tool_call_id"))
            for m in history(sent)
        ]
        if via == "gemini":  # it pairs by order, and is sent no id that the proxy made up
            said = re.sub("call_[0-9a-f]{24}", "", str(said))
        return said, [tool["function"]["parameters"] for tool in sent["tools"]]

    rng = random.Random(via)
    for _ in range(20):
        doc = wire.ask("chat", tools=["f"], messages=list(conversation(rng))[-1])
        there_and_back = core.sent(via, "chat", core.sent("chat", via, doc), strict_roles=True)
        assert content(there_and_back) == content(core.sent("chat", "chat", doc, strict_roles=True))


@pytest.mark.parametrize("client", DIALECTS)
def test_a_skimmed_opening_gives_what_a_mended_one_does(monkeypatch, client):
    rng, outcomes = random.Random(client), []
    deltas = [{"role": "assistant"}, {"role": "assistant", "content": "a"}, {"content": "b"}]
    deltas += [{"content": ""}, {"reasoning_content": "r"}, {"content": "<think>"}, {}]
    oddities = [{}] * 9 + [{"id": "other"}, {"created": 0}, {"model": ""}, {"success": False}]
    streams = []
    for _ in range(150):
        chosen = [rng.choice(deltas[:3]), *rng.choices(deltas, k=rng.randrange(4))]
        chunks = [wire.chunk(delta) | rng.choice(oddities) for delta in chosen]
        streams.append(
            wire.sse(*chunks, *[wire.chunk(finish="stop"), "[DONE]"][: rng.randrange(3)])
        )
    for _ in range(2):
        replies = [core.reply(client, "chat", stream) for stream in streams]
        outcomes.append([(steady(r.output), r.repairs, bool(r.failure)) for r in replies])
        monkeypatch.setattr("rawproxy._dialects.chat.mend.ChatMender._skim_first", lambda *_: None)
    assert outcomes[0] == outcomes[1]
