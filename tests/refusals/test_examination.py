"""What a failure says of cost and outage, which of its words count, and how it is corrected."""

import pytest

from rawproxy._model import Failure, Origin
from rawproxy._refusals.evidence import Evidence, Sent
from rawproxy._refusals.examine import examine

from .test_evidence import evidence

SENT = Sent({}, [], "The-Model")
OVERFLOW = "prompt is too long: 9 tokens > 8 maximum"


def failure(status, message="No.", origin=Origin.BACKEND, **fields):
    made = Failure(status, message, origin=origin)
    vars(made).update(fields)
    return made


@pytest.mark.parametrize(
    ("failed", "traits"),
    [
        (failure(400), ""),
        (failure(408), ""),
        (failure(500), "unexplained billed"),
        (failure(502), "billed"),
        (failure(504), "billed"),
        (failure(502, has_status=False), "unexplained billed"),
        (failure(503), "outage"),
        (failure(529), "outage"),
        (failure(500, "engine_overloaded"), "outage"),
        (failure(500, "Context size has been exceeded"), ""),
        (failure(502, origin=Origin.NETWORK), "billed"),
        (failure(502, origin=Origin.NETWORK, code="backend_unreachable"), "outage"),
        (failure(504, origin=Origin.UNUSABLE, code="connect_seconds_limit"), "outage"),
        (failure(400, origin=Origin.PROXY), "outage"),
    ],
)
def test_whether_a_failure_is_unexplained_may_be_billed_or_is_an_outage(failed, traits):
    found = Evidence(failed, SENT)
    assert (found.is_unexplained_fault, found.may_have_cost, found.is_outage) == tuple(
        trait in traits for trait in ("unexplained", "billed", "outage")
    )


@pytest.mark.parametrize(
    ("failed", "verdict"),
    [
        (failure(502, "invalid api key", Origin.NETWORK), "network"),
        (failure(504, origin=Origin.UNUSABLE), "unusable"),
        (failure(504, origin=Origin.UNUSABLE, code="first_token_limit"), "first-token-timeout"),
        (failure(400, OVERFLOW, Origin.PROXY), "untranslatable"),
        (failure(402), "spent"),
        (failure(408), "overload"),
        (failure(499), "other"),
        (failure(500), "overload"),
        *((failure(status, param="model"), "unknown-model") for status in (403, 404, 422)),
        (failure(429, param="model"), "rate-limit"),
        (failure(404, "No model the-model here"), "unknown-model"),
        (failure(400, "The model the-model dislikes that"), "other"),
        (failure(404, "No model the-model-2 here"), "other"),
        (failure(404, "No model not-the-model here"), "other"),
        (failure(429, "Too many input tokens"), "rate-limit"),
        (failure(401, OVERFLOW), "bad-key"),
        (failure(429, "Insufficient Balance"), "spent"),
        (failure(400, "Against our usage policy"), "blocked"),
        (failure(500, "The content policy service is down"), "overload"),
    ],
)
def test_origin_and_status_decide_which_words_count(failed, verdict):
    assert Evidence(failed, SENT).verdict == verdict


def nested(depth):
    return {"inner": nested(depth - 1)} if depth else {"reason": "API_KEY_INVALID"}


@pytest.mark.parametrize(
    ("body", "is_read"),
    [
        (nested(6), True),
        (nested(7), False),
        ({"details": [nested(4)]}, True),
        ({"details": [nested(5)]}, False),
        ({"reason": nested(0)}, True),
        ({"input": nested(0)}, False),
        ({"other": "API_KEY_INVALID"}, False),
        ({"loc": "API_KEY_INVALID"}, True),
        ({"msg": "x " * 250 + "API_KEY_INVALID"}, False),
        ({"details": [{}] * 50 + [nested(0)]}, False),
        ({"details": [{"msg": "x", "field": "y"}] * 25 + [nested(0)]}, False),
        ({"details": [{"msg": "x " * 250}] * 16 + [nested(0)]}, False),
    ],
)
def test_details_are_read_within_bounds_and_never_from_the_echoed_input(body, is_read):
    assert (Evidence(failure(400, body=body), SENT).verdict == "bad-key") == is_read


