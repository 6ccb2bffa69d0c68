import pytest

import rawproxy

from ..support import wire
from ..support.client import post, request


@pytest.mark.parametrize("client", [*wire.DIALECTS, "feed"])
async def test_client_keys_work_in_either_header_on_every_dialect(lab, client):
    backend, url = await lab.pair(client_keys=["one", "two"])
    for headers in (
        {},
        {"x-api-key": "on"},
        {"authorization": "Basic one"},
        {"authorization": "Bearer é"},
    ):
        assert (await post(url, client, headers=headers)).status == 401
    assert not backend.seen
    both = {"authorization": "Bearer placeholder", "x-api-key": "two"}
    for headers in ({"authorization": "bearer one"}, {"x-api-key": "two"}, both):
        assert (await post(url, client, headers=headers)).status == 200


async def test_only_health_and_preflight_need_no_key(lab):
    _, url = await lab.pair(client_keys=["one"])
    paths = ("/healthz", "/metrics", "/status", "/v1/models", "/api/tags", "/v1/files")
    assert [(await request(url, "GET", path)).status for path in paths] == [200] + [401] * 5
    asked = {"origin": "https://any.example", "access-control-request-headers": "x-stainless-os"}
    response = await request(url, "OPTIONS", "/v1/messages", headers=asked)
    assert (response.status, response.body) == (200, b"")
    assert response.headers["access-control-allow-origin"] == "*"
    assert "x-stainless-os" in response.headers["access-control-allow-headers"]


@pytest.mark.parametrize(
    ("header", "value", "status"),
    [
        ("origin", "https://evil.example", 403),
        ("origin", "http://localhost.evil.example", 403),
        ("origin", "null", 403),
        ("origin", "chrome-extension://abc", 403),
        ("origin", "https://listed.example", 200),
        ("origin", "http://localhost:3000", 200),
        ("origin", "http://[::1]:3000", 200),
        ("origin", "tauri://localhost", 200),
        ("origin", "vscode-webview://abc", 200),
        ("host", "evil.example:8484", 403),
        ("host", "listed.example:8484", 200),
        ("host", "127.0.0.1:8484", 200),
    ],
)
async def test_without_keys_foreign_pages_stay_out(lab, header, value, status):
    listed = {"allowed_origins": ["https://listed.example/"], "allowed_hosts": ["listed.example"]}
    backend, url = await lab.pair(**listed)
    response = await post(url, "chat", headers={header: value})
    assert (response.status, len(backend.seen)) == (status, status == 200)
    welcome = header == "origin" and status == 200
    assert response.headers.get("access-control-allow-origin") == (value if welcome else None)


def test_another_address_needs_keys_or_an_explicit_choice():
    with pytest.raises(rawproxy.ConfigError, match="--allow-anonymous"):
        rawproxy.Config.for_upstream("localhost:1", host="0.0.0.0")
    for option in ({"allow_anonymous": True}, {"client_keys": ["k"]}):
        assert rawproxy.Config.for_upstream("localhost:1", host="0.0.0.0", **option)


async def test_a_shared_placeholder_beside_real_keys_shares_nothing(lab):
    _, url = await lab.pair()
    one, other = ({"authorization": "Bearer unused", "x-api-key": key} for key in "ab")
    made = (await post(url, "responses", headers=one, stream=False)).json["id"]
    again = [
        await post(url, "responses", headers=h, previous_response_id=made) for h in (one, other)
    ]
    assert [response.status for response in again] == [200, 400]
