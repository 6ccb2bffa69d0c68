"""Model lists, descriptions and token counts, when the backend is slow, odd or unwilling."""

import pytest
import trio

from ..support import wire
from ..support.backend import Reply, error, refusal
from ..support.client import request

LISTED = error(200, {"data": [{"id": "m"}]})
COUNT = "/v1/messages/count_tokens"


async def names(url, key="k", query=""):
    response = await request(url, "GET", f"/v1/models{query}", b"", {"x-api-key": key})
    return [model["id"] for model in response.json["data"]]


@pytest.mark.parametrize(("options", "second"), [({}, "other"), ({"api_key": "ours"}, "m")])
async def test_a_list_is_shared_only_if_it_came_by_the_proxys_key(lab, options, second):
    _, url = await lab.pair(LISTED, error(200, [{"id": "other"}]), **options)
    assert [await names(url, key) for key in "aba"] == [["m"], [second], ["m"]]


async def test_the_oldest_list_is_forgotten_when_there_are_too_many(lab, monkeypatch):
    monkeypatch.setattr("rawproxy._server.catalog._MOST_LISTS", 2)
    backend, url = await lab.pair(LISTED)
    for key in "abacbca":
        await names(url, key)
    assert [seen.key for seen in backend.seen] == [*"abca"]


async def test_a_query_that_asks_for_nothing_gets_the_same_list(lab):
    backend, url = await lab.pair(LISTED)
    assert [await names(url, query=query) for query in ("?a=1", "?a=2")] == [["m"]] * 2
    assert [seen.target for seen in backend.seen] == ["/v1/models"]


@pytest.mark.parametrize("failure", [refusal(404, "No"), error(200, b"<html>")])
async def test_a_list_that_failed_is_asked_for_again_after_ten_seconds(virtual_clock, lab, failure):
    _, url = await lab.pair(failure, LISTED)
    for wait, expected in ((0, []), (9, []), (1, ["m"])):
        await trio.sleep(wait)
        assert await names(url) == expected


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [("GET", "/v1/models", 200), ("GET", "/v1/models/x", 404), ("GET", "/api/version", 200)],
)
async def test_a_silent_backend_is_given_five_seconds_for_each_question(
    virtual_clock, lab, method, path, status
):
    _, url = await lab.pair(Reply([], delay=30), dialect="ollama")
    response = await request(url, method, path)
    assert (response.status, trio.current_time()) == (status, 10 if status == 404 else 5)


async def test_a_key_that_one_backend_refuses_still_lists_the_others_models(lab):
    first, second = await lab.backend(refusal(401, "No")), await lab.backend(LISTED)
    url = await lab.configured(f"""
        upstreams = {{ a.url = "{first.url}", b.url = "{second.url}" }}
        routes = [{{ to = "b" }}]
    """)
    assert await names(url) == ["m"]


async def test_a_refusal_of_the_proxys_own_key_is_not_blamed_on_the_client(lab):
    _, url = await lab.pair(refusal(401, "No"), api_key="ours")
    assert await names(url) == []


@pytest.mark.parametrize(("last", "count"), [(2, 2), (99, 20)])
async def test_up_to_twenty_pages_of_a_list_are_read(lab, last, count):
    def page(seen):
        number = int(seen.target.partition("pageToken=")[2] or 1)
        more = {"nextPageToken": str(number + 1)} if number < last else {}
        return error(200, {"models": [{"name": f"models/m{number}"}], **more})

    _, url = await lab.pair(page, dialect="gemini")
    assert await names(url) == [f"m{number + 1}" for number in range(count)]