def test_a_validators_location_becomes_a_path():
    body = {"detail": [{"loc": ["body", "tools", 0], "msg": "Bad"}]}
    assert Evidence(failure(422, param="p", body=body), SENT).details == ["p", "`tools.0`", "Bad"]


@pytest.mark.parametrize(
    ("error", "prompt", "is_echo"),
    [
        ("Bad: prompt is too long", "prompt is too long", True),
        ("Bad: 'prompt is too long, it said", "My prompt is too long!", True),
        ("Bad: prompt is too long` it said", "My prompt is too long!", True),
        ("Cannot parse: they told me that my prompt is too long", None, True),
        ("Bad: prompt is too long, or so they told me", None, True),
        ("my prompt is too long.", "Oh, my prompt is too long!", False),
        ("Bad: prompt is too long for this model", "My prompt is too long!", False),
        ("Bad: prompt is too long.", "My prompt is too long. Why?", False),
        ("Bad: 'prompt is too long'", "Hi", False),
        ("Bad 1: 'prompt is too long'", "Bad news: my prompt is too long!", True),
        ("Bad request 1: 'prompt is too long'", "Bad request 2: 'prompt is too long'", False),
        ("Bad: 'prompt is too long'; prompt is too long", "My prompt is too long!", False),
    ],
)
def test_words_are_an_echo_if_quoted_or_surrounded_as_in_the_prompt(error, prompt, is_echo):
    found = evidence(error, prompt=prompt or error.partition(": ")[2])
    assert found.verdict == ("other" if is_echo else "overflow")


@pytest.mark.parametrize(
    "sent", [Sent({}, [], "Invalid_API_Key"), Sent({}, [(b"x-note", b"Invalid_API_Key")], "m")]
)
def test_a_models_name_or_a_header_cannot_blame_the_key(sent):
    assert Evidence(failure(400, "What is invalid_api_key?"), sent).verdict == "other"


@pytest.mark.parametrize(
    ("other", "is_same"),
    [
        (failure(400, "Bad item 22 (req_zyxw9vutsrqponml)"), True),
        (failure(422, "Bad item 1 (req_abcd1efghijklmno)"), False),
        (failure(400, "Bad tool 1 (req_abcd1efghijklmno)"), False),
    ],
)
def test_refusals_are_the_same_if_only_figures_and_ids_differ(other, is_same):
    first = failure(400, "Bad item 1 (req_abcd1efghijklmno)")
    assert (Evidence(first, SENT).gist == Evidence(other, SENT).gist) == is_same


@pytest.mark.parametrize(
    ("message", "status"),
    [
        ("invalid api key", 401),
        ("Insufficient Balance", 402),
        ("Rate limit reached", 429),
        ("engine_overloaded", 503),
        ("Content Exists Risk", 400),
        ("No.", 502),
    ],
)
def test_a_known_error_gets_its_usual_status_only_if_it_came_without_one(message, status):
    guessed, stated = failure(502, message, has_status=False), failure(502, message)
    for each in (guessed, stated):
        examine(each, SENT, [])
    assert (guessed.status, stated.status, guessed.is_overflow) == (status, 502, False)


@pytest.mark.parametrize(
    ("verbatim", "outcome"), [(False, (400, True, (9, 8))), (True, (500, False, None))]
)
def test_an_overflow_becomes_a_400_unless_it_is_passed_on_verbatim(verbatim, outcome):
    examine(failed := failure(500, OVERFLOW, pass_verbatim=verbatim), SENT, [])
    assert (failed.status, failed.is_overflow, failed.overflow_tokens) == outcome


@pytest.mark.parametrize(("origin", "wait"), [(Origin.BACKEND, 9), (Origin.PROXY, 2)])
def test_only_a_backends_words_set_the_wait(origin, wait):
    examine(failed := failure(503, "Try again in 9s", origin, retry_after=2), SENT, [])
    assert failed.retry_after == wait


def test_an_examined_failure_holds_no_secret_and_no_cause():
    failed = failure(401, "Bad key sk-0123456789abcdef")
    failed.__cause__ = ValueError()
    found = examine(failed, SENT, [b"sk-0123456789abcdef"])
    assert ("456789ab" in failed.message + found.text, failed.__cause__) == (False, None)
