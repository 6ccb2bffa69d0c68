"""Whatever the plain reader accepts, h11 reads the same way."""

import random

import h11
import pytest
from msgspec.structs import astuple

from rawproxy._wire.head import read_plain_request, read_plain_response, response_head

REQUEST = b"POST /v1/x?y=1 HTTP/1.1\r\nHost: h\r\nContent-Length: 12\r\nX-Two: a: b c\r\n\r\nbody"
RESPONSE = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nX-Two: a: b c\r\n\r\nbody"
NOISE = [*(bytes([b]) for b in b" \t\r\n:,+-_01aZ\0\x7f\xff"), b"\r\n", b"\r\n ", b"\r\nHost: g"]
NOISE += [
    b"\r\ncontent-length: 3",
    b"\r\nTransfer-Encoding: gzip",
    b"\r\nTransfer-Encoding: chunked",
]


def agrees_with_h11(data):
    """True if the plain reader took it."""
    request, response = read_plain_request(data), read_plain_response(data)
    if plain := request or response:
        parser = h11.Connection(h11.SERVER if request else h11.CLIENT)
        parser.receive_data(data)
        event, headers = parser.next_event(), plain[0].headers
        start = (event.method, event.target.decode()) if request else (event.status_code,)
        assert astuple(plain[0]) == (*start, event.http_version, list(event.headers), dict(headers))
        assert data[plain[1] :] == parser.trailing_data[0]
    return bool(plain)


@pytest.mark.parametrize("head", [REQUEST, RESPONSE])
def test_damaged_heads_are_read_alike_or_left_to_h11(head):
    rng, taken = random.Random(1), 0
    for _ in range(5000):
        data = head
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data = data[:at] + rng.choice(NOISE) + data[at + rng.randrange(2) :]
        taken += agrees_with_h11(data)
    assert 100 < taken < 4000


def test_a_line_break_never_reaches_the_wire():
    with pytest.raises(ValueError, match="line break"):
        response_head(200, [(b"x", b"a\r\nset-cookie: b")])