@pytest.mark.parametrize(
    ("name", "answer", "shown"),
    [
        ("fast", refusal(404, "No"), "fast"),
        ("x-new", error(200, {"id": "new-2026"}), "x-new"),
        ("other", error(404, {"id": "request-1"}), None),
        ("other", error(200, {}), None),
    ],
)
async def test_an_unlisted_model_is_shown_if_a_route_or_its_backend_knows_it(
    lab, name, answer, shown
):
    backend = await lab.backend(LISTED, answer)
    url = await lab.configured(f"""
        upstreams.a.url = "{backend.url}"
        routes = [
            {{ match = "fast", to = {{ upstream = "a", model = "hidden" }} }},
            {{ match = "x-*", to = {{ upstream = "a", model = "y/{{model}}" }} }},
        ]
    """)
    response = await request(url, "GET", f"/v1/models/{name}")
    assert (response.status, response.json.get("id")) == (200 if shown else 404, shown)


@pytest.mark.parametrize(
    ("doc", "status", "sent"),
    [
        ({"model": "fast"}, 200, [{"model": "real"}]),
        ({"name": "fast"}, 200, [{"model": "real", "name": "real"}]),
        ({}, 400, []),
        ({"model": "dear"}, 403, []),
        ({"model": "fast", "options": {"model": "dear"}}, 403, []),
        ({"model": "fast", "x": "x" * 1000}, 413, []),
    ],
)
async def test_a_question_about_a_model_is_checked_and_routed(lab, doc, status, sent):
    backend = await lab.backend(error(200, {"capabilities": []}))
    url = await lab.configured(f"""
        limits.head_bytes = 1000
        upstreams.a.url = "{backend.url}/api/chat"
        routes = [{{ match = "fast", to = {{ upstream = "a", model = "real" }} }}]
        clients.ci = {{ key = "ci", models = "fast" }}
    """)
    response = await request(url, "POST", "/api/show", doc, {"x-api-key": "ci"})
    assert (response.status, [s.json for s in backend.seen]) == (status, sent)


@pytest.mark.parametrize(
    ("method", "path", "answer", "status"),
    [
        ("POST", "/api/show", error(404, {"error": "no such model"}), 404),
        ("POST", "/api/show", error(404, b"no such page"), 200),
        ("POST", "/api/show", error(400, {"error": "confused"}), 200),
        ("GET", "/api/version", error(404, {"error": "no such page"}), 200),
    ],
)
async def test_only_a_missing_model_fails_a_description(lab, method, path, answer, status):
    _, url = await lab.pair(answer, dialect="ollama")
    response = await request(url, method, path, {"model": "m"} if method == "POST" else b"")
    assert (response.status, "error" in response.json) == (status, status == 404)


@pytest.mark.parametrize(("options", "limit"), [({}, 900), ({"max_output_tokens": 70}, 70)])
async def test_a_tagged_model_shows_its_limit_on_output(lab, options, limit):
    listed = error(200, {"models": [{"name": "m:latest", "max_output_tokens": 900}]})
    _, url = await lab.pair(listed, dialect="ollama", **options)
    assert (await request(url, "GET", "/v1beta/models/m")).json["outputTokenLimit"] == limit


@pytest.mark.parametrize(
    ("answer", "is_asked_again"),
    [
        (error(405, b""), False),
        (error(501, b""), False),
        (refusal(404, "no such model"), True),
        (error(400, {"input_tokens": 4242}), True),
        (error(200, {"tokens": 4242}), True),
    ],
)
async def test_only_a_backend_without_the_path_is_spared_the_next_count(
    lab, answer, is_asked_again
):
    backend, url = await lab.pair(answer, dialect="messages")
    assert (await request(url, "POST", COUNT, wire.ask("messages"))).json["input_tokens"] < 100
    backend.play(error(200, {"input_tokens": 4242}))
    counted = (await request(url, "POST", COUNT, wire.ask("messages"))).json["input_tokens"]
    assert (counted == 4242) == is_asked_again


async def test_a_history_that_only_the_backend_has_is_not_estimated(lab):
    _, url = await lab.pair(error(404, b""), dialect="responses")
    doc = {"model": "m", "input": "Hi", "previous_response_id": "resp_1"}
    response = await request(url, "POST", "/v1/responses/input_tokens", doc)
    assert response.json["error"]["code"] == "previous_response_not_found"
