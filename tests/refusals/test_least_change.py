"""A refusal changes only what it has to, and some things never."""

import json

import pytest

from ..support import wire
from ..support.backend import error, refusal
from ..support.client import post
from ..support.wire import Answer
from .test_remedies import has, turn

OK = Answer("Fine")
MARK = {"type": "ephemeral"}
PATTERNED = {"type": "object", "properties": {"id": {"type": "string", "pattern": "^x"}}}
REFERRING = {"properties": {"id": {"$ref": "#/$defs/id"}}, "$defs": PATTERNED["properties"]}
TUNED = {"temperature": 0.2, "top_p": 0.9, "reasoning_effort": "high"}


def function(name, schema=PATTERNED, **fields):
    return {"type": "function", "function": {"name": name, "parameters": schema, **fields}}


def text(words, **mark):
    return {"type": "text", "text": words} | ({"cache_control": MARK | mark} if mark else {})


def attached(name, kind="image"):
    media_type = "image/png" if kind == "image" else "application/pdf"
    return {"type": kind, "source": {"type": "base64", "media_type": media_type, "data": name * 4}}


def talk(*contents):
    """The user says each of these, and is answered in between."""
    turns = [
        ({"role": "user", "content": c}, {"role": "assistant", "content": "So."}) for c in contents
    ]
    return {"messages": [message for pair in turns for message in pair][:-1]}


def called(result, said=()):
    call = {"type": "tool_use", "id": "t1", "name": "f", "input": {}}
    answer = (
        [{"type": "tool_result", "tool_use_id": "t1", "content": result}] if result else "Stop."
    )
    said_in_turn = [("user", "Go."), ("assistant", [*said, call]), ("user", answer)]
    return {"tools": ["f"], "messages": [{"role": r, "content": c} for r, c in said_in_turn]}


def often(words, most):
    return lambda seen: seen.body.count(words.encode()) > most


