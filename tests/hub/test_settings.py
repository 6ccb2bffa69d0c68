"""What becomes of each kind of setting across dialects, and what the client is told."""

import pytest

from rawproxy._hub.fields import value_at
from rawproxy._model import Edits, Failure

from ..support import core, wire
from ..support.backend import refusal
from ..support.client import post

USER, SAID = {"role": "user", "content": "Hi"}, {"role": "assistant", "content": "So."}
BREAKPOINT, EPHEMERAL = {"mode": "explicit"}, {"type": "ephemeral"}
LONG, HOUR = {"ttl": "12h"}, EPHEMERAL | {"ttl": "1h"}
LOGPROBS = "message.output_text.logprobs"
SCHEMA = {"type": "object", "properties": {}, "additionalProperties": False}
UPDATE = {"type": "configuration_update", "reasoning": {"effort": "high"}}
SPOKEN = {"modalities": ["text", "audio"], "audio": {"format": "wav", "voice": "ash"}}
PREFILLED = {"messages": [USER, SAID]}


def config(**fields):
    return {"generationConfig": fields}


def saying(*parts, role="user", key="messages"):
    return {key: [{"role": role, "content": [*parts]}, USER]}


def text(kind="text", **fields):
    return {"type": kind, "text": "A", **fields}


def note(clear_at, *later):
    return {"messages": [USER, {"role": "system", "content": "Now.", "clear_at": clear_at}, *later]}


