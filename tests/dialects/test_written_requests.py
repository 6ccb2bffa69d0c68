"""What each request writer makes of limits, settings, tools and turns."""

import pytest

from rawproxy._model import Edits

from ..support import core, wire

USER = {"role": "user", "content": "Hi"}
SAID = {"role": "assistant", "content": "So"}
FORCED = {"type": "function", "function": {"name": "g"}}
LIMITS = {
    "chat": "max_tokens",
    "messages": "max_tokens",
    "responses": "max_output_tokens",
    "gemini": "generationConfig.maxOutputTokens",
    "ollama": "options.num_predict",
}


def at(doc, path):
    for key in path.split("."):
        doc = doc[int(key)] if isinstance(doc, list) else (doc or {}).get(key)
    return doc


def written(backend, fields, edits=None, **settings):
    """The feed takes Chat's requests, and no backend speaks it, so each is written afresh."""
    return core.sent("feed", backend, wire.ask("chat") | fields, edits, **settings)


def offered(name="f", **fields):
    return {"type": "function", "function": {"name": name, "parameters": wire.WEATHER, **fields}}


# Limits and settings


@pytest.mark.parametrize(("backend", "path"), LIMITS.items())
@pytest.mark.parametrize(("asked", "limit"), [(99, 99), (100, 100), (101, 100)])
@pytest.mark.parametrize("relayed", [True, False])
def test_a_cap_lowers_only_a_limit_above_it(backend, path, asked, limit, relayed):
    outer, _, inner = path.partition(".")
    own = wire.ask(backend) | {outer: {inner: asked} if inner else asked}
    client, doc = (backend, own) if relayed else ("feed", wire.ask("chat", max_tokens=asked))
    edits = Edits()
    assert at(core.sent(client, backend, doc, edits, max_output_tokens=100), path) == limit
    assert ("max_tokens" in edits.changed) == (asked != limit)


@pytest.mark.parametrize(
    ("settings", "limit"),
    [({}, 32000), ({"usual_limit": 50}, 50), ({"usual_limit": 50, "max_output_tokens": 70}, 70)],
)
def test_a_limit_that_the_api_requires_is_the_cap_or_else_the_usual_one(settings, limit):
    assert written("messages", {}, **settings)["max_tokens"] == limit


@pytest.mark.parametrize(
    ("options", "settings", "expected"),
    [
        ({"num_ctx": 512}, {"num_ctx": 8192}, {"num_ctx": 512}),
        ({"num_ctx": 9000}, {"num_ctx": 8192}, {"num_ctx": 9000}),
        ({"num_ctx": 512}, {"num_ctx": 8192, "translate": True}, {"num_ctx": 512}),
        ({"min_p": 0.1}, {"num_ctx": 8192}, {"num_ctx": 8192, "min_p": 0.1}),
        ({"num_predict": -1}, {"num_ctx": 8192}, {"num_ctx": 8192, "num_predict": -1}),
        (
            {"min_p": 0.1, "num_predict": 9},
            {"translate": True, "max_output_tokens": 5},
            {"min_p": 0.1, "num_predict": 5},
        ),
    ],
)
def test_an_ollama_clients_own_options_stand_except_above_a_cap(options, settings, expected):
    doc = wire.ask("ollama", options=options)
    assert core.sent("ollama", "ollama", doc, **settings)["options"] == expected


@pytest.mark.parametrize("streams", [True, False])
def test_chat_is_asked_for_usage_only_with_a_stream(streams):
    usage = {"stream_options": {"include_usage": True}}
    on, off = wire.ask("chat", **usage), wire.ask("chat", stream=False)
    doc, expected = (off, on) if streams else (on, off)
    assert core.sent("chat", "chat", doc, stream=streams) == expected
    assert core.sent("ollama", "chat", wire.ask("ollama", stream=streams)) == expected


@pytest.mark.parametrize("field", ["max_tokens", "max_completion_tokens"])
def test_chats_limit_goes_by_the_name_that_the_backend_takes(field):
    edits, name = Edits(), "max_completion_tokens"
    sent = core.sent("chat", "chat", wire.ask("chat", **{field: 5}), edits, max_tokens_field=name)
    assert (sent, field in edits.changed) == (wire.ask("chat", **{name: 5}), field != name)
    assert written("chat", {field: 5}, max_tokens_field=name)[name] == 5


@pytest.mark.parametrize(("options", "limit"), [({}, 1024), ({"num_predict": 5}, 5)])
def test_a_gap_is_filled_with_room_for_more_than_a_few_tokens(options, limit):
    doc = {"model": "m", "prompt": "a", "suffix": "b", "options": options | {"stop": ["x"]}}
    sent = core.sent("/api/generate", "chat", doc | {"stream": False})
    gap = {"prompt": "a", "suffix": "b", "max_tokens": limit, "stop": ["x"]}
    assert sent == {"model": "m", "stream": False} | gap


