"""Requests across dialects, and the mending of histories."""

import json

import pytest

from rawproxy._model import Edits, Failure

from ..support import core, strict, wire
from ..support.wire import DIALECTS

PNG = "iVBORw0KGgo="
IMAGE = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": PNG}}
MENDED = {"mended": True}
TRUNCATED = "[Tool result unavailable - conversation history was truncated]"
MARK = {"cache_control": {"type": "ephemeral"}}


def user(*content):
    return {"role": "user", "content": content[0] if isinstance(content[0], str) else list(content)}


def assistant(*content):
    return {**user(*content), "role": "assistant"}


def text(words, **extra):
    return {"type": "text", "text": words, **extra}


def use(call_id, name="f", **arguments):
    return {"type": "tool_use", "id": call_id, "name": name, "input": arguments}


def result(call_id, content="ok", **extra):
    return {"type": "tool_result", "tool_use_id": call_id, "content": content, **extra}


def from_messages(backend, *messages, settings=None, edits=None, **fields):
    doc = wire.ask("messages", messages=list(messages), **fields)
    sent = core.sent("messages", backend, doc, edits, **settings or {})
    strict.check(backend, sent)
    return sent


def roles(sent):
    return [message["role"] for message in sent["messages"]]


SCHEMA = {"type": "object", "properties": {"n": {"type": "integer"}}, "additionalProperties": False}
TUNED = {
    "chat": {
        "temperature": 0,
        "top_p": 0.5,
        "max_tokens": 99,
        "stop": ["X"],
        "response_format": {
            "type": "json_schema",
            "json_schema": {"name": "response", "schema": SCHEMA},
        },
    },
    "messages": {
        "temperature": 0,
        "top_p": 0.5,
        "max_tokens": 99,
        "stop_sequences": ["X"],
        "output_config": {"format": {"type": "json_schema", "schema": SCHEMA}},
    },
    "responses": {
        "temperature": 0,
        "top_p": 0.5,
        "max_output_tokens": 99,
        "text": {
            "format": {"type": "json_schema", "name": "response", "schema": SCHEMA, "strict": False}
        },
    },
    "gemini": {
        "generationConfig": {
            "temperature": 0,
            "topP": 0.5,
            "maxOutputTokens": 99,
            "stopSequences": ["X"],
            "responseMimeType": "application/json",
            "responseJsonSchema": SCHEMA,
        }
    },
    "ollama": {
        "options": {"temperature": 0, "top_p": 0.5, "num_predict": 99, "stop": ["X"]},
        "format": SCHEMA,
    },
}


@pytest.mark.parametrize("client", ["chat", "messages", "ollama", "gemini"])
@pytest.mark.parametrize("backend", DIALECTS)
def test_sampling_limits_and_output_format_cross(client, backend):
    assert (
        core.sent(client, backend, wire.ask(client, **TUNED[client])).items()
        >= TUNED[backend].items()
    )


CHOICES = {
    "chat": ["auto", "none", "required", {"type": "function", "function": {"name": "f"}}],
    "responses": ["auto", "none", "required", {"type": "function", "name": "f"}],
    "messages": [
        {"type": "auto"},
        {"type": "none"},
        {"type": "any"},
        {"type": "tool", "name": "f"},
    ],
}


@pytest.mark.parametrize("client", CHOICES)
@pytest.mark.parametrize("backend", CHOICES)
def test_tool_choice_crosses(client, backend):
    for given, expected in zip(CHOICES[client], CHOICES[backend], strict=True):
        sent = core.sent(client, backend, wire.ask(client, tools=["f"], tool_choice=given))
        assert sent["tool_choice"] == expected


def test_parallel_calls_strictness_and_no_invented_limit():
    doc = wire.ask("chat", tools=["f"], parallel_tool_calls=False)
    assert core.sent("chat", "messages", doc)["tool_choice"]["disable_parallel_tool_use"] is True
    sent = core.sent("chat", "responses", doc)
    assert (sent["parallel_tool_calls"], sent["tools"][0]["strict"]) == (False, False)
    assert "max_output_tokens" not in sent


def test_effort_and_budget_translate_into_each_other():
    thinking = {"type": "enabled", "budget_tokens": 2000}
    assert from_messages("chat", user("Hi"), thinking=thinking)["reasoning_effort"] == "low"
    adaptive = {"thinking": {"type": "adaptive"}, "output_config": {"effort": "high"}}
    assert from_messages("responses", user("Hi"), **adaptive)["reasoning"]["effort"] == "high"
    assert from_messages("ollama", user("Hi"), **adaptive)["think"] == "high"
    assert from_messages("ollama", user("Hi"), thinking={"type": "disabled"})["think"] is False
    doc = wire.ask("chat", reasoning_effort="high", max_tokens=4000, temperature=0.2, tools=["f"])
    sent = core.sent("chat", "messages", doc)
    strict.check("messages", sent)
    assert sent["thinking"] == {"type": "enabled", "budget_tokens": 3000}
    assert "thinking" not in core.sent("chat", "messages", doc | {"tool_choice": "required"})


