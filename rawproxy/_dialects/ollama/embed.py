"""Ollama's /api/embed, and the older /api/embeddings, which takes one text."""

from msgspec import Struct

from ..._model import Doc
from ..._wire.json import as_count
from ..embeddings import Embeddings, Texts, Vectors, read_request, write_request
from ..reading import check, extras
from ..record import Embed


class _Single(Struct):
    model: str
    prompt: str = ""


def _read(doc: Doc) -> Texts:
    return read_request(doc | {"input": doc.get("input") or []})


def _read_single(doc: Doc) -> Texts:
    body = check(doc, _Single)
    texts = [body.prompt] if body.prompt else []
    return Texts(body.model, texts, extras=extras(doc, _Single.__struct_fields__))


def _write(asked: Texts, found: Vectors) -> Doc:
    return {"model": asked.model, "embeddings": found.vectors, "prompt_eval_count": found.tokens}


def _write_single(asked: Texts, found: Vectors) -> Doc:
    return {"embedding": found.vectors[0] if found.vectors else []}


def _read_reply(doc: Doc) -> Vectors:
    vectors = doc.get("embeddings")
    return Vectors(vectors if type(vectors) is list else [], as_count(doc.get("prompt_eval_count")))


ENDPOINTS = (
    Embed("/api/embed", _read, _write),
    Embed("/api/embeddings", _read_single, _write_single),
)
EMBEDDINGS = Embeddings("/api/embed", write_request, _read_reply)
