"""Web search across dialects: the tool goes there, the sources come back, and none is made up."""

import json

import pytest

from rawproxy._model import Edits, Failure

from ..support import core, sdk, strict, wire
from ..support.backend import Reply, healthy, refusal
from ..support.client import post
from ..support.wire import Answer

URL, TITLE, TEXT = "https://tides.example/today", "Tides", "High at noon."
PLACE = {"type": "approximate", "city": "Oslo"}
ASKS = {
    "chat": {"web_search_options": {"user_location": {"approximate": {"city": "Oslo"}}}},
    "messages": {
        "tools": [{"type": "web_search_20260209", "name": "web_search", "user_location": PLACE}]
    },
    "responses": {"tools": [{"type": "web_search_preview", "user_location": PLACE}]},
}
PAIRS = [(client, backend) for client in ASKS for backend in ASKS if client != backend]


def ask(client, beside=(), **options):
    doc = wire.ask(client) | json.loads(json.dumps(ASKS[client]))
    if "tools" in doc:
        doc["tools"] = [doc["tools"][0] | options, *(wire.tool(client, name) for name in beside)]
    return doc


def searched(backend):
    """A whole reply, with its source in that dialect's way."""
    doc = json.loads(wire.whole(backend, Answer(TEXT)))
    page, span = {"url": URL, "title": TITLE}, {"start_index": 0, "end_index": 4}
    if backend == "chat":
        note = {"type": "url_citation", "url_citation": page | span}
        doc["choices"][0]["message"]["annotations"] = [note]
    elif backend == "messages":
        found = [{"type": "web_search_result", "encrypted_content": "x", **page}]
        doc["content"][:0] = [
            {"type": "server_tool_use", "id": "s1", "name": "web_search", "input": {"query": "q"}},
            {"type": "web_search_tool_result", "tool_use_id": "s1", "content": found},
        ]
    else:
        call = {"type": "web_search_call", "id": "ws_1", "status": "completed"}
        doc["output"][0]["content"][0]["annotations"] = [{"type": "url_citation", **page, **span}]
        doc["output"].insert(0, call | {"action": {"type": "search", "query": "q"}})
    return Reply([json.dumps(doc).encode()], content_type="application/json")


@pytest.mark.parametrize(("client", "backend"), PAIRS)
def test_the_tool_crosses_with_its_options(client, backend):
    sent = core.sent(client, backend, ask(client), web_search=True)
    offered = json.dumps(sent.get("tools") or sent["web_search_options"])
    assert "Oslo" in offered
    assert "web_search" in offered or backend == "chat"


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(("client", "kind"), PAIRS)
def test_each_sdk_finds_the_sources(backend, proxy, client, kind, stream):
    backend.play(searched(kind))
    url, doc = proxy(dialect=kind, web_search=True), ask(client)
    del doc["stream"]
    if client == "messages":
        messages = sdk.anthropic_client(url).messages
        if stream:
            with messages.stream(**doc) as events:
                message = events.get_final_message()
        else:
            message = messages.create(**doc)
        (result,) = [block for block in message.content if block.type == "web_search_tool_result"]
        assert [(page.url, page.title) for page in result.content] == [(URL, TITLE)]
        assert (message.stop_reason, message.usage.server_tool_use.web_search_requests) == (
            "end_turn",
            1,
        )
    elif client == "responses":
        responses = sdk.openai_client(url).responses
        response = (
            [*responses.create(**doc, stream=True)][-1].response
            if stream
            else responses.create(**doc)
        )
        assert "web_search_call" in [item.type for item in response.output]
        assert (response.output_text, URL in response.model_dump_json()) == (TEXT, True)
    else:
        completions = sdk.openai_client(url).chat.completions
        if stream:
            with completions.stream(**doc) as events:
                completion = events.get_final_completion()
        else:
            completion = completions.create(**doc)
        assert [a.url_citation.url for a in completion.choices[0].message.annotations] == [URL]


@pytest.mark.parametrize("client", ASKS)
@pytest.mark.parametrize(
    ("backend", "settings"),
    [("ollama", {"web_search": True}), *((name, {"web_search": False}) for name in ASKS)],
)
def test_a_request_that_needs_a_search_fails_without_one(client, backend, settings):
    with pytest.raises(Failure, match="web search is not available"):
        core.sent(client, backend, ask(client), **settings)


