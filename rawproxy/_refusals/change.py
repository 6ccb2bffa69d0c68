"""One way to put a request differently."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

import msgspec
from msgspec import Struct

from .._model import Adjustments, Upstream


class Change(Struct, frozen=True):
    name: str  # for the log; a lesson replaces an earlier one of the same name
    adjustments: Adjustments
    blind: bool = False  # nothing in the refusal asked for it
    of_conversation: bool = False  # this conversation's history needed it, and others may not


OPAQUE_IN_WORDS = Change(
    "history-in-words", Adjustments(rebuilt=True, opaque_in_words=True), of_conversation=True
)


def adjusting(adjustments: Adjustments, of_conversation: bool = False) -> Change:
    """A change that is named after the one adjustment that it makes."""
    name = ",".join(msgspec.to_builtins(adjustments))
    return Change(name, adjustments, of_conversation=of_conversation)


def setting(path: str, value: object) -> Change:
    return Change(path, Adjustments(values={path: value}))


def removing(*paths: str) -> Change:
    return Change(",".join(paths), Adjustments(values=dict.fromkeys(paths)))


def merged(changes: Iterable[Change]) -> Adjustments:
    return reduce(or_, (change.adjustments for change in changes))


def applied(upstream: Upstream, changes: list[Change]) -> Upstream:
    return upstream.adjusted(merged(changes)) if changes else upstream
