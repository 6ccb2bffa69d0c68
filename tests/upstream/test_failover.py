"""Keys, routes and each class of refusal, on a virtual clock."""

import pytest
import trio

from ..support import wire
from ..support.backend import Reply, error, hang_up, refusal
from ..support.client import post, request
from ..support.wire import Answer

OK = Answer("Fine")
KEYS = ["key-a", "key-b", "key-c"]


def by_key(**replies):
    return lambda seen: replies.get(seen.key.removeprefix("key-"), OK)


def keys_used(backend):
    return "".join(seen.key[-1] for seen in backend.seen)


async def key_states(url):
    status = (await request(url, "GET", "/status")).json
    return [
        (key["state"], key.get("returns_in_seconds")) for key in status["upstreams"]["main"]["keys"]
    ]


READY = ("ready", None)
# The first key is refused like this. Then: the client's status, the keys tried, that key's state.
CLASSES = {
    "too large": (402, "Requires more credits; you can only afford 222", 200, "ab", READY),
    "blocked": (400, "Content Exists Risk", 400, "a", READY),
    "unknown": (418, "I am a teapot", 200, "ab", ("cooling", 10)),
    "forbidden": (403, "Not for you", 200, "ab", ("cooling", 10)),
    "too costly": (403, "The estimated cost is too high", 403, "a", READY),
    "low tokens": (403, "Daily limit reached", 200, "ab", READY),
    "bad key": (401, "Who are you?", 200, "ab", ("disabled", 300)),
    "payment": (402, "Pay up", 200, "ab", ("disabled", 300)),
    "spent": (429, "Suspended due to insufficient balance", 200, "ab", ("disabled", 300)),
    "quota": (429, "You exceeded your current quota", 200, "ab", ("cooling", 10)),
    "no balance": (400, "Your credit balance is too low", 200, "ab", ("disabled", 300)),
    "rate limit": (
        429,
        "Rate limit reached, see billing. Try again in 20s",
        200,
        "ab",
        ("cooling", 20),
    ),
    "overload": (529, "Overloaded", 529, "a", READY),
    "server error": (500, "Oops", 200, "ab", ("cooling", 10)),
    "network": (None, "", 200, "ab", READY),
}


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("client", wire.DIALECTS)
@pytest.mark.parametrize("stream", [True, False], ids=["streamed", "whole"])
@pytest.mark.parametrize("inside_200", [False, True], ids=["status", "inside-200"])
async def test_every_refusal_class(virtual_clock, lab, name, client, stream, inside_200):
    status, message, expected_status, tried, state = CLASSES[name]
    body = {"error": {"message": message, "code": status}}
    if status is None:
        refused = Reply([], ending="reset") if inside_200 else hang_up()
    else:
        refused = (
            Reply([wire.sse(body)])
            if inside_200 and stream
            else error(200 if inside_200 else status, body)
        )
    backend, url = await lab.pair(by_key(a=refused), keys=KEYS)
    response = await post(url, client, stream=stream)
    assert (response.status, keys_used(backend)) == (expected_status, tried)
    assert (b"Fine" if expected_status == 200 else message.encode()) in response.body
    assert await key_states(url) == [state, READY, READY]


async def test_keys_take_turns_but_a_conversation_stays_on_its_own(virtual_clock, lab):
    backend, url = await lab.pair(keys=KEYS)

    async def turn(opening, later=0):
        doc = wire.ask("chat", opening)
        doc["messages"] += [
            {"role": "assistant", "content": "a"},
            {"role": "user", "content": "q"},
        ] * later
        await post(url, "chat", doc)

    for opening, later in [("x", 0), ("y", 0), ("x", 1), ("x", 2), ("y", 1), ("z", 0)]:
        await turn(opening, later)
    assert keys_used(backend) == "abaabc"
    backend.play(by_key(a=refusal(429, "slow down")))
    await turn("x", 3)
    await trio.sleep(60)
    await turn("x", 4)
    assert keys_used(backend) == "abb"


async def test_the_highest_balance_goes_first_and_usage_reduces_it(lab):
    keys = [{"key": "key-a", "balance": 100}, {"key": "key-b", "balance": 170}]
    backend, url = await lab.pair(keys=keys, key_choice="highest-balance")
    for _ in range(4):
        await post(url, "chat")  # 57 tokens each
    assert keys_used(backend) == "bbab"


async def test_a_disabled_key_is_tried_again_after_five_minutes(virtual_clock, lab):
    backend, url = await lab.pair(refusal(401, "Revoked"), OK, keys=KEYS[:2])
    for wait in (0, 299, 2):
        await trio.sleep(wait)
        await post(url, "messages")
    assert keys_used(backend) == "abba"


async def test_the_client_hears_why_the_only_key_was_rejected(lab):
    _, url = await lab.pair(refusal(401, "Revoked: key-a"), keys=KEYS[:1])
    response = await post(url, "messages")
    assert (response.status, b"401 Revoked: *****" in response.body) == (503, True)


