"""Backends that refuse one thing on every turn, with their own words or with none."""

import json
import random
from itertools import pairwise

import pytest
import trio

from rawproxy._refusals.table import TABLE

from ..support import wire
from ..support.backend import Reply, refusal
from ..support.client import post, request
from ..support.wire import Answer
from .test_evidence import EXAMPLES

OK = Answer("Fine")
KEYS = ["key-a", "key-b", "key-c"]
SCHEMA = {"type": "object", "properties": {"title": {"type": "string"}}}
FORMAT = {"type": "json_schema", "json_schema": {"name": "r", "schema": SCHEMA}}
FORCED = {"tools": ["f"], "tool_choice": {"type": "function", "function": {"name": "f"}}}
BUDGET = {"thinking": {"type": "enabled", "budget_tokens": 2000}}
IMAGE = [{"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0KGgo="}}]
BETAS = {"anthropic-beta": "good-2026,odd-2026,oauth-2025"}
PATTERNED = {"type": "object", "properties": {"id": {"type": "string", "pattern": "^(?!x)"}}}
STRICT_TOOL = {"type": "function", "function": {"name": "f", "parameters": SCHEMA, "strict": True}}
MARKED = [
    {"type": "text", "text": word, "cache_control": {"type": "ephemeral"}} for word in "ABCDE"
]
BRIEFED = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Hi"}]
FETCHED = [
    {"role": "user", "content": "Read it."},
    {
        "role": "assistant",
        "content": [
            {"type": "server_tool_use", "id": "elsewhere", "name": "fetch", "input": {"page": "7"}},
            {"type": "fetch_tool_result", "tool_use_id": "elsewhere", "content": "Tide tables"},
        ],
    },
    {"role": "user", "content": "And?"},
]


def turn(client, number, fields):
    fields = dict(fields)
    tools, extra = fields.pop("tools", ()), fields.pop("more_tools", [])
    doc = wire.ask(client, tools=tools, **fields)
    if extra:
        doc["tools"] = doc.get("tools", []) + extra
    name = "input" if client == "responses" else "messages"
    doc[name] = (
        doc[name]
        + [
            {"role": "assistant", "content": "So."},
            {"role": "user", "content": "On."},
        ]
        * number
    )
    return doc


def has(text):
    return lambda seen: text in seen.body.decode() + str(seen.headers)


def asks(name, value):
    return lambda seen: seen.json.get(name) == value


def thinks(*modes):
    return lambda seen: seen.json.get("thinking", {}).get("type") in modes


def limit_above(most):
    return lambda seen: seen.json.get("max_tokens", 0) > most


