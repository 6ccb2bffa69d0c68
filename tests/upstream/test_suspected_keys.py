"""A key that was refused with no reason given is set aside only if another key does better."""

import pytest

from ..support.backend import refusal
from ..support.client import post, request
from ..support.wire import Answer


@pytest.mark.parametrize(
    ("second", "served_by", "first_state"),
    [(Answer("Fine"), "b", "cooling"), (refusal(429, "Slow down"), "a", "ready")],
)
async def test_a_suspected_key_is_cleared_by_its_own_success(lab, second, served_by, first_state):
    backend, url = await lab.pair(refusal(400, "No"), second, Answer("Fine"), keys=["a", "b"])
    assert ((await post(url, "chat")).status, backend.seen[-1].key) == (200, served_by)
    keys = (await request(url, "GET", "/status")).json["upstreams"]["main"]["keys"]
    assert keys[0]["state"] == first_state
