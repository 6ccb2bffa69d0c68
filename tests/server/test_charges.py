"""What counts against `tokens_per_day`, whether or not the backend's final count arrives."""

import json
import random

import pytest
import trio

from rawproxy._exchange.meter import Meter
from rawproxy._exchange.quotas import Quotas
from rawproxy._model.events import Usage

from ..support import core, wire
from ..support.backend import Reply, error, refusal
from ..support.client import Client, encode, post, request
from ..support.wire import DIALECTS, Answer

CI = {"x-api-key": "ci"}
WORDS = "word" * 1000  # a thousand tokens


@pytest.fixture
def charged(monkeypatch):
    tokens, settle = [], Quotas.settle

    async def noting(quotas, ticket, amount):
        tokens.append(amount)
        await settle(quotas, ticket, amount)

    monkeypatch.setattr(Quotas, "settle", noting)
    return tokens


@pytest.fixture
def limited(lab):
    async def start(*script, dialect="chat", repair="true"):
        backend = await lab.backend(*script)
        return await lab.configured(f"""
            upstreams.main = {{ url = "{backend.url}", dialect = "{dialect}", repair = {repair} }}
            clients.ci = {{ key = "ci", tokens_per_day = 1000000, paths = "/files*" }}
        """)

    return start


async def hang_up_after(seconds, url, dialect, doc):
    async with await Client.connect(url) as client:
        await client.send(encode("POST", *wire.addressed(dialect, doc), CI))
        await trio.sleep(seconds)
    await trio.sleep(1)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("stream", [True, False])
async def test_the_backends_final_count_is_the_price(limited, charged, dialect, stream):
    url = await limited(Answer("Hello there"), dialect=dialect)
    await post(url, "chat", wire.ask("chat", WORDS, stream=stream), CI)
    assert charged == [57]


@pytest.mark.usefixtures("either_pump")
@pytest.mark.parametrize("repair", ["true", "false"])
@pytest.mark.parametrize("dialect", DIALECTS)
async def test_a_client_that_hangs_up_pays_for_what_was_said(
    virtual_clock, limited, charged, dialect, repair
):
    frames = wire.frames(dialect, Answer(WORDS + "more" * 20))
    steps = [b"".join(frames[:10]), 0.1, b"".join(frames[10:1005])]
    url = await limited(Reply(steps, ending="hang"), dialect=dialect, repair=repair)
    await hang_up_after(1, url, dialect, wire.ask(dialect))
    assert charged == [pytest.approx(1040, abs=40)]


@pytest.mark.parametrize("stream", [True, False])
async def test_one_that_hangs_up_before_the_first_byte_pays_for_its_prompt(
    virtual_clock, limited, charged, stream
):
    url = await limited(Reply([], delay=60))
    await hang_up_after(1, url, "chat", wire.ask("chat", WORDS, stream=stream))
    assert charged == [pytest.approx(1020, abs=20)]


def choices(*texts):
    made = [
        {"index": n, "delta": {"content": t}, "finish_reason": "stop"} for n, t in enumerate(texts)
    ]
    return Reply([wire.sse({"id": "c", "choices": made})])


CALL = {
    "tool_calls": [{"id": "c", "function": {"name": "f", "arguments": json.dumps({"a": WORDS})}}]
}


@pytest.mark.parametrize(
    ("path", "reply"),
    [
        ("/chat/completions", choices(WORDS)),
        ("/chat/completions", choices("", WORDS)),
        ("/chat/completions", Reply([wire.sse(wire.chunk(CALL, "tool_calls"))])),
        ("/chat/completions", Reply([wire.sse(wire.chunk({"reasoning_content": WORDS}, "stop"))])),
        (
            "/chat/completions",
            Reply([wire.sse(wire.chunk({"content": WORDS}, "stop", usage={"prompt_tokens": 9}))]),
        ),
        ("/completions", error(200, {"choices": [{"text": WORDS}]})),
    ],
    ids=["text", "second choice", "call", "reasoning", "half a count", "relayed"],
)
async def test_without_a_count_a_reply_costs_its_size(limited, charged, path, reply):
    await request(await limited(reply), "POST", path, wire.ask("chat", n=2), CI)
    assert charged == [pytest.approx(1020, abs=20)]


@pytest.mark.parametrize(
    ("path", "reply"),
    [
        ("/chat/completions", refusal(400, "No.")),
        ("/chat/completions", refusal(503, "No.")),
        ("/files", error(200, {"text": WORDS})),
    ],
)
async def test_a_refusal_or_a_file_costs_nothing(limited, charged, path, reply):
    await request(await limited(reply), "POST", path, wire.ask("chat", WORDS), CI)
    assert charged == [0]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_meter_reads_the_same_at_any_split(dialect):
    body = wire.stream(dialect, Answer('He said "é\\" and\nleft. ' * 20, calls=[("f", {"a": "b"})]))
    rng, charges = random.Random(dialect), set()
    for pieces in [[body], *(core.split_at_random(body, rng) for _ in range(30))]:
        meter = Meter()
        for piece in pieces:
            meter.feed(piece)
        charges.add(meter.charge(0, Usage(), is_whole=False))
    assert [120 < charge < 180 for charge in charges] == [True]


@pytest.mark.parametrize("background", [True, False])
async def test_only_a_background_response_is_charged_when_fetched(limited, charged, background):
    url = await limited(
        error(200, json.loads(wire.whole("responses", Answer(WORDS)))), dialect="responses"
    )
    made = (await post(url, "responses", headers=CI, stream=False, background=background)).json
    await request(url, "GET", f"/v1/responses/{made['id']}", b"", CI)
    assert charged[1] == (pytest.approx(1000, abs=20) if background else 0)


async def test_a_reply_that_is_cut_after_its_first_words_is_charged(limited, charged):
    url = await limited(Reply([wire.sse(wire.chunk({"content": WORDS}))], ending="close"))
    await post(url, "chat", wire.ask("chat", WORDS), CI)
    assert charged[0] >= 2000
