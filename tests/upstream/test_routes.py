"""Routes by name, by need and by size."""

import pytest

from rawproxy._config.patterns import dead_routes
from rawproxy._model.settings import Route

from ..support import wire
from ..support.backend import error, refusal
from ..support.client import post, request
from ..support.wire import Answer

IMAGE = {
    "type": "image",
    "source": {"type": "base64", "media_type": "image/png", "data": "iVBOR" * 9999},
}
SEARCH = {"type": "web_search_20250305", "name": "web_search"}
IN_A_RESULT = [
    {"role": "user", "content": "Look"},
    {"role": "assistant", "content": [{"type": "tool_use", "id": "t", "name": "f", "input": {}}]},
    {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "t", "content": [IMAGE]}]},
]


@pytest.mark.parametrize(
    ("fields", "model"),
    [
        ({}, "plain"),
        ({"prompt": [IMAGE]}, "eyes"),
        ({"messages": IN_A_RESULT}, "eyes"),
        ({"thinking": {"type": "enabled", "budget_tokens": 2000}}, "brain"),
        ({"thinking": {"type": "disabled"}}, "plain"),
        ({"prompt": [IMAGE], "thinking": {"type": "adaptive"}}, "both"),
        ({"tools": [SEARCH]}, "web"),
        ({"tools": [SEARCH, wire.tool("messages", "f")]}, "plain"),
        ({"prompt": "word " * 2000}, "long"),
    ],
)
async def test_a_request_goes_where_its_needs_are_met(lab, fields, model):
    backend = await lab.backend()
    url = await lab.configured(f"""
        upstreams.a.url = "{backend.url}/v1/responses"
        routes = [
            {{ min_tokens = 2000, to = {{ upstream = "a", model = "long" }} }},
            {{ needs = ["images", "thinking"], to = {{ upstream = "a", model = "both" }} }},
            {{ needs = "images", to = {{ upstream = "a", model = "eyes" }} }},
            {{ needs = "thinking", to = {{ upstream = "a", model = "brain" }} }},
            {{ needs = "web_search", to = {{ upstream = "a", model = "web" }} }},
            {{ match = "*", to = {{ upstream = "a", model = "plain" }} }},
        ]
    """)
    prompt = fields.pop("prompt", "Hi")
    assert (await post(url, "messages", wire.ask("messages", prompt) | fields)).status == 200
    assert backend.seen[0].json["model"] == model


async def test_stored_turns_count_towards_the_size(lab):
    backend = await lab.backend(Answer("word " * 2000), Answer("Next"))
    url = await lab.configured(f"""
        upstreams.a.url = "{backend.url}"
        routes = [{{ min_tokens = 2000, to = {{ upstream = "a", model = "long" }} }}]
    """)
    earlier = (await post(url, "responses", stream=False)).json["id"]
    await post(url, "responses", previous_response_id=earlier)
    assert [seen.json["model"] for seen in backend.seen] == ["m", "long"]


@pytest.mark.parametrize(
    ("flag", "tried", "status"), [("true", ["small", "roomy"], 200), ("false", ["small"], 400)]
)
async def test_only_a_target_that_says_so_takes_over_an_overflow(lab, flag, tried, status):
    backend = await lab.backend(refusal(400, "prompt is too long"), Answer("Fits"))
    url = await lab.configured(f"""
        upstreams.a.url = "{backend.url}"
        [[routes]]
        to = [
            {{ upstream = "a", model = "small" }},
            {{ upstream = "a", model = "spare" }},
            {{ upstream = "a", model = "roomy", on_overflow = {flag} }},
        ]
    """)
    assert (await post(url, "chat")).status == status
    assert [seen.json["model"] for seen in backend.seen] == tried


@pytest.mark.parametrize("status", [404, 429, 503])
async def test_an_overflow_that_nobody_took_over_reaches_the_client(lab, status):
    backend = await lab.backend(refusal(400, "prompt is too long"), refusal(status, "No"))
    url = await lab.configured(f"""
        upstreams.a = {{ url = "{backend.url}", keys = "k" }}
        routes = [{{ to = ["a", {{ upstream = "a", model = "roomy", on_overflow = true }}] }}]
    """)
    assert (await post(url, "chat")).json["error"]["code"] == "context_length_exceeded"