# The client and the backend, the client's fields, what must stand where, and what is named.
CROSSINGS = [
    ("chat responses", {"service_tier": "flex"}, {"service_tier": "flex"}, ""),
    ("responses gemini", {"service_tier": "flex"}, {"serviceTier": "flex"}, ""),
    ("gemini chat", {"service_tier": "STANDARD"}, {"service_tier": "default"}, ""),
    ("chat messages", {"service_tier": "default"}, {"service_tier": "standard_only"}, ""),
    ("chat messages", {"service_tier": "flex"}, {"service_tier": None}, "service_tier"),
    ("messages chat", {"service_tier": "auto"}, {"service_tier": None}, ""),
    ("chat responses", {"verbosity": "low"}, {"text.verbosity": "low"}, ""),
    ("responses ollama", {"text": {"verbosity": "low"}}, {}, "text.verbosity"),
    ("chat messages", {"safety_identifier": "a", "user": "b"}, {"metadata.user_id": "a"}, "user"),
    (
        "messages chat",
        {"metadata": {"user_id": "{}"}},
        {"safety_identifier": None},
        "metadata.user_id",
    ),
    ("messages chat", {"metadata": {"user_id": "a"}}, {}, "metadata.user_id"),
    ("gemini ollama", config(top_k=5.0, seed="2"), {"options.top_k": 5, "options.seed": 2}, ""),
    (
        *("chat gemini", {"logprobs": True, "top_logprobs": 2}),
        *({"generationConfig": {"responseLogprobs": True, "logprobs": 2}}, ""),
    ),
    ("ollama responses", {"logprobs": True}, {"include.1": LOGPROBS}, ""),
    ("responses chat", {"include": [LOGPROBS, "new"]}, {"logprobs": True}, "include"),
    ("responses messages", {"include": [LOGPROBS]}, {}, "include"),
    ("gemini chat", config(responseModalities=["IMAGE"]), {"modalities": ["image", "text"]}, ""),
    ("chat responses", {"modalities": ["image"]}, {"tools.0.type": "image_generation"}, ""),
    (
        *("responses gemini", {"tools": [{"type": "image_generation", "size": "auto"}]}),
        *({"generationConfig.responseModalities.1": "IMAGE"}, "tools.size"),
    ),
    (
        *(
            "responses gemini",
            {"tools": [{"type": "image_generation"}, wire.tool("responses", "f")]},
        ),
        *({"generationConfig": None}, "tools.image_generation"),
    ),
    (
        *("gemini ollama", config(responseFormat={"text": {"schema": SCHEMA}})),
        *({"format": SCHEMA}, ""),
    ),
    (
        *("gemini ollama", config(responseFormat=[{"text": {"mimeType": "APPLICATION_JSON"}}])),
        *({"format": "json"}, ""),
    ),
    ("chat gemini", SPOKEN, {"generationConfig.responseModalities": ["AUDIO"]}, "audio.voice"),
    ("chat ollama", {"reasoning_effort": "max"}, {"think": "high"}, "effort"),
    (
        "chat ollama",
        {"reasoning": {"effort": "low", "exclude": True}},
        {"think": "low"},
        "reasoning.exclude",
    ),
    (
        *("messages chat", {"thinking": {"type": "enabled", "budget_tokens": 2000}}),
        *({"reasoning_effort": "low"}, "thinking.budget_tokens"),
    ),
    ("messages chat", saying(text(novel=1)), {"messages.0.content": "A"}, "messages.content.novel"),
    ("messages chat", saying(text("novel", size=1)), {}, "novel"),
    ("messages chat", {"max_tokens": 0}, {"max_tokens": 16}, "max_tokens"),
    (
        "responses ollama",
        {"prompt_cache_options": {"prewarm": True}},
        {"options.num_predict": 16},
        "max_tokens",
    ),
    (
        "responses chat",
        {"input": [USER, SAID, UPDATE, USER]},
        {"reasoning_effort": "high", "messages.3": None},
        "",
    ),
    ("messages chat", note("next_user_message", SAID, USER), {"messages.1": SAID}, ""),
    ("messages chat", note("next_user_message"), {"messages.1.role": "user"}, "system-message"),
    ("messages chat", note("never", SAID, USER), {"messages.2": SAID}, "system-message"),
    (
        "chat ollama",
        {"messages": [USER | {"content": ""}, SAID, USER]},
        {"messages.0.role": "user"},
        "",
    ),
    (
        *("chat gemini", {"tools": [wire.tool("chat", "3d")]}),
        *({"tools.0.functionDeclarations.0.name": "_3d_0cbadf90"}, "tools.name"),
    ),
    ("chat responses", {"tools": [wire.tool("chat", "3d")]}, {"tools.0.name": "3d"}, ""),
    (
        *("chat responses", saying(text(prompt_cache_breakpoint=BREAKPOINT))),
        *({"input.0.content.0.prompt_cache_breakpoint": BREAKPOINT}, ""),
    ),
    (
        "responses messages",
        saying(
            text("input_text", prompt_cache_breakpoint=BREAKPOINT | {"ttl": "12h"}), key="input"
        ),
        *({"messages.0.content.0.cache_control": EPHEMERAL | {"ttl": "1h"}}, "cache_control.ttl"),
    ),
    (
        *("chat responses", saying(text(prompt_cache_breakpoint=BREAKPOINT), role="system")),
        *({"instructions": None, "input.0.content.0.prompt_cache_breakpoint": BREAKPOINT}, ""),
    ),
    ("chat responses", saying(text(), role="system"), {"instructions": "A"}, ""),
    (
        *("responses messages", {"input": [USER, SAID, USER], "prompt_cache_options": LONG}),
        {"messages.0.content.0.cache_control": HOUR, "messages.1.content.0.cache_control": None},
        "prompt_cache_options.ttl cache_breakpoints",
    ),
    (
        "responses chat",
        {"prompt_cache_options": LONG, "service_tier": "ultrafast"},
        {"prompt_cache_options": None, "service_tier": None},
        "prompt_cache_options.ttl service_tier",
    ),
    (
        *("chat messages", {"messages": [USER, SAID, USER], "cache_control": HOUR}),
        {"messages.0.content.0.cache_control": None, "messages.2.content.0.cache_control": HOUR},
        "",
    ),
    ("chat messages", {"cache_control": "yes"}, {}, "cache_control"),
    ("messages chat", {"cache_control": HOUR}, {"messages.0.content": "Hi"}, "cache_control"),
    (
        "messages chat",
        saying(text(cache_control=EPHEMERAL)),
        {"messages.0.content": "A"},
        "cache_control",
    ),
    (
        *(
            "chat responses",
            saying({"type": "input_audio", "input_audio": {"data": "AAAA", "format": "mp3"}}),
        ),
        *({"input.0.content.0.audio_url": "data:audio/mpeg;base64,AAAA"}, ""),
    ),
    (
        "responses chat",
        saying({"type": "input_audio", "audio_url": "data:audio/mpeg;base64,AAAA"}, key="input"),
        *({"messages.0.content.0.input_audio.format": "mp3"}, ""),
    ),
    (
        *(
            "chat gemini",
            saying({"type": "video_url", "video_url": {"url": "https://a.example/b.mov?c"}}),
        ),
        *({"contents.0.parts.0.fileData.mimeType": "video/quicktime"}, ""),
    ),
]


def crossed(pair, fields, **settings):
    (client, backend), edits = pair.split(), Edits()
    sent = core.sent(client, backend, wire.ask(client) | fields, edits, **settings)
    return sent, [*edits.dropped, *edits.changed]


