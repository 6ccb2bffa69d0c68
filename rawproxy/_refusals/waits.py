"""How long a backend asks to be left alone, in whichever way it says so."""

import re
import time
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from .._wire.json import as_object, as_objects
from .evidence import Evidence

_UNITS = {"ms": 0.001, "millis": 0.001, "s": 1, "sec": 1, "second": 1, "millisecond": 0.001}
_UNITS |= {"m": 60, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_UNITS |= {"d": 86400, "day": 86400, "week": 604800, "month": 2592000}
_SPAN = rf"(\d{{1,9}}(?:\.\d{{1,12}})?) ?(?:more )?({'|'.join(_UNITS)})s?(?![a-z]) ?"
_IN_WORDS = rf"(?:(?:retry|try again|resets?) (?:in|after)|wait(?: for)?) ((?:{_SPAN}){{1,3}})"
_FIELDS = ("retryDelay", "resets_in_seconds", "resets_at", "retry_after")
_RESET = re.compile(r"rate-?limit.*reset")
# A number this large is a time since 1970, in seconds; a thousand times larger, in milliseconds.
_EPOCH = 1e9


def stated_wait(evidence: Evidence) -> float | None:
    if evidence.row and evidence.row.wait_misleads:
        return None
    waits = (wait for wait in map(_seconds, _mentions(evidence)) if wait is not None)
    return next(waits, None)


def _mentions(evidence: Evidence) -> Iterator[Any]:
    """Every place that may state the wait, from the most exact to the least."""
    failure = evidence.failure
    error = as_object(as_object(failure.body).get("error")) or as_object(failure.body)
    # Routers put their provider's headers in the body.
    inner = as_object(as_object(error.get("metadata")).get("headers"))
    headers = {name.lower(): value for name, value in inner.items()}
    headers |= {name.decode(): value.decode("latin-1") for name, value in failure.headers}
    if "retry-after-ms" in headers:
        yield f"{headers['retry-after-ms']}ms"
    yield headers.get("retry-after")
    for holder in (error, *as_objects(error.get("details"))):
        yield from map(holder.get, _FIELDS)
    if match := evidence.find(_IN_WORDS, strictly=True):
        yield match[1]
    # Each limit has a header for when it resets, but only one that is used up matters.
    used_up = [
        _seconds(value) or None
        for name, value in headers.items()
        if _RESET.search(name) and str(headers.get(name.replace("reset", "remaining"))) == "0"
    ]
    yield max(filter(None, used_up), default=None) if failure.status == 429 else None


def _seconds(value: Any) -> float | None:
    """Reads a number of seconds, a span such as `9m38s`, or a point in time."""
    text = str(value).strip() if type(value) in (str, int, float) else ""
    if re.fullmatch(r"\d{1,15}(\.\d*)?", text):
        number = float(text) / (1000 if float(text) > 1000 * _EPOCH else 1)
        return max(number - time.time(), 0) if number > _EPOCH else number
    if re.fullmatch(f"(?:{_SPAN}){{1,3}}", text):
        spans = re.findall(_SPAN, text)
        return sum(float(n) * _UNITS[unit] for n, unit in spans)
    from email.utils import parsedate_to_datetime

    try:
        moment = (datetime.fromisoformat if text[:1].isdigit() else parsedate_to_datetime)(text)
        return max(moment.timestamp() - time.time(), 0)
    except (ValueError, OverflowError, OSError):
        return None
