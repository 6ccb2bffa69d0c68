"""The bounds that a refusal states for a value or a length."""

import re

from .evidence import Evidence

_N = r"(-?\d{1,9}(?:\.\d{1,6})?)"
_RANGE = (
    rf"(\[|\(|between |from |range:? (?:of |is )?|or ){_N}( \(\w+\))? ?(?:,|and|to|~|-|\.\.) ?{_N}"
    r"(\)| \(exclusive)?"
)
# Each pattern has the side that it bounds, and whether the bound itself is ruled out.
_ONE_SIDED = (
    (r"less than or equal to|at most|<=|≤|(?:no|not be) (?:more|greater) than|exceeds?", 1, False),
    (r"maximum(?: allowed)?(?: value)?(?: is| of)?|up to", 1, False),
    (r"greater than or equal to|at least|>=|≥|(?:no|not be) less than", -1, False),
    (r"minimum(?: allowed)?(?: value)?(?: is| of)?", -1, False),
    (r"(?:be|and) (?:less than|below|<)", 1, True),
    (r"be (?:greater than|above|>)", -1, True),
)
_LENGTH = (
    r"(?:max(?:imum)?.?length(?: is| of|:)?|at most|(?:more|longer) than|exceeds?|limit of)"
    r" (\d{2,6})|(\d{2,6}) characters or (?:less|fewer)"
)


def nearest_allowed(evidence: Evidence, value: float) -> float | None:
    """None unless the refusal states a bound that `value` is beyond."""
    for bound, side, is_exclusive in _bounds(evidence.words):
        if (value - bound) * side > 0 or (value == bound and is_exclusive):
            step = 1 if abs(bound) > 2 else 0.01  # counts have larger bounds than fractions do
            nearest = round(bound - side * step * is_exclusive, 6)
            return int(nearest) if nearest == int(nearest) else nearest
    return None


def longest_allowed(evidence: Evidence) -> int | None:
    match = re.search(_LENGTH, evidence.words)
    return int(match[1] or match[2]) if match else None


def _bounds(words: str) -> list[tuple[float, int, bool]]:
    bounds = []
    for opening, least, remark, most, closing in re.findall(_RANGE, words):
        bounds.append((float(least), -1, opening == "(" or "exclusive" in remark))
        bounds.append((float(most), 1, bool(closing)))
    for phrase, side, is_exclusive in _ONE_SIDED:
        bounds += [
            (float(n), side, is_exclusive) for n in re.findall(rf"(?:{phrase}) ?{_N}", words)
        ]
    return bounds
