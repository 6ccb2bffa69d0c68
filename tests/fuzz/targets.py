"""Functions of arbitrary bytes that must never raise."""

import ast
import contextlib
import copy
import json
import random
import re
import warnings

from rawproxy._filters.markup.channels import CHANNEL_TOKENS
from rawproxy._filters.markup.literals import GEMMA, PYTHON
from rawproxy._filters.markup.scanner import Found, Scanner
from rawproxy._filters.markup.values import Schema
from rawproxy._model import Edits, Failure
from rawproxy._wire.array import ArrayFramer
from rawproxy._wire.ndjson import NdjsonFramer
from rawproxy._wire.sse import SseFramer

from ..filters import families
from ..support import core, wire
from ..support.wire import DIALECTS, Answer
from ..wire import test_chunked, test_heads
from .samples import GEMINI_EXTRAS, REQUESTS, VALUES

ANSWER = Answer("Hi", "Hm", [("f", {"a": 1}), ("g", {})], signature="S")
REPLIES = {
    (dialect, streamed): wire.events_in((wire.stream if streamed else wire.whole)(dialect, ANSWER))
    for dialect in DIALECTS
    for streamed in (True, False)
}
REPLIES["gemini", True][-1:-1] = GEMINI_EXTRAS
SETTINGS = [
    {},
    {"tools": "emulate", "strict_schema": True},
    {"tools": "recover", "strict_roles": True, "strict_ids": True, "on_cut": "finish"},
    {"thinking": False, "cache_control": False, "billing_header": False, "max_output_tokens": 9},
    {"cache_breakpoints": True, "reasoning_content": True, "num_ctx": 9, "drop": ("tools.name",)},
]


def splits(data):
    return [data], core.split_at_random(data, random.Random(len(data)))


def chunks(data):
    whole, split = map(test_chunked.by_hand, splits(data))
    assert whole == split
    if whole[1] == "done" and (reference := test_chunked.by_h11(data))[1] == "done":
        assert whole == reference


def heads(data):
    test_heads.agrees_with_h11(data)


def framed(framer_type, data):
    def frames(reads):
        framer = framer_type(Edits(), 1 << 20)
        return [frame for piece in reads for frame in framer.feed(piece)] + framer.close()

    whole, split = map(frames, splits(data))
    assert whole == split


def sse(data):
    framed(SseFramer, data)
    for dialect in ("chat", "messages", "gemini"):
        core.reply("chat", dialect, data)


def arrays(data):
    framed(ArrayFramer, data)
    core.reply("/v1beta/models/m:streamGenerateContent", "gemini", b"[" + data, wire.ask("gemini"))


def ndjson(data):
    framed(NdjsonFramer, data)
    core.reply("ollama", "ollama", data)


def markup(data):
    def scanned(reads):
        scanner = Scanner({"do-it": Schema(families.SCHEMA)}, is_reply=True)
        pieces = [piece for text in reads for piece in scanner.feed(text)]
        pieces += scanner.end(stopped=len(data) % 4 > 0)
        kept = "".join(
            p.source if isinstance(p, Found) else p for p in pieces if isinstance(p, str | Found)
        )
        return kept, [repr(piece) for piece in pieces if not isinstance(piece, str)]

    text = data.decode("utf-8", "replace")
    whole, split = map(scanned, splits(text))
    assert whole == split
    assert whole[0] == text or any(token in text for token in CHANNEL_TOKENS), "text was swallowed"


def literals(data):
    """Where both take a text, the reader of Python's literals agrees with Python."""
    text = data.decode("utf-8", "replace")
    GEMMA.arguments(text)
    try:
        ours = PYTHON.value(text)
        with warnings.catch_warnings(action="ignore"):
            theirs = json.dumps(ast.literal_eval(text))
    except (ValueError, SyntaxError, TypeError):
        return
    # Python rewrites line ends, and keys that are not strings have no one spelling in JSON.
    if "\r" not in text and not re.search(r"[^'\"\s]\s*:", text):
        assert json.dumps(ours) == theirs


def places(value):
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def mutated(doc, data):
    """Random bytes rarely make JSON, so the bytes choose edits to a sound document instead."""
    doc = json.loads(json.dumps(doc))
    for high, low, choice in zip(*[iter(data[:24])] * 3, strict=False):
        if not (everywhere := list(places(doc))):
            break
        holder, key = everywhere[(high * 256 + low) % len(everywhere)]
        if choice < len(VALUES):
            holder[key] = copy.deepcopy(VALUES[choice])
        elif choice < 150:
            del holder[key]
        elif isinstance(holder, list):
            holder.insert(choice % len(holder), copy.deepcopy(holder[key]))
        else:
            other, other_key = everywhere[choice * low % len(everywhere)]
            holder[key] = copy.deepcopy(other[other_key])
    return doc


def requests(data):
    which, backend, settings, *edits = data.ljust(3, b"\0")
    client, doc = list(REQUESTS.items())[which % len(REQUESTS)]
    doc, backend, settings = (
        mutated(doc, edits),
        DIALECTS[backend % len(DIALECTS)],
        SETTINGS[settings % 5],
    )
    with contextlib.suppress(Failure):
        core.reply(
            client, backend, wire.stream(backend, ANSWER), json.dumps(doc).encode(), **settings
        )


def replies(data):
    which, client, settings, *edits = data.ljust(3, b"\0")
    (backend, streamed), docs = list(REPLIES.items())[which % len(REPLIES)]
    lines = [json.dumps(doc) for doc in mutated(docs, edits)]
    body = wire.sse(*lines) if streamed and backend != "ollama" else "\n".join(lines).encode()
    dialect = [*DIALECTS, "feed"][client % (len(DIALECTS) + 1)]
    request = wire.ask(dialect, stream=client % 2 == 0, tools=["f"])
    core.reply(dialect, backend, body, request, **SETTINGS[settings % 3])


TARGETS = {
    target.__name__: target
    for target in (heads, chunks, sse, arrays, ndjson, markup, literals, requests, replies)
}
SEEDS = {
    "heads": [test_heads.REQUEST, test_heads.RESPONSE],
    "chunks": [test_chunked.random_body(random.Random(seed)) for seed in range(9)],
    "sse": [wire.stream(dialect, Answer("Hi")) for dialect in ("chat", "messages", "gemini")],
    "arrays": [json.dumps(wire.documents("gemini", ANSWER)).encode()[1:]],
    "ndjson": [wire.stream("ollama", ANSWER)],
    "markup": [form.encode() for form in (families.MARKED | families.UNMARKED).values()],
    "literals": [rb'''{'a': [1, -2.5e3, (None,)], "b": """\x41\n"""}''', b'{a:<|"|>b<|"|>}'],
}
