"""Requests at their edges: the mode, fields by path, instructions, search and named models."""

import copy
import json

import pytest

from rawproxy._hub.estimate import count_tokens
from rawproxy._hub.fields import adjusted
from rawproxy._hub.incoming import conversation_of
from rawproxy._hub.mentions import as_fields, models_in
from rawproxy._hub.modes import Mode, choose_mode
from rawproxy._hub.outgoing import prepare
from rawproxy._hub.tools import adjusted_tools
from rawproxy._model import Edits, Failure
from rawproxy._model.request import (
    Call,
    Media,
    Message,
    Opaque,
    Prose,
    Request,
    Result,
    Thought,
    Tool,
)

from ..support import core, wire

HI = Message("user", [Prose("Hi")])


def request(**fields):
    fields = {"dialect": "chat", "source": {}, "messages": [HI]} | fields
    return Request(model="m", stream=True, **fields)


def holding(part, role="user"):
    return {"messages": [HI, Message(role, [part])]}


REBUILT = {"rebuilt": True}


@pytest.mark.parametrize(
    ("fields", "settings", "mode"),
    [
        ({"mixed": True}, {}, Mode.TRANSLATE),
        ({"compacts": True}, {}, Mode.RELAY),
        ({"compacts": True}, {"compacts": False}, Mode.TRANSLATE),
        ({"compacts": True}, {"strict_ids": True}, Mode.TRANSLATE),
        ({"rebuildable": False}, {"translate": True}, Mode.RELAY),
        ({}, {"translate": True}, Mode.REWRITE),
        ({}, {"strict_schema": True}, Mode.REBUILD),
        ({}, {"strict_roles": True}, Mode.REBUILD),
        ({}, {"strict_ids": True}, Mode.REBUILD),
        ({}, {"images": False}, Mode.REBUILD),
        ({}, {"output_by": "schema"}, Mode.REBUILD),
        ({}, {"forcing_by": "word"}, Mode.REBUILD),
        ({}, {"placeholder_signatures": True}, Mode.REBUILD),
        ({}, {"tools": "emulate"}, Mode.REBUILD),
        ({}, {"starts_in_reasoning": True}, Mode.REBUILD),
        ({"idle": True}, {"tools": "recover"}, Mode.RELAY),
        ({"own_path": "/count"}, {"tools": "recover"}, Mode.RELAY),
        ({"unreadable": ("a", "b")}, {"tools": "recover"}, Mode.RELAY),
        ({"tools": [Tool("f")]}, {"tools": "recover"}, Mode.REWRITE),
        (holding(Call("a", "f", "{}"), "assistant"), {"tools": "emulate"}, Mode.REWRITE),
        ({}, {"watch_stops": True}, Mode.RELAY),
        ({"stop": ["X"]}, {}, Mode.RELAY),
        ({"stop": ["X"]}, {"watch_stops": True}, Mode.REBUILD),
        ({}, {"prefill_by": "flag"}, Mode.RELAY),
        ({"messages": []}, {"prefill_by": "flag"}, Mode.RELAY),
        (holding(Prose("a"), "assistant"), {}, Mode.RELAY),
        (holding(Prose("a"), "assistant"), {"prefill_by": "flag"}, Mode.REBUILD),
        ({"unread": ["response_format.x"]}, REBUILT, Mode.REBUILD),
        ({"unread": ["tools.new"], "source": {"tools": [{"type": "new"}]}}, REBUILT, Mode.REBUILD),
        ({"unread": ["tools.nested"]}, REBUILT, Mode.RELAY),
        ({"unread": ["messages.name"]}, REBUILT, Mode.RELAY),
        ({"essential": ["n"]}, REBUILT, Mode.RELAY),
        ({"continues": "resp_1"}, REBUILT, Mode.RELAY),
        ({"logprobs": True}, REBUILT, Mode.RELAY),
        (holding(Media("image", data="AA")), REBUILT, Mode.REBUILD),
        (holding(Media("image", file_id="file_1")), REBUILT, Mode.RELAY),
        (holding(Opaque("memo")), REBUILT, Mode.RELAY),
        (holding(Opaque("memo")), REBUILT | {"opaque_in_words": True}, Mode.REBUILD),
    ],
)
def test_a_request_is_rewritten_no_more_than_it_must_be(fields, settings, mode):
    assert choose_mode(request(**fields), core.upstream_of("chat", **settings)) is mode


