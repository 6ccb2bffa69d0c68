"""Names and forms that requests have in several dialects."""

import re
from typing import Any

from .._model import Doc, digest
from .._model.request import Tool
from .._wire.json import as_object, as_text, dumps, load_object

SAMPLING = ("temperature", "top_p", "top_k", "seed", "presence_penalty", "frequency_penalty")
OPENAI_HINTS: tuple[str, ...] = ("user", "metadata", "safety_identifier", "stream_options")
OPENAI_HINTS += ("prompt_cache_key", "prompt_cache_retention", "prompt_cache_options")
OPENAI_ACCOUNT = (b"openai-organization", b"openai-project")
EFFORTS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")
_LEGAL_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}").fullmatch


def present(**fields: Any) -> Doc:
    """The fields that have a value. Zero and false are values."""
    return {key: value for key, value in fields.items() if value is not None}


def legal_name(name: str, as_identifier: bool = False) -> str:
    """As an identifier, a name must also begin with a letter or an underscore."""
    if name.isascii() and name.isidentifier() and len(name) <= 64:
        return name
    if as_identifier and name.startswith((*"0123456789-",)):
        name = f"_{name}"
    elif _LEGAL_NAME(name):
        return name
    # The digest keeps names distinct that would be equal after replacing and truncating.
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:55]}_{digest(name)[:8]}"


def sent_names(name: str) -> tuple[str, ...]:
    """The names under which some backend knows this tool."""
    return name, legal_name(name), legal_name(name, as_identifier=True)


def arguments_text(arguments: Any) -> str:
    return arguments if type(arguments) is str else dumps(arguments or {}).decode()


def custom_tool(name: str, description: str, text_format: Any) -> Tool:
    """A tool that takes free text, described as a function of one string.

    https://developers.openai.com/api/docs/guides/function-calling#custom-tools
    """
    grammar = as_object(as_object(text_format).get("grammar") or text_format)
    description += "\n\nPass the whole raw input as the string `input`."
    if definition := as_text(grammar.get("definition")):
        description += f" It must follow this {as_text(grammar.get('syntax'))} grammar:\n"
        description += definition
    schema = {"type": "object", "properties": {"input": {"type": "string"}}, "required": ["input"]}
    return Tool(name, description.lstrip(), schema, kind="custom")


def custom_input(arguments: str) -> str:
    """The free text in a call to a `custom_tool`, even if the model named or wrapped it wrongly."""
    doc = load_object(arguments)
    if doc is None:
        return arguments
    value = doc.get("input", next(iter(doc.values())) if len(doc) == 1 else None)
    return value if type(value) is str else arguments
