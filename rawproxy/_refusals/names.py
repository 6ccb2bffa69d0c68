"""Finds what a refusal names in the request, in any spelling."""

import re
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

from .._hub.fields import value_at
from .._hub.tools import functions_in
from .._model import Doc
from .._wire.json import as_objects
from .evidence import Evidence

# A path with a position in it, such as `messages.0.content.2` or `tools[1].function`.
_PLACE = re.compile(r"\b[a-z]\w{0,40}(?:\.\d{1,6}|\[\d{1,6}\])(?:\.\w{1,40}|\[\d{1,6}\]){0,12}")
# A setting may be called by one such word of its name.
_SHORT_NAMES = ("penalty", "budget", "effort")
_EVERYDAY_WORDS = ("include",)
_DEEPEST = 4
_MOST_PATHS = 1000  # far more kinds of field than any API has


class Names:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._doc = evidence.sent.doc
        # The earlier a name stands, the likelier it is the culprit, so `param` goes first.
        words = re.findall(r"[A-Za-z][\w-]*", f"{evidence.details[0]} {evidence.text}", re.ASCII)
        self._ranks: dict[str, int] = {}
        for rank, (word, following) in enumerate(pairwise([*map(bare, words), ""])):
            self._ranks.setdefault(word, rank)
            self._ranks.setdefault(word + following, rank)  # as in "thinking level"

    def has(self, path: str) -> bool:
        """Whether every step of the path is named."""
        return all(bare(step) in self._ranks for step in path.split("."))

    def has_setting(self, path: str) -> bool:
        """Whether the path's last step is named, if only by its short name."""
        name = bare(path.rpartition(".")[2])
        if name in _EVERYDAY_WORDS:
            return self.has_set_off(path)
        return name in self._ranks or any(s in name and s in self._ranks for s in _SHORT_NAMES)

    def has_set_off(self, path: str) -> bool:
        """Like `has`, but an everyday word, such as `user`, counts only if marked as a name."""
        if not self.has(path):
            return False
        if not (path.isalpha() and path.islower()) or path == self._evidence.details[0]:
            return True
        marked = (
            rf"(?<!role )(?<!role: )(?:[`'\"]|: |-> |support )\b{path}\b|\b{path}[:=]|^\W*{path}\b"
        )
        return re.search(marked, self._evidence.words, re.ASCII) is not None

    def rank(self, path: str) -> int:
        return self._ranks.get(bare(path.rpartition(".")[2]), len(self._ranks))

    @cached_property
    def paths(self) -> list[str]:
        """The dotted path of every field in the request, named or not."""
        return list(dict.fromkeys(_paths(self._doc, "", 0)))[:_MOST_PATHS]

    @cached_property
    def places(self) -> list[str]:
        """The positions that the refusal points to, as paths that exist in the request."""
        found = _PLACE.findall(f"{self._evidence.details[0]} {self._evidence.text}")
        return list(dict.fromkeys(filter(None, map(self._existing, found[:50]))))

    @cached_property
    def tools(self) -> list[Doc]:
        """The functions that the refusal points to, by position or by a name in quotes."""
        holders = [re.match(r"tools\.\d+(\.\w+\.\d+)?", place) for place in self.places]
        placed = [f for h in filter(None, holders) for f in functions_in(value_at(self._doc, h[0]))]
        quoted = set(re.findall(r"[`'\"]([\w.-]+)[`'\"]", self._evidence.text))
        return placed or [f for f in functions_in(self._doc.get("tools")) if f["name"] in quoted]

    def _existing(self, place: str) -> str:
        """The path without steps that only name a type, as `document` in `0.document.source`."""
        path = ""
        for step in re.findall(r"\w+", place):
            holder = value_at(self._doc, path) if path else self._doc
            if type(holder) is dict:
                step = next((key for key in holder if bare(key) == bare(step)), step)
            longer = f"{path}.{step}" if path else step
            if value_at(self._doc, longer) is not None:
                path = longer
            elif not path or step.isdecimal():
                break
        return path if "." in path else ""


def bare(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def _paths(doc: Doc, prefix: str, depth: int) -> Iterator[str]:
    """Goes through lists, but not into schemas or arguments."""
    for key, value in doc.items():
        if key.isidentifier():
            yield prefix + key
            if depth < _DEEPEST and not _is_data(key, depth):
                for inner in [value] if type(value) is dict else as_objects(value):
                    yield from _paths(inner, f"{prefix}{key}.", depth + 1)


def _is_data(key: str, depth: int) -> bool:
    nested = depth > 0 and key in ("input", "args", "response")
    return nested or key.lower().endswith(("schema", "parameters", "arguments"))