FUNCTION, SEARCH = {"type": "function"}, {"type": "web_search_preview"}
NO_SEARCH = {"without_tools": ["web_search", "googleSearch"]}


@pytest.mark.parametrize(
    ("doc", "settings", "expected", "noted"),
    [
        ({"a": {"b": 1, "c": 2}}, {"drop": ("a.b",)}, {"a": {"c": 2}}, "-a.b"),
        ({"a": {"b": 1}}, {"drop": ("a.b",)}, {}, "-a.b"),
        ({"a": {}}, {"drop": ("a.b", "c")}, {"a": {}}, ""),
        ({"a": [{"b": 1}, "b"]}, {"drop": ("a.b",)}, {"a": [{}, "b"]}, "-a.b"),
        ({"a": {"c": 2}}, {"fields": {"a.b": 0}}, {"a": {"b": 0, "c": 2}}, "~a.b"),
        ({"a": 1}, {"fields": {"a": 1}}, {"a": 1}, ""),
        ({}, {"fields": {"a": 1}, "drop": ("a",)}, {}, "-a ~a"),
        ({"a": 1}, {"fields": {"a": None}, "set": {"a": 2}}, {"a": 2}, "-a"),
        ({"a": 1, "b": ""}, {"defaults": {"a": 2, "b": "x"}}, {"a": 1, "b": "x"}, "~b"),
        ({"a": {"b": 1}}, {"set": {"a": {"c": 2}}}, {"a": {"b": 1, "c": 2}}, "~a"),
        ({"a": 1}, {"set": {"a": 1, "b": 2}}, {"a": 1, "b": 2}, ""),
        ({"a": [{"b": 1}, {"b": 2}]}, {"drop": ("a.1.b",)}, {"a": [{"b": 1}, {}]}, "-a.1.b"),
        ({"tools": [SEARCH], "tool_choice": "auto"}, NO_SEARCH, {}, "-tools.web_search_preview"),
        (
            {"tools": [SEARCH, {"googleSearch": {}}, {"type": "web_search"}, FUNCTION]},
            NO_SEARCH,
            {"tools": [FUNCTION]},
            "-tools.web_search_preview -tools.googleSearch -tools.web_search",
        ),
    ],
)
def test_fields_change_in_order_and_only_real_changes_are_named(doc, settings, expected, noted):
    before, edits = copy.deepcopy(doc), Edits()
    upstream = core.upstream_of("chat", **settings)
    changed = adjusted(adjusted_tools(doc, upstream, edits), upstream, edits)
    assert (changed, doc) == (expected, before)
    names = [f"-{name}" for name in edits.dropped] + [f"~{name}" for name in edits.changed]
    assert names == noted.split()


def test_plain_schemas_leave_a_strict_tool_as_it_is():
    schema = wire.WEATHER | {"additionalProperties": False}
    tools = [wire.tool("chat", name, schema) for name in "fg"]
    tools[1]["function"]["strict"] = True
    sent = core.sent("chat", "chat", wire.ask("chat") | {"tools": tools}, plain_schemas=True)
    assert [tool["function"]["parameters"] for tool in sent["tools"]] == [wire.WEATHER, schema]


