"""What a set of routes says of models' names, sizes and backends. Nothing is sent."""

import pytest

from rawproxy._model import Failure
from rawproxy._model.request import Request
from rawproxy._model.settings import Destination, Route, Settings, UpstreamSettings
from rawproxy._upstream.routes import Routes, Target


def routes(*listed, names="ab", **settings):
    upstream = UpstreamSettings("http://127.0.0.1:1", "chat", **settings)
    return Routes(Settings(dict.fromkeys(names, upstream), listed), {})


def route(match, upstream, model="{model}", context=None, **conditions):
    return Route((Destination(upstream, model, context),), (match,), **conditions)


@pytest.mark.parametrize(
    ("listed", "default", "reachable", "aliases", "has_specific"),
    [
        ([], "a", "a", [], False),
        ([route("*", "b")], "b", "b", [], False),
        ([route("x", "b")], "a", "b", ["x"], True),
        ([route("x*", "b", "y")], "a", "b", [], True),
        ([route("x", "a", "big"), route("*", "b", "y")], "b", "ab", ["y", "x"], True),
        ([route("*", "b", "y", min_tokens=9)], "a", "b", [], False),
        ([route("x", "b", min_tokens=9)], "a", "b", [], False),
    ],
)
def test_the_default_backend_and_the_listed_names(
    listed, default, reachable, aliases, has_specific
):
    found = routes(*listed)
    assert (found.default.name, "".join(b.name for b in found.reachable)) == (default, reachable)
    assert (found.aliases, found.has_specific) == (aliases, has_specific)


@pytest.mark.parametrize(("listed", "names"), [([], "a"), ([route("*", "a")], "ab")])
def test_an_overlong_name_matches_nothing_and_is_not_repeated_whole(listed, names):
    found = routes(*listed, names=names)
    assert found.find("m" * 512)[0].model == "m" * 512
    with pytest.raises(Failure, match=r"model 'm{100}'$"):
        found.find("m" * 513)


def test_an_unknown_name_is_answered_with_the_first_ten_known_ones():
    with pytest.raises(Failure, match=r"the routes name 0, 1, .*, 9$"):
        routes(*(route(str(n), "a") for n in range(12))).find("x")


@pytest.mark.parametrize(("tokens", "model"), [(None, "short"), (8, "short"), (9, "long")])
def test_a_route_for_long_prompts_begins_at_its_bound(tokens, model):
    found = routes(route("*", "a", "long", min_tokens=9), route("*", "a", "short"))
    request = tokens and Request(
        dialect="chat", source={}, model="m", stream=True, messages=[], estimated_tokens=tokens
    )
    assert found.find("m", request)[0].model == model


def test_a_catch_all_is_no_specific_route():
    found = routes(route("x*", "b", "big"), route("*", "a"))
    assert (found.find_specific("x1")[0].model, found.find_specific("y")) == ("big", None)


@pytest.mark.parametrize(
    ("backend", "model", "name"),
    [("a", "org/x1:free", "x1"), ("a", "x1", None), ("b", "y", "y"), ("b", "x1", None)],
)
def test_a_model_is_listed_under_a_name_that_leads_to_it(backend, model, name):
    found = routes(route("x*", "a", "org/{model}:free"), route("*", "b"))
    assert found.name_for(Target(found.backends[backend], model)) == name


@pytest.mark.parametrize(
    ("backend", "model", "settings", "tokens"),
    [
        ("a", "org/x", {"context_tokens": 2}, 1),
        ("a", "x", {"context_tokens": 2, "num_ctx": 3}, 2),
        ("b", "org/x", {"num_ctx": 3}, 3),
        ("b", "org/x", {}, None),
    ],
)
def test_a_routes_context_size_goes_before_its_upstreams(backend, model, settings, tokens):
    found = routes(route("y", "a"), route("*", "a", "org/{model}", 1), **settings)
    assert found.context_tokens(Target(found.backends[backend], model)) == tokens


@pytest.mark.parametrize(("dialect", "sent"), [("ollama", "m:latest"), ("chat", "m")])
def test_only_a_backend_that_knows_the_implied_tag_gets_it(dialect, sent):
    found = Routes(Settings({"a": UpstreamSettings("http://127.0.0.1:1", dialect)}), {})
    request = Request(dialect="ollama", source={}, model="m:latest", stream=True, messages=[])
    assert found.find(request.model, request)[0].model == sent
