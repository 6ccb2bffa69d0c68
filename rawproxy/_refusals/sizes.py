"""The token figures in a refusal, and the output limit to try next."""

import re

from .._dialects.record import Fields
from .._hub.fields import value_at
from .._model import Adjustments
from .._wire.json import as_count
from .change import Change, lossy
from .evidence import Evidence
from .table import Verdict

_N = r"(\d{1,3}(?:,\d{3})+|\d{1,9})\b"
_CONTEXT = (
    r"(?:context|maximum prompt|model|allowed(?: input)?) (?:length|size|window)"
    rf"(?: is| of)?(?: only)? \(?{_N}",
    rf"{_N} maximum",
    rf"(?:limit|allowed)(?::| of| is)? \(?{_N}(?! \+)",
    rf"(?:n_ctx:?|max_seq_len|max size:|\d >|must be <=|should be \[1,) \(?{_N}",
)
# A figure after "at least" is never taken, since backends derive it from the output limit.
_PROMPT = (
    rf"{_N} (?:in the messages|tokens from the input|`inputs`|\+ \d)",
    rf"(?:has|contains|passed|sent|resulted in|too long:) {_N} (?:input )?tokens",
    r"(?:token count|prompt_tokens|input|input length|n_keep|request|current length)"
    rf"(?::| of| is)? \(?{_N}",
)
_TOTAL = (rf"requested:? (?:about |a total of )?{_N}(?! output)", rf"total_tokens \({_N}")
_AFFORDABLE = (rf"afford {_N}",)
_LIMIT_NAME = r"max(?:imum)?.?(?:completion|output|new)?.?tokens|output tokens|num_predict"
# Only a number that is given as a bound counts, since a message may hold dates and codes too.
_CEILING = (
    r"(?:at most|up to|equal to|less than|lower than|greater than|more than|exceeds?|<[= ]|(?<!\d)>"
    r"|\d >|\[\d, ?|\d (?:and|to)|\(inclusive\) to|max\w+=|(?:maximum|limit|capped)[a-z_ ]{0,40})"
    rf"[ `'\"(:=]{{0,3}}{_N}(?!-)( \(exclusive)?"
)
_TOO_HIGH = r"too (?:large|high|big)|exceed|range|greater|above|larger|at most|范围"
_SMALLEST_CEILING = 256
_SMALLEST_GUESS = 1024  # with less room than this, a client had better compact


def overflow_tokens(evidence: Evidence) -> tuple[int, int] | None:
    """The prompt's size and the context's, if both are given and the first is too large."""
    context = _figure(evidence, _CONTEXT)
    prompt = _figure(evidence, _PROMPT, other_than=context)
    return (prompt, context) if prompt > context > 0 else None


def lower_limit(evidence: Evidence, fields: Fields) -> Change | None:
    limit = max(as_count(value_at(evidence.sent.doc, path)) for path in fields.limits)
    if evidence.verdict in (Verdict.OVERFLOW, Verdict.TOO_LARGE):
        lower, of_conversation = _room(evidence, limit), True
    else:
        lower, of_conversation = _ceiling(evidence, limit), False
    if not 0 < lower < limit:
        return None
    return lossy(Adjustments(max_output_tokens=lower), of_conversation)


def _room(evidence: Evidence, limit: int) -> int:
    context, total = _figure(evidence, _CONTEXT), _figure(evidence, _TOTAL)
    prompt = _figure(evidence, _PROMPT, other_than=context)
    room = _figure(evidence, _AFFORDABLE)
    if context and (prompt or total):
        room = context - prompt if prompt else limit - (total - context)
    elif not room:
        counts_output = re.search(rf"\b{limit}\b|{_LIMIT_NAME}|completion", evidence.words)
        return _halved(limit) if counts_output else 0
    if room > limit:
        return _halved(limit)  # the figures do not add up
    # Leave a margin: some backends refuse an exact fit, and the next turns should fit as well.
    return max(room * 7 // 8, _SMALLEST_GUESS) if room > _SMALLEST_GUESS else 0


def _ceiling(evidence: Evidence, limit: int) -> int:
    if "budget" in evidence.words or not re.search(_LIMIT_NAME, evidence.words):
        return 0
    matches = re.finditer(_CEILING, evidence.words)
    bounds = [int(match[1].replace(",", "")) - bool(match[2]) for match in matches]
    stated = max((n for n in bounds if _SMALLEST_CEILING <= n < limit), default=0)
    return stated or (_halved(limit) if evidence.find(_TOO_HIGH) else 0)


def _halved(limit: int) -> int:
    """The next power of two that is well below `limit`, since most ceilings are such powers."""
    lower = 1 << max((limit * 3 // 4).bit_length() - 1, 0)
    return lower if lower >= _SMALLEST_GUESS else 0


def _figure(evidence: Evidence, patterns: tuple[str, ...], other_than: int = 0) -> int:
    message = evidence.failure.words.lower()
    found = (int(n.replace(",", "")) for pattern in patterns for n in re.findall(pattern, message))
    return next((number for number in found if number != other_than), 0)
