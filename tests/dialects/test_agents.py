"""What Codex and Claude Code send beyond the API manuals, and reasoning through a tool loop."""

import json

import pytest
import trio

from rawproxy._model import Edits

from ..support import core, sdk, strict, wire
from ..support.backend import healthy, refusal
from ..support.client import post
from ..support.wire import Answer

GRAMMAR = {"type": "grammar", "syntax": "lark", "definition": "start: PATCH"}
PATCH = {"type": "custom", "name": "apply_patch", "description": "Edit", "format": GRAMMAR}
SPAWN = {"type": "namespace", "name": "agents", "tools": [wire.tool("responses", "spawn")]}
SEARCH = {"type": "tool_search", "execution": "client", "parameters": wire.WEATHER}
USER = {"role": "user", "content": "Go"}


def offered(sent):
    return [tool["function"]["name"] for tool in sent["tools"]]


def items_for(doc, *calls):
    body = wire.stream("chat", Answer(calls=list(calls)))
    return core.reply("responses", "chat", body, doc).events[-1]["response"]["output"]


def test_codex_tools_go_out_as_functions_and_come_back_as_they_were():
    doc, edits = (
        wire.ask("responses") | {"tools": [PATCH, SPAWN, SEARCH, {"type": "web_search"}]},
        Edits(),
    )
    sent = core.sent("responses", "chat", doc, edits)
    assert (offered(sent), edits.dropped) == (
        ["apply_patch", "agents__spawn", "tool_search"],
        {"tools.web_search": 1},
    )
    assert "start: PATCH" in sent["tools"][0]["function"]["description"]
    calls = (
        ("apply_patch", {"input": "*** a"}),
        ("agents__spawn", {}),
        ("tool_search", {"q": 1}),
        ("spawn", {}),
    )
    patch, spawn, search, bare = items = items_for(doc, *calls)
    assert (patch["type"], patch["name"], patch["input"]) == (
        "custom_tool_call",
        "apply_patch",
        "*** a",
    )
    assert (
        (spawn["namespace"], spawn["name"])
        == (bare["namespace"], bare["name"])
        == ("agents", "spawn")
    )
    assert (search["type"], search["execution"], search["arguments"]) == (
        "tool_search_call",
        "client",
        {"q": 1},
    )

    found = {"type": "namespace", "name": "goals", "tools": [wire.tool("responses", "set")]}
    outputs = [
        {
            "type": "custom_tool_call_output",
            "call_id": patch["call_id"],
            "output": [{"type": "input_text", "text": "ok"}],
        },
        {"type": "function_call_output", "call_id": spawn["call_id"], "output": "ok"},
        {
            "type": "tool_search_output",
            "call_id": search["call_id"],
            "execution": "client",
            "tools": [found],
        },
    ]
    again = core.sent("responses", "chat", doc | {"input": [USER, *items[:3], *outputs]})
    strict.check("chat", again)
    replayed = [call["function"] for call in again["messages"][1]["tool_calls"]]
    assert [(f["name"], json.loads(f["arguments"])) for f in replayed] == list(calls[:3])
    assert offered(again) == [*offered(sent), "goals__set"]


def test_tools_may_come_as_an_input_item():
    namespace = {"type": "namespace", "name": "functions", "tools": [PATCH | {"name": "exec"}]}
    doc = wire.ask(
        "responses",
        input=[{"type": "additional_tools", "role": "developer", "tools": [namespace]}, USER],
    )
    sent = core.sent("responses", "chat", doc)
    assert (offered(sent), sent["messages"]) == (["exec"], [USER])
    (item,) = items_for(doc, ("exec", {"code": "run()"}))
    assert (item["namespace"], item["name"], item["input"]) == ("functions", "exec", "run()")


def test_compaction_works_on_a_backend_without_it():
    doc = wire.ask("responses", input=[USER, {"type": "compaction_trigger"}])
    assert "Summarise" in core.sent("responses", "chat", doc)["messages"][-1]["content"]
    body = wire.stream("chat", Answer("We fixed the bug."))
    (item,) = core.reply("responses", "chat", body, doc).events[-1]["response"]["output"]
    for backend in ("chat", "responses"):
        assert "We fixed the bug." in str(
            core.sent("responses", backend, doc | {"input": [item, USER]})
        )


