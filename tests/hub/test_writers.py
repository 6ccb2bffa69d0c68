"""Across dialects, a backend gets only what its API takes, as its vendor's SDK types it."""

import base64
import json
import typing

import ollama
import pydantic
import pytest
from anthropic.types import message_create_params
from google import genai
from openai.types.chat import completion_create_params
from openai.types.responses import response_create_params

from rawproxy._dialects.requests import EFFORTS
from rawproxy._dialects.schema import PLAIN, STRICT, as_parameters, fit
from rawproxy._model import Edits

from ..support import core, wire
from ..support.wire import Answer

PARAMS = {
    "chat": completion_create_params.CompletionCreateParamsStreaming,
    "messages": message_create_params.MessageCreateParamsStreaming,
    "responses": response_create_params.ResponseCreateParamsStreaming,
}
# The API version that the proxy asks for takes these. The SDK speaks a later one, which does not.
OLDER_VERSION = {"messages": {"temperature", "top_p", "top_k"}}
JPEG = base64.b64encode(b"\xff\xd8\xff\xe0 and so on").decode()
NUMBER = {"type": "object", "properties": {"n": {"type": "integer", "minimum": 1}}}
FORCED = {"type": "function", "function": {"name": "f"}}
FIELDS = [
    *({"reasoning_effort": level} for level in EFFORTS),
    {"thinking": {"type": "disabled"}},
    {"thinking": {"type": "enabled", "budget_tokens": 1500}},
    {"temperature": 2, "top_p": 0.5, "top_k": 4, "seed": 1, "presence_penalty": 1},
    {"stop": ["a", "b", "c", "d", "e", "\n", ""], "max_tokens": 1},
    {"response_format": {"type": "json_object"}, "user": "someone@example.com"},
    {"response_format": {"type": "json_schema", "json_schema": {"schema": NUMBER}}},
    {"tools": ["f"], "tool_choice": FORCED, "parallel_tool_calls": False},
    {"prompt": [{"type": "image_url", "image_url": {"url": f"data:image/jpg;base64,{JPEG}"}}]},
]


def consumed(value):
    """pydantic checks an Iterable's items only as they are read."""
    if isinstance(value, dict):
        return {key: consumed(inner) for key, inner in value.items()}
    lazy = isinstance(value, typing.Iterable) and not isinstance(value, str)
    return [consumed(inner) for inner in value] if lazy else value


@pytest.fixture(scope="module")
def types():
    return {dialect: pydantic.TypeAdapter(params) for dialect, params in PARAMS.items()}


@pytest.mark.parametrize("fields", FIELDS, ids=str)
@pytest.mark.parametrize("backend", [*wire.DIALECTS, "adaptive"])
def test_the_sdks_types_take_what_is_written(types, backend, fields):
    settings = {"adaptive_thinking": True} if backend == "adaptive" else {}
    backend = "messages" if settings else backend
    sent = core.sent("feed", backend, wire.ask("chat", **fields), **settings)
    if backend == "ollama":
        assert sent.keys() <= ollama._types.ChatRequest.model_fields.keys()
        assert sent.get("options", {}).keys() <= ollama.Options.model_fields.keys()
        assert ollama._types.ChatRequest(**sent | {"messages": []}).think == sent.get("think")
        return
    if backend == "gemini":  # its types forbid what they do not know
        parts = {"contents": genai.types.Content, "tools": genai.types.Tool}
        assert all(
            kind.model_validate(each) for key, kind in parts.items() for each in sent.get(key, ())
        )
        genai.types.ToolConfig.model_validate(sent.get("toolConfig", {}))
        genai.types.GenerateContentConfig.model_validate(sent.get("generationConfig", {}))
        return
    known = {name: sent[name] for name in sent.keys() - OLDER_VERSION.get(backend, set())}
    # Validation leaves out what the types do not have, so equality shows that there is none.
    assert consumed(types[backend].validate_python(known)) == known


@pytest.mark.parametrize(
    ("level", "chat", "adaptive", "think"),
    [
        ("none", "none", None, False),
        ("minimal", "minimal", "low", "low"),
        ("medium", "medium", "medium", "medium"),
        ("xhigh", "xhigh", "xhigh", "high"),
        ("max", "max", "max", "high"),
    ],
)
def test_each_level_becomes_the_nearest_that_the_api_has(level, chat, adaptive, think):
    doc = wire.ask("responses", reasoning={"effort": level})
    assert core.sent("responses", "chat", doc)["reasoning_effort"] == chat
    assert core.sent("responses", "ollama", doc)["think"] == think
    sent = core.sent("responses", "messages", doc, adaptive_thinking=True)
    assert sent.get("output_config", {}).get("effort") == adaptive
    shown = {"type": "adaptive", "display": "summarized"}
    assert sent["thinking"] == (shown if adaptive else {"type": "disabled"})


@pytest.mark.parametrize("mode", ["disabled", "between_tools"])
def test_off_is_carried(mode):
    doc = wire.ask("messages", thinking={"type": mode})
    assert core.sent("messages", "chat", doc)["reasoning_effort"] == "none"
    assert core.sent("messages", "responses", doc)["reasoning"] == {"effort": "none"}


@pytest.mark.parametrize(
    ("client", "backend", "last"),
    [
        ("chat", "messages", "So"),
        ("messages", "ollama", "So"),
        ("messages", "responses", "from exactly where it ends"),
        ("responses", "messages", "Continue."),
        ("responses", "responses", "So"),
    ],
)
def test_a_last_assistant_turn_is_a_prefill_only_where_both_sides_mean_it(client, backend, last):
    doc = wire.ask(client)
    doc["input" if client == "responses" else "messages"] += [
        {"role": "assistant", "content": "So"}
    ]
    sent = core.sent(client, backend, doc)
    assert last in json.dumps(sent.get("input", sent.get("messages"))[-1])


