"""The edges of which models, paths and headers a named client may use."""

import pytest

from rawproxy._exchange.rights import Rights
from rawproxy._model.settings import ClientSettings

from .contexts import status_of


def rights(**rules):
    return Rights("ci", ClientSettings("key", **rules))


@pytest.mark.parametrize(
    ("listed", "path", "status"),
    [
        ("/files*", "/files/a", 200),
        ("/v1/files*", "/files/a", 200),
        ("/files", "/files/a", 403),
        ("/files/*/content", "/files/a/content", 200),
        ("/files/*/content", "/files/a%3F/content", 403),
        ("/files/*/content", "/files/a%23/content", 403),
        ("/files", "/fil%65s", 403),
    ],
)
def test_a_listed_path_must_match_whole_however_it_is_read(listed, path, status):
    assert status_of(rights(paths=(listed,)).check_path, path) == status


def test_the_paths_that_are_open_to_every_client():
    opened = ["/completions", "/moderations", "/rerank", "/images/edits", "/audio/speech"]
    opened += ["/audio/transcriptions", "/audio/translations"]
    opened += ["/models/e:embedContent", "/models/e:batchEmbedContents"]
    closed = ["/files", "/audio/voices", "/completions/a", "/models/e%3F:embedContent"]
    assert [p for p in opened + closed if status_of(rights().check_path, p) == 200] == opened


@pytest.mark.parametrize(
    ("models", "model", "may"),
    [
        (("a*",), "a" * 1023, True),
        (("a*",), "a" * 1024, False),
        (("a*",), "a,b", False),
        (("a",), "ab", False),
        (("a",), "a:latest", True),
        (("a", "*"), "b," * 1024, True),
    ],
    ids=["long", "too long", "a list", "a longer name", "a tag", "all models"],
)
def test_which_names_a_pattern_opens(models, model, may):
    assert rights(models=models).may_use(model) == may


@pytest.mark.parametrize(
    ("model", "field", "ending"),
    [
        ("dear", "model", "may not use the model 'dear'"),
        ("dear", "fallbacks", "may not use the model 'dear' in 'fallbacks'"),
        ("", "model", "must name one of its models"),
        ("m" * 101, "f" * 101, f"may not use the model '{'m' * 100}' in '{'f' * 100}'"),
    ],
    ids=["its own", "elsewhere", "none", "long"],
)
def test_a_refusal_says_briefly_which_model_stood_where(model, field, ending):
    failure = rights().model_refusal(model, field)
    assert (failure.message, failure.param) == (f"the client ci {ending}", field[:100])


@pytest.mark.parametrize("has_all_models", [True, False])
def test_headers_that_choose_a_path_always_stop_and_a_model_only_if_limited(has_all_models):
    paths = [b"x-original-url", b"x_original_uri", b"x-rewrite-url", b"x-http-method"]
    paths += [b"x-http-method-override", b"x-method-override"]
    models = [b"x-model-id", b"x-fallback", b"azureml-deployment"]
    models += [b"x-portkey-config", b"x-portkey-virtual-key"]
    plain = [b"user-agent", b"x-portkey-trace-id"]
    client = rights(models=("*" if has_all_models else "m",))
    allowed = client.allowed_headers([(name, b"1") for name in paths + models + plain])
    assert [name for name, _ in allowed] == models * has_all_models + plain


@pytest.mark.parametrize("limit", ["requests_per_minute", "tokens_per_day", "concurrent"])
def test_any_one_limit_makes_a_client_limited(limit):
    assert (rights(**{limit: 1}).is_limited, rights().is_limited) == (True, False)
