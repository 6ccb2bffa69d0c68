"""Model lists, token counts, and what else clients ask before they start."""

import trio

from ..support import sdk, wire
from ..support.backend import error, hang_up, refusal
from ..support.client import post, request

LISTED = error(200, {"data": [{"id": "alpha", "created": 5, "owned_by": "them"}, {"id": "beta"}]})


def test_each_sdk_lists_models_in_its_own_shape(backend, proxy):
    backend.play(LISTED)
    url = proxy()
    assert [m.owned_by for m in sdk.openai_client(url).models.list()] == ["them", "rawproxy"]
    assert sdk.openai_client(url).models.retrieve("beta").id == "beta"
    assert [m.display_name for m in sdk.anthropic_client(url).models.list()] == ["alpha", "beta"]
    ollama = sdk.ollama_client(url)
    assert [m.model for m in ollama.list().models] == ["alpha", "beta"]
    assert "tools" in ollama.show("alpha").capabilities
    assert trio.run(request, url, "GET", "/api/version").json["version"]
    assert len(backend.seen) == 1


async def test_lists_are_merged_cached_and_outlive_a_backend(virtual_clock, lab):
    first = await lab.backend(LISTED, hang_up())
    second = await lab.backend(error(200, {"models": [{"name": "beta"}, {"name": "gamma"}]}))
    dead = await lab.backend(refusal(500, "down"))
    url = await lab.configured(f"""
        upstreams.a.url = "{first.url}"
        upstreams.b.url = "{second.url}/api/chat"
        upstreams.c.url = "{dead.url}"
        routes = [{{ match = ["fast", "alpha", "gpt-*"], to = "a" }}, {{ to = "b" }}]
    """)
    for wait, fetches in ((0, 1), (299, 1), (2, 2)):
        await trio.sleep(wait)
        listed = (await request(url, "GET", "/v1/models")).json["data"]
        assert [model["id"] for model in listed] == ["fast", "alpha", "beta", "gamma"]
        assert [seen.target for seen in second.seen] == ["/api/tags"] * fetches


async def test_a_clients_own_bad_key_shows_when_it_lists_models(lab):
    _, url = await lab.pair(refusal(401, "Bad key"))
    response = await request(url, "GET", "/v1/models", headers={"x-api-key": "wrong"})
    assert (response.status, response.json["error"]["message"]) == (401, "Bad key")


async def test_an_ollama_backend_describes_itself(lab):
    _, url = await lab.pair(
        error(200, {"capabilities": ["completion"]}), dialect="ollama", tools="emulate"
    )
    shown = await request(url, "POST", "/api/show", {"model": "m"})
    assert shown.json == {"capabilities": ["completion", "tools"]}


async def test_loading_a_model_needs_no_backend_of_another_dialect(lab):
    backend, url = await lab.pair()
    assert (await post(url, "ollama", messages=[])).events[0]["done_reason"] == "load"
    assert not backend.seen


async def count(url, **fields):
    doc = wire.ask("messages") | fields
    return (await request(url, "POST", "/v1/messages/count_tokens?beta=true", doc)).json[
        "input_tokens"
    ]


async def test_tokens_are_counted_by_a_backend_that_can(lab):
    backend, url = await lab.pair(
        error(200, {"input_tokens": 4242}), error(404, b""), dialect="messages"
    )
    assert await count(url) == 4242
    assert backend.seen[0].target == "/v1/messages/count_tokens?beta=true"
    assert 0 < await count(url) == await count(url) < 100
    assert len(backend.seen) == 2


async def test_the_estimate_covers_system_and_tools(lab):
    backend, url = await lab.pair()
    words = "word " * 1000
    tool = {"name": "f", "description": words, "input_schema": {}}
    assert 2000 < await count(url, system=words, tools=[tool]) < 4000
    assert not backend.seen