async def test_when_all_keys_cool_the_client_hears_the_earliest_time(virtual_clock, lab):
    limited = {
        key: refusal(429, "busy", [("retry-after", s)])
        for key, s in zip("ab", (500000, 30), strict=True)
    }
    backend, url = await lab.pair(by_key(**limited), keys=KEYS[:2])
    for wait, left in ((0, "30"), (10, "20")):
        await trio.sleep(wait)
        response = await post(url, "chat")
        assert (response.status, response.headers["retry-after"], len(backend.seen)) == (
            429,
            left,
            2,
        )
    assert await key_states(url) == [("cooling", 290), ("cooling", 20)]


async def test_ten_attempts_at_most(virtual_clock, lab):
    backend, url = await lab.pair(refusal(401, "no"), keys=[f"key-{n}" for n in range(15)])
    assert ((await post(url, "chat")).status, len(backend.seen)) == (503, 10)


@pytest.mark.parametrize("lost", [hang_up(), Reply([b'{"choices":[{"mess'], ending="close")])
async def test_a_request_that_may_be_billed_is_sent_three_times_at_most(virtual_clock, lab, lost):
    backend, url = await lab.pair(OK, lost, keys=KEYS)
    await post(url, "chat")  # leaves a pooled connection
    assert ((await post(url, "chat", stream=False)).status, len(backend.seen)) == (502, 1 + 3)


async def test_idle_connections_do_not_add_a_fourth_sending(virtual_clock, lab):
    backend, url = await lab.pair(Reply([1, wire.stream("chat", OK)]))
    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(post, url, "chat")
    backend.play(hang_up())
    assert ((await post(url, "chat")).status, len(backend.seen)) == (502, 3)


async def test_a_clients_own_key_is_never_is_set_aside(virtual_clock, lab):
    body = b'{"error": {"message": "Bad key sk-mine", "code": "invalid_api_key"}}'
    _, url = await lab.pair(error(401, body), refusal(429, "busy"), OK)
    responses = [
        await post(url, "chat", headers={"authorization": "Bearer sk-mine"}) for _ in range(3)
    ]
    assert [response.status for response in responses] == [401, 429, 200]
    assert responses[0].body == body


async def test_a_refusal_on_another_path_cooldowns_no_key(lab):
    backend, url = await lab.pair(refusal(401, "Missing scopes"), keys=KEYS)
    assert (await request(url, "GET", "/v1/files")).status == 401
    assert (keys_used(backend), await key_states(url)) == ("abc", [READY] * 3)


@pytest.mark.parametrize("echo", ["{'input': '%s'}", "Bad text: %s"])
async def test_a_prompt_that_the_backend_echoes_blames_no_key(lab, echo):
    prompt = "Why was my card declined for insufficient funds?"
    _, url = await lab.pair(refusal(400, echo % prompt), keys=KEYS)
    assert ((await post(url, "chat", prompt=prompt)).status, await key_states(url)) == (
        400,
        [READY] * 3,
    )


async def test_a_relayed_request_that_may_have_arrived_is_not_sent_again(lab):
    backend, url = await lab.pair(hang_up())
    assert ((await request(url, "POST", "/v1/batches", {})).status, len(backend.seen)) == (502, 1)


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/embeddings"])
async def test_no_part_of_a_key_comes_back_inside_a_200(lab, path):
    key = "sk-" + "k" * 100
    backend = await lab.backend(Reply([f"Bad query-secret-0123 {key}".encode()]))
    url = await lab.proxy(f"{backend.url}?key=query-secret-0123", api_key=key)
    body = (await request(url, "POST", path, wire.ask("chat"))).body
    assert (b"Bad" in body, b"kkk" in body, b"secret" in body) == (True, False, False)


async def test_200_requests_at_once_over_a_pool_that_is_half_dead(lab):
    def half_dead(seen):
        return refusal(401, "dead") if int(seen.key[4:]) % 2 else OK

    _, url = await lab.pair(half_dead, keys=[f"key-{n}" for n in range(40)])
    statuses = []

    async def one(n):
        statuses.append((await post(url, wire.DIALECTS[n % 4], stream=n % 8 < 4)).status)

    async with trio.open_nursery() as nursery:
        for n in range(200):
            nursery.start_soon(one, n)
    assert statuses == [200] * 200


async def two_upstreams(lab, first_script, routes=""):
    first, second = await lab.backend(first_script), await lab.backend(OK)
    url = await lab.configured(f"""
        [upstreams.main]
        url = "{first.url}"
        keys = ["key-a"]
        [upstreams.spare]
        url = "{second.url}"
        dialect = "messages"
        keys = ["key-s"]
        headers = {{ x-team = "blue" }}
        {routes}
        [[routes]]
        match = "claude-*"
        to = [{{ upstream = "main", model = "anthropic/{{model}}" }}, {{ upstream = "spare" }}]
    """)
    return first, second, url


