"""What no change may remove or hide.

Some fields are the question itself, and some are demands on how it is answered: where, how
privately, how safely, at what price. Without either, the backend would answer another request than
the client's. And a developer's mistake must reach the developer. If a misspelt limit were dropped,
the answer would be unlimited, and nobody would know why.
"""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from .._dialects import DIALECTS
from .._dialects.record import Dialect, Fields
from .._dialects.requests import EFFORTS
from .._dialects.words import text_in
from .._hub.fields import value_at
from .._hub.settings import settings_of
from .._model import Doc
from .._model.request import Request
from .._wire.json import as_object
from .names import Names, bare

_RANGES = {"top_p": (0, 1), "presence_penalty": (-2, 2), "frequency_penalty": (-2, 2)}
# New demands appear every few months, so they are known by the words in their names.
_DEMAND = re.compile(
    r"geo|region|residen|zdr|retention|^only$|^ignore$"  # privacy and region
    r"|priva|collection|nolog|logging|training|redact|pii"
    r"|safe(?!tyid|guards$)|moderat|guardrail|armor|allowed|blocked|approval"
    r"|tier|price|cost|spend|taskbudget|^max"
    r"|schema|guided|grammar|structured|format"  # the form of the output
).search
# These values demand no more than a backend does that lacks the field.
_NO_DEMAND = ("auto", "default", "standard", "priority", "fast", "24h")
# Inside a history or a tool, fields of these names hold the question itself.
_SUBSTANCE = re.compile(
    r"role|type|id|name|description|tools?|function|custom|.*(content|text|data|url|_id|_calls?)"
    r"|arguments|input.*|output|source|file.*|images?|summary|signature|thinking"
    r"|parts|function[A-Z_].*|args|response|inline.?[dD]ata|mime.?[tT]ype|thought.*|parameters.*"
).fullmatch
_BUDGET_AND_LIMIT = ("budget_tokens", "max_tokens")
_LIKENESS = 0.8  # enough for one wrong letter in five, but not for `top_a` beside `top_p`


class Forbidden:
    """The limits on changing one request for one backend."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        self._request = request
        self._fields = dialect.fields
        self._is_own_dialect = request.dialect == dialect.name

    def keeps(self, path: str, doc: Doc) -> bool:
        """Whether the field at this path must go to the backend as it is."""
        return self._is_question(path, doc) or self._is_demand(path, doc) or self._is_mistake(path)

    def is_clients_to_see(self, names: Names, doc: Doc) -> bool:
        """Whether the refusal names a demand or a mistake, so that experiments are pointless."""
        named = (path for path in doc if path.isidentifier() and names.has_set_off(path))
        others = (
            path for path in named if path not in (*self._fields.content, self._fields.format)
        )
        return any(self._is_demand(path, doc) or self._is_mistake(path) for path in others)

    def wrong_values(self) -> list[str]:
        """The names of the settings whose values the client's own API forbids."""
        request = self._request
        own = DIALECTS.get(request.dialect)
        ranges = _RANGES | {"temperature": (0, own.fields.max_temperature if own else 2)}
        given = {n: v for n, v in settings_of(request).items() if type(v) in (int, float)}
        wrong = [
            name
            for name, (least, most) in ranges.items()
            if not least <= given.get(name, least) <= most
        ]
        if request.effort not in (None, *EFFORTS):
            wrong += ["reasoning_effort", "effort", "think"]
        choice = request.source.get("tool_choice")
        if type(choice) is str and choice not in ("auto", "none", "required", "any"):
            wrong.append("tool_choice")
        return wrong

    def names_wrong_value(self, names: Names) -> bool:
        request = self._request
        # Some models allow such a budget, so it counts only when the backend objects.
        is_over_limit = request.max_tokens and (request.budget or 0) >= request.max_tokens
        if is_over_limit and self._is_own_dialect and all(map(names.has, _BUDGET_AND_LIMIT)):
            return True
        return any(map(names.has, self.wrong_values()))

    def may_loosen(self, tool: Doc) -> bool:
        """A strict schema that was written for this very API is its developer's to correct."""
        return not (tool.get("strict") and self._is_own_dialect)

    @property
    def may_lift_limit(self) -> bool:
        """Only a limit that the client's API forced on it, for a backend that takes none."""
        own = DIALECTS.get(self._request.dialect)
        return bool(own and own.fields.requires_limit) and not self._is_own_dialect

    def _is_question(self, path: str, doc: Doc) -> bool:
        request, fields = self._request, self._fields
        root, *inner = path.split(".")
        asks_for_more = any(
            (request.needs_search, request.gap, request.wants_images, request.wants_audio)
        )
        if path in request.essential or (asks_for_more and path in fields.question):
            return True
        if inner:
            is_optional = path in (*fields.hints, *fields.tuning) or "cache_control" in inner
            is_in_option = root in (*fields.hints, *fields.tuning) and inner[-1] != "type"
            is_substance = _SUBSTANCE(inner[-1]) and inner[-1] != "reasoning_content"
            is_kept = path in (*fields.limits, fields.stop)
            return not (is_optional or is_in_option) and bool(is_substance or is_kept)
        kept = (*fields.content, *fields.limits, fields.format)
        # An unknown field may hold what the model is meant to read, such as `documents`.
        holds_words = path not in fields.hints and " " in text_in(doc.get(path))
        return holds_words or path in (*kept, "model", "stream", "previous_response_id")

    def _is_demand(self, path: str, doc: Doc) -> bool:
        fields, value = self._fields, value_at(doc, path)
        root = path.partition(".")[0]
        if path == "store":
            return fields.stores_by_default and self._request.source.get("store") is False
        if value in _NO_DEMAND or root in fields.tuning:
            return False
        inner = () if root in fields.hints else _keys_in(value)
        return any(_DEMAND(bare(name)) for name in (*path.split("."), *inner))

    def _is_mistake(self, path: str) -> bool:
        """Whether this is a near miss of a real field's name, or another API's field."""
        fields = self._fields
        own = _settings(fields) | _roots(*fields.hints, *fields.question, *fields.others)
        is_unknown = path in self._request.source and path not in own
        if not (is_unknown and self._is_own_dialect):
            return False
        foreign = {name for dialect in DIALECTS.values() for name in _settings(dialect.fields)}
        return path in foreign or bool(get_close_matches(bare(path), map(bare, own), 1, _LIKENESS))


def _settings(fields: Fields) -> set[str]:
    """The top-level fields that affect the reply."""
    return _roots(*fields.content, *fields.limits, *fields.tuning, fields.format, "model", "stream")


def _roots(*paths: str) -> set[str]:
    return {path.partition(".")[0] for path in paths}


def _keys_in(value: Any, depth: int = 3) -> Iterator[str]:
    for key, inner in as_object(value).items() if depth else ():
        yield key
        yield from _keys_in(inner, depth - 1)