TOOLS = {"tools": [offered(), offered("g")]}
SERIAL, NONE = {"parallel_tool_calls": False}, {"tool_choice": "none"}
ONE_CALL = {"disable_parallel_tool_use": True}
STRICT = {"tools": [offered(strict=True)]}
SCHEMA = {"response_format": {"type": "json_schema", "json_schema": {"schema": wire.WEATHER}}}
JSON_MODE = {"response_format": {"type": "json_object"}}
DESCRIBED = {"tools": [offered(description="A", parameters=wire.WEATHER | {"description": "B"})]}
# The client's fields, a path in the backend's request, its value, and what is named as edited.
FIELDS = {
    "messages": [
        ({"temperature": 1}, "temperature", 1, ""),
        ({"temperature": 1.1}, "temperature", 1, "temperature"),
        ({"seed": 1}, "seed", None, "seed"),
        (TOOLS, "tool_choice", None, ""),
        (TOOLS | SERIAL, "tool_choice", {"type": "auto"} | ONE_CALL, ""),
        (TOOLS | SERIAL | NONE, "tool_choice", {"type": "none"}, ""),
        (
            TOOLS | SERIAL | {"tool_choice": "required"},
            "tool_choice",
            {"type": "any"} | ONE_CALL,
            "",
        ),
        (DESCRIBED, "tools.0.description", "A", ""),
        (TOOLS, "tools.0.strict", None, ""),
    ],
    "responses": [
        ({"max_tokens": 15}, "max_output_tokens", 16, "max_tokens"),
        ({"max_tokens": 16}, "max_output_tokens", 16, ""),
        ({"user": "u" * 64}, "user", "u" * 64, ""),
        ({}, "store", False, ""),
        ({}, "include", ["reasoning.encrypted_content"], ""),
        ({"reasoning_effort": "low"}, "reasoning.summary", "auto", ""),
        (TOOLS, "tools.0.strict", False, ""),
        (DESCRIBED, "tools.0.description", "A", ""),
        (SCHEMA, "text.format.strict", False, ""),
        (JSON_MODE, "input.0.role", "developer", "json-instruction"),
    ],
    "chat": [
        ({"top_k": 3}, "top_k", None, "top_k"),
        (STRICT, "tools.0.function.strict", True, ""),
        (DESCRIBED, "tools.0.function.description", "A", ""),
        (SCHEMA, "messages", [USER], ""),
    ],
    "ollama": [
        (TOOLS | NONE, "tools", None, ""),
        (TOOLS | {"tool_choice": FORCED}, "tools.0.function.name", "g", "tool_choice"),
        (TOOLS | SERIAL, "tools.1.function.name", "g", "parallel_tool_calls"),
        (SERIAL, "tools", None, "parallel_tool_calls"),
        (STRICT, "tools.0.function.strict", None, "tools.function.strict"),
        (DESCRIBED, "tools.0.function.description", "A\n\nB", ""),
        (JSON_MODE, "format", "json", ""),
        ({"stop": ["x"]}, "options", {"stop": ["x"]}, ""),
    ],
    "gemini": [
        (TOOLS | SERIAL, "toolConfig", None, "parallel_tool_calls"),
        (NONE, "toolConfig", None, ""),
        (TOOLS | NONE, "toolConfig.functionCallingConfig", {"mode": "NONE"}, ""),
        (STRICT, "tools.0.functionDeclarations.0.strict", None, "tools.function.strict"),
        (DESCRIBED, "tools.0.functionDeclarations.0.description", "A", ""),
        (JSON_MODE, "generationConfig", {"responseMimeType": "application/json"}, ""),
        ({"stop": ["x"]}, "generationConfig", {"stopSequences": ["x"]}, ""),
    ],
}


@pytest.mark.parametrize(
    ("backend", "fields", "path", "value", "named"),
    [(backend, *row) for backend, rows in FIELDS.items() for row in rows],
)
def test_a_field_takes_the_nearest_form_and_a_loss_is_named(backend, fields, path, value, named):
    edits = Edits()
    assert at(written(backend, fields, edits), path) == value
    assert [*edits.dropped, *edits.changed] == named.split()


# Turns


@pytest.mark.parametrize(
    ("backend", "messages", "instructed"),
    [
        ("chat", [{"role": "system", "content": "In Json."}, USER], False),
        ("responses", [{"role": "system", "content": "In Json."}, USER], True),
        ("chat", [USER, SAID, USER | {"content": "In Json."}], True),
        ("messages", [{"role": "system", "content": "In Json."}, USER], True),
    ],
)
def test_the_word_json_counts_only_where_the_backend_looks_and_before_any_answer(
    backend, messages, instructed
):
    sent = wire.dump(written(backend, JSON_MODE | {"messages": messages}))
    assert ("one JSON object" in sent, "In Json." in sent) == (instructed, True)


