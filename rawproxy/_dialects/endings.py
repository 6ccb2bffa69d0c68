"""Classifies finish reasons, and builds the failure for a reply that was cut.

A cut reply must never pass for a whole one, or an agent would act on half an answer or run half a
call. But the APIs keep gaining reasons, and a client may know one that the proxy does not. So:

- A reason that says failure is always a cut.
- Within a dialect, any other reason that is not known exactly reaches the client as it is.
- Across dialects, the reason has to be recognised as one of four outcomes: a normal end, a tool
  call, a token limit or a content filter. Any other reason is a cut, even if it is merely unknown.

Backends invent reasons, and gateways pass one vendor's reasons on in another's dialect. One table
therefore serves all dialects, and matches word stems rather than exact values. `Mender.true_stop`
then checks the reason against what the reply holds.
"""

import re
from enum import Enum, auto
from functools import lru_cache

from .._model import Doc, Failure, Origin
from .._model.events import NORMAL_STOPS, Stop
from .._wire.arguments import GrowingJson, same_json
from .._wire.json import load_object


class BadCallError(Failure):
    """A cut in which the model set out to call a tool, and no usable call came of it."""


class _Bad(Enum):
    FAILURE = auto()
    DOUBT = auto()  # rules out a normal end, but could name a feature, as "early_exit" could


# The first row with a stem that begins a word of the reason decides. Bad endings come before good
# ones, so that "stopped_by_error" is not read as "stop".
_STEMS: tuple[tuple[Stop | _Bad, str], ...] = (
    (_Bad.FAILURE, "malformed|invalid|unexpected|missing|rate limit|timed? ?out|too many req"),
    (_Bad.DOUBT, r"time (\w+ )?limit$"),
    (Stop.FILTER, "filter|refus|safety|sensitive|recitation|prohibit|blocked|blocklist|spii"),
    (Stop.FILTER, "guardrail|moderat|censor|toxic|policy|model armor|language$|image "),
    (Stop.LENGTH, r"length|max (\w+ )?tokens|tokens? limit|context (window|limit)|limit$|truncat"),
    (_Bad.FAILURE, r"(err|fail(s|ed|ing|ures?)?|exceptions?)\b|error|abort|cancel|interrupted"),
    (_Bad.FAILURE, "insufficient|overload|disconnect|premature|abnormal|killed|crash"),
    (_Bad.DOUBT, "time|too many|interrupt|incomplete|not |early|forced|unknown|unspecified"),
    (Stop.TOOL_CALLS, "(tool|function) ?(call|use)"),
    (Stop.END, r"stop|eos|complete|(end|ended|endoftext|eot|eom|done|finish(ed)?|normal)\b"),
    (Stop.END, "success"),
)
# The reasons whose meaning is certain. A stem is only a guess: "stop_for_approval" is no plain end.
_IS_KNOWN = re.compile(
    "stop( sequence| word)?|stopped|end( turn|ed| ?of ?text)?|eo[stm]( token| id)?|done"
    "|finish(ed)?|completed?|normal|success|(tool|function) ?(calls?|use)"
    r"|(model |max )?length|max (\w+ )?tokens|token limit|(model )?context \w+ exceeded"
    "|content filter(ed)?|refusal|safety|sensitive|recitation|prohibited content|blocklist|spii"
    "|guardrail intervened"
).fullmatch
_NAMES_A_CALL = re.compile(r"\b(tool|function)").search
_WORDS = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])").findall


@lru_cache(64)
def _words(reason: str) -> str:
    return " ".join(_WORDS(reason)).lower().removeprefix("finish reason ")


@lru_cache(64)
def _meaning(reason: str) -> Stop | _Bad | None:
    words = _words(reason)
    return next((meaning for meaning, stems in _STEMS if re.search(rf"\b(?:{stems})", words)), None)


def read_stop(reason: str) -> Stop | None:
    """The Stop that a finish reason suggests. None if it is a failure or suggests nothing."""
    meaning = _meaning(reason[:100])
    return meaning if isinstance(meaning, Stop) else None


def is_abnormal_stop(reason: str) -> bool:
    """Whether a finish reason speaks against a normal end."""
    return _meaning(reason[:100]) not in (None, *NORMAL_STOPS)


def says_failure(word: str) -> bool:
    return _meaning(word[:100]) is _Bad.FAILURE


def is_unknown_stop(reason: str) -> bool:
    """Whether a finish reason neither says failure nor is known exactly."""
    return bool(reason) and not (_IS_KNOWN(_words(reason[:100])) or says_failure(reason))


def stopped_for(reason: str, detail: str = "") -> Failure:
    """The cut for a finish reason that the client cannot be given.

    A failure may pass. Any other reason would come again and be billed again, so only another
    target is worth a try.
    """
    problem = f"stopped for the reason {reason[:100]!r}" + (f"; {detail}" if detail else "")
    blames_call = says_failure(reason) and _NAMES_A_CALL(_words(reason[:100]))
    failure = bad_call(problem) if blames_call else cut(problem)
    if not says_failure(reason):
        failure.origin = Origin.UNUSABLE
    return failure


def cut(problem: str) -> Failure:
    """The failure for a cut reply. `problem` continues the sentence "the backend ...".

    The attempt can be retried if the client has no content yet. Otherwise the client gets an error.
    """
    return Failure(502, f"the backend {problem}", origin=Origin.NETWORK)


def bad_call(problem: str) -> Failure:
    """Like `cut`, but worth one more try even if the client already has some reasoning."""
    return BadCallError(502, f"the backend {problem}", origin=Origin.NETWORK)


def as_input(arguments: str) -> Doc:
    """A call's arguments, for a dialect in which they have to be an object."""
    value = {} if arguments.strip() in ("", "null") else load_object(arguments)
    if value is None:
        raise bad_call("sent arguments that are not a JSON object")
    return value


def one_object(arguments: GrowingJson, piece: str) -> str:
    """Add `piece` to a call's arguments, and return the mended text to pass on.

    A repeat of the finished object is dropped. A different second object raises Failure, because
    the dialects that use this function cannot turn it into a further call.
    """
    text, surplus = arguments.take(piece)
    if surplus and not same_json(arguments.text(), surplus):
        raise bad_call("sent two sets of arguments for one call")
    return text
