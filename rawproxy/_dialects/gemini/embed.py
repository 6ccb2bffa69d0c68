"""Gemini's embeddings."""

from ..._model import Doc
from ..._wire.json import as_count, as_object, as_objects
from ..embeddings import Embeddings, Texts, Vectors
from ..requests import present


def _write_texts(asked: Texts) -> Doc:
    each = present(model=f"models/{asked.model}", outputDimensionality=asked.dimensions)
    return {"requests": [each | {"content": {"parts": [{"text": text}]}} for text in asked.texts]}


def _read_vectors(doc: Doc) -> Vectors:
    tokens = as_count(as_object(doc.get("usageMetadata")).get("promptTokenCount"))
    return Vectors([entry.get("values") for entry in as_objects(doc.get("embeddings"))], tokens)


EMBEDDINGS = Embeddings(
    "/models/{model}:batchEmbedContents", _write_texts, _read_vectors, max_texts=100
)
