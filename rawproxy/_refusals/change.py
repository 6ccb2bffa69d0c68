"""One way to put a request differently."""

from collections.abc import Iterable
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from .._model import Upstream


class Change(Struct, frozen=True):
    name: str  # for the log
    settings: dict[str, Any]  # of an Upstream; tuples and tables add to what is there
    blind: bool = False  # nothing in the refusal asked for it
    of_conversation: bool = False  # it was this history that needed it, not the model


OPAQUE_IN_WORDS = Change(
    "history-in-words", {"rebuilt": True, "opaque_in_words": True}, of_conversation=True
)


def setting(name: str, value: object = True, of_conversation: bool = False) -> Change:
    return Change(name, {name: value}, of_conversation=of_conversation)


def field(path: str, value: object) -> Change:
    return Change(path, {"fields": {path: value}})


def removal(*paths: str) -> Change:
    return Change(",".join(paths), {"fields": dict.fromkeys(paths)})


def merged(changes: Iterable[Change]) -> dict[str, Any]:
    total: dict[str, Any] = {}
    for change in changes:
        for name, value in change.settings.items():
            if name in total and type(value) is dict:
                # In order, since a later path may lie inside an earlier one.
                value = {k: v for k, v in total[name].items() if k not in value} | value
            elif name in total and type(value) is tuple:
                value = tuple(dict.fromkeys(total[name] + value))
            total[name] = value
    return total


def applied(upstream: Upstream, changes: list[Change]) -> Upstream:
    return replace(upstream, **merged(changes)) if changes else upstream