@pytest.mark.parametrize(
    ("doc", "models"),
    [
        ({"Draft-Model_ID": "a", "deployment": "b", "lora_path": "c", "preset": "d"}, "abcd"),
        ({"model": "", "excluded_models": ["a"]}, ""),
        ({"engine": "a", "extra": {"engine": "b", "agent": "c"}}, "a"),
        ({"fallbacks": [{"x": ["a"]}, ["b"]]}, "ab"),
        ({"fallbacks": [{"model": "a", "effort": "low", "then": ["b", 1]}]}, "ab"),
        ({"metadata": {"model": "a"}, "x": {"arguments": [{"model": "b"}]}}, ""),
        ({"input": {"model": "a"}, "output": [{"model": "b"}]}, "b"),
        ({"messages": [{"role": "assistant", "model": "a", "x": {"model": "b"}}]}, ""),
        ({"messages": [{"role": "system", "model": "a"}]}, "a"),
        ({"messages": [{"role": "user", "tools": [{"model": "a"}]}]}, "a"),
        ({"requests": [[{"role": "user", "model": "a"}]]}, "a"),
        ({"tools": [{"name": "f", "parameters": {"model": "a"}}]}, ""),
        ({"tools": [{"name": "f", "type": "x:y", "parameters": {"model": "a"}}]}, "a"),
        ({"parameters": {"model": "a"}}, "a"),
        ({"fallbacks": {"x": "a"}, "extra": {"model": "b"}}, "ab"),
        ({"x" * 200 + "model": "a"}, "a"),
    ],
)
def test_a_model_is_found_wherever_a_backend_would_act_on_it(doc, models):
    assert {mention.model for mention in models_in(doc)} == set(models)


def test_a_form_field_counts_for_each_word_of_its_name():
    doc = as_fields([("svg[model]", "a"), ("model.x", "b"), ("prompt", "c")])
    assert {mention.model for mention in models_in(doc)} == {"a", "b"}


def test_a_conversation_is_known_by_its_cache_key_and_its_first_question():
    name, other = conversation_of(request()), Message("user", [Prose("Ho")])
    assert name == conversation_of(request(messages=[Message("system", other.parts), HI, other]))
    assert name != conversation_of(request(messages=[other, HI]))
    assert name != conversation_of(request(cache_key="k"))


def test_base64_does_not_count_towards_a_large_prompts_size():
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 40_000}}
    doc = wire.ask("chat", [{"type": "text", "text": "x" * 4000}, image])
    assert 1000 < core.opened("chat", "chat", doc).writer.request.estimated_tokens < 1100


def as_schema(schema):
    return {"type": "json_schema", "json_schema": {"name": "response", "schema": schema}}


JSON_MODE, CITY = {"type": "json_object"}, as_schema(wire.WEATHER)
FITS = "and nothing else. It must fit this JSON Schema: "
FOR_CITY = f"Answer with one JSON object {FITS}{wire.dump(wire.WEATHER)}"


def system_of(sent):
    return "".join(m["content"] for m in sent["messages"] if m["role"] == "system")


@pytest.mark.parametrize(
    ("way", "asked", "expected", "order"),
    [
        ("schema", CITY, CITY, ""),
        ("schema", JSON_MODE, as_schema({"type": "object"}), ""),
        ("json-mode", CITY, JSON_MODE, FOR_CITY),
        ("instruction", CITY, None, FOR_CITY),
        ("instruction", JSON_MODE, None, "Answer with one JSON object and nothing else."),
        (
            "instruction",
            as_schema({"type": "array"}),
            None,
            f'Answer with one JSON value {FITS}{{"type":"array"}}',
        ),
        ("instruction", None, None, ""),
    ],
)
def test_an_output_format_is_asked_for_in_the_way_that_works(way, asked, expected, order):
    sent = core.sent("chat", "chat", wire.ask("chat", response_format=asked), output_by=way)
    assert (sent.get("response_format"), system_of(sent)) == (expected, order)


G = {"type": "function", "function": {"name": "g"}}


@pytest.mark.parametrize(
    ("way", "asked", "choice", "offered", "order"),
    [
        ("word", G, "required", "g", ""),
        ("instruction", G, "auto", "g", "Reply by calling the tool g."),
        ("instruction", "required", "auto", "fg", "Reply by calling a tool."),
        ("instruction", "none", "none", "fg", ""),
    ],
)
def test_a_call_is_forced_in_the_way_that_works(way, asked, choice, offered, order):
    doc = wire.ask("chat", tools=["f", "g"], tool_choice=asked)
    sent = core.sent("chat", "chat", doc, forcing_by=way)
    names = "".join(tool["function"]["name"] for tool in sent["tools"])
    assert (sent["tool_choice"], names, system_of(sent)) == (choice, offered, order)


