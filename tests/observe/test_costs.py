"""The whole cost of a request: other runs, cache lifetimes, own keys and service tiers."""

import json

import pytest

from rawproxy import Config
from rawproxy._exchange.meter import Meter
from rawproxy._model import Edits, Settings, UpstreamSettings
from rawproxy._model.events import Usage
from rawproxy._model.settings import Price
from rawproxy._observe.ledger import Ledger
from rawproxy._observe.log import RequestLog
from rawproxy._observe.metrics import Metrics
from rawproxy._observe.prices import Prices

from ..support import core, wire
from ..support.wire import DIALECTS, Answer

# A dollar for each token of input, so that the sums are easy to follow.
M = 1e6
PRICES = {
    "m": Price(M, 10 * M, cache_written=1.5 * M, tiers={"priority": 2, "fast": 6}),
    "dear": Price(
        5 * M, 50 * M, cache_written_1h=7 * M, cache_written_12h=8 * M, tiers={"flex": 1}
    ),
}
BASE = 50 + 7 * 10


def body_of(dialect, streamed, usage, beside=None):
    """A reply of 50 and 7 tokens, with more fields in its usage and beside that."""
    answer = Answer("Hi")
    docs = (
        wire.documents(dialect, answer) if streamed else [json.loads(wire.whole(dialect, answer))]
    )
    for doc in (doc for doc in docs if type(doc) is dict):
        holder = doc.get("response", doc)
        if counts := holder.get("usage") or holder.get("usageMetadata"):
            counts |= usage
        holder |= beside or {}
    return b"".join(wire.encoded(dialect, docs)) if streamed else wire.dump(docs[0]).encode()


def logged(client, dialect, body, stream=True, model="m"):
    reply = core.opened(client, dialect, wire.ask(client, stream=stream))
    output = reply.feed(body) + reply.end(None)
    log = RequestLog("r", Edits())
    log.upstream, log.model, log.usage, log.has_reply = "main", model, reply.usage, True
    log.cost = Prices(
        Settings(upstreams={"main": UpstreamSettings("http://localhost", prices=PRICES)})
    ).cost_of(log)
    return log, output


def run(kind, read, written, **more):
    return {"type": kind, "input_tokens": read, "output_tokens": written, **more}


def runs(*listed):
    return {"iterations": list(listed)}


def hourly(count):
    return {
        "cache_creation_input_tokens": 30,
        "cache_creation": {"ephemeral_1h_input_tokens": count},
    }


def own_key(is_byok, **details):
    return {"cost": 1, "is_byok": is_byok, "cost_details": details}


LAST, FALLBACK = run("message", 50, 7), run("fallback_message", 50, 7, model="dear")
LONG = {"cache_write_tokens": 20, "cache_write_tokens_details": {"ttl_12h_tokens": 10}}
COSTS = {
    "one run": ("messages", runs(LAST), {}, BASE),
    "a tool loop": ("messages", runs(run("message", 20, 3), run("message", 30, 4)), {}, BASE),
    "a compaction": ("messages", runs(run("compaction", 900, 10), LAST), {}, BASE + 1000),
    "an advisor": (
        "messages",
        runs(run("advisor_message", 10, 1, model="dear"), LAST),
        {},
        BASE + 100,
    ),
    "an unpriced advisor": (
        "messages",
        runs(run("advisor_message", 10, 1, model="x"), LAST),
        {},
        BASE + 20,
    ),
    "a late refusal": (
        "messages",
        runs(run("message", 60, 2, model="m"), FALLBACK),
        {},
        5 * BASE + 80,
    ),
    "an early refusal": (
        "messages",
        runs(run("message", 60, 0, model="m"), FALLBACK),
        {},
        5 * BASE,
    ),
    "odd runs": ("messages", runs(7, {"type": [], "model": 1, "input_tokens": "x"}), {}, BASE),
    "an hour's cache": ("messages", hourly(10), {}, BASE + 20 * 1.5 + 10 * 2),
    "more hours than writes": ("messages", hourly(99), {}, BASE + 30 * 2),
    "a compaction's cache": (
        "messages",
        runs(run("compaction", 0, 0, **hourly(30)), LAST),
        {},
        BASE + 60,
    ),
    "cache writes": ("chat", {"prompt_tokens_details": {"cache_write_tokens": 20}}, {}, BASE + 10),
    "twelve hours": ("responses", {"input_tokens_details": LONG}, {}, BASE + 10),
    "an own key": ("chat", own_key(True, upstream_inference_cost=3), {}, 4),
    "an own key, in parts": ("responses", own_key(True, upstream_inference_prompt_cost=2), {}, 3),
    "only the fee": ("chat", own_key(True), {}, BASE),
    "the router's key": ("chat", own_key(False, upstream_inference_cost=1), {}, 1),
    "flex": ("chat", {}, {"service_tier": "flex"}, BASE / 2),
    "a stated cost": ("chat", {"cost": 3}, {"service_tier": "flex"}, 3),
    "priority": ("responses", {}, {"service_tier": "priority"}, BASE * 2),
    "an unknown tier": ("responses", {}, {"service_tier": "new"}, BASE),
    "fast": ("messages", {"service_tier": "standard", "speed": "fast"}, {}, BASE * 6),
    "Gemini's tier": ("gemini", {"serviceTier": "priority"}, {}, BASE * 2),
    "Vertex's tier": ("gemini", {"trafficType": "ON_DEMAND_FLEX"}, {}, BASE / 2),
}


