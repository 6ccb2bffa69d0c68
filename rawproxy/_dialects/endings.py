"""Classifies finish reasons, and builds the failure for a reply that was cut.

A cut reply must never pass for a whole one, or an agent would act on half an answer or run half a
call. So a reply counts as cut until it shows otherwise. Its finish reason has to be recognised as
one of four outcomes: a normal end, a tool call, a token limit or a content filter. Any other reason
is a failure, even if it is merely unknown.

Backends invent reasons, and gateways pass one vendor's reasons on in another's dialect. One table
therefore serves all dialects, and matches word stems rather than exact values. `Mender.true_stop`
then checks the reason against what the reply holds.
"""

import re
from functools import lru_cache

from .._model import Doc, Failure, Origin
from .._model.events import Stop
from .._wire.arguments import GrowingJson, same_json
from .._wire.json import load_object

# The first row with a stem that begins a word of the reason decides. None marks a failure.
# Bad endings come before good ones, so that "stopped_by_error" is not read as "stop".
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
    """The Stop that a finish reason means. None if the reason is a failure or unknown."""
    row = _row(reason[:100])
    return row[0] if row else None


def is_abnormal_stop(reason: str) -> bool:
    """Whether a finish reason is known to mean a failure, a limit or a filter."""
    row = _row(reason[:100])
    return row is not None and row[0] not in (Stop.END, Stop.TOOL_CALLS)


def cut(problem: str) -> Failure:
    """The failure for a cut reply. `problem` continues the sentence "the backend ...".

    The attempt can be retried if the client has no content yet. Otherwise the client gets an error.
    """
    return Failure(502, f"the backend {problem}", origin=Origin.NETWORK)


def as_input(arguments: str) -> Doc:
    """A call's arguments, for a dialect in which they have to be an object."""
    value = {} if arguments.strip() in ("", "null") else load_object(arguments)
    if value is None:
        raise cut("sent arguments that are not a JSON object")
    return value


def one_object(arguments: GrowingJson, piece: str) -> str:
    """Add `piece` to a call's arguments, and return the mended text to pass on.

    A repeat of the finished object is dropped. A different second object raises Failure, because
    the dialects that use this function cannot turn it into a further call.
    """
    text, surplus = arguments.take(piece)
    if surplus and not same_json(arguments.text(), surplus):
        raise cut("sent two sets of arguments for one call")
    return text