def test_images_and_documents_cross():
    pdf = {
        "type": "document",
        "source": {"type": "base64", "media_type": "application/pdf", "data": "JVBER"},
    }
    chat = from_messages("chat", user(IMAGE, pdf))
    assert chat["messages"][0]["content"] == [
        {"type": "image_url", "image_url": {"url": f"data:image/png;base64,{PNG}"}},
        {
            "type": "file",
            "file": {"filename": "document.pdf", "file_data": "data:application/pdf;base64,JVBER"},
        },
    ]
    responses = core.sent("chat", "responses", chat)
    assert [part["type"] for part in responses["input"][0]["content"]] == [
        "input_image",
        "input_file",
    ]
    back = core.sent("responses", "messages", responses)["messages"][0]["content"]
    assert [block["source"] for block in back] == [IMAGE["source"], pdf["source"]]
    edits = Edits()
    ollama = from_messages("ollama", user(IMAGE, pdf), edits=edits)
    assert (ollama["messages"][0]["images"], edits.dropped) == ([PNG], {"document": 1})
    assert core.sent("ollama", "messages", ollama)["messages"][0]["content"][1] == IMAGE


def test_an_image_in_a_result_follows_all_the_results():
    history = user("Look"), assistant(use("a"), use("b")), user(result("a", [IMAGE]), result("b"))
    sent = from_messages("chat", *history)
    assert roles(sent) == ["user", "assistant", "tool", "tool", "user"]
    assert PNG in sent["messages"][4]["content"][0]["image_url"]["url"]
    assert PNG not in json.dumps(from_messages("chat", *history, settings={"images": False}))


def test_an_error_result_still_says_so():
    sent = from_messages(
        "chat", user("Go"), assistant(use("a")), user(result("a", "denied", is_error=True))
    )
    assert sent["messages"][2]["content"] == "Error: denied"


@pytest.mark.parametrize("backend", DIALECTS)
def test_a_call_without_a_result_gets_one(backend):
    sent = from_messages(
        backend, user("Go"), assistant(use("a")), user(text("stop", extra=1)), settings=MENDED
    )
    assert json.dumps(TRUNCATED) in json.dumps(sent)
    if backend == "messages":
        assert sent["messages"][2] == user(
            result("a", TRUNCATED, is_error=True), text("stop", extra=1)
        )


@pytest.mark.parametrize("backend", DIALECTS)
def test_late_and_orphan_results_are_put_right(backend):
    edits = Edits()
    history = (
        user("Go"),
        assistant(use("a")),
        user("wait"),
        user(result("a", "late"), result("z", "lost")),
    )
    sent = json.dumps(from_messages(backend, *history, edits=edits, settings=MENDED))
    assert sent.index("late") < sent.index("wait") < sent.index("lost")
    assert set(edits.repairs) == {"late-result", "orphan-result"}


def test_a_chat_history_is_mended_within_chat_and_keeps_its_unknown_fields():
    call = {"id": "a", "type": "function", "function": {"name": "f", "arguments": '{"x":"cu'}}
    doc = wire.ask("chat", vendor_flag=True)
    doc["messages"] += [{"role": "assistant", "tool_calls": [call], "mine": 1}, user("stop")]
    sent = core.sent("chat", "chat", doc, mend_history="always")
    assert (roles(sent), sent["vendor_flag"]) == (["user", "assistant", "tool", "user"], True)
    assert sent["messages"][1]["mine"] == 1
    assert json.loads(sent["messages"][1]["tool_calls"][0]["function"]["arguments"])
    assert core.sent("chat", "chat", doc) == doc
    assert core.sent("chat", "chat", doc, mend_history="always", repair=False) == doc


def test_a_split_turn_becomes_one_message():
    calls = [{"type": "function_call", "call_id": i, "name": "f", "arguments": "{}"} for i in "ab"]
    outputs = [{"type": "function_call_output", "call_id": i, "output": i} for i in "ba"]
    doc = wire.ask("responses", input=[user("Go"), assistant("On it"), *calls, *outputs])
    sent = core.sent("responses", "chat", doc)
    assert roles(sent) == ["user", "assistant", "tool", "tool"]
    assert (sent["messages"][1]["content"], len(sent["messages"][1]["tool_calls"])) == ("On it", 2)