def claude_code(billing="cch=1", messages=(USER,)):
    tools = [wire.tool("messages", name) for name in ("ToolSearch", "Later")]
    return wire.ask("messages", messages=list(messages)) | {
        "system": [
            {"type": "text", "text": text}
            for text in (f"x-anthropic-billing-header: {billing};", "Help.")
        ],
        "tools": [
            tools[0],
            tools[1] | {"defer_loading": True},
            {"type": "web_search_1", "name": "web_search"},
        ],
        "safeguards": {"cwd": "/home/someone"},
        "metadata": {"user_id": "someone"},
    }


@pytest.mark.parametrize("backend", ["chat", "responses", "ollama"])
def test_claude_codes_changing_line_and_local_details_stay_behind(backend):
    sent = core.sent("messages", backend, claude_code("cch=1"))
    assert sent == core.sent("messages", backend, claude_code("cch=2"))
    assert ("Help." in str(sent), "someone" in str(sent)) == (True, False)


def test_the_changing_line_can_be_kept_from_a_messages_backend():
    assert core.sent("messages", "messages", claude_code()) == claude_code()
    sent = core.sent("messages", "messages", claude_code(), billing_header=False)
    assert sent["system"] == [{"type": "text", "text": "Help."}]


def test_only_the_changing_line_leaves_the_system_prompt():
    marked, novel = {"type": "text", "cache_control": {"type": "ephemeral"}}, {"type": "novel"}
    system = [marked | {"text": "x-anthropic-billing-header: cch=1;\nHelp."}, novel]
    sent = core.sent(
        "messages", "messages", claude_code() | {"system": system}, billing_header=False
    )
    assert sent["system"] == [marked | {"text": "Help."}, novel]


def test_a_deferred_tool_is_offered_once_a_search_has_found_it():
    assert offered(core.sent("messages", "chat", claude_code())) == ["ToolSearch"]
    reference = [{"type": "tool_reference", "tool_name": "Later"}]
    turns = [
        {
            "role": "assistant",
            "content": [{"type": "tool_use", "id": "a", "name": "ToolSearch", "input": {}}],
        },
        {
            "role": "user",
            "content": [{"type": "tool_result", "tool_use_id": "a", "content": reference}],
        },
    ]
    sent = core.sent("messages", "chat", claude_code(messages=[USER, *turns]))
    assert (offered(sent), "Later" in sent["messages"][-1]["content"]) == (
        ["ToolSearch", "Later"],
        True,
    )


THINKING = {
    "gemini": {"generationConfig": {"thinkingConfig": {"thinkingBudget": 2000}}},
    "chat": {"reasoning_effort": "low"},
    "messages": {"thinking": {"type": "enabled", "budget_tokens": 2000}},
    "responses": {"reasoning": {"effort": "low"}, "store": False},
    "ollama": {"think": True},
}


async def second_turn(url, client, forgetful=False, model="m"):
    """Make a call, and return the request with which a client of this dialect would go on."""
    doc = wire.ask(client, tools=["weather"], stream=False, model=model, **THINKING[client])
    reply = (await post(url, client, doc)).json
    if client == "messages":
        blocks = [
            block for block in reply["content"] if not (forgetful and block["type"] == "thinking")
        ]
        result = {"type": "tool_result", "tool_use_id": blocks[-1]["id"], "content": "Rain"}
        doc["messages"] += [
            {"role": "assistant", "content": blocks},
            {"role": "user", "content": [result]},
        ]
    elif client == "gemini":  # Gemini CLI keeps only the call
        parts = [p for p in reply["candidates"][0]["content"]["parts"] if "functionCall" in p]
        result = {"functionResponse": {"name": "weather", "response": {"output": "Rain"}}}
        doc["contents"] += [{"role": "model", "parts": parts}, {"role": "user", "parts": [result]}]
    elif client == "responses":
        result = {
            "type": "function_call_output",
            "call_id": reply["output"][-1]["call_id"],
            "output": "Rain",
        }
        doc["input"] += [*reply["output"], result]
    else:
        message = reply["message"] if client == "ollama" else reply["choices"][0]["message"]
        kept = ("function",) if client == "ollama" else ("id", "type", "function")
        call = {key: message["tool_calls"][0][key] for key in kept}
        result = {"role": "tool", "content": "Rain"} | (
            {"tool_call_id": call["id"]} if "id" in call else {}
        )
        doc["messages"] += [{"role": "assistant", "tool_calls": [call]}, result]
    return doc


def thinker(signature):
    def answer(seen):
        calling = Answer(reasoning="Needs a tool.", calls=[("weather", {})], signature=signature)
        return healthy(seen, Answer("Wet") if b"Rain" in seen.body else calling)

    return answer


