"""What is a cut, in any dialect: a normal end and a runnable call have to be shown."""

import re
from functools import lru_cache

from .._model import Doc, Failure, Origin
from .._model.events import Stop
from .._wire.arguments import GrowingJson, same_json
from .._wire.json import load_object

# Gateways leak one vendor's words into another's dialect, so one table serves them all.
# The first row with a stem that begins a word of the reason decides. None is a failure.
_STEMS: tuple[tuple[Stop | None, str], ...] = (
    (None, "malformed|invalid|unexpected|missing|rate |time|too many"),
    (Stop.FILTER, "filter|refus|safety|sensitive|recitation|prohibit|blocked|blocklist|spii"),
    (Stop.FILTER, "guardrail|moderat|censor|toxic|policy|model armor|language$|image "),
    (Stop.LENGTH, r"length|max (\w+ )?tokens|tokens? limit|context (window|limit)|limit$|truncat"),
    (None, "err|fail|exception|abort|cancel|interrupt|incomplete|insufficient|overload|not "),
    (None, "disconnect|premature|early|abnormal|forced|killed|crash|unknown|unspecified"),
    (Stop.TOOL_CALLS, "(tool|function) ?(call|use)"),
    (Stop.END, r"stop|eos|complete|(end|ended|endoftext|eot|eom|done|finish(ed)?|normal)\b"),
    (Stop.END, "success"),
)
_WORDS = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])").findall


@lru_cache(64)
def _row(reason: str) -> tuple[Stop | None, str] | None:
    words = " ".join(_WORDS(reason)).lower().removeprefix("finish reason ")
    return next((row for row in _STEMS if re.search(rf"\b(?:{row[1]})", words)), None)


def read_stop(reason: str) -> Stop | None:
    """None unless the word shows a normal end, a limit or a filter."""
    row = _row(reason[:100])
    return row[0] if row else None


def is_bad_news(reason: str) -> bool:
    """Whether the word is known, and not as a normal end."""
    row = _row(reason[:100])
    return row is not None and row[0] not in (Stop.END, Stop.TOOL_CALLS)


def cut(problem: str) -> Failure:
    """Tried again if the client has no content yet, and otherwise told to it as an error."""
    return Failure(502, f"the backend {problem}", origin=Origin.NETWORK)


def as_input(arguments: str) -> Doc:
    """A call's arguments, for a dialect in which they have to be an object."""
    value = {} if arguments.strip() in ("", "null") else load_object(arguments)
    if value is None:
        raise cut("sent arguments that are not a JSON object")
    return value


def one_object(arguments: GrowingJson, piece: str) -> str:
    """Adds `piece` and returns it mended, for a dialect that cannot turn a second into a call."""
    text, surplus = arguments.take(piece)
    if surplus and not same_json(arguments.text(), surplus):
        raise cut("sent two sets of arguments for one call")
    return text