def test_leading_system_messages_merge_and_late_ones_stay_where_they_are():
    messages = [
        {"role": role, "content": role} for role in ("system", "developer", "user", "system")
    ]
    sent = core.sent(
        "responses", "chat", wire.ask("responses", input=messages, instructions="first")
    )
    assert [message["content"] for message in sent["messages"]] == [
        "first\n\nsystem\n\ndeveloper",
        "user",
        "<system-message>\nsystem\n</system-message>",
    ]


def test_empty_blocks_are_left_out():
    history = user("Go"), assistant(text(""), use("a")), user(result("a", ""))
    assert from_messages("messages", *history, settings=MENDED)["messages"][1] == assistant(
        use("a")
    )
    chat = from_messages("chat", *history)
    chat["messages"][1]["content"] = ""
    assert core.sent("chat", "messages", chat)["messages"][1] == assistant(use("a"))


def test_an_empty_last_turn_does_not_make_the_one_before_a_prefill():
    doc = wire.ask("chat", messages=[user("Hi"), assistant("Hello"), user("")])
    sent = core.sent("chat", "messages", doc)
    strict.check("messages", sent)
    assert roles(sent) == ["user", "assistant", "user"]


def test_an_image_outside_a_user_turn_is_counted():
    edits = Edits()
    from_messages("chat", user("Hi"), assistant(IMAGE), user("And?"), edits=edits)
    assert edits.dropped == {"image": 1}


def test_illegal_names_and_ids_are_mapped_and_names_come_back():
    names = ["fs.read", "x" * 70 + "a", "x" * 70 + "b"]
    history = [
        user("Go"),
        assistant(use("functions.ls:0", "fs.read")),
        user(result("functions.ls:0")),
    ] * 2
    doc = wire.ask(
        "messages", messages=history, tools=names, tool_choice={"type": "tool", "name": "fs.read"}
    )
    sent = core.sent("messages", "chat", doc)
    strict.check("chat", sent)
    strict.check("messages", core.sent("chat", "messages", sent))
    offered = [tool["function"]["name"] for tool in sent["tools"]]
    assert len(set(offered)) == 3
    assert sent["tool_choice"]["function"]["name"] == offered[0]
    assert sent["messages"][1]["tool_calls"][0]["function"]["name"] == offered[0]
    body = wire.stream("chat", wire.Answer(calls=[(name, {}) for name in offered]))
    events = core.reply("messages", "chat", body, doc).events
    assert [event["content_block"]["name"] for event in events if "content_block" in event] == names


def test_strict_roles_and_ids():
    history = user("a"), user("b"), assistant(use("call_1")), user(result("call_1"), text("next"))
    sent = from_messages("chat", *history, settings={"strict_roles": True, "strict_ids": True})
    assert roles(sent) == ["user", "assistant", "tool", "assistant", "user"]
    assert sent["messages"][2]["tool_call_id"].isalnum()
    assert len(sent["messages"][2]["tool_call_id"]) == 9


def test_strict_schema_removes_keywords_but_not_properties_of_the_same_name():
    properties = {
        "uniqueItems": {"type": ["string", "null"], "$comment": "x"},
        "p": {"$ref": "#/$defs/P"},
    }
    point = {
        "type": "object",
        "properties": {"next": {"$ref": "#/$defs/P"}},
        "additionalProperties": False,
    }
    schema = {"type": "object", "properties": properties, "$defs": {"P": point}}
    recursion = {"type": "object", "description": '{"$ref":"#/$defs/P"}'}
    doc = wire.ask("chat") | {"tools": [wire.tool("chat", "f", schema)]}
    assert core.sent("chat", "chat", doc, strict_schema=True)["tools"][0]["function"][
        "parameters"
    ] == {
        "type": "object",
        "properties": {
            "uniqueItems": {"type": "string", "nullable": True},
            "p": {"type": "object", "properties": {"next": recursion}},
        },
    }


def test_cache_marks_and_thinking_go_only_where_they_are_understood():
    tools = [
        wire.tool("messages", "f", {"type": "object", "properties": {"cache_control": {}}}) | MARK
    ]
    doc = wire.ask("messages", system=[text("s", **MARK)], thinking={"type": "adaptive"})
    doc |= {"messages": [user(text("Hi", **MARK))], "tools": tools}

    def marks(backend, **settings):
        return json.dumps(core.sent("messages", backend, doc, **settings)).count("ephemeral")

    assert (marks("messages"), marks("chat"), marks("chat", cache_control=True)) == (3, 0, 3)
    plain = core.sent("messages", "messages", doc, cache_control=False, thinking=False)
    assert "ephemeral" not in json.dumps(plain)
    assert "thinking" not in plain
    assert plain["tools"][0]["input_schema"] == tools[0]["input_schema"]


