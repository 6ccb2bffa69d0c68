"""The patterns by which routes match models' names."""

import re
from collections.abc import Iterator, Sequence

from .._model.settings import Route


def compiled(patterns: tuple[str, ...], wildcard: str = ".*") -> re.Pattern[str]:
    # Only `*` is special: model names hold dots and brackets.
    options = (wildcard.join(map(re.escape, pattern.split("*"))) for pattern in patterns)
    return re.compile("|".join(options) or "(?!)", re.DOTALL)


def dead_routes(routes: Sequence[Route]) -> Iterator[str]:
    """A warning for each route, or name in one, whose requests all go to earlier routes."""
    for position, route in enumerate(routes):
        rivals = [
            (earlier, compiled(other.match))
            for earlier, other in enumerate(routes[:position])
            if {*other.needs} <= {*route.needs}
            and (other.min_tokens or 0) <= (route.min_tokens or 0)
        ]
        if not route.match:
            yield f"routes[{position}] can never match: its match is empty"
        for pattern in route.match:
            # A `*` in `pattern` can be matched only by a `*` in the rival. So a rival that matches
            # the pattern's text matches every name that the pattern does.
            covering = [earlier for earlier, rival in rivals if rival.fullmatch(pattern)]
            if covering:
                yield (
                    f"routes[{position}] can never match {pattern!r}, "
                    f"since routes[{covering[0]}] takes it first; move it up"
                )