@pytest.mark.parametrize(
    "failing",
    [
        refusal(503, "down"),
        refusal(401, "no"),
        hang_up(),
        Reply([7], ending="close"),
        Reply([b"<html>"]),
    ],
)
@pytest.mark.parametrize("client", wire.DIALECTS)
async def test_a_fallback_may_speak_another_dialect(virtual_clock, lab, client, failing):
    first, second, url = await two_upstreams(lab, failing)
    response = await post(url, client, model="claude-x")
    assert (response.status, b"Fine" in response.body) == (200, True)
    assert (
        response.body.count(b"event: message_start")
        + response.body.count(b"event: response.created")
        <= 1
    )
    assert [seen.json["model"] for seen in first.seen + second.seen] == [
        "anthropic/claude-x",
        "claude-x",
    ]
    assert second.seen[0].headers.items() >= {"x-api-key": "key-s", "x-team": "blue"}.items()


async def test_the_first_matching_route_wins_and_no_match_is_a_404(lab):
    alias = (
        '[[routes]]\nmatch = ["claude-old", "v1.0"]\nto = [{ upstream = "spare", model = "new" }]'
    )
    first, second, url = await two_upstreams(lab, OK, alias)
    assert (await post(url, "chat", model="claude-old")).status == 200
    assert (first.seen, second.seen[0].json["model"]) == ([], "new")
    assert (await post(url, "chat", model="v1x0")).json["error"]["code"] == "model_not_found"


async def test_a_fallback_that_cannot_take_the_request_does_not_hide_the_cause(lab):
    _, _, url = await two_upstreams(lab, refusal(503, "down"))
    assert (await post(url, "chat", model="claude-x", n=2)).json["error"]["message"] == "down"


async def test_azure_gets_its_header_and_its_query(lab):
    backend = await lab.backend()
    url = await lab.proxy(
        f"{backend.url}/openai/deployments/d?api-version=1", api_key="k", auth_header="api-key"
    )
    await request(url, "POST", "/v1/chat/completions?api-version=2&x=1", wire.ask("chat"))
    assert backend.seen[0].target == "/openai/deployments/d/chat/completions?api-version=1&x=1"
    assert (backend.seen[0].headers["api-key"], backend.seen[0].key) == ("k", "")


@pytest.mark.parametrize("client", wire.DIALECTS)
async def test_an_echoed_key_reaches_neither_client_nor_log(lab, client, caplog):
    echo = {"error": {"message": "Bad value for sk-live/123", "key": "sk-live/123"}}
    late = Reply([*wire.frames("chat", OK)[:2], wire.sse(echo)])
    script = error(400, echo, [("x-key", "sk-live/123")]), late, error(401, echo)
    _, url = await lab.pair(*script, api_key="sk-live/123")
    responses = [await post(url, client) for _ in script] + [await request(url, "GET", "/status")]
    assert all(b"Bad value" in response.body for response in responses[:3])
    assert "sk-live" not in repr(responses) + caplog.text


LESSONS = [
    (
        "Unsupported parameter: 'max_tokens' is not supported. Use 'max_completion_tokens'.",
        lambda doc: "max_tokens" not in doc and doc["max_completion_tokens"] == 32000,
    ),
    (
        "max_tokens is too large: 32000. This model supports at most 16384 completion tokens.",
        lambda doc: doc["max_tokens"] == 16384,
    ),
    (
        "Invalid max_tokens value, the valid range of max_tokens is [1, 8192]",
        lambda doc: doc["max_tokens"] == 8192,
    ),
    (
        "Unrecognized request argument supplied: stream_options",
        lambda doc: "stream_options" not in doc,
    ),
    (
        "Unsupported value: 'temperature' does not support 0 with this model.",
        lambda doc: "temperature" not in doc,
    ),
]


@pytest.mark.parametrize(("message", "acceptable"), LESSONS)
@pytest.mark.parametrize("client", ["chat", "messages"])
async def test_a_refusal_teaches_a_lesson_for_that_model(lab, client, message, acceptable, caplog):
    backend, url = await lab.pair(
        lambda seen: OK if acceptable(seen.json) else refusal(400, message), keys=KEYS
    )
    fields = {"max_tokens": 32000, "temperature": 0, "stream_options": {"include_usage": True}}
    for model, total in (("m", 2), ("m", 3), ("other", 5)):
        assert (await post(url, client, model=model, **fields)).status == 200
        assert len(backend.seen) == total
    assert keys_used(backend).startswith("aa")
    assert "learned for 'm'" in caplog.text
    assert (await request(url, "GET", "/status")).json["upstreams"]["main"]["learned"].keys() == {
        "m",
        "other",
    }


async def test_a_backend_without_tools_is_answered_with_a_hint(lab):
    _, url = await lab.pair(error(400, {"error": "gemma does not support tools"}), dialect="ollama")
    for client in wire.DIALECTS:
        response = await post(url, client, tools=["f"])
        assert (response.status, b"support tools (" in response.body) == (400, True)
        assert b"--tools emulate" in response.body
