"""When a history has to be written again, what needed no change stays as the client sent it."""

import pytest

from rawproxy._dialects.writing import naming_model
from rawproxy._model import Failure

from ..support import core, wire

OWN = {"novel": 1}
USER = {"role": "user", "content": "Hi"}
SAID = {"role": "assistant", "content": "So"}
USE = {"type": "tool_use", "id": "a", "name": "f", "input": {}}
CHAT_CALL = {"id": "a", "type": "function", "function": {"name": "f", "arguments": "{}"}}
ITEM = {"type": "function_call", "call_id": "a", "name": "f", "arguments": "{}"}
GEMINI_USER = {"role": "user", "parts": [{"text": "Hi"}]}
GEMINI_CALL = {"functionCall": {"id": "a", "name": "f", "args": {}}}
# In each history, a call lacks its result.
UNANSWERED = {
    "chat": ("messages", USER, {"role": "assistant", "content": "", "tool_calls": [CHAT_CALL]}),
    "messages": ("messages", USER, {"role": "assistant", "content": [USE]}),
    "responses": ("input", USER, ITEM),
    "gemini": ("contents", GEMINI_USER, {"role": "model", "parts": [GEMINI_CALL]}),
}


@pytest.mark.parametrize("dialect", UNANSWERED)
def test_the_turns_before_a_supplied_result_keep_their_unknown_fields(dialect):
    field, user, call = UNANSWERED[dialect]
    doc = wire.ask(dialect, tools="f") | {field: [user | OWN, call | OWN, user]}
    sent = core.sent(dialect, dialect, doc, mended=True)[field]
    assert (sent[:2], '"a"' in wire.dump(sent[2])) == (doc[field][:2], True)


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        (ITEM, "function_call_output"),
        (ITEM | {"type": "custom_tool_call", "input": "x"}, "custom_tool_call_output"),
        (ITEM | {"type": "tool_search_call", "execution": "client"}, "tool_search_output"),
    ],
)
def test_a_supplied_result_is_of_its_calls_kind(call, kind):
    doc = wire.ask("responses", input=[USER, call, USER])
    result = core.sent("responses", "responses", doc, mended=True)["input"][2]
    assert (result["type"], result["call_id"]) == (kind, "a")


def test_a_backend_is_shown_its_own_items_but_no_id_that_the_proxy_made():
    ours = "0" * 28
    theirs = [{"type": "reasoning", "id": "rs_1", "summary": []}, SAID | {"id": "msg_1"}]
    made = [{"type": "reasoning", "id": f"rs_{ours}", "summary": []}, SAID | {"id": f"msg_{ours}"}]
    doc = wire.ask("responses", input=[USER, *theirs, USER, *made, USER], instructions="Be brief.")
    assert core.sent("responses", "responses", doc)["input"] == [USER, *theirs, USER, SAID, USER]


@pytest.mark.parametrize(
    ("always", "own", "expected"),
    [
        (True, {}, {"reasoning_content": " "}),
        (True, {"reasoning": "Hm."}, {"reasoning": "Hm.", "reasoning_content": "Hm."}),
        (False, {"reasoning_content": "Hm."}, {}),
    ],
)
def test_a_relayed_turn_gains_or_loses_its_reasoning_as_the_setting_says(always, own, expected):
    doc = wire.ask("chat", messages=[USER, SAID | own, USER])
    sent = core.sent("chat", "chat", doc, reasoning_content=always)
    assert sent["messages"] == [USER, SAID | expected, USER]


def two_calls(first):
    results = [
        {"type": "tool_result", "tool_use_id": "a", "content": first},
        {"type": "tool_result", "tool_use_id": "b", "content": "two"},
    ]
    calls = {"role": "assistant", "content": [USE, USE | {"id": "b"}]}
    return wire.ask("messages", tools="f", messages=[USER, calls, USER | {"content": results}])


def test_only_the_first_call_of_a_turn_gets_a_placeholder_signature():
    turn = core.sent("messages", "chat", two_calls("one"), placeholder_signatures=True)["messages"]
    assert ["extra_content" in call for call in turn[1]["tool_calls"]] == [True, False]
    plain = core.sent("messages", "chat", two_calls("one"))["messages"][1]
    assert plain == SAID | {"content": None, "tool_calls": [CHAT_CALL, CHAT_CALL | {"id": "b"}]}


@pytest.mark.parametrize("words", ["", "Seen.\n\n"])
def test_a_result_says_where_its_image_went(words):
    image = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AA"}}
    doc = two_calls([{"type": "text", "text": words.strip()}, image])
    note = f"{words}[The attachment is in the next user message.]"
    assert core.sent("messages", "ollama", doc)["messages"][2:] == [
        {"role": "tool", "content": note, "tool_name": "f", "tool_call_id": "a"},
        {"role": "tool", "content": "two", "tool_name": "f", "tool_call_id": "b"},
        {"role": "user", "content": "", "images": ["AA"]},
    ]


@pytest.mark.parametrize(
    ("rest", "roles"), [([], ["user"]), ([SAID, USER], ["user", "assistant", "user"])]
)
def test_a_moved_system_prompt_is_a_turn_of_its_own_if_the_user_does_not_speak_first(rest, roles):
    doc = wire.ask("chat", messages=[{"role": "system", "content": "Be brief."}, *rest])
    sent = core.sent("feed", "chat", doc, system_role=False)["messages"]
    assert [message["role"] for message in sent] == roles
    assert sent[0]["content"] == "<system-message>\nBe brief.\n</system-message>"


def test_a_system_prompt_with_no_changing_line_loses_nothing():
    doc = wire.ask("messages", system=[{"type": "text", "text": "Be brief."}])
    assert core.sent("messages", "messages", doc, billing_header=False) == doc
    doc = wire.ask("messages")
    assert core.sent("messages", "messages", doc, billing_header=False) == doc


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_model_that_a_gemini_body_names_is_the_one_that_is_asked(wrapped):
    def body(model):
        inner = {"model": f"models/{model}", "contents": [GEMINI_USER]}
        return {"generateContentRequest": inner} if wrapped else inner

    path = "/v1beta/models/m:countTokens"
    assert core.sent(path, "gemini", body("other")) == body("m")


def test_a_rewritten_gemini_request_keeps_its_unknown_settings_and_one_schema():
    config = {"responseMimeType": "application/json", "responseSchema": {"type": "STRING"}} | OWN
    doc = wire.ask("gemini", generationConfig=config)
    sent = core.sent("gemini", "gemini", doc, translate=True)["generationConfig"]
    assert sent.keys() == {"responseMimeType", "responseJsonSchema", "novel"}


def test_a_models_name_is_checked_only_where_it_goes_into_the_path():
    assert naming_model("/chat", "../a") == "/chat"
    assert naming_model("/models/{model}:go", "a/b@1") == "/models/a/b@1:go"
    with pytest.raises(Failure):
        naming_model("/models/{model}:go", "../a")
