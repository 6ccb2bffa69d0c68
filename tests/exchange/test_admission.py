"""Which hosts, origins and keys get in. The names here are only ever header values."""

import pytest

from rawproxy._exchange.guards import Guards, preflight_headers
from rawproxy._model import Failure

from .contexts import TEAM, app_of, context, settings_of, status_of


@pytest.mark.parametrize(
    ("toml", "host", "status"),
    [
        ("", None, 200),
        ("", b"LocalHost:1", 200),
        ("", b"[::1]:1", 200),
        ("", b"[::1", 403),
        ("", b"other.example", 403),
        ('server.allowed_hosts = ["Listed.example:1"]', b"listed.EXAMPLE:2", 200),
        ('server.allowed_hosts = ["*"]', b"other.example", 200),
        ('server.unix_socket = "unused.sock"', b"other.example", 200),
        ('server = { host = "0.0.0.0", allow_anonymous = true }', b"other.example", 200),
        (TEAM, b"other.example", 200),
    ],
)
def test_the_host_is_checked_only_on_loopback_without_keys(toml, host, status):
    guards = Guards(settings_of(toml))
    assert status_of(guards.check_origin, {b"host": host} if host else {}) == status


@pytest.mark.parametrize(
    ("listed", "origin", "status"),
    [
        ("*", b"https://other.example", 200),
        ("https://Listed.example/", b"https://listed.EXAMPLE", 200),
        ("https://listed.example", b"http://listed.example", 403),
        ("https://listed.example", b"HTTPS://other.example", 403),
        ("https://listed.example", b"https://localhost", 200),
        ("https://listed.example", b"moz-extension://a", 403),
        ("https://listed.example", b"", 403),
        ("moz-extension://a", b"moz-extension://a", 200),
    ],
)
def test_which_origins_are_welcome(listed, origin, status):
    guards = Guards(settings_of(f'server.allowed_origins = ["{listed}"]'))
    assert status_of(guards.check_origin, {b"origin": origin}) == status


@pytest.mark.parametrize(
    ("toml", "origin", "credentials", "vary"),
    [("", b"app://a", b"true", b"origin"), (TEAM, b"*", None, None)],
)
def test_a_page_may_read_the_proxys_headers_and_send_cookies_only_without_keys(
    toml, origin, credentials, vary
):
    headers = dict(Guards(settings_of(toml)).check_origin({b"origin": b"app://a"}))
    assert headers[b"access-control-allow-origin"] == origin
    assert headers.get(b"access-control-allow-credentials") == credentials
    assert headers.get(b"vary") == vary
    assert b"retry-after" in headers[b"access-control-expose-headers"]


def test_a_preflight_that_asks_for_nothing_gets_the_usual_answer():
    assert dict(preflight_headers({})) == {
        b"access-control-allow-methods": b"GET, POST, PUT, PATCH, DELETE, OPTIONS",
        b"access-control-allow-headers": b"Content-Type, Authorization, X-API-Key",
        b"access-control-max-age": b"7200",
    }


@pytest.mark.parametrize(
    ("one", "other", "is_same"),
    [
        ({b"authorization": b"Basic a"}, {b"authorization": b"Basic b"}, False),
        ({b"cookie": b"a"}, {b"cookie": b"b"}, False),
        ({b"x-api-key": b"a", b"cookie": b"b"}, {b"x-api-key": b"a"}, True),
        ({b"authorization": b"Basic a", b"cookie": b"b"}, {b"authorization": b"Basic a"}, True),
        ({b"authorization": b"Bearer a", b"x-api-key": b"a"}, {b"x-api-key": b"a"}, True),
        ({b"authorization": b"Bearer a", b"x-api-key": b"b"}, {b"x-api-key": b"ab"}, False),
    ],
)
async def test_without_keys_callers_are_told_apart_by_their_credentials(one, other, is_same):
    app = app_of()
    assert (context(app, "", one).scope == context(app, "", other).scope) == is_same


async def test_a_wrong_key_is_told_how_to_authenticate():
    with pytest.raises(Failure) as caught:
        context(app_of(TEAM), "wrong")
    assert caught.value.headers == [(b"www-authenticate", b"Bearer")]
