"""Which headers and credentials reach a backend, and which headers come back. Nothing is sent."""

import pytest

from rawproxy._model import Adjustments
from rawproxy._model.settings import KeyEntry, UpstreamSettings
from rawproxy._upstream.backend import Backend
from rawproxy._upstream.headers import (
    KEY_HEADERS,
    Caller,
    client_keys,
    request_headers,
    response_headers,
)


def backend_of(dialect="chat", url="https://llm.example", key=None, **settings):
    keys = (KeyEntry(key),) if key else ()
    return Backend("main", UpstreamSettings(url, dialect, keys=keys, proxies=(), **settings))


def encoded(headers):
    return {name.encode(): value.encode() for name, value in headers.items()}


def sent(given, same=True, passes=True, betas=(), **settings):
    backend, by_name = backend_of(**settings), encoded(given)
    caller = Caller([*by_name.items()], by_name, "id", passes, client_keys(by_name))
    upstream = backend.unadjusted.adjusted(Adjustments(without_betas=betas))
    headers = request_headers(caller, backend, upstream, next(iter(backend.keys.all), None), same)
    assert len(headers) == len(dict(headers))
    return {name.decode(): value.decode() for name, value in headers}


BEARER, PLAIN = {"authorization": "Bearer k"}, {"x-api-key": "k"}
CLAUDE, GOOGLE = {"authorization": "Bearer sk-ant-oat"}, {"authorization": "Bearer ya29.x"}
PROJECT = "https://llm.example/v1/projects/p"
AZURE, JWT = "https://r.openai.azure.com", "eyJ0IjoxfQ.eyJ1IjoyfQ.s-_g"
ENTRA = {"authorization": f"Bearer {JWT}"}


@pytest.mark.parametrize(
    ("given", "options", "credentials"),
    [
        (BEARER, {"passes": False}, {}),
        (PLAIN, {"key": "own"}, {"authorization": "Bearer own"}),
        (PLAIN, {}, BEARER),
        (PLAIN | BEARER, {}, PLAIN | BEARER),
        ({"api-key": "k"}, {}, {"api-key": "k"}),
        (BEARER, {"auth_header": "Api-Key"}, {"api-key": "k"}),
        (BEARER, {"dialect": "messages"}, BEARER),
        (PLAIN, {"dialect": "messages"}, PLAIN),
        ({"authorization": "bearer  k"}, {"dialect": "messages", "same": False}, PLAIN),
        (BEARER | {"x-api-key": "second"}, {"same": False}, BEARER),
        ({"authorization": "Basic eDp5"}, {"same": False}, {"authorization": "Basic eDp5"}),
        (BEARER, {"dialect": "messages", "same": False, "url": PROJECT}, BEARER),
        (PLAIN, {"same": False, "url": PROJECT}, BEARER),
        (BEARER, {"url": "https://x:y@llm.example"}, {"authorization": "Basic eDp5"}),
        ({}, {"dialect": "gemini", "key": "ya29.x"}, GOOGLE),
        ({}, {"dialect": "gemini", "key": "k"}, {"x-goog-api-key": "k"}),
        ({}, {"url": AZURE, "key": "k"}, {"api-key": "k"}),
        (BEARER, {"url": AZURE}, {"api-key": "k"}),
        ({}, {"url": AZURE, "key": JWT}, ENTRA),
        (ENTRA, {"url": AZURE}, ENTRA),
        ({"x-api-key": JWT}, {"url": AZURE, "same": False}, ENTRA),
        ({}, {"url": AZURE, "key": JWT, "auth_header": "api-key"}, {"api-key": JWT}),
        ({}, {"dialect": "messages", "key": JWT}, ENTRA),
        (ENTRA, {"dialect": "messages", "same": False}, ENTRA),
        ({"x-api-key": JWT}, {"dialect": "messages"}, {"x-api-key": JWT}),
        ({}, {"dialect": "messages", "key": "eyJ.k"}, {"x-api-key": "eyJ.k"}),
        (ENTRA | {"chatgpt-account-id": "a"}, {"dialect": "messages", "same": False}, {}),
        (CLAUDE, {"url": AZURE, "same": False}, {}),
        (CLAUDE, {}, {}),
        (CLAUDE | PLAIN, {}, {}),
        (CLAUDE, {"dialect": "messages"}, CLAUDE),
        (BEARER | {"chatgpt-account-id": "a"}, {}, {}),
        (GOOGLE, {"url": "https://a.googleapis.com"}, GOOGLE),
        (GOOGLE, {"url": "https://notgoogleapis.com"}, {}),
    ],
)
def test_which_credentials_a_backend_gets(given, options, credentials):
    found = sent(given, **options)
    assert {name: found[name] for name in found if name.encode() in KEY_HEADERS} == credentials