@pytest.mark.parametrize(
    ("fields", "ending"),
    [
        ({}, "several calls. If no tool is needed, answer in plain text."),
        ({"tool_choice": "required"}, "You must call a tool now."),
        ({"tool_choice": G}, "You must call g now."),
        ({"tool_choice": G, "parallel_tool_calls": False}, "at a time. You must call g now."),
        ({"tool_choice": "none"}, "Be brief."),
    ],
)
def test_emulated_tools_and_their_rules_follow_the_system_prompt(fields, ending):
    doc = wire.ask("chat", tools=["g"], **fields)
    doc["messages"].insert(0, {"role": "system", "content": "Be brief."})
    sent = core.sent("chat", "chat", doc, tools="emulate")
    assert system_of(sent).startswith("Be brief.")
    assert system_of(sent).endswith(ending)
    assert not sent.keys() & {"tools", "tool_choice", "parallel_tool_calls"}


def test_an_emulated_result_keeps_its_error_and_its_image():
    image = {"type": "image", "source": {"type": "url", "url": "https://a.example/i"}}
    use = {"type": "tool_use", "id": "a", "name": "f", "input": {}}
    result = {"type": "tool_result", "tool_use_id": "a", "content": [image], "is_error": True}
    turns = [{"role": "assistant", "content": [use]}, {"role": "user", "content": [result]}]
    sent = core.sent("messages", "chat", wire.ask("messages", messages=turns), tools="emulate")
    text, shown = sent["messages"][-1]["content"]
    assert text["text"].startswith('<toolbridge:result name="f" error="true">')
    assert shown["image_url"]["url"] == "https://a.example/i"


def searching(search=(), **fields):
    tools = [wire.tool("responses", "f"), {"type": "web_search", **dict(search)}]
    return wire.ask("responses", **fields) | {"tools": tools}


@pytest.mark.parametrize(
    ("backend", "doc", "settings", "is_offered"),
    [
        ("messages", searching(), {}, True),
        ("messages", searching(), {"web_search": False}, False),
        ("messages", searching(), {"translate": True}, False),
        ("messages", searching(), {"tools": "emulate"}, False),
        ("messages", searching(), {"translate": True, "web_search": True}, True),
        ("messages", searching(tool_choice="none"), {}, False),
        ("messages", searching({"external_web_access": False}), {}, False),
        ("gemini", searching(), {}, False),
        ("chat", searching(), {"web_search": True}, False),
        ("chat", searching(), {"search_tool": {"type": "web_search"}}, True),
        ("ollama", searching(), {"search_tool": {"type": "web_search"}}, False),
        ("responses", searching(), {"web_search": False}, False),
    ],
)
def test_a_search_beside_other_tools_is_offered_only_as_a_tool(backend, doc, settings, is_offered):
    sent = json.dumps(core.sent("responses", backend, doc, edits := Edits(), **settings))
    assert ("search" in sent.lower()) == is_offered
    assert ("tools.web_search" in edits.dropped) != is_offered


def test_sites_that_a_search_has_no_field_for_are_put_in_words():
    tool = {"type": "web_search_20250305", "name": "web_search", "max_uses": 2}
    doc = wire.ask("messages") | {"tools": [tool | {"blocked_domains": ["a.test", "b.test"]}]}
    sent = core.sent("messages", "responses", doc, edits := Edits())
    assert "use none of these sites: a.test, b.test" in json.dumps(sent)
    assert edits.dropped.keys() == {"web_search.blocked_domains", "web_search.max_uses"}


@pytest.mark.parametrize(
    ("client", "fields", "words"),
    [
        ("chat", {"tools": [wire.tool("chat", "f")], "tool_choice": G}, "forced tool 'g'"),
        ("chat", {"documents": [{"text": "Other words"}]}, "documents: is no field"),
        (
            "responses",
            {"tools": [{"type": "file_search"}], "tool_choice": "required"},
            "tools.file_search: is the only tool",
        ),
        (
            "responses",
            {"tools": [{"type": "web_search", "external_web_access": False}]},
            "cached pages",
        ),
    ],
)
def test_what_a_translation_would_lose_is_refused(client, fields, words):
    with pytest.raises(Failure, match=words):
        core.sent(client, "messages", wire.ask(client) | fields)