# The client, the backend, the request's fields, what is refused, and what must still arrive.
BLIND = {
    "tuning": ("chat", "chat", {"temperature": 0.3}, has("temperature"), ""),
    "effort": ("messages", "chat", BUDGET, has("reasoning_effort"), ""),
    "off": ("chat", "messages", {"reasoning_effort": "none"}, thinks("disabled"), ""),
    "usage": ("ollama", "chat", {}, has("stream_options"), ""),
    "hint": ("responses", "responses", {"prompt_cache_key": "k"}, has("prompt_cache"), ""),
    "beta": ("messages", "messages", {}, has("odd-2026"), "oauth-2025"),
    "whole": ("chat", "responses", {"stream": False}, asks("stream", False), ""),
    "own whole": ("chat", "chat", {"stream": False}, asks("stream", False), "include_usage"),
    "stops": ("chat", "chat", {"stop": ["x"]}, has('"stop"'), ""),
    "roles": (
        *("chat", "chat", {"messages": [{"role": "user", "content": word} for word in "AB"]}),
        *(has('"content": "A"'), "B"),
    ),
    "own limit": ("chat", "messages", {}, limit_above(8192), '"max_tokens":8192'),
    "cache marks": (
        *("messages", "messages"),
        {"system": [{"type": "text", "text": "S", "cache_control": {"type": "ephemeral"}}]},
        *(has("cache_control"), '"S"'),
    ),
    "pattern": (
        *("chat", "chat"),
        {"more_tools": [wire.tool("chat", "f", PATTERNED)]},
        *(has('"pattern":'), "(?!x)"),
    ),
    "strict tool": ("chat", "messages", {"more_tools": [STRICT_TOOL]}, has('"strict"'), "title"),
    "many marks": (
        *("messages", "messages", {"system": MARKED}),
        *(lambda seen: seen.body.count(b"cache_control") > 4, "cache_control"),
    ),
    "foreign blocks": (
        "messages",
        "messages",
        {"messages": FETCHED},
        has("elsewhere"),
        "Tide tables",
    ),
    "hosted tool": (
        *("responses", "responses"),
        {"tools": ["f"], "more_tools": [{"type": "web_search"}, {"type": "local_shell"}]},
        *(has("web_search"), "local_shell"),
    ),
}
# The second turn goes without these once, to see whether the refusal had passed by itself.
ON_TRIAL = {"tuning", "effort", "off", "own limit", "cache marks", "pattern", "strict tool"}
ON_TRIAL |= {"hosted tool", "usage", "hint", "beta"}
# The same, and what the backend says.
NAMED = {
    "Model m does not support parameter presencePenalty.": (
        *("chat", "chat", {"presence_penalty": 1, "seed": 4}, has("presence"), "seed"),
    ),
    "Unrecognized request argument supplied: min_p": (
        *("chat", "chat", {"min_p": 0.1}, has("min_p"), ""),
    ),
    'Unknown name "store": Cannot find field.': (
        *("chat", "chat", {"store": False}, has("store"), ""),
    ),
    "tools.0.custom.eager: Extra inputs are not permitted": (
        *("messages", "messages"),
        {"more_tools": [wire.tool("messages", "f") | {"eager": True}]},
        *(has("eager"), "input_schema"),
    ),
    "Unexpected value(s) `odd-2026` for the `anthropic-beta` header.": (
        *("messages", "messages", {}, has("odd-2026"), "good-2026"),
    ),
    "'max_tokens' is not supported. Use 'max_completion_tokens' instead.": (
        *("messages", "chat", {}, has('"max_tokens"'), '"max_completion_tokens":4000'),
    ),
    "Range of max_tokens should be [1, 2048]": (
        *("messages", "chat", {}, limit_above(2048), '"max_tokens":2048'),
    ),
    "max_tokens is too large": (
        *("chat", "chat", {"max_tokens": 32000}, limit_above(5000), '"max_tokens":4096'),
    ),
    "This model's maximum context length is 9000 tokens and your request has 6000 input tokens": (
        *("messages", "chat", {}, limit_above(3000), '"max_tokens":2625'),
    ),
    "Requests with max_tokens > 2048 must have stream=true": (
        *("messages", "chat", {"stream": False}, asks("stream", False), '"max_tokens":4000'),
    ),
    "Your organization must be verified to stream this model.": (
        *("chat", "chat", {}, asks("stream", True), ""),
    ),
    "Unsupported value: reasoning_effort 'max'. Supported values are: 'low' and 'xhigh'.": (
        *("chat", "chat", {"reasoning_effort": "max"}, has('"max"'), "xhigh"),
    ),
    "Reasoning is mandatory for this endpoint and cannot be disabled.": (
        *("ollama", "chat", {"think": False}, has('"none"'), '"low"'),
    ),
    'think value "low" is not supported for this model': (
        *("chat", "ollama", {"reasoning_effort": "low"}, has('"low"'), '"think":true'),
    ),
    'To turn thinking off, send "thinking": {"type": "between_tools"} instead.': (
        *("chat", "messages", {"reasoning_effort": "none"}, thinks("disabled"), "between_tools"),
    ),
    '"thinking.type.enabled" is not supported for this model.': (
        *("messages", "messages", BUDGET, thinks("enabled"), '"effort":"low"'),
    ),
    "adaptive thinking is not supported on this model": (
        *("messages", "messages", {"thinking": {"type": "adaptive"}}, thinks("adaptive"), "budget"),
    ),
    "This response_format type is unavailable now": (
        *("chat", "chat", {"response_format": FORMAT}, has('"json_schema"'), "title"),
    ),
    "Invalid tool_choice type: 'object'.": (
        *("chat", "chat", FORCED, has('{"name": "f"}'), '"tool_choice":"required"'),
    ),
    'tool_choice: type "tool" and "any" are not supported for this model.': (
        *("chat", "messages", FORCED, lambda seen: not has('"auto"')(seen), "calling the tool f"),
    ),
    "Vision is not enabled for this deployment": (
        *("chat", "chat", {"prompt": IMAGE}, has("image_url"), "image left out"),
    ),
    "System role not supported": (
        *("messages", "chat", {"system": "Be brief."}, has('"system"'), "Be brief."),
    ),
    "System role not supported.": (
        *("chat", "chat", {"response_format": {"type": "json_object"}, "messages": BRIEFED}),
        *(has('"system"'), "one JSON object"),
    ),
    "Unrecognized request argument supplied: thinkHard": (
        *("chat", "chat", {"thinkHard": True}, has("thinkHard"), ""),
    ),
    "messages.1.content.0.server_tool_use.id: String should match pattern": (
        *("messages", "messages", {"messages": FETCHED}, has("elsewhere"), "Tide tables"),
    ),
    "Instructions are required": (
        *("chat", "responses", {}, lambda seen: "instructions" not in seen.json, ""),
    ),
}
CASES = {name: ("Refused.", *case) for name, case in BLIND.items()}
CASES |= {message: (message, *case) for message, case in NAMED.items()}


