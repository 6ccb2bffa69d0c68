"""Ollama's clients pull a model before they use it."""

import pytest

from ..support import sdk
from ..support.backend import error, refusal
from ..support.client import request

LISTED = error(200, {"data": [{"id": "m"}]})


def test_the_sdk_pulls_a_listed_model(backend, proxy):
    backend.play(LISTED)
    client = sdk.ollama_client(proxy())
    assert client.pull("m").status == "success"
    assert [step.status for step in client.pull("m:latest", stream=True)] == ["success"]
    assert {seen.method for seen in backend.seen} == {"GET"}


@pytest.mark.parametrize(
    ("body", "listed", "options", "status"),
    [
        ({"name": "m"}, LISTED, {}, 200),
        ({"model": "other"}, LISTED, {}, 404),
        ({"model": "other"}, LISTED, {"model": "unlisted"}, 200),
        ({"model": "other"}, refusal(404, "No"), {}, 200),
        ({}, LISTED, {}, 400),
        ({"model": "m", "more": "x" * 70_000}, LISTED, {}, 413),
    ],
)
async def test_a_pull_fails_only_for_a_model_that_is_not_served(lab, body, listed, options, status):
    _, url = await lab.pair(listed, **options)
    assert (await request(url, "POST", "/api/pull", body)).status == status


@pytest.mark.parametrize(
    ("model", "rights", "status", "pulled"),
    [
        ("hosted", "", 200, []),
        ("hosted", 'models = ["local"]', 403, []),
        ("local", 'paths = ["/api/pull"]', 200, ["real"]),
        ("new", 'paths = ["/api/pull"]', 200, ["new"]),
        ("local", "", 403, []),
        ("new", 'paths = ["/api/pull"]\nmodels = ["local"]', 403, []),
    ],
)
async def test_only_ollama_downloads_and_only_with_the_right(lab, model, rights, status, pulled):
    backend = await lab.backend(error(200, {"status": "success"}))
    url = await lab.configured(f"""
        upstreams.a = {{ url = "{backend.url}", dialect = "ollama" }}
        upstreams.b.url = "{backend.url}"
        routes = [
            {{ match = "local", to = {{ upstream = "a", model = "real" }} }},
            {{ match = "hosted", to = "b" }},
        ]
        [clients.c]
        key = "k"
        {rights}""")
    response = await request(url, "POST", "/api/pull", {"model": model}, {"x-api-key": "k"})
    assert (response.status, [seen.json["model"] for seen in backend.seen]) == (status, pulled)