# The client and the backend; the request's fields; when it is refused, and how; the tries that this
# takes; and the texts that the accepted request has, or with a minus, lacks.
CURED = {
    "the lesser of two settings": (
        *("chat chat", TUNED, has("top_p"), "Give temperature or top_p. You cannot use both."),
        *(2, ["temperature", "high"]),
    ),
    "sampling before reasoning": (
        *("chat chat", TUNED, has("temperature"), "With reasoning effort, temperature must be 1"),
        *(2, ["top_p", "high"]),
    ),
    "one setting in a list of the allowed": (
        *(
            "chat chat",
            TUNED,
            has("high"),
            "Unknown field reasoning_effort; has temperature, top_p",
        ),
        *(2, ["top_p", "temperature"]),
    ),
    "a setting by its short name": (
        *("chat gemini", TUNED | {"presence_penalty": 1}, has("Penalty"), "Penalty is unsupported"),
        *(2, ["temperature", "topP", "thinking"]),
    ),
    "a value above a bound": (
        *("chat chat", {"temperature": 1.6}, has("1.6"), "temperature must be at most 1.5"),
        *(2, ['"temperature":1.5']),
    ),
    "a bound in Chinese": (
        *("chat chat", {"temperature": 1.6}, has("1.6"), "temperature的范围是[0,1]"),
        *(2, ['"temperature":1']),
    ),
    "a value at an open bound": (
        *("chat chat", {"top_p": 1}, has('"top_p": 1'), "The range of top_p is (0.0, 1.0)"),
        *(2, ['"top_p":0.99']),
    ),
    "a budget below a bound": (
        *("chat gemini", {"reasoning_effort": "none"}, has('Budget":0')),
        *(
            "The thinking budget 0 is invalid. Choose one between 128 and 32768.",
            2,
            ['Budget":128'],
        ),
    ),
    "a level as a constant": (
        *("chat gemini", {"reasoning_effort": "minimal", "model": "gemini-4"}, has("MINIMAL")),
        *("THINKING_LEVEL_MINIMAL is unsupported", 2, ['"LOW"']),
    ),
    **{
        f"the words of a {status}": (
            *("chat chat", TUNED, has("high")),
            *(refusal(status, "Reasoning effort must be one of low, medium"), 3, ['"medium"']),
        )
        for status in (500, 502)
    },
    "a long description": (
        *(
            "chat chat",
            {"more_tools": [function("f", description="Start. " + "and " * 30 + "End.")]},
        ),
        lambda seen: len(seen.json["tools"][0]["function"]["description"]) > 64,
        *("tools.0.description: String should have at most 64 characters", 2, ["Start.", "End."]),
    ),
    "the one tool by its place": (
        *("chat chat", {"more_tools": [function("f"), function("g")]}, often('"pattern"', 1)),
        *("tools[1].function.parameters: unsupported", 2, ['"pattern":"^x"']),
    ),
    "the one strict tool by its name": (
        *("chat responses", {"more_tools": [function(name, strict=True) for name in "fg"]}),
        *(often('"strict":true', 1), "Invalid schema for function 'g'", 2, ['"strict":true']),
    ),
    "references before keywords": (
        *("chat chat", {"more_tools": [function("f", REFERRING)]}, has("$ref"), "No."),
        *(3, ['"pattern":"^x"']),
    ),
    "a tool twice": (
        *("messages messages", {"tools": "fgf"}, often('"f"', 1), "No.", 3, ['"f"', '"g"']),
    ),
    "a vendor's tool that is not allowed": (
        *(
            "responses responses",
            {"more_tools": [{"type": "code_interpreter"}]},
            has("interpreter"),
        ),
        *(refusal(403, "The code interpreter is not enabled for you"), 2, ["-tools"]),
    ),
    "one option of one mark": (
        *("messages messages", talk([text("A", ttl="1h"), text("B", ttl="9h")]), has("9h")),
        *(
            "messages.0.content.1.cache_control.ttl: invalid value",
            2,
            ["1h", '"B","cache_control"'],
        ),
    ),
    "marks in a dialect that has none stay": (
        *("chat chat", talk([text("A", ttl="1h")]) | {"user": "u"}, has('"user": "u"'), "No."),
        *(3, ["cache_control"]),
    ),
    "the one earlier attachment": (
        *("messages messages", talk([attached("a"), attached("b")], [attached("c")]), has("bbbb")),
        *("messages.0.content.1.image.source: invalid data", 2, ["aaaa", "left out", "cccc"]),
    ),
    **{
        f"the older attachments for {backend}": (
            *(f"messages {backend}", talk(*([attached(name)] for name in "abcde"))),
            *(has("bbbb"), error(413, b"Too big"), 2, ["-aaaa", "cccc", "eeee"]),
        )
        for backend in wire.DIALECTS
    },
    "all but the newest attachment": (
        *("messages messages", talk(*([attached(name)] for name in "abc")), has("bbbb")),
        *("At most 1 image may be provided", 3, ["-aaaa", "cccc"]),
    ),
    "a kind of attachment that the model cannot take": (
        *("messages chat", called([attached("a", "document"), attached("b")]), has("aaaa")),
        *("This model does not support PDF input", 2, ["bbbb", "left out"]),
    ),
    "a call without its result": (
        *("messages messages", called(None), lambda seen: not has("tool_result")(seen)),
        *("Each tool_use must have its result", 2, ["truncated", "Stop."]),
    ),
    "the same, with no word": (
        *("messages messages", called(None), lambda seen: not has("tool_result")(seen), "No."),
        *(3, ["truncated"]),
    ),
    "a block that the backend does not know": (
        *("messages messages", called([{"type": "tool_reference", "tool_name": "found"}])),
        *(has("tool_reference"), "No.", 3, ["found"]),
    ),
    "a block that nobody knows, beside a vendor's tool": (
        "messages messages",
        called([{"type": "novel", "text": "Kept"}])
        | {"more_tools": [{"type": "bash_1", "name": "b"}]},
        *(has('"novel"'), "No.", 3, ["Kept", "bash_1"]),
    ),
    "text beside calls": (
        *("messages chat", called("42", [text("Looking.")]), has('"Looking.","tool_calls"')),
        *(error(400, b""), 5, ["Looking.", "42"]),
    ),
}


@pytest.mark.parametrize("case", CURED)
async def test_only_what_is_needed_changes(virtual_clock, lab, case):
    pair, fields, is_refused, said, tries, marks = CURED[case]
    (client, dialect), no = pair.split(), refusal(400, said) if type(said) is str else said
    backend, url = await lab.pair(lambda seen: no if is_refused(seen) else OK, dialect=dialect)
    response = await post(url, client, turn(client, 0, fields))
    assert (response.status, len(backend.seen)) == (200, tries)
    accepted = wire.dump(backend.seen[-1].json)
    assert [m for m in marks if (m.lstrip("-") in accepted) == m.startswith("-")] == []


GEMINI_SAFETY = [{"category": "HARM_CATEGORY_HARASSMENT", "threshold": "BLOCK_LOW_AND_ABOVE"}]
# Fields that a backend of the client's own dialect refuses, and that must reach it on every try.
KEPT = [
    ("chat", "max_completion_token", 9),
    ("chat", "maxTokens", 9),
    ("chat", "temprature", 0),
    ("chat", "max_output_tokens", 9),
    ("chat", "stop_sequences", ["x"]),
    ("chat", "service_tier", "flex"),
    ("chat", "provider", {"zdr": True}),
    ("chat", "guided_json", {"type": "object"}),
    ("chat", "prompt_cache_retention", "in_memory"),
    ("chat", "data_residency", "eu"),
    ("chat", "safe_prompt", True),
    ("chat", "no_log", True),
    ("gemini", "modelArmorConfig", {"promptTemplateName": "t"}),
    ("chat", "temperature", "hot"),
    ("responses", "store", False),
    ("responses", "max_output_tokens", 99),
    ("responses", "max_tool_calls", 2),
    ("responses", "reasoning_effort", "low"),
    ("messages", "inference_geo", "eu"),
    ("messages", "response_format", {"type": "json_object"}),
    ("messages", "thinkng", {"type": "adaptive"}),
    ("gemini", "safetySettings", GEMINI_SAFETY),
    ("ollama", "max_tokens", 9),
]