@pytest.mark.parametrize(("pair", "fields", "expected", "named"), CROSSINGS)
def test_a_setting_is_carried_or_named(pair, fields, expected, named):
    sent, names = crossed(pair, fields)
    assert ({path: value_at(sent, path) for path in expected}, names) == (expected, named.split())


@pytest.mark.parametrize(
    ("pair", "fields", "settings", "expected", "named"),
    [
        (
            "chat ollama",
            {"reasoning_effort": "low"},
            {"thinking": False},
            {"think": None},
            "reasoning_effort",
        ),
        (
            "messages chat",
            {"inference_geo": "eu"},
            {"drop": ("inference_geo",)},
            {},
            "inference_geo",
        ),
        ("messages chat", PREFILLED, {"prefill": "prefix"}, {"messages.1.prefix": True}, "prefill"),
        (
            "messages chat",
            PREFILLED,
            {"prefill": "partial"},
            {"messages.1.partial": True},
            "prefill",
        ),
        (
            "messages chat",
            PREFILLED,
            {"prefill": "continue"},
            {"continue_final_message": True, "add_generation_prompt": False},
            "prefill",
        ),
        (
            "messages chat",
            PREFILLED,
            {"prefill": "instruction"},
            {"messages.2.role": "user"},
            "prefill",
        ),
        (
            *("chat responses", PREFILLED, {"prefill": "continue"}),
            {"input.1.status": "incomplete", "input.1.content.0.text": "So.", "input.2": None},
            "prefill",
        ),
        (
            "responses responses",
            *({"input": [USER, SAID]}, {"prefill": "continue", "translate": True}),
            *({"input.1.status": None, "input.2": None}, ""),
        ),
        (
            *("messages chat", {"cache_control": HOUR}, {"cache_control": True}),
            *({"messages.0.content.0.cache_control": HOUR, "cache_control": None}, ""),
        ),
        ("messages chat", {}, {"prefill": "continue"}, {"continue_final_message": None}, ""),
        ("chat chat", PREFILLED, {"prefill": "prefix"}, {"messages.1": SAID}, ""),
        ("chat chat", {"top_k": 3, "novel": 1}, {"translate": True}, {"top_k": 3, "novel": 1}, ""),
        (
            "responses responses",
            {"input": [UPDATE, USER]},
            {"rebuilt": True},
            {"reasoning.effort": "high"},
            "input",
        ),
        (
            *("messages responses", saying(text(cache_control=EPHEMERAL)), {"cache_control": True}),
            *({"input.0.content.0.prompt_cache_breakpoint": BREAKPOINT}, ""),
        ),
    ],
)
def test_the_upstreams_settings_have_their_say(pair, fields, settings, expected, named):
    sent, names = crossed(pair, fields, **settings)
    assert ({path: value_at(sent, path) for path in expected}, names) == (expected, named.split())


@pytest.mark.parametrize(
    ("pair", "fields", "param"),
    [
        ("messages chat", {"inference_geo": "eu"}, "inference_geo"),
        ("chat messages", {"modalities": ["text", "image"]}, "modalities"),
        (
            "gemini chat",
            config(responseFormat=[{"audio": {"bitRate": 1}}]),
            "generationConfig.responseFormat",
        ),
        ("responses ollama", {"tools": [{"type": "image_generation"}]}, "tools.image_generation"),
        ("chat responses", SPOKEN, "audio.format"),
        ("chat gemini", SPOKEN | {"audio": {"format": "mp3"}}, "modalities"),
        ("gemini chat", {"tools": [{"codeExecution": {}}]}, "tools.codeExecution"),
        (
            "messages chat",
            {"tools": [{"type": "web_fetch_1", "name": "web_fetch"}]},
            "tools.web_fetch_1",
        ),
    ],
)
def test_what_would_change_the_question_is_refused_by_name(pair, fields, param):
    with pytest.raises(Failure) as raised:
        crossed(pair, fields)
    assert (raised.value.status, raised.value.param) == (400, param)


LATER = {"messages": [USER, SAID, USER]}


