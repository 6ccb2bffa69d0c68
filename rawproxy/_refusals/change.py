"""One way to put a request differently."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

import msgspec
from msgspec import Struct

from .._model import Adjustments, Upstream


class Change(Struct, frozen=True):
    """Made by `harmless` or `lossy`. The third kind is never made; see `forbidden.py`."""

    adjustments: Adjustments
    is_lossy: bool  # the answer may be worse, or dearer, than the client asked for
    of_conversation: bool = False  # it concerns what this conversation holds
    # If the refusal did not ask for this change, that refusal's gist. A fault that passed by itself
    # makes any change look like a cure, so such a change is not trusted as far as others.
    guessed_for: int | None = None
    is_proven: bool = False  # a later turn was refused without it

    @property
    def name(self) -> str:
        """For the log."""
        stated = msgspec.to_builtins(self.adjustments)
        return ",".join([*stated.pop("fields", ()), *stated])

    @property
    def takes_away(self) -> bool:
        """Whether something is missing afterwards, if only a hint or a beta feature."""
        return bool(self.is_lossy or self.adjustments.values or self.adjustments.without_betas)

    @property
    def is_guess(self) -> bool:
        return self.guessed_for is not None


def harmless(adjustments: Adjustments, of_conversation: bool = False) -> Change:
    return Change(adjustments, False, of_conversation)


def lossy(adjustments: Adjustments, of_conversation: bool = False) -> Change:
    return Change(adjustments, True, of_conversation)


def setting(path: str, value: object) -> Adjustments:
    return Adjustments(values={path: value})


def removing(*paths: str) -> Adjustments:
    return Adjustments(values=dict.fromkeys(paths))


def merged(changes: Iterable[Change]) -> Adjustments:
    return reduce(or_, (change.adjustments for change in changes))


def applied(upstream: Upstream, changes: list[Change]) -> Upstream:
    return upstream.adjusted(merged(changes)) if changes else upstream


# Changes that more than one kind of evidence leads to.
MENDED = harmless(Adjustments(mended=True), of_conversation=True)
TIDY_TOOLS = harmless(Adjustments(tidy_tools=True), of_conversation=True)
PLAIN_SCHEMAS = lossy(Adjustments(plain_schemas=True), of_conversation=True)
NO_IMAGES = lossy(Adjustments(images=False), of_conversation=True)
NO_SIGNATURES = lossy(Adjustments(signatures=False), of_conversation=True)
# The paths are for a dialect to which marks are foreign, and which relays them as unknown fields.
_MARKS = ("tools.cache_control", "messages.cache_control", "messages.content.cache_control")
NO_CACHE_MARKS = lossy(Adjustments(cache_control=False) | removing(*_MARKS), of_conversation=True)
