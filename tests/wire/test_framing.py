import json
import random

import pytest

from rawproxy._model import Edits, Failure
from rawproxy._wire.ndjson import NdjsonFramer
from rawproxy._wire.sse import SseFramer

from ..support import core, wire
from ..support.wire import Answer, chunk


def framed(framer_type, body):
    """Frames and repairs, which must be the same whole, a byte at a time, and split at random."""
    results = []
    singly = [bytes([byte]) for byte in body]
    for reads in (
        [body],
        singly,
        *(core.split_at_random(body, random.Random(n)) for n in range(9)),
    ):
        edits = Edits()
        framer = framer_type(edits, 1 << 20)
        frames = [frame for data in reads for frame in framer.feed(data)] + framer.close()
        results.append(([(f.name, f.data, f.raw) for f in frames], set(edits.repairs)))
    assert all(result == results[0] for result in results)
    return results[0]


@pytest.mark.parametrize(
    "body",
    [
        b"data: {}\n\ndata: [DONE]\n\n",
        b"data: {}\r\n\r\ndata: {}\r\n\r\n",
        b": comment\n\nevent: a\ndata: {}\n\n\n",
        b"id: 4\nretry: 100\n: note\ndata: {}\nevent: late\n\n",
        'data: {"t":"a\u2028b\u0085c\x0b\u00e9"}\n\n'.encode(),
    ],
)
def test_legal_streams_keep_their_bytes(body):
    frames, repairs = framed(SseFramer, body)
    assert (b"".join(raw for _, _, raw in frames), repairs) == (body, set())


@pytest.mark.parametrize(
    ("body", "mended", "repairs"),
    [
        (b"data:{}\n\n", b"data: {}\n\n", {"data-space"}),
        (b"event:a\n data: {}\n\n", b"event: a\ndata: {}\n\n", {"data-space"}),
        (b"data: {}\r\rdata: {}\r\r", b"data: {}\n\ndata: {}\n\n", {"line-ending"}),
        (b"data: {}\r\r\ndata: {}\n\n", b"data: {}\n\ndata: {}\n\n", {"line-ending"}),
        (b"data: {}\ndata: [DONE]", b"data: {}\n\ndata: [DONE]\n\n", {"blank-line"}),
        (b'data: {"a":\ndata: 1}\n\n', b'data: {"a":1}\n\n', {"multi-line-data"}),
        (b'{"error":1}\n', b'data: {"error":1}\n\n', {"data-prefix", "blank-line"}),
        (b'data: {}\n\ndata: {"cut', b"data: {}\n\n", set()),
    ],
)
def test_sloppy_framing_is_mended(body, mended, repairs):
    frames, named = framed(SseFramer, body)
    assert (b"".join(raw for _, _, raw in frames), named) == (mended, repairs)


def test_a_frame_is_given_up_as_soon_as_it_is_complete():
    for ending in (b"\n\n", b"\r\n\r\n", b"\r\r"):
        assert [frame.data for frame in SseFramer(Edits(), 99).feed(b"data: 1" + ending)] == [b"1"]


def test_ndjson_loses_blank_lines_and_gains_its_last_newline():
    frames, repairs = framed(NdjsonFramer, b'{"a":1}\n\n{"b":2}\r\n{"c":3}')
    assert [raw for _, _, raw in frames] == [b'{"a":1}\n', b'{"b":2}\r\n', b'{"c":3}\n']
    assert repairs == {"blank-line"}


@pytest.mark.parametrize("framer_type", [SseFramer, NdjsonFramer])
def test_a_frame_has_a_limit(framer_type):
    framer = framer_type(Edits(), 1000)
    framer.feed(b"data: " + b"x" * 900)
    with pytest.raises(Failure, match=r"limits\.frame_bytes = 1000"):
        framer.feed(b"x" * 200)


def test_a_line_of_megabytes_survives_small_reads():
    text = "\u00e9" * 2_000_000
    body = wire.sse(chunk({"role": "assistant", "content": text}, "stop"), "[DONE]")
    reads = [body[start : start + 999] for start in range(0, len(body), 999)]
    assert core.reply("chat", "chat", reads).output == body


@pytest.mark.parametrize("dialect", wire.DIALECTS)
def test_a_byte_order_mark_is_removed(dialect):
    body = wire.stream(dialect, Answer("Hi"))
    outcome = core.reply(dialect, dialect, [b"\xef", b"\xbb\xbf" + body])
    assert (outcome.output, outcome.repairs) == (body, {"byte-order-mark"})


@pytest.mark.parametrize("client", ["chat", "ollama"])
@pytest.mark.parametrize(
    ("halves", "text"),
    [(["a\ud83d", "\ude00b"], "a\U0001f600b"), (["a\ud83d", "b", "\ude00"], "a\ufffdb\ufffd")],
)
def test_half_an_emoji_is_joined_or_replaced(client, halves, text):
    docs = [
        chunk({"role": "assistant"}),
        *(chunk({"content": h}) for h in halves),
        chunk({}, "stop"),
    ]
    outcome = core.reply(client, "chat", wire.sse(*map(json.dumps, docs), "[DONE]"))
    if client == "chat":
        assert core.chat_message(outcome.events)["content"] == text
    else:
        assert "".join(line["message"]["content"] for line in outcome.events) == text
    assert outcome.repairs == {"encoding"}


def test_a_frame_that_does_not_parse_is_passed_on_and_counted():
    first, *rest = wire.frames("chat", Answer("Hello"))
    body = b"".join([first, rest[0], b"data: {oops}\n\n", *rest[1:]])
    outcome = core.reply("chat", "chat", body)
    assert (outcome.output, outcome.repairs) == (body, {"unparsed-frame"})