@pytest.mark.parametrize("case", COSTS)
async def test_the_cost_is_the_same_however_the_reply_travels(case):
    dialect, usage, beside, cost = COSTS[case]
    for client, stream in ((dialect, True), (dialect, False), ("ollama", True), ("ollama", False)):
        log, _ = logged(client, dialect, body_of(dialect, stream, usage, beside), stream)
        assert log.cost == pytest.approx(cost)


@pytest.mark.parametrize("client", ["chat", "messages"])
async def test_a_tier_counts_though_only_the_first_chunk_reports_it(client):
    first, *rest = wire.documents("chat", Answer("Hi"))
    body = b"".join(wire.encoded("chat", [first | {"service_tier": "priority"}, *rest]))
    assert logged(client, "chat", body)[0].cost == pytest.approx(BASE * 2)


@pytest.mark.parametrize(
    ("dialect", "usage", "beside", "cost"),
    [
        ("messages", hourly(30), {}, 5 * BASE + 30 * 7),
        ("responses", {"input_tokens_details": LONG}, {}, 5 * BASE + 10 * 3),
        ("chat", {}, {"service_tier": "flex"}, 5 * BASE),
    ],
)
async def test_the_config_replaces_each_default(dialect, usage, beside, cost):
    log, _ = logged("chat", dialect, body_of(dialect, True, usage, beside), model="dear")
    assert log.cost == pytest.approx(cost)


async def test_published_prices_know_of_hours_and_flex():
    prices, log = (
        Prices(Config.for_upstream("api.anthropic.com")._settings),
        RequestLog("r", Edits()),
    )
    log.upstream, log.model, costs = "main", "claude-sonnet-4-5", []
    for more in ({"tier": "flex"}, {}, {"cache_written_1h": 500}):
        log.usage = Usage(1000, 10, cache_written=500, **more)
        costs.append(prices.cost_of(log))
    assert 2 * costs[0] == costs[1] < costs[2]


@pytest.mark.parametrize("client", [name for name in DIALECTS if name != "messages"])
async def test_every_account_has_all_runs_and_the_client_one_prompt(client):
    usage = runs(run("compaction", 9000, 100), run("message", 19, 3), run("message", 31, 4))
    log, output = logged(client, "messages", body_of("messages", True, usage), stream=False)
    told = json.loads(output)
    counts = told.get("usage") or told.get("usageMetadata") or told
    assert {value for value in counts.values() if type(value) is int} >= {31, 7}
    assert not any(value in (50, 57, 9050, 9157) for value in counts.values())
    fields, ledger, metrics = log.as_fields(0), Ledger(), Metrics()
    ledger.add(log, fields)
    metrics.count(log, 0)
    assert (fields["tokens_in"], fields["tokens_out"]) == (9050, 107)
    assert ledger.totals()["usage"][0].tokens_in == 9050
    assert metrics._counters["tokens_total"]["main", "input"] == 9050
    assert {Meter().charge(0, log.usage, whole) for whole in (True, False)} == {
        log.usage.total,
        9157,
    }


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(
    ("reported", "chat", "responses", "messages", "gemini"),
    [
        ("default", "default", "default", "standard", "standard"),
        ("flex", "flex", "flex", None, "flex"),
        ("priority", "priority", "priority", "priority", "priority"),
        ("new", None, "auto", None, None),
        (None, None, "default", None, None),
    ],
)
def test_a_client_hears_of_the_tier_in_its_own_words(
    stream, reported, chat, responses, messages, gemini
):
    def told(client):
        body = body_of("chat", True, {}, {"service_tier": reported})
        outcome = core.reply(client, "chat", body, wire.ask(client, stream=stream), translate=True)
        docs = outcome.events if stream else [json.loads(outcome.output)]
        return docs[-2] if stream and client == "messages" else docs[-1].get("response", docs[-1])

    assert told("chat").get("service_tier") == chat
    assert told("responses")["service_tier"] == responses
    assert told("messages")["usage"].get("service_tier") == messages
    assert told("gemini")["usageMetadata"].get("serviceTier") == gemini