def test_a_stray_field_that_only_repeats_the_history_is_dropped():
    core.sent("chat", "messages", wire.ask("chat") | {"prompt": "Hi"}, edits := Edits())
    assert edits.dropped == {"prompt": 1}


def test_an_empty_stop_sequence_is_neither_sent_nor_watched_for():
    doc, body = wire.ask("chat", stop=["", "X"]), wire.stream("messages", wire.Answer("Hello"))
    assert core.sent("chat", "messages", doc)["stop_sequences"] == ["X"]
    events = core.reply("chat", "messages", body, doc).events
    assert core.chat_message(events)["content"] == "Hello"


def test_a_result_may_answer_a_call_that_the_backend_holds():
    items = [{"type": "function_call_output", "call_id": "a", "output": "ok"}]
    doc = wire.ask("responses", input=items, conversation="conv_1")
    assert core.sent("responses", "responses", doc) == doc


@pytest.mark.parametrize(
    ("key", "backend"), [("mine", "responses"), (None, "responses"), (None, "chat")]
)
def test_a_cache_key_is_made_up_only_where_one_is_wanted_and_missing(key, backend):
    doc = wire.ask("chat", prompt_cache_key=key)
    sent = core.sent("chat", backend, doc, edits := Edits(), translate=True).get("prompt_cache_key")
    assert (bool(sent), sent == "mine", edits.dropped) == (backend == "responses", bool(key), {})


@pytest.mark.parametrize("choice", ["auto", {"type": "web_search"}])
def test_a_rebuilt_request_keeps_the_clients_own_search_and_settings(choice):
    doc = searching({"search_context_size": "low"}, tool_choice=choice, brand_new=1)
    sent = core.sent("responses", "responses", doc, edits := Edits(), strict_ids=True)
    assert (sent["tools"][-1], sent["tool_choice"]) == (doc["tools"][-1], choice)
    assert (sent["brand_new"], edits.dropped) == (1, {})


@pytest.mark.parametrize(
    ("backend", "settings", "is_restored"),
    [
        ("chat", {}, False),
        ("chat", {"reasoning_content": True}, True),
        ("chat", {"reasoning_content": True, "repair": False}, False),
        ("ollama", {"repair": False}, True),
    ],
)
def test_plain_thoughts_are_put_back_into_a_relay_only_on_request(backend, settings, is_restored):
    call = {"id": "a", "type": "function", "function": {"name": "f", "arguments": "{}"}}
    doc = wire.ask("chat")
    doc["messages"] += [
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "a", "content": "ok"},
    ]
    asked, edits = core.opened("chat", "chat", doc).writer.request, Edits()
    stored = {"call:a": b'[["A thought",null]]'}
    body = prepare(asked, core.upstream_of(backend, **settings), "m", edits, stored=stored).body
    assert (b"A thought" in body, "reasoning-restored" in edits.repairs) == (is_restored,) * 2


WORDS = "word " * 600


@pytest.mark.parametrize(
    ("fields", "least"),
    [
        (holding(Prose(WORDS)), 1000),
        (holding(Prose("7" * 1000)), 1400),
        (holding(Prose("{}" * 500)), 850),
        (holding(Thought(WORDS)), 1000),
        (holding(Call("a", "f", WORDS)), 1000),
        (holding(Result("a", [Prose(WORDS)])), 1000),
        (holding(Opaque("memo", {"text": WORDS})), 1000),
        (holding(Media("image", data="A" * 16_000)), 1600),
        (holding(Media("document", data="A" * 16_000)), 2600),
        ({"tools": [Tool("f", WORDS)]}, 1000),
    ],
)
def test_every_kind_of_part_counts_towards_the_estimate(fields, least):
    assert least < count_tokens(request(**fields)) < least + 60