def test_an_instruction_makes_no_system_message_for_a_backend_that_takes_none():
    (message,) = written("chat", JSON_MODE, system_role=False)["messages"]
    assert (message["role"], message["content"][-2:]) == ("user", "Hi")
    assert "JSON" in message["content"]


@pytest.mark.parametrize(
    ("backend", "messages", "path", "text"),
    [
        ("messages", [USER | {"role": "system"}], "messages.0.content.0.text", "(continue)"),
        ("gemini", [USER | {"role": "system"}], "contents.0.parts.0.text", "(continue)"),
        ("messages", [SAID, USER], "messages.0.content.0.text", "(continue)"),
        ("messages", [USER, SAID | {"content": " So \n"}], "messages.1.content.0.text", " So"),
        ("messages", [USER | {"content": "Hi \n"}], "messages.0.content.0.text", "Hi \n"),
        ("gemini", [SAID, USER], "contents.0.parts.0.text", "(continue)"),
    ],
)
def test_the_user_speaks_first_and_only_a_prefill_loses_its_last_space(
    backend, messages, path, text
):
    assert at(written(backend, {"messages": messages}), path) == text


@pytest.mark.parametrize(
    ("messages", "flags"), [([USER, SAID], [None, True]), ([USER, SAID, USER], [None] * 3)]
)
def test_only_a_last_assistant_turn_is_flagged_as_a_prefill(messages, flags):
    sent = written("chat", {"messages": messages}, prefill_by="flag")
    assert [message.get("prefix") for message in sent["messages"]] == flags


def loop(result="ok", call_id="a", **fields):
    """A Messages request in which the model has thought, spoken and called a tool."""
    blocks = [
        {"type": "thinking", "thinking": "Hm.", "signature": ""},
        {"type": "text", "text": "Look:"},
        {"type": "tool_use", "id": call_id, "name": "f", "input": {}},
    ]
    answer = {"type": "tool_result", "tool_use_id": call_id, "content": result, **fields}
    turns = [{"role": "assistant", "content": blocks}, {"role": "user", "content": [answer]}]
    return wire.ask("messages", tools="f", messages=[USER, *turns])


@pytest.mark.parametrize(
    ("backend", "path"),
    [("chat", "messages.-1.content"), ("responses", "input.-1.output")],
)
@pytest.mark.parametrize(
    ("text", "prefix"),
    [("no error", "Error: "), ("KeyError: a", ""), ("<failed>", ""), ("[Errno 2]", "")],
)
def test_a_failed_result_is_called_an_error_unless_it_says_so_first(backend, path, text, prefix):
    assert at(core.sent("messages", backend, loop(text, is_error=True)), path) == prefix + text
    assert at(core.sent("messages", backend, loop(text)), path) == text


@pytest.mark.parametrize(("failed", "key"), [(True, "error"), (False, "output")])
@pytest.mark.parametrize(("call_id", "own"), [("a", {"id": "a"}), ("call_" + "0" * 24, {})])
def test_a_gemini_result_tells_a_failure_and_has_no_made_up_id(failed, key, call_id, own):
    sent = core.sent("messages", "gemini", loop(call_id=call_id, is_error=failed))
    response = own | {"name": "f", "response": {key: "ok"}}
    assert at(sent, "contents.-1.parts") == [{"functionResponse": response}]


@pytest.mark.parametrize(
    ("backend", "settings", "field", "expected"),
    [
        ("chat", {}, "reasoning_content", ["Hm.", None]),
        ("chat", {"reasoning_content": True}, "reasoning_content", ["Hm.", "Hm."]),
        ("chat", {"reasoning_content": False}, "reasoning_content", [None, None]),
        ("ollama", {}, "thinking", ["Hm.", None]),
    ],
)
def test_reasoning_goes_back_on_turns_with_calls_unless_a_setting_says_otherwise(
    backend, settings, field, expected
):
    doc = loop()
    doc["messages"] += [SAID | {"content": doc["messages"][1]["content"][:2]}, USER]
    messages = core.sent("messages", backend, doc, **settings)["messages"]
    assert [each.get(field) for each in messages if each["role"] == "assistant"] == expected


def test_only_the_last_message_of_a_turn_is_its_final_answer():
    doc = loop()
    doc["messages"] += [SAID, USER, SAID, USER]
    items = core.sent("messages", "responses", doc, phases=True)["input"]
    phases = [item["phase"] for item in items if "phase" in item]
    assert phases == ["commentary", "final_answer", "final_answer"]


@pytest.mark.parametrize(
    ("url", "kind"), [("a.PNG?v=1.gif", "image/png"), ("a.webp", "image/webp"), ("a", "image/jpeg")]
)
def test_gemini_is_told_the_type_that_an_images_url_suggests(url, kind):
    image = {"type": "image_url", "image_url": {"url": f"https://example.com/{url}"}}
    sent = written("gemini", {"messages": [USER | {"content": [image]}]})
    assert at(sent, "contents.0.parts.0.fileData.mimeType") == kind