@pytest.mark.parametrize("name", CASES)
async def test_extra_tries_are_paid_once_and_the_prefix_holds(lab, name):
    message, client, dialect, fields, is_refused, kept = CASES[name]
    backend, url = await lab.pair(
        lambda seen: refusal(400, message) if is_refused(seen) else OK,
        dialect=dialect,
        keys=KEYS,
        cache_breakpoints=False,
    )
    accepted, tries = [], []
    for number in range(4):
        response = await post(url, client, turn(client, number, fields), BETAS)
        assert (response.status, b"Fine" in response.body) == (200, True)
        # These two change only what the proxy itself had chosen.
        own_choice = name == "own limit" or "max_completion_tokens" in name
        assert own_choice or "x-rawproxy-adjusted" in response.headers
        assert has(kept)(backend.seen[-1])
        tries.append(len(backend.seen))
        accepted.append(backend.seen[-1].json)
        backend.seen.clear()
    assert 1 < tries[0] <= 6
    assert tries[1:] == [2 if name in ON_TRIAL else 1, 1, 1]
    history = "input" if dialect == "responses" else "messages"
    for earlier, later in pairwise(accepted[1:]):  # the second turn may put a hint back
        assert later | {history: later[history][: len(earlier[history])]} == earlier


async def test_a_lesson_holds_for_one_client_model_and_settings_until_it_expires(
    virtual_clock, lab
):
    refused = refusal(400, "Unsupported parameter: temperature")
    backend, url = await lab.pair(lambda seen: refused if has("0.3")(seen) else OK)

    async def first_try(key="a", agent="x", **fields):
        backend.seen.clear()
        headers = {"x-api-key": key, "user-agent": agent}
        await post(url, "chat", headers=headers, **{"temperature": 0.3} | fields)
        return backend.seen[0].json.get("temperature")

    assert [await first_try(), await first_try(), await first_try(prompt="New")] == [
        0.3,
        None,
        None,
    ]
    learned = (await request(url, "GET", "/status")).json["upstreams"]["main"]["learned"]
    assert "temperature" in learned["m"]["fields"]
    others = {"key": "b"}, {"agent": "y"}, {"model": "n"}, {"stream": False}, {"tools": ["f"]}
    assert [await first_try(**other) for other in others] == [0.3] * 5
    assert await first_try(temperature=1) == 1
    await trio.sleep(3601)
    assert await first_try() == 0.3


