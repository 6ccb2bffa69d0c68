"""Embedding requests and replies: the neutral types, and OpenAI's form of them.

Most backends serve OpenAI's form, whatever their dialect.
https://developers.openai.com/api/docs/guides/embeddings
"""

import base64
import struct
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from .._model import Doc
from .._wire.json import as_count, as_object, as_objects
from .reading import check, extras
from .requests import present


class Texts(Struct):
    """What is to be embedded."""

    model: str
    texts: list[str]
    dimensions: int | None = None
    packed: bool = False  # the client wants base64
    extras: Doc = {}


class Vectors(NamedTuple):
    vectors: list[Any]
    tokens: int


class Embeddings(Struct, frozen=True):
    """How to ask a dialect's backends for embeddings."""

    path: str
    write_request: Callable[[Texts], Doc]
    read_reply: Callable[[Doc], Vectors]
    max_texts: int | None = None  # a larger batch is sent in parts


class _Body(Struct):
    model: str
    input: str | list[str]  # no arrays of token ids, which are specific to OpenAI's tokenizer
    dimensions: int | None = None
    encoding_format: Literal["float", "base64"] | None = None


def read_request(doc: Doc) -> Texts:
    body = check(doc, _Body)
    texts = [body.input] if isinstance(body.input, str) else body.input
    others = extras(doc, _Body.__struct_fields__)
    return Texts(body.model, texts, body.dimensions, body.encoding_format == "base64", others)


def write_request(asked: Texts) -> Doc:
    return present(model=asked.model, input=asked.texts, dimensions=asked.dimensions)


def write_reply(asked: Texts, found: Vectors) -> Doc:
    data = [
        {"object": "embedding", "index": index, "embedding": _packed(v) if asked.packed else v}
        for index, v in enumerate(found.vectors)
    ]
    usage = {"prompt_tokens": found.tokens, "total_tokens": found.tokens}
    return {"object": "list", "model": asked.model, "data": data, "usage": usage}


def _read_reply(doc: Doc) -> Vectors:
    entries = sorted(as_objects(doc.get("data")), key=lambda entry: as_count(entry.get("index")))
    tokens = as_count(as_object(doc.get("usage")).get("prompt_tokens"))
    return Vectors([entry.get("embedding") for entry in entries], tokens)


def _packed(vector: list[float]) -> str:
    return base64.b64encode(struct.pack(f"<{len(vector)}f", *vector)).decode()


OPENAI_EMBEDDINGS = Embeddings("/embeddings", write_request, _read_reply)