def test_cache_breakpoints_can_be_added():
    doc = wire.ask("chat", tools=["f"])
    doc["messages"] = [
        {"role": "system", "content": "s"},
        *[user("q"), assistant("a")] * 2,
        user("q"),
    ]
    sent = core.sent("chat", "messages", doc, cache_breakpoints=True)
    marked = ["cache_control" in message["content"][-1] for message in sent["messages"]]
    assert marked == [False, False, True, False, True]
    assert sent["system"][-1].items() >= MARK.items() <= sent["tools"][-1].items()


@pytest.mark.parametrize("client", DIALECTS)
def test_unknown_fields_pass_within_a_dialect_and_are_counted_across(client):
    doc, edits = wire.ask(client, brand_new={"x": 1}), Edits()
    assert core.sent(client, client, doc) == wire.addressed(client, doc)[1]
    assert core.sent(client, client, doc, translate=True)["brand_new"] == {"x": 1}
    assert "brand_new" not in core.sent(
        client, "ollama" if client == "chat" else "chat", doc, edits
    )
    assert edits.dropped == {"brand_new": 1}


def test_upstream_settings_shape_the_request():
    doc = wire.ask("chat", tools=["f"], max_tokens=9000, seed=1)
    settings = {
        "drop": ("seed", "tools.function.parameters"),
        "set": {"provider": {"order": ["a"]}},
    }
    sent = core.sent("chat", "chat", doc, max_output_tokens=100, **settings)
    assert (sent["max_tokens"], sent["provider"], "seed" in sent) == (100, {"order": ["a"]}, False)
    assert sent["tools"][0]["function"] == {"name": "f"}
    for client in ("chat", "ollama"):
        assert core.sent(client, "ollama", wire.ask(client), num_ctx=8192)["options"] == {
            "num_ctx": 8192
        }


SEARCH = {"type": "web_search_20250305", "name": "web_search"}


@pytest.mark.parametrize(
    ("client", "fields", "named"),
    [
        ("chat", {"messages": [{"role": "ipython", "content": "1"}]}, r"messages\[0\].role"),
        ("chat", {"n": 2}, "n: cannot be translated"),
        (
            "messages",
            {"tools": [SEARCH], "tool_choice": {"type": "tool", "name": "web_search"}},
            "web_search",
        ),
        ("responses", {"tools": [{"type": "web_search"}], "tool_choice": "required"}, "web_search"),
        ("responses", {"conversation": "conv_1"}, "conversation"),
    ],
)
def test_what_would_change_the_meaning_is_refused_by_name(client, fields, named):
    doc = wire.ask(client) | fields
    with pytest.raises(Failure, match=named) as raised:
        core.sent(client, "ollama", doc)
    assert raised.value.status == 400
    assert core.sent(client, client, doc) == wire.addressed(client, doc)[1]


@pytest.mark.parametrize(
    ("client", "fields", "path"),
    [
        ("chat", {"messages": "Hi"}, "messages"),
        ("chat", {"messages": [{"content": "Hi"}]}, "messages[0].role"),
        ("chat", {"messages": [user("a"), {"role": "user", "content": 5}]}, "messages[1].content"),
        ("chat", {"tools": [{"type": "function", "function": {}}]}, "tools[0].function.name"),
        (
            "messages",
            {"messages": [user({"type": "text", "text": 5})]},
            "messages[0].content[0].text",
        ),
        ("messages", {"max_tokens": "many"}, "max_tokens"),
        ("responses", {"input": [{"content": "Hi"}]}, "input[0].role"),
        ("responses", {"input": None}, "input"),
        ("ollama", {"options": {"temperature": "hot"}}, "options.temperature"),
    ],
)
def test_a_request_of_the_wrong_shape_is_refused_with_its_path(client, fields, path):
    assert core.sent(client, client, wire.ask(client) | fields) == wire.ask(client) | fields
    for backend in set(DIALECTS) - {client}:
        with pytest.raises(Failure) as raised:
            core.sent(client, backend, wire.ask(client) | fields)
        assert (raised.value.status, raised.value.message.partition(": ")[0]) == (400, path)