PRECIOUS = {
    "chat": {"prompt": IMAGE, "response_format": FORMAT, "max_tokens": 77, "store": False},
    "responses": {"store": False, "max_output_tokens": 77, "more_tools": [{"type": "local_shell"}]},
    "messages": {"max_tokens": 77, "more_tools": [{"type": "bash_20250124", "name": "bash"}]},
    "ollama": {"format": SCHEMA, "options": {"num_predict": 77, "temperature": 0}},
}


@pytest.mark.parametrize("client", PRECIOUS)
@pytest.mark.parametrize("status", [400, 403, 404, 422, 500])
async def test_a_wrong_request_gets_the_first_error_and_loses_nothing_on_the_way(
    lab, client, status
):
    script = [refusal(status, f"Refused {word}.") for word in ["first", "second", "third", "later"]]
    backend, url = await lab.pair(*script, dialect=client, keys=KEYS)
    doc = turn(client, 1, PRECIOUS[client] | {"tools": ["f"], "novel": "kept", "stream": False})
    response = await post(url, client, doc)
    assert (response.status, b"Refused first." in response.body) == (status, True)
    assert 1 < len(backend.seen) <= (3 if status == 500 else 6)
    marks = ["kept", "77", "So.", '"f"', "iVBOR", "title", "local_shell", "bash", '"store": false']
    for seen in backend.seen:
        assert [m for m in marks if m in json.dumps(doc) and m not in json.dumps(seen.json)] == []
    upstream = (await request(url, "GET", "/status")).json["upstreams"]["main"]
    assert (upstream["learned"], {key["state"] for key in upstream["keys"]}) == ({}, {"ready"})


@pytest.mark.parametrize(
    ("fields", "message", "options"),
    [
        ({"temperature": 5}, "Unsupported value for temperature", {}),
        ({"temperature": 5}, "Refused.", {}),
        ({"tool_choice": "bogus"}, "Refused.", {}),
        ({"reasoning_effort": "lots"}, "Unsupported value for reasoning_effort", {}),
        ({"temperature": 0.5, "stream": False}, "Refused.", {"repair": False, "keys": KEYS}),
        ({"temperature": 0.5}, "Content Exists Risk", {"keys": KEYS}),
    ],
)
async def test_when_nothing_else_is_tried(lab, fields, message, options):
    backend, url = await lab.pair(refusal(400, message), OK, **options)
    assert ((await post(url, "chat", **fields)).status, len(backend.seen)) == (400, 1)


async def test_several_refusals_are_met_in_turn_and_a_useless_change_is_taken_back(lab):
    def picky(seen):
        if "top_p" in seen.json:
            return refusal(400, "seed and top_p cannot both be given")
        return (
            refusal(400, "Unsupported parameter: 'stop'") if "stop" in seen.json else Answer("a!b")
        )

    backend, url = await lab.pair(picky)
    response = await post(url, "chat", seed=1, top_p=0.5, stop="!", stream=False)
    assert response.json["choices"][0]["message"]["content"] == "a"
    assert backend.seen[-1].json.keys() & {"seed", "top_p", "stop"} == {"seed"}


async def test_an_overflow_behind_another_refusal_is_what_the_client_hears(lab):
    _, url = await lab.pair(refusal(400, "Unsupported: top_p"), refusal(400, "Prompt too long"))
    error = (await post(url, "chat", top_p=0.5)).json["error"]
    assert error["code"] == "context_length_exceeded"


