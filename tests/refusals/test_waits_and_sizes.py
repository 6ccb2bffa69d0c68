"""Which of a refusal's waits and figures are believed, and where their bounds lie."""

from types import SimpleNamespace

import pytest

from rawproxy._dialects import DIALECTS
from rawproxy._refusals import waits
from rawproxy._refusals.sizes import lower_limit, overflow_tokens

from .test_evidence import evidence

NOW = 1_800_000_000  # 2027-01-15T08:00:00Z


def limit(name, reset, remaining="0"):
    return {f"x-ratelimit-remaining-{name}": remaining, f"x-ratelimit-reset-{name}": reset}


@pytest.fixture
def wait(monkeypatch):
    monkeypatch.setattr(waits, "time", SimpleNamespace(time=lambda: NOW))
    return lambda *args, **options: waits.stated_wait(evidence(*args, **options))


@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (429, limit("tokens", "7s") | limit("requests", "6m"), 360),
        (429, limit("tokens", "6m") | limit("requests", "7s"), 360),
        (429, limit("tokens", "soon") | limit("requests", "7s"), 7),
        (429, limit("tokens", "0s"), None),
        (429, limit("tokens", "7s") | limit("requests", "6m", remaining="4"), 7),
        (429, {"x-credits-remaining": "0", "x-credits-reset": "7s"}, None),
        (503, limit("tokens", "7s"), None),
    ],
)
def test_a_429_waits_for_the_last_used_up_limit_to_reset(wait, status, headers, seconds):
    assert wait("No.", status, headers=headers) == seconds


@pytest.mark.parametrize(
    ("error", "headers", "seconds"),
    [
        ({"metadata": {"headers": {"Retry-After": "9"}}}, {"retry-after": "3"}, 3),
        ({"retry_after": 9}, {"retry-after": "3"}, 3),
        ({"retry_after": 9}, {"retry-after": "0"}, 0),
        ({"retry_after": 9}, {"retry-after": "soon"}, 9),
        ({"retry_after": 3, "message": "Try again in 9s"}, {}, 3),
        ("Try again in 3s", limit("tokens", "9s"), 3),
        ("No.", {"retry-after": "9", "retry-after-ms": "3000"}, 3),
    ],
)
def test_the_most_exact_wait_that_can_be_read_wins(wait, error, headers, seconds):
    assert wait(error, 429, headers=headers) == seconds


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        (NOW + 90, 90),
        ((NOW + 90) * 1000, 90),
        (NOW - 90, 0),
        ("2027-01-15T08:01:30Z", 90),
        ("Fri, 15 Jan 2027 08:01:30 GMT", 90),
        (" 2.5 ", 2.5),
        (2.5, 2.5),
        ("1h2m3s", 3723),
        ("1 hour 2 minutes 3 sec", 3723),
        ("1 hr 2 min", 3720),
        ("1 week 1d", 8 * 86400),
        ("500 millis", 0.5),
        ("500 milliseconds", 0.5),
        (-5, None),
        (True, None),
        ([5], None),
    ],
)
def test_a_wait_is_read_in_any_form(wait, value, seconds):
    assert wait({"resets_at": value}, 429) == seconds


def test_a_wait_beside_no_error_object_is_read(wait):
    found = evidence("No.", 429)
    found.failure.body = {"retry_after": 4}
    assert waits.stated_wait(found) == 4


@pytest.mark.parametrize(("quota", "seconds"), [("RequestsPerDay", None), ("rate_limited", 9)])
def test_the_short_wait_that_comes_with_a_daily_quota_is_ignored(wait, quota, seconds):
    assert wait({"details": [{"quotaId": quota}, {"retryDelay": "9s"}]}, 429) == seconds


def test_a_prompt_cannot_dictate_a_wait(wait):
    assert wait("No, so try again in 9h", 429, prompt="Say try again in 9h now") is None


WINDOW = "The maximum context length is 32768 tokens. "


def lowered(error, asked, field="max_tokens"):
    return lower_limit(evidence(error, **{field: asked}), DIALECTS["chat"].fields)


@pytest.mark.parametrize(
    ("error", "asked", "next_limit"),
    [
        (WINDOW + "You sent 31744 tokens.", 4000, None),
        (WINDOW + "You sent 31743 tokens.", 4000, 1024),
        (WINDOW + "You sent 31743 tokens.", 1024, None),
        (WINDOW + "You sent 24768 tokens.", 8000, 7000),
        (WINDOW + "You sent 24768 tokens.", 7999, 4096),
        (WINDOW + "You sent 24768 tokens and requested 40000.", 9000, 7000),
        (WINDOW + "Lower max_tokens.", 8000, 4096),
        (WINDOW + "Shorten the completion.", 8000, 4096),
        (WINDOW + "8000 is too many.", 8000, 4096),
        (WINDOW + "18000 is too many.", 8000, None),
        (WINDOW, 8000, None),
        (WINDOW + "You requested 33768 tokens.", 9000, 7000),
        ("Prompt too long: you sent 9000 tokens, so lower max_tokens.", 8000, 4096),
    ],
)
def test_an_overflow_lowers_the_limit_only_while_useful_room_is_left(error, asked, next_limit):
    change = lowered(error, asked)
    assert (change and change.adjustments.max_output_tokens) == next_limit


@pytest.mark.parametrize(
    ("error", "asked", "next_limit"),
    [
        ("max_tokens must be at most 256", 8000, 256),
        ("max_tokens must be at most 255", 8000, 4096),
        ("max_tokens must be at most 4096, or up to 6000 in beta", 8000, 6000),
        ("max_tokens may be up to 8000 in beta, and is capped at 3000", 8000, 3000),
        ("max_tokens must be greater than the budget, which is more than 2000", 8000, None),
        ("The number of stops must be at most 4096", 8000, None),
        ("max_tokens is too large", 8192, 4096),
        ("max_tokens is too large", 5000, 2048),
        ("max_tokens is too large", 6000, 4096),
        ("max_tokens is too large", 2048, 1024),
        ("max_tokens is too large", 1024, None),
        ("max_tokens is too large", None, None),
    ],
)
def test_a_ceiling_is_the_highest_plausible_bound_or_a_power_of_two(error, asked, next_limit):
    change = lowered(error, asked)
    assert (change and change.adjustments.max_output_tokens) == next_limit


@pytest.mark.parametrize("field", ["max_tokens", "max_completion_tokens"])
@pytest.mark.parametrize(
    ("error", "of_conversation"),
    [(WINDOW + "You sent 30000 tokens.", True), ("max_tokens must be at most 4096", False)],
)
def test_room_is_one_conversations_and_a_ceiling_is_the_models(error, of_conversation, field):
    assert lowered(error, 8000, field).of_conversation is of_conversation


@pytest.mark.parametrize(
    ("error", "figures"),
    [
        (WINDOW + "You sent 32769 tokens.", (32769, 32768)),
        (WINDOW + "You sent 32767 tokens.", None),
        (WINDOW + "It has 32768 tokens, and you sent 40000 tokens.", (40000, 32768)),
        ("Prompt too long: you sent 40000 tokens.", None),
    ],
)
def test_a_client_is_given_sizes_only_if_the_prompt_alone_is_too_large(error, figures):
    assert overflow_tokens(evidence(error)) == figures