@pytest.mark.parametrize("client", wire.DIALECTS)
@pytest.mark.parametrize("dialect", ["chat", "messages", "responses", "gemini"])
async def test_reasoning_and_its_seal_survive_a_tool_loop(lab, client, dialect):
    backend, url = await lab.pair(thinker("SEAL"), dialect=dialect)
    assert (await post(url, client, await second_turn(url, client))).status == 200
    sent = backend.seen[1].json
    strict.check(dialect, sent, signatures={"SEAL"})
    if dialect == "gemini":
        assert sent["contents"][1]["parts"][-1]["thoughtSignature"] == "SEAL"
    else:
        assert "Needs a tool." in str(sent)
    assert dialect != "messages" or sent["thinking"]["type"] == "enabled"


async def test_a_seal_in_the_clients_own_field_needs_no_memory(lab):
    backend, url = await lab.pair(thinker("SEAL"), dialect="responses")
    restarted = await lab.proxy(backend, dialect="responses")
    await post(restarted, "messages", await second_turn(url, "messages"))
    strict.check("responses", backend.seen[1].json, signatures={"SEAL"})


async def test_reasoning_that_the_client_dropped_is_restored_for_that_client_only(lab):
    backend, url = await lab.pair(thinker(""))
    doc = await second_turn(url, "messages", forgetful=True)
    await post(url, "messages", doc)
    await post(url, "messages", doc, headers={"x-api-key": "someone-else"})
    restored = [seen.json["messages"][1].get("reasoning_content") for seen in backend.seen[1:]]
    assert restored == ["Needs a tool.", None]


async def test_thinking_is_turned_off_when_its_blocks_are_gone(lab):
    backend, url = await lab.pair(thinker("SEAL"), dialect="messages")
    await post(await lab.proxy(backend, dialect="messages"), "chat", await second_turn(url, "chat"))
    assert ["thinking" in seen.json for seen in backend.seen] == [True, False]


@pytest.mark.parametrize("client", wire.DIALECTS)
@pytest.mark.parametrize("dialect", ["chat", "messages", "responses", "gemini"])
async def test_a_seal_is_never_shown_to_another_backend(lab, client, dialect):
    first, second = await lab.backend(thinker("SEAL"), refusal(503, "down")), await lab.backend()
    url = await lab.configured(f"""
        [upstreams]
        a = {{ url = "{first.url}", dialect = "{dialect}" }}
        b = {{ url = "{second.url}", dialect = "{dialect}" }}
        [[routes]]
        match = "*"
        to = ["a", "b"]
    """)
    assert (await post(url, client, await second_turn(url, client))).status == 200
    assert b"SEAL" in first.seen[1].body
    assert b"SEAL" not in second.seen[0].body
    assert b"rawproxy1" not in second.seen[0].body
    strict.check(dialect, second.seen[0].json)


async def test_encrypted_reasoning_is_dropped_when_the_key_changes(lab):
    script = thinker("SEAL"), refusal(429, "slow down"), Answer("Wet")
    backend, url = await lab.pair(*script, dialect="responses", keys=["key-a", "key-b"])
    await post(url, "responses", await second_turn(url, "responses"))
    assert [(seen.key, b"SEAL" in seen.body) for seen in backend.seen[1:]] == [
        ("key-a", True),
        ("key-b", False),
    ]


async def test_a_signature_of_unknown_origin_is_tried_and_then_stripped(lab):
    elsewhere = await lab.proxy(await lab.backend(thinker("SEAL")), dialect="messages")
    rejected = refusal(400, "messages.1.content.0: Invalid `signature` in `thinking` block")
    backend, url = await lab.pair(rejected, Answer("Wet"), dialect="messages")
    assert (await post(url, "messages", await second_turn(elsewhere, "messages"))).status == 200
    assert [(b"SEAL" in seen.body, "thinking" in seen.json) for seen in backend.seen] == [
        (True, True),
        (False, False),
    ]


async def test_a_backend_that_demands_reasoning_gets_a_placeholder(lab):
    elsewhere = await lab.proxy(await lab.backend(thinker("")))
    demand = refusal(
        400, "The `reasoning_content` in the thinking mode must be passed back to the API."
    )
    backend, url = await lab.pair(demand, Answer("Wet"))
    assert (await post(url, "chat", await second_turn(elsewhere, "chat"))).status == 200
    assert backend.seen[1].json["messages"][1]["reasoning_content"]