async def test_a_server_error_is_repeated_as_it_was_before_anything_is_changed(lab):
    doc = turn("chat", 1, {})
    doc["messages"].append({"role": "system", "content": "Late."})
    backend, url = await lab.pair(refusal(500, "Oops"), OK)
    assert (await post(url, "chat", doc)).status == 200
    assert [seen.json for seen in backend.seen] == [doc, doc]
    backend.play(lambda seen: refusal(500, "Oops") if has('"system"')(seen) else OK)
    assert [(await post(url, "chat", doc)).status for _ in range(2)] == [200, 200]
    assert (len(backend.seen), has("Late.")(backend.seen[-1])) == (4, True)


PHRASES = [e if isinstance(e, str) else e["code"] for each in EXAMPLES.values() for e in each]
PHRASES += [*NAMED, "max_tokens up to 256", "temperature is unsupported", "try again in 99s"]


@pytest.mark.parametrize("seed", range(12))
async def test_no_client_can_change_what_becomes_of_anothers_request(virtual_clock, lab, seed):
    assert len(PHRASES) > len(TABLE)
    rng = random.Random(seed)
    dialect, keys = rng.choice(wire.DIALECTS), KEYS[: seed % 3 + 1]
    phrase, status, refusals = "", 400, 0

    def echo(seen):
        nonlocal refusals
        if seen.headers["x-who"] == "good" or (refusals := refusals - 1) < 0:
            return OK
        said = rng.choice(["{}", "Invalid value: '{}'.", "Cannot read {} here"]).format(phrase)
        field = rng.choice(["message", "code", "type", "param"])
        error = {"message": "No.", field: rng.choice([said, said.upper()])}
        return Reply([wire.sse({"error": error})]) if status == 200 else refusal(status, **error)

    backend, spare = await lab.backend(echo), await lab.backend(OK)
    url = await lab.configured(f"""
        server.client_keys = ["good", "evil"]
        upstreams.main = {{ url = "{backend.url}", dialect = "{dialect}", keys = {keys} }}
        upstreams.spare.url = "{spare.url}"
        routes = [{{ match = "*", to = {["main", "spare"][: seed % 2 + 1]} }}]
    """)
    usual = {"tools": ["f"], "temperature": 0.5, "top_p": 0.9, "max_tokens": 8000, "stop": ["x"]}
    usual |= {"reasoning_effort": "high", "store": False, "response_format": FORMAT}

    async def good():
        backend.seen.clear()
        headers = {"x-api-key": "good", "x-who": "good"}
        assert (await post(url, "chat", headers=headers, prompt=IMAGE, **usual)).status == 200
        return [seen.body for seen in backend.seen]

    untouched = await good()
    for _ in range(12):
        for _ in range(rng.randint(1, 4)):
            phrase, refusals = rng.choice(PHRASES), rng.choice([1, 2, 3, 99])
            status = rng.choice([200, 400, 400, 400, 401, 402, 403, 404, 422, 429, 500])
            place = rng.choice(["prompt", "user", "model", "header"])
            headers = {"x-api-key": "evil", "x-who": "evil", "user-agent": rng.choice("ab")}
            if place == "header":
                phrase = headers["x-note"] = phrase.encode("ascii", "ignore").decode().strip()
            await post(
                url,
                "chat",
                headers=headers,
                **usual,
                **{place: phrase} if place != "header" else {},
            )
        assert await good() == untouched, (phrase, status)


@pytest.mark.parametrize(
    ("client", "fields", "message", "kept"),
    [
        (
            "responses",
            {"max_output_tokens": 5},
            "max_output_tokens cannot be so",
            "max_output_tokens",
        ),
        ("chat", {"prompt": [{"type": "film", "film": "x"}]}, "Refused.", '"film"'),
    ],
)
async def test_a_limit_or_an_unknown_attachment_stays(lab, client, fields, message, kept):
    backend, url = await lab.pair(refusal(400, message), dialect=client)
    assert (await post(url, client, **fields)).status == 400
    assert all(map(has(kept), backend.seen))
