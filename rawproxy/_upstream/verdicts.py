"""What a backend's refusal means, and what to do about it. The first matching row wins."""

import re
import time
from collections.abc import Collection, Mapping
from enum import Enum, auto
from typing import NamedTuple

from .._model import Doc, Failure, Origin
from .._wire.json import dump_text


class Remedy(Enum):
    GIVE_UP = auto()
    NEXT_KEY = auto()
    COOL_KEY = auto()
    DISABLE_KEY = auto()
    TRY_AGAIN = auto()
    NEXT_UPSTREAM = auto()


class Verdict(NamedTuple):
    name: str
    remedy: Remedy
    statuses: Collection[int] = ()
    words: str = ""


_NO_MONEY = (
    r"insufficient[ _](quota|balance|credit|funds)|credit balance is too low|no balance"
    r"|out of credits|usage_limit_reached|billing_hard_limit|billing_not_active"
)
_TABLE = (
    Verdict("too-large", Remedy.GIVE_UP, (403,), "estimated cost"),
    Verdict("too-large", Remedy.GIVE_UP, (402,), "fewer max_tokens|can only afford"),
    Verdict("too-large", Remedy.GIVE_UP, (429,), "request too large"),
    Verdict(
        "low-tokens", Remedy.NEXT_KEY, (403,), "insufficient tokens|upgrade your plan|limit reached"
    ),
    Verdict("spent", Remedy.DISABLE_KEY, (400, 401, 403, 429), _NO_MONEY),
    Verdict("spent", Remedy.DISABLE_KEY, (402,)),
    Verdict("bad-key", Remedy.DISABLE_KEY, (401,)),
    Verdict("bad-key", Remedy.DISABLE_KEY, (400,), "api key not valid|incorrect api key"),
    # Rate limits often mention a quota or billing too.
    Verdict("rate-limit", Remedy.COOL_KEY, (429,), r"rate.?limit|per.?min|(retry|try again) in"),
    Verdict("spent", Remedy.DISABLE_KEY, (429,), "quota|billing|credits|balance"),
    Verdict("rate-limit", Remedy.COOL_KEY, (429,)),
    Verdict("overload", Remedy.NEXT_UPSTREAM, (408, *range(500, 600))),
)
_BY_ORIGIN = {
    Origin.NETWORK: Verdict("network", Remedy.TRY_AGAIN),
    Origin.UNUSABLE: Verdict("unusable", Remedy.NEXT_UPSTREAM),
    Origin.PROXY: Verdict("untranslatable", Remedy.NEXT_UPSTREAM),
}
_UNKNOWN = Verdict("other", Remedy.GIVE_UP)
_DELAY_IN_WORDS = re.compile(
    r"(?:retry|try again) (?:in|after) (?:(\d{1,4})m)?([\d.]{1,12}) ?(ms|s)"
)


def classify(failure: Failure, sent: Doc) -> Verdict:
    if failure.origin is not Origin.BACKEND:
        return _BY_ORIGIN[failure.origin]
    words = failure.words
    for row in _TABLE:
        if failure.status in row.statuses and (found := re.search(row.words, words, re.IGNORECASE)):
            # A 400 may quote the request, and no prompt should be able to disable a key.
            echoed = failure.status == 400 and found[0] in dump_text(sent)
            return _UNKNOWN if echoed else row
    return _UNKNOWN


def retry_delay(fields: Mapping[bytes, bytes], message: str) -> float | None:
    """How many seconds the backend asks for, in its headers or else in its message."""
    try:
        if b"retry-after-ms" in fields:
            seconds = float(fields[b"retry-after-ms"]) / 1000
        elif value := fields.get(b"retry-after"):
            seconds = float(value) if value[:1].isdigit() else _seconds_until(value.decode())
        elif match := _DELAY_IN_WORDS.search(message[:4000].lower()):
            seconds = 60 * int(match[1] or 0) + float(match[2]) / (1000 if match[3] == "ms" else 1)
        else:
            return None
    except ValueError:
        return None
    return max(seconds, 0) if seconds < 1e9 else None


def _seconds_until(date: str) -> float:
    from email.utils import parsedate_to_datetime

    return parsedate_to_datetime(date).timestamp() - time.time()