@pytest.mark.parametrize(
    ("client", "asked", "sent"),
    [
        ("messages", "opus[1m]", "big"),
        ("messages", "opus[1M]", "big"),
        ("messages", "wide[1m]", "widest"),
        ("messages", "other[1m]", "x/other"),
        ("ollama", "opus:latest", "big"),
        ("ollama", "tagged", "small"),
        ("ollama", "other:latest", "x/other"),
        ("ollama", "other:7b", "x/other:7b"),
        ("chat", "other:latest", "x/other:latest"),
    ],
)
async def test_a_name_matches_without_what_the_client_adds(lab, client, asked, sent):
    backend = await lab.backend()
    url = await lab.configured(f"""
        upstreams.a.url = "{backend.url}"
        routes = [
            {{ match = "opus", to = {{ upstream = "a", model = "big" }} }},
            {{ match = "wide[1m]", to = {{ upstream = "a", model = "widest" }} }},
            {{ match = "tagged:latest", to = {{ upstream = "a", model = "small" }} }},
            {{ match = "*", to = {{ upstream = "a", model = "x/{{model}}" }} }},
        ]
    """)
    await post(url, client, model=asked)
    assert backend.seen[0].json["model"] == sent


@pytest.mark.parametrize(("client", "known"), [("ollama", "m:latest"), ("chat", "m")])
async def test_the_other_spelling_of_a_tag_is_tried_once_and_learned(lab, client, known):
    def reply(seen):
        name = seen.json["model"]
        return Answer("Hi") if name == known else refusal(404, f"The model `{name}` does not exist")

    backend, url = await lab.pair(reply)
    assert [(await post(url, client, model="m:latest")).status for _ in "12"] == [200, 200]
    assert len(backend.seen) == 3


@pytest.mark.parametrize(
    ("asked", "sent"),
    [("big", "big"), ("small", "small"), ("claude-haiku-4-5", "small"), ("claude-opus-5", "big")],
)
async def test_the_small_model_takes_background_work(lab, asked, sent):
    backend, url = await lab.pair(model="big", small_model="small")
    await post(url, "messages", model=asked)
    assert backend.seen[0].json["model"] == sent


@pytest.mark.parametrize("size", [10, 2_000_000])
@pytest.mark.parametrize("name", ['"model"', "model"])
async def test_a_form_is_routed_by_its_model(lab, name, size):
    cloud, local = await lab.backend(), await lab.backend(error(200, {"text": "Hi"}))
    url = await lab.configured(f"""
        upstreams = {{ cloud.url = "{cloud.url}", local.url = "{local.url}" }}
        routes = [{{ match = "ears", to = {{ upstream = "local", model = "whisper" }} }}]
    """)
    file = 'Content-Disposition: form-data; name="file"; filename="model"\r\n\r\nears' + "x" * size
    field = f"content-disposition: form-data; name={name}\r\n\r\n%b"
    form = f"--b\r\n{file}\r\n--b\r\n{field}\r\n--b--\r\n".encode()
    headers = {"content-type": 'multipart/form-data; boundary="b"'}
    assert (
        await request(url, "POST", "/v1/audio/transcriptions", form % b"ears", headers)
    ).status == 200
    assert local.seen[0].body == form % b"whisper"


@pytest.mark.parametrize(
    ("first", "second", "is_dead"),
    [
        ({}, {"match": ("a",)}, True),
        ({"match": ("claude-*",)}, {"match": ("claude-opus-*",)}, True),
        ({"match": ("claude-opus-*",)}, {"match": ("claude-*",)}, False),
        ({}, {"needs": ("images",)}, True),
        ({"needs": ("images",)}, {}, False),
        ({"min_tokens": 10}, {"min_tokens": 20}, True),
        ({"min_tokens": 20}, {"min_tokens": 10}, False),
    ],
)
def test_a_route_that_can_never_match_is_found(first, second, is_dead):
    warnings = list(dead_routes([Route((), **first), Route((), **second)]))
    assert [warning[:25] for warning in warnings] == ["routes[1] can never match"] * is_dead
