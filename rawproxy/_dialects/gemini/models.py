"""Gemini's model list, and its embeddings."""

from urllib.parse import quote

from ..._model import Doc, Listing
from ..._wire.json import as_count, as_object, as_objects, as_text
from ..embeddings import Embeddings, Texts, Vectors
from ..requests import present


def model_list(listings: list[Listing]) -> Doc:
    return {"models": list(map(model_entry, listings))}


def model_entry(listing: Listing) -> Doc:
    own = listing.entry if "supportedGenerationMethods" in listing.entry else {}
    usual = {
        "displayName": listing.model,
        "supportedGenerationMethods": ["generateContent", "countTokens"],
    }
    limits = present(inputTokenLimit=listing.context_tokens, outputTokenLimit=listing.output_tokens)
    return usual | own | limits | {"name": f"models/{listing.name.removeprefix('models/')}"}


def next_page(listed: Doc) -> str:
    token = as_text(listed.get("nextPageToken"))
    return token and f"pageToken={quote(token, '', errors='replace')}"


def _write_texts(asked: Texts) -> Doc:
    each = present(model=f"models/{asked.model}", outputDimensionality=asked.dimensions)
    return {"requests": [each | {"content": {"parts": [{"text": text}]}} for text in asked.texts]}


def _read_vectors(doc: Doc) -> Vectors:
    tokens = as_count(as_object(doc.get("usageMetadata")).get("promptTokenCount"))
    return Vectors([entry.get("values") for entry in as_objects(doc.get("embeddings"))], tokens)


EMBEDDINGS = Embeddings("/models/{model}:batchEmbedContents", _write_texts, _read_vectors)
