"""Finds every model that a request names, wherever it stands.

Gateways and vendors run and bill models that are named far from the `model` field: in lists of
fallbacks, in tools that they run themselves, in the requests of a batch. New such places appear
every few months, so they are recognised by their keys and not by a list of paths. Keys are compared
without case or separators, as some servers read them. Two kinds of place are passed over, because
no backend acts on them: the client's own data, and what a history repeats of earlier answers.
"""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from .._model import Doc

_NAMES_A_MODEL = re.compile(
    r"(?!excluded).*(models?|model(name|id|override)s?|fallbacks|fallbackdict)"
    r"|deployment(id|name)?|lorapath|preset"
).fullmatch
_NAMES_ONE_AT_THE_TOP = ("engine", "agent")
_HOLDS_DATA = re.compile(
    r".*(metadata|schema|kwargs|usage|examples)"
    r"|labels|variables|arguments|args|properties|documents"
).fullmatch
_HOLDS_DATA_IF_OBJECT = ("input", "output", "response", "format")
_HISTORIES = ("messages", "input", "contents")
_TOOLS = ("tool", "tools", "addedtools")  # a history can declare tools too
_SPEAKERS = ("user", "assistant", "model", "tool")
_LONGEST_KEY = 100  # so that the cache below stays small


class Mention(NamedTuple):
    field: str
    model: str


def models_in(doc: Doc) -> Iterator[Mention]:
    # The objects still to be read, each with whether it only repeats an earlier turn.
    pending = [(doc, False)]
    while pending:
        holder, is_past = pending.pop()
        for key, value in holder.items():
            name = _bare(key)
            is_named = _is_naming(name) or (holder is doc and name in _NAMES_ONE_AT_THE_TOP)
            if is_named and not is_past:
                yield from (Mention(key, model) for model in _names(value) if model)
            if type(value) in (dict, list) and not _is_data(holder, name, value):
                for inner in _objects(value):
                    is_turn = name in _HISTORIES and inner.get("role") in _SPEAKERS
                    pending.append((inner, is_turn or (is_past and name not in _TOOLS)))


def as_fields(parameters: Iterable[tuple[str, str]]) -> Doc:
    """A query or a form as an object. A name such as `svg[model]` counts for each of its words."""
    fields: Doc = {}
    for name, value in parameters:
        for word in re.findall(r"[^\[\].\s]+", name):
            fields.setdefault(word, []).append(value)
    return fields


def _names(value: Any) -> Iterator[str]:
    """The model names in the value of a key that names models."""
    pending = [value]
    while pending:
        if type(value := pending.pop()) is str:
            yield value
        elif type(value) is list:
            pending += value
        elif type(value) is dict and not any(_is_naming(_bare(key)) for key in value):
            pending += value.values()
        # This object has its own key for a model, so its other strings are settings. A list in it
        # may still be a list of models.
        elif type(value) is dict:
            lists = (inner for inner in value.values() if type(inner) is list)
            pending += [each for inner in lists for each in inner if type(each) is str]


def _objects(value: Any) -> list[Doc]:
    found, pending = [], [value]
    while pending:
        if type(value := pending.pop()) is dict:
            found.append(value)
        elif type(value) is list:
            pending += value
    return found


def _is_data(holder: Doc, name: str, value: Any) -> bool:
    if name == "parameters":
        # A function's parameters are a schema. The parameters of a gateway's own tool, which has a
        # colon in its type, are settings and may name a model.
        return "name" in holder and ":" not in str(holder.get("type"))
    return bool(_HOLDS_DATA(name)) or (type(value) is dict and name in _HOLDS_DATA_IF_OBJECT)


def _bare(key: str) -> str:
    return key.casefold().replace("_", "").replace("-", "")[-_LONGEST_KEY:]


@lru_cache(1024)
def _is_naming(name: str) -> bool:
    return bool(_NAMES_A_MODEL(name))
