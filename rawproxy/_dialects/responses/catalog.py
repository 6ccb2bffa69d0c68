"""Codex's model catalog, from which it takes each model's tools, prompt and context size."""

from ..._model import Doc, Listing
from ..requests import present

# Codex takes its system prompt from the catalog. `rawproxy run` replaces this stand-in with Codex's
# own prompt.
_INSTRUCTIONS = (
    "You are a coding agent working in the user's terminal. Use the shell tool to look around "
    "and run commands, and apply_patch to edit files. Carry on until the task is done, check "
    "your work, and end with a short account of it."
)
_LEVELS = ("low", "medium", "high")


def catalog(listings: list[Listing]) -> Doc:
    entries = [catalog_entry(listing, _INSTRUCTIONS) for listing in listings]
    # Other clients send the same query, and want OpenAI's list.
    data = [{"id": each.name, "object": "model", "created": 0} for each in listings]
    return {"models": entries, "object": "list", "data": data}


def catalog_entry(listing: Listing, instructions: str) -> Doc:
    levels = [{"effort": level, "description": ""} for level in _LEVELS if listing.thinking]
    usual = {
        "display_name": listing.model,
        "supported_reasoning_levels": levels,
        "shell_type": "unified_exec",
        "visibility": "list",
        "supported_in_api": True,
        "priority": 0,
        "support_verbosity": False,
        "truncation_policy": {"mode": "tokens", "limit": 10000},
        "experimental_supported_tools": [],
        "base_instructions": instructions,
        "apply_patch_tool_type": "freeform",
        "include_skills_usage_instructions": True,
        "include_plugin_usage_instructions": True,
        "input_modalities": ["text", "image"] if listing.images else ["text"],
    }
    own = listing.entry if "slug" in listing.entry else {}
    return usual | own | present(slug=listing.name, context_window=listing.context_tokens)
