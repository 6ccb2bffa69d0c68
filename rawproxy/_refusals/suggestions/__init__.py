"""The changes that a refusal's words point to. Each is the smallest that could meet them."""

from collections.abc import Iterator

from ..change import Change
from ..refusal import Refusal
from . import content, removals, settings


def exact(refusal: Refusal) -> Iterator[list[Change]]:
    """What the refusal spells out, which goes even before the table's changes."""
    for change in (*settings.within_bounds(refusal), *settings.as_demanded(refusal)):
        yield [change]


def likely(refusal: Refusal) -> Iterator[list[Change]]:
    """Best first. The changes of one step are made together."""
    for suggest in (
        settings.of_limit,
        settings.of_betas,
        content.of_vendor_tools,
        content.of_descriptions,
        content.of_schemas,
        content.of_cache_marks,
        content.of_attachments,
        content.of_calls,
        settings.of_reply,
        settings.of_effort,
    ):
        for change in suggest(refusal):
            yield [change]
    yield from removals.of_fields(refusal)
    for change in content.of_history(refusal):
        yield [change]