@pytest.mark.parametrize(
    ("client", "fields", "settings", "marks"),
    [
        ("chat", LATER, {}, 2),
        ("ollama", LATER | {"tools": [wire.tool("ollama", "f")]}, {}, 3),
        ("chat", {}, {}, 0),
        ("chat", PREFILLED, {}, 0),
        ("chat", LATER, {"cache_breakpoints": False}, 0),
        ("chat", LATER, {"cache_control": False}, 0),
        ("chat", LATER | {"prompt_cache_options": {"mode": "explicit"}}, {}, 0),
        (
            "chat",
            {
                "messages": [
                    {"role": "user", "content": [text(cache_control=EPHEMERAL)]},
                    SAID,
                    USER,
                ]
            },
            {},
            1,
        ),
        ("messages", LATER, {}, 0),
        ("messages", LATER, {"translate": True}, 0),
    ],
)
def test_a_conversation_from_another_dialect_is_cached_by_default(client, fields, settings, marks):
    sent, _ = crossed(f"{client} messages", fields, **settings)
    assert wire.dump(sent).count("cache_control") == marks


@pytest.mark.parametrize("called", [0, 1])
def test_a_name_that_was_made_an_identifier_comes_back_as_it_was(called):
    asked = wire.ask("chat", tools=(names := ["3d", "_3d"]))
    sent = core.sent("chat", "gemini", asked)["tools"][0]["functionDeclarations"][called]["name"]
    body = wire.stream("gemini", wire.Answer(calls=[(sent, '{"city":"Oslo"}')]))
    outcome = core.reply("chat", "gemini", body, asked)
    assert core.chat_message(outcome.events)["calls"][0][1] == names[called]


@pytest.mark.parametrize(
    ("client", "fields", "named"),
    [
        ("chat", {"max_tokens": 10, "max_completion_tokens": 20}, "max_tokens"),
        ("chat", {"max_tokens": 20, "max_completion_tokens": 20}, ""),
        ("chat", {"max_tokens": 0}, "max_tokens"),
        ("ollama", {"options": {"num_predict": 0}}, "options.num_predict"),
        ("ollama", {"options": {"num_predict": -1}}, ""),
        ("chat", {"reasoning_effort": "low", "reasoning": {"effort": "high"}}, "reasoning.effort"),
        ("chat", {"reasoning_effort": "low", "thinking": {"type": "enabled"}}, ""),
        ("chat", {"reasoning_effort": "none", "thinking": {"type": "disabled"}}, ""),
        (
            "messages",
            {"thinking": {"type": "disabled"}, "output_config": {"effort": "high"}},
            "output_config.effort",
        ),
        (
            "gemini",
            config(response_json_schema=SCHEMA, responseFormat={"text": {"schema": {"a": 1}}}),
            "generationConfig.responseJsonSchema",
        ),
        (
            "gemini",
            config(thinkingConfig={"thinkingLevel": "low", "thinkingBudget": 9}),
            "generationConfig.thinkingConfig.thinkingBudget",
        ),
    ],
)
def test_a_field_that_yields_to_another_or_to_a_default_is_named(client, fields, named):
    edits = Edits()
    core.sent(client, "responses", wire.ask(client) | fields, edits)
    assert [*edits.dropped] == named.split()


async def test_a_continued_thread_is_refused_with_the_code_that_its_client_recovers_on(lab):
    backend, url = await lab.pair(dialect="chat")
    response = await post(url, "messages", thread={"type": "continue", "previous_message_id": "a"})
    details = response.json["error"]["details"]
    assert (response.status, details, backend.seen) == (
        400,
        {"error_code": "thread_unsupported_request"},
        [],
    )
    assert (await post(url, "messages", thread={"type": "create"})).status == 200


@pytest.mark.parametrize("size", [1, 600_000])
async def test_the_header_names_a_field_inside_the_history_once(lab, logged, size):
    _, url = await lab.pair(dialect="chat")
    response = await post(url, "messages", **saying(text(text="a" * size, novel=1)))
    assert response.headers["x-rawproxy-adjusted"] == "messages.content.novel"
    assert logged()[0]["dropped"] == {"messages.content.novel": 1}


@pytest.mark.parametrize(
    "words",
    [
        "property 'verbosity' is unsupported",
        "body.verbosity: Extra inputs are not permitted",
        "Unrecognized request argument supplied: verbosity",
        "request: unexpected ['verbosity']",
        'unexpected key "verbosity"',
    ],
)
async def test_a_carried_setting_that_a_backend_lacks_costs_one_try_once(lab, words):
    def play(seen):
        return refusal(400, words) if "verbosity" in seen.json else wire.Answer("Hi")

    backend, url = await lab.pair(play)
    fields = {"text": {"verbosity": "low"}, "instructions": "Mind your verbosity."}
    for question in ("One", "Another"):
        response = await post(url, "responses", input=question, **fields)
        assert (response.status, response.headers["x-rawproxy-adjusted"]) == (200, "verbosity")
    assert ["verbosity" in seen.json for seen in backend.seen] == [True, False, False]