def test_bytes_cut_from_an_emoji_are_replaced_but_a_code_page_is_refused():
    body = json.dumps(wire.ask("chat", "caf? ok", max_tokens=9.0)).encode()
    sent = core.sent("chat", "messages", body.replace(b"?", b"\xf0\x9f"))
    assert (sent["messages"][0]["content"][0]["text"], sent["max_tokens"]) == ("caf\ufffd ok", 9)
    with pytest.raises(Failure, match="not UTF-8 at byte"):
        core.sent("chat", "messages", body.replace(b"?", b"\xe9"))


@pytest.mark.parametrize("backend", DIALECTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_byte_order_marks_and_half_an_emoji_are_ordinary(backend, encoding):
    doc = wire.ask(
        "messages", messages=[user("Go"), assistant(use("a")), user(result("a", "x\ud83d"))]
    )
    sent = core.sent("messages", backend, json.dumps(doc).encode(encoding))
    assert "x\ufffd" in json.dumps(sent, ensure_ascii=False)


def test_surplus_cache_marks_go_from_the_middle():
    parts = [
        {"type": "text", "text": word, "cache_control": {"type": "ephemeral"}} for word in "ABCDEF"
    ]
    blocks = core.sent("chat", "messages", wire.ask("chat", parts))["messages"][0]["content"]
    assert "".join(b["text"] if "cache_control" in b else "-" for b in blocks) == "A--DEF"


def test_bookkeeping_beside_a_call_is_not_the_models_words():
    call = {"id": "a", "type": "function", "function": {"name": "f", "arguments": "{}"}}
    turn = {"role": "assistant", "content": None, "tool_calls": [call], "sender": "Triage"}
    sent = str(core.sent("chat", "messages", {"messages": [turn | {"text": "One moment"}]}))
    assert ("Triage" in sent, "One moment" in sent) == (False, True)


@pytest.mark.parametrize("backend", ["ollama", "gemini"])
def test_hints_without_a_field_are_counted(backend):
    tools, edits = [wire.tool("responses", "f") | {"strict": True}], Edits()
    core.sent(
        "responses", backend, wire.ask("responses", prompt_cache_key="k") | {"tools": tools}, edits
    )
    assert edits.dropped.keys() == {"prompt_cache_key", "tools.strict"}


@pytest.mark.parametrize("backend", wire.DIALECTS)
def test_an_orphan_result_keeps_words_of_an_unknown_kind(backend):
    result = {
        "type": "tool_result",
        "tool_use_id": "x",
        "content": [{"type": "memo", "text": "Kept"}],
    }
    assert "Kept" in str(core.sent("messages", backend, wire.ask("messages", [result])))


@pytest.mark.parametrize("backend", wire.DIALECTS)
def test_an_output_formats_description_arrives(backend):
    described = {"name": "r", "description": "A postcard", "schema": wire.WEATHER}
    output = {"type": "json_schema", "json_schema": described}
    assert "A postcard" in str(core.sent("chat", backend, wire.ask("chat", response_format=output)))


def test_chats_tool_choice_is_understood_in_a_responses_request():
    chosen = {"type": "function", "function": {"name": "f"}}
    doc = core.sent("responses", "chat", wire.ask("responses", tools=["f"], tool_choice=chosen))
    assert doc["tool_choice"] == chosen


def test_an_output_format_and_its_schema_both_keep_their_descriptions():
    schema = wire.WEATHER | {"description": "Of a city"}
    output = {
        "type": "json_schema",
        "json_schema": {"name": "r", "description": "A postcard", "schema": schema},
    }
    sent = core.sent("chat", "ollama", wire.ask("chat", response_format=output))
    assert sent["format"]["description"] == "A postcard\n\nOf a city"


STRICT_TOOL = {
    "type": "function",
    "function": {"name": "f", "parameters": wire.WEATHER, "strict": True},
}


@pytest.mark.parametrize(
    ("backend", "fields", "settings", "name"),
    [
        ("messages", {"response_format": {"type": "json_object"}}, {}, "json-instruction"),
        ("responses", {"max_tokens": 1}, {}, "max_tokens"),
        ("responses", {"tools": [STRICT_TOOL]}, {"strict_schema": True}, "tools.strict"),
    ],
)
def test_what_is_put_otherwise_is_named(backend, fields, settings, name):
    core.sent("chat", backend, wire.ask("chat") | fields, edits := Edits(), **settings)
    assert name in edits.changed | edits.dropped


def test_a_gateways_search_tool_is_not_counted_as_lost():
    doc = wire.ask("responses") | {"tools": [{"type": "openrouter:web_search"}]}
    sent = core.sent("responses", "messages", doc, edits := Edits())
    assert ([tool["name"] for tool in sent["tools"]], edits.dropped) == (["web_search"], {})
