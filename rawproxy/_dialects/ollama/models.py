"""What Ollama's clients ask about a server and its models before they start."""

import hashlib

from ..._model import Doc, Listing, UpstreamSettings
from ..._wire.json import as_date, as_object, dumps
from ..requests import present

_UNKNOWN_DETAILS = dict.fromkeys(
    ("parent_model", "format", "family", "parameter_size", "quantization_level"), ""
)
_ARCHITECTURE = "remote"  # clients find the context length under this name


def tags(listings: list[Listing]) -> Doc:
    return {"models": list(map(_tag, listings))}


def _tag(listing: Listing) -> Doc:
    entry = listing.entry
    blank = {"modified_at": as_date(entry.get("created")), "size": 0, "details": _UNKNOWN_DETAILS}
    # `ollama list` shows the first twelve digits, and other clients use them as a key.
    digest = entry.get("digest") or hashlib.sha256(dumps(listing.name)).hexdigest()
    own = entry if "digest" in entry else {}
    return {**blank, **own, "name": listing.name, "model": listing.name, "digest": digest}


def version(own: Doc | None, upstream: UpstreamSettings, listing: Listing) -> Doc:
    return own or {"version": "0.17.0"}  # clients refuse a server that is too old


def loaded(own: Doc | None, upstream: UpstreamSettings, listing: Listing) -> Doc:
    return own or {"models": []}


def show(own: Doc | None, upstream: UpstreamSettings, listing: Listing) -> Doc:
    if own and upstream.tools == "emulate":
        own["capabilities"] = list(dict.fromkeys([*own.get("capabilities", ()), "tools"]))
    if (info := as_object(as_object(own).get("model_info"))) and listing.context_tokens:
        # Ollama reports the model's maximum context, not the size that it is loaded with.
        info[f"{info.get('general.architecture')}.context_length"] = listing.context_tokens
    capabilities = ["completion", "tools"]
    if listing.images:
        capabilities.append("vision")
    if listing.thinking:
        capabilities.append("thinking")
    about = {"general.architecture": _ARCHITECTURE, "general.basename": listing.name}
    return own or {
        **dict.fromkeys(("modelfile", "parameters", "template"), ""),
        "details": {**_UNKNOWN_DETAILS, "families": []},
        "model_info": about
        | present(**{f"{_ARCHITECTURE}.context_length": listing.context_tokens}),
        "capabilities": capabilities,
        "modified_at": as_date(0),
    }
