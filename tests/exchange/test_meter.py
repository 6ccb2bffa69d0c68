"""What a reply is measured at, and when the backend's own count is believed."""

import json

import pytest

from rawproxy._exchange.meter import Meter, estimated_prompt
from rawproxy._model.events import Usage

KEYS = "content text delta response refusal reasoning reasoning_content thinking transcript"
KEYS += " arguments partial_json"


def fed(*pieces):
    meter = Meter()
    for piece in pieces:
        meter.feed(piece)
    return meter


@pytest.mark.parametrize("key", KEYS.split())
def test_what_a_model_says_is_counted_once_wherever_it_is_split(key):
    data = json.dumps({"id": "x" * 40, key: 'a"b\\cdefgh', "end": 1}).encode()
    meters = [fed(data[:at], data[at:]) for at in range(len(data))]
    assert {meter.charge(0, Usage(), False) for meter in meters} == {3}


def test_text_that_later_events_repeat_is_counted_once():
    meter = fed(b'{"delta":"12345678"}{"delta":"1234"}', b'{"text":"123456781234"}' * 3)
    assert meter.charge(0, Usage(), False) == 3


@pytest.mark.parametrize(
    ("usage", "is_whole", "tokens"),
    [
        (Usage(50, 10), True, 60),
        (Usage(50, 9), True, 150),
        (Usage(50, 10), False, 150),
        (Usage(50, 200), False, 250),
        (Usage(None, 10), True, 1100),
        (Usage(0, 200), True, 1200),
    ],
)
def test_only_a_final_and_plausible_count_is_the_price(usage, is_whole, tokens):
    assert fed(b'{"text":"%b"}' % (b"word" * 100)).charge(1000, usage, is_whole) == tokens


def test_media_costs_a_token_a_kilobyte_in_both_directions():
    assert fed(bytes(3000), bytes(4000)).charge(0, Usage(), True) == 7
    assert estimated_prompt(400, 7000) == 107
