"""Model lists, token counts, and what else clients ask before they start."""

import pytest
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


@pytest.mark.parametrize(
    ("routes", "names"),
    [
        ("", ["x/big", "small"]),
        (
            '{ match = "fast", to = { upstream = "a", model = "x/big" } }',
            ["fast", "x/big", "small"],
        ),
        ('{ match = "*", to = { upstream = "a", model = "small" } }', ["small"]),
        ('{ match = "*", to = { upstream = "a", model = "x/{model}" } }', ["big"]),
        ('{ needs = "images", to = { upstream = "a", model = "eyes" } }', ["x/big", "small"]),
    ],
)
async def test_every_listed_name_reaches_the_model_that_it_stands_for(lab, routes, names):
    backend = await lab.backend(error(200, [{"id": "x/big"}, {"slug": "small"}]))
    url = await lab.configured(f'upstreams.a.url = "{backend.url}"\nroutes = [{routes}]')
    assert [m["id"] for m in (await request(url, "GET", "/v1/models")).json["data"]] == names
    backend.play(wire.Answer("Hi"))
    for name in names:
        await post(url, "chat", model=name)
    assert {seen.json["model"] for seen in backend.seen} <= {"x/big", "small"}


@pytest.mark.parametrize(
    ("entry", "options", "size"),
    [
        ({"max_model_len": 9000}, {}, 9000),
        ({"meta": {"n_ctx_train": 99000, "n_ctx": 9000}}, {}, 9000),
        ({"capabilities": {"limits": {"max_context_window_tokens": 9000}}}, {}, 9000),
        ({"context_length": 99000}, {"context_tokens": 9000}, 9000),
        ({"context_window": "large"}, {}, None),
    ],
)
async def test_every_client_learns_the_context_size(lab, entry, options, size):
    _, url = await lab.pair(error(200, {"data": [{"id": "m", **entry}]}), **options)
    shown = (await request(url, "POST", "/api/show", {"model": "m:latest"})).json["model_info"]
    anthropic = await request(url, "GET", "/v1/models/m", headers={"anthropic-version": "1"})
    assert [
        (await request(url, "GET", "/v1/models/m")).json.get("context_length"),
        anthropic.json.get("max_input_tokens"),
        (await request(url, "GET", "/models?client_version=1"))
        .json["models"][0]
        .get("context_window"),
        shown.get(f"{shown['general.architecture']}.context_length"),
    ] == [size] * 4


async def test_a_backends_own_catalog_reaches_codex(lab):
    own = {"slug": "big", "base_instructions": "Theirs", "novelty": 1}
    backend, url = await lab.pair(error(200, {"models": [own]}), dialect="responses")
    (entry,) = (await request(url, "GET", "/v1/models?client_version=1.2")).json["models"]
    assert own.items() <= entry.items()
    assert backend.seen[0].target == "/v1/models?client_version=1.2"


def test_an_alias_is_resolved_by_the_backend(backend, proxy):
    backend.play(LISTED, error(200, {"id": "beta-2026"}), refusal(404, "No"))
    url = proxy()
    assert sdk.anthropic_client(url).models.retrieve("b/x").id == "beta-2026"
    assert backend.seen[1].target == "/v1/models/b%2Fx"
    assert trio.run(request, url, "GET", "/v1/models/typo").status == 404


def test_ollamas_clients_get_digests_and_a_list_of_what_is_loaded(backend, proxy):
    backend.play(LISTED)
    ollama = sdk.ollama_client(proxy())
    assert len({model.digest[:12] for model in ollama.list().models}) == 2
    assert ollama.ps().models == []


@pytest.mark.parametrize(("status", "words"), [(401, "No"), (400, "API key not valid.")])
async def test_a_clients_own_bad_key_shows_when_it_lists_models(lab, status, words):
    _, url = await lab.pair(refusal(status, words))
    response = await request(url, "GET", "/v1/models", headers={"x-api-key": "wrong"})
    assert (response.status, response.json["error"]["message"]) == (status, words)


async def test_an_ollama_backend_describes_itself(lab):
    _, url = await lab.pair(
        error(200, {"capabilities": ["completion"]}), dialect="ollama", tools="emulate"
    )
    shown = await request(url, "POST", "/api/show", {"model": "m"})
    assert shown.json == {"capabilities": ["completion", "tools"]}


async def test_ollama_shows_the_context_that_it_is_loaded_with(lab):
    info = {"general.architecture": "a", "a.context_length": 262144}
    _, url = await lab.pair(error(200, {"model_info": info}), dialect="ollama", num_ctx=8192)
    shown = await request(url, "POST", "/api/show", {"model": "m"})
    assert shown.json["model_info"]["a.context_length"] == 8192


async def test_loading_a_model_needs_no_backend_of_another_dialect(lab):
    backend, url = await lab.pair()
    assert (await post(url, "ollama", messages=[])).events[0]["done_reason"] == "load"
    assert not backend.seen


async def count(url, **fields):
    doc = wire.ask("messages") | fields
    return (await request(url, "POST", "/v1/messages/count_tokens?beta=true", doc)).json[
        "input_tokens"
    ]


async def test_tokens_are_counted_by_a_backend_that_can(virtual_clock, lab):
    backend, url = await lab.pair(
        error(200, {"input_tokens": 4242}), error(404, b""), dialect="messages"
    )
    assert await count(url) == 4242
    assert backend.seen[0].target == "/v1/messages/count_tokens?beta=true"
    assert 0 < await count(url) == await count(url) < 100
    assert len(backend.seen) == 2
    await trio.sleep(1801)
    await count(url)
    assert len(backend.seen) == 3


async def test_the_estimate_covers_system_and_tools(lab):
    backend, url = await lab.pair()
    words = "word " * 1000
    tool = {"name": "f", "description": words, "input_schema": {}}
    assert 2000 < await count(url, system=words, tools=[tool]) < 4000
    assert not backend.seen


@pytest.mark.parametrize(("kind", "exact"), [("responses", True), ("chat", False)])
def test_the_openai_sdk_counts_input_tokens(backend, proxy, kind, exact):
    backend.play(error(200, {"object": "response.input_tokens", "input_tokens": 4242}))
    counter = sdk.openai_client(proxy(dialect=kind)).responses.input_tokens
    counted = counter.count(model="m", input="word " * 100)
    assert (counted.object, counted.input_tokens == 4242) == ("response.input_tokens", exact)
    assert counted.input_tokens > 100