@pytest.mark.parametrize(("dialect", "name", "value"), KEPT, ids=lambda each: str(each)[:30])
async def test_a_demand_or_a_mistake_is_never_removed(virtual_clock, lab, dialect, name, value):
    backend, url = await lab.pair(dialect=dialect)
    for said in ("Unknown parameter: '{}'", "'m' does not support {}.", "No."):
        no = refusal(400, said.format(name))
        backend.play(lambda seen, no=no: no if seen.json.get(name) == value else OK)
        assert (await post(url, dialect, **{name: value})).status == 400
        assert len(backend.seen) == 1 or said == "No."


@pytest.mark.parametrize(
    ("dialect", "name", "value"),
    [
        ("chat", "top_a", 1),
        ("chat", "service_tier", "auto"),
        ("chat", "store", False),
        ("chat", "provider", {"order": ["a"]}),
        ("chat", "safety_identifier", "u"),
        ("chat", "prompt_cache_retention", "24h"),
        ("messages", "stream_options", {"include_usage": True}),
    ],
)
async def test_what_only_looks_like_one_is_removed(virtual_clock, lab, dialect, name, value):
    no = refusal(400, f"Unknown parameter: '{name}'")
    backend, url = await lab.pair(lambda seen: no if name in seen.json else OK, dialect=dialect)
    assert ((await post(url, dialect, **{name: value})).status, len(backend.seen)) == (200, 2)


ASYNC_CALL = {
    "type": "function_call",
    "call_id": "c",
    "name": "f",
    "arguments": "{}",
    "async": True,
}
# The client and the backend, the request's fields, the refusal, and what every try must hold.
UNCURED = {
    "a budget above the limit": (
        *("messages messages", {"thinking": {"type": "enabled", "budget_tokens": 5000}}),
        *("max_tokens must be greater than thinking.budget_tokens", "5000"),
    ),
    "a strict schema for this very API": (
        *("chat chat", {"more_tools": [function("f", strict=True)]}),
        *("Invalid schema for function 'f'", '"strict":true'),
    ),
    "a limit that the client chose": (
        *("chat responses", {"max_tokens": 99}, "Unsupported parameter: max_output_tokens", "99"),
    ),
    "words in an unknown field": (
        *("chat chat", {"documents": [{"text": "Read me"}]}, "Unknown field: documents", "Read me"),
    ),
    "an opt-out where storing is the default": (
        *("chat responses", {"store": False}, "Unknown parameter: 'store'", '"store":false'),
    ),
    "the newest attachment": (
        *("messages messages", talk([attached("a")], [attached("b")])),
        *("messages.2.content.0.image.source: invalid data", "bbbb"),
    ),
    "the only attachment, in a 413": (
        *("messages chat", talk("Hi", [attached("b")]), error(413, b""), "bbbb"),
    ),
    "a search that is the only tool": (
        *("responses responses", {"more_tools": [{"type": "web_search"}]}),
        *("web_search is not supported", "web_search"),
    ),
    "a call that is still running": (
        *("responses responses", {"input": [ASYNC_CALL, {"role": "user", "content": "Hi"}]}),
        *("No tool output found for function call c", '"async":true},{"role":"user"'),
    ),
}


@pytest.mark.parametrize("case", UNCURED)
async def test_an_error_is_better_than_another_question(virtual_clock, lab, case):
    pair, fields, said, mark = UNCURED[case]
    (client, dialect), no = pair.split(), refusal(400, said) if type(said) is str else said
    backend, url = await lab.pair(no, dialect=dialect)
    assert (await post(url, client, turn(client, 0, fields))).status == no.status
    assert {mark in wire.dump(seen.json) for seen in backend.seen} == {True}


@pytest.mark.parametrize(
    ("options", "cured"),
    [
        ({}, ["user", "temperature"]),
        ({"repair": False}, ["user", "temperature"]),
        ({"on_refusal": "harmless"}, ["user"]),
        ({"on_refusal": "error"}, []),
    ],
)
async def test_a_setting_limits_the_kinds_of_change(virtual_clock, lab, options, cured):
    backend, url = await lab.pair(**options)
    fields = {"user": "u", "temperature": 0.5}
    for name in fields:
        for said in (f"Unknown parameter: '{name}'", "No."):
            backend.play(lambda s, n=name, w=said: refusal(400, w) if n in s.json else OK)
            status = (await post(url, "chat", model=said + name, **fields)).status
            may_cure = name in cured and (said != "No." or options.get("repair", True))
            assert status == (200 if may_cure else 400)
    assert cured or len({json.dumps(seen.json) for seen in backend.seen}) == 1
