"""Reads backends' model lists, which agree on little but holding a list of objects."""

import re
from typing import Any

from .._model import Doc
from .._wire.json import as_count, as_object, as_objects, as_text

_NAMES = ("id", "model", "slug")
# In order of preference: the context size that a server has loaded, then the model's maximum.
_CONTEXT: tuple[str, ...] = (
    "loaded_context_length",
    "n_ctx",
    "max_model_len",
    "context_length",
    "context_window",
)
_CONTEXT += ("max_context_length", "max_input_tokens", "max_context_window_tokens", "context_size")
_CONTEXT += ("inputTokenLimit",)
_OUTPUT = ("max_output_tokens", "max_completion_tokens", "outputTokenLimit")
_DEEPEST = 2


def read_entries(listed: Any) -> dict[str, Doc]:
    """Each model's entry, by its name."""
    doc = as_object(listed)
    entries = as_objects(
        doc.get("data") or doc.get("models") or doc.get("publisherModels") or listed
    )
    return {name: entry for entry in entries if (name := name_in(entry))}


def name_in(entry: Doc) -> str:
    resource = re.sub("^(publishers/[^/]+/)?models/", "", as_text(entry.get("name")))
    return next(filter(None, (as_text(entry.get(key)) for key in _NAMES)), resource)


def context_tokens(entry: Doc) -> int | None:
    return _first_count(entry, _CONTEXT)


def output_tokens(entry: Doc) -> int | None:
    return _first_count(entry, _OUTPUT)


def _first_count(entry: Doc, keys: tuple[str, ...]) -> int | None:
    holders = level = [entry]
    for _ in range(_DEEPEST):
        level = [inner for holder in level for inner in as_objects([*holder.values()])]
        holders = holders + level
    return next(filter(None, (as_count(h.get(key)) for key in keys for h in holders)), None)
