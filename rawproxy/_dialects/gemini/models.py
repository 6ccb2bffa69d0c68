"""Gemini's model list."""

from urllib.parse import quote

from ..._model import Doc, Listing
from ..._wire.json import as_text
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