@pytest.mark.parametrize(
    ("name", "options", "crosses"),
    [
        *((name, {}, False) for name in ("expect", "origin", "referer", "te", "sec-fetch-mode")),
        *((name, {}, False) for name in ("proxy-authorization", "x-hop", "x-goog-user-project")),
        ("x-other", {"same": False}, True),
        ("cookie", {}, True),
        ("cookie", {"passes": False}, False),
        ("openai-organization", {}, True),
        ("openai-organization", {"passes": False}, False),
        ("x-stainless-os", {}, True),
        ("x-stainless-os", {"same": False}, False),
        ("anthropic-beta", {"same": False}, False),
        ("x-other", {"headers": {"X-Other": "configured"}}, False),
        ("accept-encoding", {}, False),
        ("anthropic-version", {"dialect": "messages"}, True),
        ("anthropic-version", {"dialect": "messages", "same": False}, False),
    ],
)
def test_which_of_a_clients_headers_cross(name, options, crosses):
    found = sent({name: "given", "connection": "close,X-Hop"}, **options)
    assert (found.get(name) == "given") == crosses


@pytest.mark.parametrize("same", [True, False])
def test_a_missing_version_is_supplied(same):
    given = {} if same else {"anthropic-version": "x"}
    assert sent(given, same, dialect="messages")["anthropic-version"] == "2023-06-01"


@pytest.mark.parametrize(
    ("given", "configured", "earlier"),
    [({}, {}, []), ({"via": "a"}, {}, ["a"]), ({}, {"Via": "b"}, ["b"])],
)
def test_via_keeps_the_earlier_hops(given, configured, earlier):
    *hops, last = sent(given, headers=configured)["via"].split(", ")
    assert (hops, last[:13]) == (earlier, "1.1 rawproxy-")


@pytest.mark.parametrize(("refused", "kept"), [((), "a, b"), (("b",), "a"), (("a", "b"), None)])
def test_only_refused_betas_are_left_out(refused, kept):
    found = sent({"anthropic-beta": "a, b", "x-other": "b"}, betas=refused, dialect="messages")
    assert (found.get("anthropic-beta"), found["x-other"]) == (kept, "b")


@pytest.mark.parametrize("cookies", [True, False])
def test_headers_about_the_backends_own_site_do_not_come_back(cookies):
    names = "alt-svc strict-transport-security access-control-allow-origin x-hop content-encoding"
    given = encoded(dict.fromkeys(f"{names} set-cookie x-other x-request-id".split(), "v"))
    given[b"connection"] = b"X-Hop"
    returned = [name for name, _ in response_headers([*given.items()], given, cookies)]
    assert returned == [b"set-cookie"] * cookies + [b"x-other", b"x-upstream-request-id"]


def test_secrets_are_keys_long_header_values_and_what_the_url_holds_longest_first():
    headers = {"x-short": "s" * 15, "x-long": "l" * 16}
    backend = backend_of(url="https://llm.example?key=in-the-url", key="own", headers=headers)
    assert backend.secrets == [b"l" * 16, b"in-the-url", b"own"]


@pytest.mark.parametrize(("dialect", "issuers"), [("responses", 3), ("messages", 2)])
def test_seals_belong_to_a_backend_or_to_one_key_of_it(dialect, issuers):
    backends = [backend_of(dialect, key=key) for key in "ab"]
    backends.append(backend_of(dialect, "https://other.example", "a"))
    assert len({each.issuer(each.keys.all[0]) for each in backends}) == issuers