def test_a_stop_sequence_that_the_backend_refuses_is_watched_here():
    doc = wire.ask("chat", stop=["\n", "END"])
    assert core.sent("chat", "messages", doc)["stop_sequences"] == ["END"]
    outcome = core.reply("chat", "messages", wire.stream("messages", Answer("one\ntwo")), doc)
    assert core.chat_message(outcome.events)["content"] == "one"


@pytest.mark.parametrize(("backend", "field"), [("chat", "messages"), ("responses", "input")])
@pytest.mark.parametrize("prompt", ["Colours", "Colours, in JSON"])
def test_json_mode_comes_with_the_word_where_it_is_looked_for(backend, field, prompt):
    sent = core.sent("ollama", backend, wire.ask("ollama", prompt, format="json"))
    assert json.dumps(sent[field]).count("JSON") == 1


@pytest.mark.parametrize(
    ("user", "kept"), [("u-1", True), ("a@b.example", False), ("+4712345678", False)]
)
def test_a_user_id_that_could_name_a_person_is_hashed(user, kept):
    sent = core.sent("chat", "messages", wire.ask("chat", user=user))["metadata"]["user_id"]
    assert sent == user if kept else sent.isalnum()


def test_long_ids_are_shortened():
    sent = core.sent(
        "chat", "responses", wire.ask("chat", user="u" * 65, prompt_cache_key="k" * 65)
    )
    assert len(sent["user"]) == len(sent["prompt_cache_key"]) == 32


def test_an_images_type_comes_from_its_bytes():
    source = {"type": "base64", "media_type": "image/png", "data": JPEG}
    doc = wire.ask("messages", [{"type": "image", "source": source}])
    assert "data:image/jpeg;" in json.dumps(core.sent("messages", "chat", doc))
    assert core.sent("messages", "messages", doc) == doc


def test_unsigned_thinking_goes_back_within_a_dialect():
    thought = {"type": "thinking", "thinking": "Hm.", "signature": ""}
    doc = wire.ask("messages")
    doc["messages"] += [{"role": "assistant", "content": [thought, {"type": "text", "text": "A"}]}]
    assert core.sent("messages", "messages", doc) == doc
    assert "Hm." not in json.dumps(core.sent("messages", "messages", doc, unsigned_thinking=False))


TEXT = {"type": "string"}


def an_object(required=(), **properties):
    return {"type": "object", "properties": properties} | (
        {"required": [*required]} if required else {}
    )


@pytest.mark.parametrize(
    ("schema", "expected"),
    [
        (None, an_object()),
        ({"$ref": "#/$defs/A", "$defs": {"A": an_object(a=TEXT)}}, an_object(a=TEXT)),
        (
            {"allOf": [an_object("a", a=TEXT), an_object("b", b=TEXT)]},
            an_object("ab", a=TEXT, b=TEXT),
        ),
        (
            {"oneOf": [an_object("ka", k={"const": 1}, a=TEXT), an_object("k", k={"const": 2})]},
            an_object("k", k={"anyOf": [{"const": 1}, {"const": 2}]}, a=TEXT),
        ),
    ],
)
def test_a_tools_schema_is_one_object_at_its_root(schema, expected):
    root = as_parameters(schema, Edits())
    assert {key: root[key] for key in root.keys() - {"description", "$defs"}} == expected


@pytest.mark.parametrize(
    ("subset", "schema", "expected", "told"),
    [
        (STRICT, {"const": "a"}, {"enum": ["a"], "type": "string"}, None),
        (STRICT, {"enum": [1, 2]}, {"type": "integer"}, {"enum": [1, 2]}),
        (STRICT, {"type": "array"}, {"type": "array", "items": {}}, None),
        (STRICT, {"type": ["string", "number"]}, TEXT, {"type": ["string", "number"]}),
        (STRICT, TEXT | {"format": "uri"}, TEXT, {"format": "uri"}),
        (STRICT, an_object(a=True), an_object(a={}), None),
        (PLAIN, TEXT | {"pattern": "^\\p{L}", "title": "T"}, TEXT, {"pattern": "^[:L:]"}),
    ],
)
def test_what_a_subset_lacks_is_told_in_the_description(subset, schema, expected, told):
    fitted = fit(schema, subset, Edits())
    assert (json.loads(fitted.pop("description", "null")), fitted) == (told, expected)


def test_an_output_schema_is_closed_and_loses_its_bounds_for_messages():
    schema = an_object(a={"type": "array", "items": {"$ref": "#/$defs/N"}}) | {
        "$defs": {"N": NUMBER}
    }
    sent = core.sent("ollama", "messages", wire.ask("ollama", format=schema))["output_config"]
    assert sent["format"]["schema"]["properties"]["a"]["items"] == {
        **an_object(n={"type": "integer", "description": '{"minimum":1}'}),
        "additionalProperties": False,
    }


def test_references_cannot_make_a_schema_explode():
    nexts = [{"$ref": f"#/$defs/{n + 1}"} for n in range(30)]
    levels = {str(n): an_object(a=each, b=each, c=each) for n, each in enumerate(nexts)}
    assert len(json.dumps(fit({"$ref": "#/$defs/0", "$defs": levels}, PLAIN, Edits()))) < 1 << 20