@pytest.mark.parametrize("client", ["messages", "responses"])
@pytest.mark.parametrize("backend", wire.DIALECTS)
def test_beside_other_tools_it_is_left_out_and_named(client, backend):
    edits = Edits()
    sent = core.sent(client, backend, ask(client, ["f"]), edits, web_search=False)
    assert ("web_search" in json.dumps(sent), len(sent["tools"])) == (False, 1)
    assert any(name.startswith("tools.web_search") for name in edits.dropped)


@pytest.mark.parametrize(
    ("client", "choice"),
    [("messages", {"type": "tool", "name": "web_search"}), ("responses", {"type": "web_search"})],
)
def test_a_forced_search_is_needed_even_beside_other_tools(client, choice):
    doc = ask(client, ["f"]) | {"tool_choice": choice}
    with pytest.raises(Failure, match="web search is not available"):
        core.sent(client, "chat", doc)
    sent = core.sent(client, "responses" if client == "messages" else "messages", doc)
    assert len(sent["tools"]) == 1
    assert sent["tool_choice"] in ("required", {"type": "any"})


def test_limits_on_a_search_are_kept():
    blocked = core.sent("messages", "responses", ask("messages", blocked_domains=["ads.example"]))
    assert "none of these sites: ads.example" in blocked["instructions"]
    allowed = ask("responses", filters={"allowed_domains": ["a.example"]})
    assert core.sent("responses", "messages", allowed)["tools"][0]["allowed_domains"] == [
        "a.example"
    ]
    cached_only = ask("responses", ["f"], external_web_access=False)
    assert len(core.sent("responses", "messages", cached_only)["tools"]) == 1


def test_a_chat_backend_may_have_a_tool_of_its_own():
    own = {"type": "browser_search"}
    assert core.sent("messages", "chat", ask("messages"), search_tool=own)["tools"] == [own]


@pytest.mark.parametrize("kind", ["chat", "responses"])
@pytest.mark.parametrize(
    "words", ["Refused.", "Unsupported parameter: web_search_options, web_search"]
)
async def test_no_experiment_removes_a_search_that_is_needed(lab, kind, words):
    def refuses(seen):
        return refusal(400, words) if b"web_search" in seen.body else healthy(seen, Answer("Guess"))

    _, url = await lab.pair(refuses, dialect=kind, web_search=True)
    assert (await post(url, "messages", ask("messages"))).status == 400


async def test_a_search_goes_to_the_target_that_has_one(lab):
    plain, able = await lab.backend(), await lab.backend(searched("responses"))
    url = await lab.configured(f"""
        upstreams.plain.url = "{plain.url}"
        upstreams.able.url = "{able.url}/v1/responses"
        routes = [{{ to = ["plain", "able"] }}]
    """)
    assert URL.encode() in (await post(url, "messages", ask("messages"))).body
    assert not plain.seen


async def test_results_that_the_proxy_wrote_reach_a_messages_backend_as_words(lab):
    _, url = await lab.pair(searched("responses"), dialect="responses")
    doc = ask("messages") | {"stream": False}
    content = (await post(url, "messages", doc)).json["content"]
    doc["messages"] += [
        {"role": "assistant", "content": content},
        {"role": "user", "content": "And?"},
    ]
    sent = core.sent("messages", "messages", doc)
    assert {tuple(block) for block in sent["messages"][1]["content"]} == {("type", "text")}
    assert URL in json.dumps(sent)
    strict.check("messages", sent | {"tools": []})


@pytest.mark.parametrize(("choice", "is_told"), [("any", True), ("auto", False)])
def test_a_forced_search_that_was_skipped_is_reported_as_failed(choice, is_told):
    doc = ask("messages") | {"tool_choice": {"type": choice}}
    outcome = core.reply("messages", "responses", wire.stream("responses", Answer("Guess")), doc)
    assert (b"web_search_tool_result_error" in outcome.output) == is_told


def test_a_citation_in_a_later_message_still_spans_its_words():
    def message(number, text, *notes):
        part = {"type": "output_text", "text": text, "annotations": list(notes)}
        return {"type": "message", "id": f"msg_{number}", "role": "assistant", "content": [part]}

    note = {"type": "url_citation", "url": "https://example.com", "title": "Example"}
    later = message(2, "It is sunny.", note | {"start_index": 6, "end_index": 11})
    doc = {"id": "resp_1", "object": "response", "status": "completed"}
    body = wire.dump(doc | {"output": [message(1, "Let me look."), later]}).encode()
    stream = core.opened("chat", "responses", wire.ask("chat", stream=False))
    said = json.loads(stream.feed(body) + stream.end(None))["choices"][0]["message"]
    span = said["annotations"][0]["url_citation"]
    assert said["content"][span["start_index"] : span["end_index"]] == "sunny"
