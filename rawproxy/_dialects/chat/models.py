"""OpenAI's model list."""

from ..._model import Doc, Listing
from ..requests import present


def model_list(listings: list[Listing]) -> Doc:
    return {"object": "list", "data": list(map(model_entry, listings))}


def model_entry(listing: Listing) -> Doc:
    entry = listing.entry
    own = entry if "id" in entry and entry.get("type") != "model" else {}
    known = present(id=listing.name, object="model", context_length=listing.context_tokens)
    return {"created": 0, "owned_by": "rawproxy", **own, **known}
