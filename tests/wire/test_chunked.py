import random

import h11
import pytest

from rawproxy._wire.chunked import LAST_CHUNK, ChunkDecoder, encode_chunk

from ..support.core import split_at_random


def by_h11(body):
    connection = h11.Connection(h11.CLIENT)
    connection.send(h11.Request(method="GET", target="/", headers=[("host", "x")]))
    connection.receive_data(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n" + body)
    data = b""
    try:
        while not isinstance(event := connection.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                return data, "unfinished"
            data += getattr(event, "data", b"")
    except h11.RemoteProtocolError:
        return data, "broken"
    return data, "done"


def by_hand(reads):
    decoder = ChunkDecoder()
    data = b"".join(map(decoder.feed, reads))
    return data, "broken" if decoder.broken else "done" if decoder.done else "unfinished"


def random_body(rng):
    body = b""
    for _ in range(rng.randrange(6)):
        data = bytes(rng.choices(b"0a5\r\n;x", k=rng.choice([1, 2, 15, 16, 300])))
        size = rng.choice([b"%x", b"%X", b"00%x"]) % len(data)
        body += size + rng.choice([b"", b"", b";name=value", b" "]) + b"\r\n" + data + b"\r\n"
    return body + b"0\r\n" + rng.choice([b"", b"Trailer: yes\r\n"]) + b"\r\n"


@pytest.mark.parametrize("seed", range(5))
def test_decoding_agrees_with_h11_however_the_input_is_split_or_cut(seed):
    rng = random.Random(seed)
    for _ in range(200):
        body = random_body(rng)
        body = body[: rng.choice([len(body), rng.randrange(len(body))])]
        expected = by_h11(body)
        assert by_hand([body]) == by_hand(split_at_random(body, rng)) == expected
        assert by_hand([bytes([byte]) for byte in body]) == expected


def test_h11_reads_what_is_encoded():
    rng = random.Random(0)
    chunks = [rng.randbytes(size) for size in (1, 9, 16, 255, 70_000)]
    assert by_h11(b"".join(map(encode_chunk, chunks)) + LAST_CHUNK) == (b"".join(chunks), "done")


@pytest.mark.parametrize("bad", [b"0x2", b"+2", b"-2", b" 2", b"2_0", b"", b"g", b"1" * 30])
def test_sizes_that_only_python_would_take_are_broken(bad):
    body = b"2\r\nok\r\n" + bad + b"\r\nno\r\n"
    assert by_hand([body]) == by_h11(body) == (b"ok", "broken")


def test_a_chunk_longer_than_it_says_is_broken():
    assert by_hand([b"2\r\nokay\r\n"]) == (b"ok", "broken")


def test_an_endless_size_line_is_not_buffered():
    assert by_hand([b"1;" + b"x" * 20_000]) == (b"", "broken")