def test_a_seal_written_by_the_first_release_still_opens():
    sealed = "rawproxy1.WyJtZXNzYWdlcyIseyJzaWduYXR1cmUiOiJTIn0sImlzc3VlciJd"
    thought = {"type": "reasoning", "summary": [], "encrypted_content": sealed}
    doc = wire.ask("responses", input=[USER, thought, {"role": "assistant", "content": "a"}, USER])
    assert core.sent("responses", "messages", doc)["messages"][1]["content"][0]["signature"] == "S"


@pytest.mark.parametrize("dialect", wire.DIALECTS)
def test_previous_response_id_brings_back_the_whole_history(backend, proxy, dialect):
    backend.play(Answer(calls=[("weather", {"city": "Oslo"})]), Answer("Wet"), Answer("Bye"))
    responses = sdk.openai_client(proxy(dialect=dialect)).responses
    first = responses.create(model="m", input="Weather?", instructions="only once")
    output = {"type": "function_call_output", "call_id": first.output[0].call_id, "output": "Rain"}
    second = responses.create(model="m", input=[output], previous_response_id=first.id)
    third = responses.create(model="m", input="Thanks", previous_response_id=second.id)
    assert third.previous_response_id == second.id
    strict.check(dialect, backend.seen[2].json)
    sent = backend.seen[2].body.decode()
    places = [sent.index(word) for word in ("Weather?", "Oslo", "Rain", "Wet", "Thanks")]
    assert (places, "only once" in sent) == (sorted(places), False)


async def test_a_response_that_is_not_held_is_never_answered_without_its_history(
    virtual_clock, lab
):
    backend, url = await lab.pair(store_seconds=60)

    async def ask(previous=None, key="mine", **fields):
        doc = wire.ask("responses", stream=False, previous_response_id=previous, **fields)
        return (await post(url, "responses", doc, {"x-api-key": key})).json

    kept, unkept = (await ask())["id"], (await ask(store=False))["id"]
    refused = [await ask("resp_unknown"), await ask(unkept), await ask(kept, key="theirs")]
    await trio.sleep(61)
    refused.append(await ask(kept))
    assert [reply["error"]["code"] for reply in refused] == ["previous_response_not_found"] * 4
    assert len(backend.seen) == 2


async def test_an_unknown_id_is_left_to_a_backend_that_stores_responses(lab):
    backend, url = await lab.pair(dialect="responses")
    result = [{"type": "function_call_output", "call_id": "a", "output": "x"}]
    doc = wire.ask("responses", previous_response_id="resp_theirs", input=result)
    assert ((await post(url, "responses", doc)).status, backend.seen[0].json) == (200, doc)
    stateless = await lab.proxy(backend, dialect="responses", stores_responses=False)
    assert (await post(stateless, "responses", doc)).status == 400


@pytest.mark.parametrize("by_id", [True, False], ids=["by-id", "resent"])
async def test_turns_share_their_history(lab, by_id):
    _, url = await lab.pair(store_bytes=2_000_000)
    items, ids = [{"role": "user", "content": "x" * 30_000}] * 16, [None]
    for _ in range(30):  # copies would take 14 MB
        doc = wire.ask(
            "responses", stream=False, input=items, previous_response_id=ids[-1] if by_id else None
        )
        ids.append((await post(url, "responses", doc)).json["id"])
        items = [USER] if by_id else [*items, USER]
    assert (await post(url, "responses", previous_response_id=ids[1])).status == 200


async def test_input_of_the_wrong_shape_is_refused_also_with_a_history(lab):
    _, url = await lab.pair()
    first = (await post(url, "responses", stream=False)).json["id"]
    assert (await post(url, "responses", input=USER, previous_response_id=first)).json["error"][
        "param"
    ] == "input"


async def test_an_item_reference_is_resolved(lab):
    backend, url = await lab.pair(Answer("Remember me"))
    item = (await post(url, "responses", stream=False)).json["output"][0]
    await post(url, "responses", input=[USER, {"type": "item_reference", "id": item["id"]}, USER])
    assert backend.seen[1].json["messages"][1] == {"role": "assistant", "content": "Remember me"}


async def test_a_turn_that_held_a_reference_can_be_continued(lab):
    backend, url = await lab.pair(Answer("First"), Answer("Second"))
    item = (await post(url, "responses", stream=False)).json["output"][0]["id"]
    given = [{"type": None, "id": item}, {"role": "user", "content": "On."}]
    turn = (await post(url, "responses", stream=False, input=given)).json["id"]
    assert (await post(url, "responses", previous_response_id=turn)).status == 200
    assert [m["content"] for m in backend.seen[-1].json["messages"]] == [
        "First",
        "On.",
        "Second",
        "Hi",
    ]
