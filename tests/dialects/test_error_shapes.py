"""Reading a backend's error in any shape, and wording it for each client."""

import json

import pytest

from rawproxy._dialects import DIALECTS
from rawproxy._dialects.client_errors import overflow_message
from rawproxy._dialects.errors import looks_like_error, read_error, read_error_body, unwrapped
from rawproxy._model import Edits, Failure

STATUSES = {
    429: [{"code": "insufficient_quota", "type": "invalid_request_error"}, {"code": "429"}],
    401: [{"code": "invalid_api_key", "type": "invalid_request_error"}, {"http_code": 401}],
    402: [{"type": "billing_error"}],
    403: [{"status": "PERMISSION_DENIED"}],
    404: [{"code": "model_not_found"}, {"status_code": 404, "code": 500}],
    413: [{"type": "request_too_large"}],
    503: [{"type": "overloaded_error"}, {"status": 200, "code": 503}],
    400: [{"code": "invalid_prompt"}, {"code": 400}],
    599: [{"code": 599}],
    None: [{"code": 399}, {"code": 600}, {"type": "novel"}],
}


@pytest.mark.parametrize(
    ("status", "error"), [(s, e) for s in STATUSES for e in STATUSES[s]], ids=str
)
def test_an_error_without_a_status_gets_the_one_that_it_implies(status, error):
    doc = {"error": error | {"message": "no"}}
    failure = read_error(doc, "chat")
    assert (failure.status, failure.has_status) == (status or 502, bool(status))
    assert read_error(doc, "chat", 418).status == 418


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"error": "no"}, "no"),
        ([{"error": {"message": "no"}}], "no"),
        ({"error": {"code": 1}, "message": "no"}, "no"),
        ({"detail": {"message": "no"}}, "no"),
        ({"detail": ["no"]}, '["no"]'),
        ({"error": {"message": "no", "metadata": {"raw": "why"}}}, "no: why"),
        ({"success": False, "errors": [{"message": "no"}]}, "no"),
        ({"novel": 1}, '{"novel":1}'),
        (b" <p>\n  no </p>", "<p> no </p>"),
        (b"", "the backend answered 500"),
        (b"no " + b"k" * 497, "no " + "k" * 497),
        (b"no " + b"k" * 498, "no"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_the_message_is_found_in_any_shape_and_never_cut_inside_a_word(body, message):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    assert read_error_body(body, 500, "chat").message == message


@pytest.mark.parametrize(
    ("doc", "is_error"),
    [
        ({"detail": "no"}, True),
        ({"object": "error"}, True),
        ({"msg": "no"}, True),
        ({"message": "no"}, True),
        ({"result": {"errorCode": 7}}, True),
        ({"message": {"role": "assistant"}}, False),
        ({"error": None, "errorCode": 0}, False),
    ],
    ids=str,
)
def test_a_frame_without_content_is_an_error_only_if_it_says_so(doc, is_error):
    assert looks_like_error(doc) == is_error


@pytest.mark.parametrize(
    ("fields", "fails"),
    [
        ({"success": False}, True),
        ({"error_msg": "no"}, True),
        ({"base_resp": {"status_code": 1008}}, True),
        ({"vendor": {"error": {"message": "no"}}}, True),
        *(({"base_resp": {"status_code": good}}, False) for good in (0, 200, "0", "200")),
        ({"item": {"error": "a tool failed"}}, False),
        ({"data": {"choices": ["other"]}}, False),
    ],
    ids=str,
)
def test_a_vendors_own_status_fails_a_reply_only_if_it_is_bad(fields, fails):
    doc = {"choices": []} | fields
    if fails:
        with pytest.raises(Failure):
            unwrapped(doc, ("choices",), Edits())
    else:
        assert unwrapped(doc, ("choices",), Edits()) == doc


@pytest.mark.parametrize(
    ("status", "openai", "google"),
    [
        (401, "authentication_error", "UNAUTHENTICATED"),
        (403, "permission_error", "PERMISSION_DENIED"),
        (429, "rate_limit_error", "RESOURCE_EXHAUSTED"),
        (499, "invalid_request_error", "INVALID_ARGUMENT"),
        (500, "server_error", "INTERNAL"),
        (529, "server_error", "UNAVAILABLE"),
    ],
)
def test_each_client_gets_its_own_word_for_a_status(status, openai, google):
    failure = Failure(status, "no")
    error = {"message": "no", "type": openai, "param": None, "code": None}
    assert DIALECTS["chat"].error_body(failure) == {"error": error}
    error = {"message": "no", "code": status, "status": google}
    assert DIALECTS["gemini"].error_body(failure) == {"error": error}


GOOGLES = {"message": "no", "code": 400, "status": "FAILED_PRECONDITION"}


@pytest.mark.parametrize(
    ("client", "backend", "error", "passes"),
    [
        ("chat", "chat", {"message": "no"}, True),
        ("chat", "chat", {"message": {"message": "no"}}, False),
        ("chat", "messages", {"message": "no"}, False),
        ("gemini", "gemini", GOOGLES, True),
        ("gemini", "gemini", GOOGLES | {"code": 500}, False),
        ("gemini", "gemini", GOOGLES | {"status": None}, False),
    ],
)
def test_a_backends_own_error_passes_only_if_the_client_can_read_it(client, backend, error, passes):
    doc = {"error": error, "trace": "t"}
    assert (DIALECTS[client].error_body(read_error(doc, backend, 400)) == doc) == passes


@pytest.mark.parametrize(
    ("tokens", "message", "expected"),
    [
        (None, "no", "prompt is too long: no"),
        ((9, 8), "no", "prompt is too long: 9 tokens > 8 maximum (no)"),
        ((9, 8), "prompt is too long: 9", "prompt is too long: 9"),
    ],
)
def test_an_overflow_has_the_words_that_make_a_client_compact_once(tokens, message, expected):
    failure = Failure(400, message)
    failure.overflow_tokens = tokens
    assert overflow_message(failure) == expected
