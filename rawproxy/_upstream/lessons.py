"""Reads a 400 for the change of settings that would make the backend accept the request."""

import re
from typing import Any, NamedTuple

from .._model import Doc, Failure, Origin, Upstream
from .._wire.json import as_count, as_object


class Lesson(NamedTuple):
    adjustments: dict[str, Any]
    lasting: bool = True  # true of the model, not just of this request


_UNSUPPORTED = (
    r"unsupported|not support|n't support|unrecognized|unknown (field|param|name|arg|key)"
    r"|not permitted|extra_forbidden|not allowed|unexpected (keyword|field|param)|deprecated"
    r"|cannot both"
)
# Fields that tune a reply without changing what was asked.
_TUNING = (
    *("stream_options", "top_k", "top_p", "temperature", "presence_penalty", "frequency_penalty"),
    *("reasoning_effort", "parallel_tool_calls", "prompt_cache_key", "prompt_cache_retention"),
    *("service_tier", "safety_identifier", "context_management", "verbosity"),
)
# These are everyday words too, so they count only where the message sets them off as a name.
_TUNING_WORDS = ("seed", "user", "store", "include", "metadata", "reasoning")
_LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens")
_SMALLEST_USEFUL_LIMIT = 256
# Only a number that the message gives as a bound: it may hold dates and the prompt's size too.
_CEILING = re.compile(
    r"(?:at most|up to|equal to|less than|greater than|more than|exceeds?|<=?|>"
    r"|\[\d, ?|\d (?:and|to)|\(inclusive\) to|(?:maximum|max|limit|capped)[a-z ]{0,40})"
    r"[ `'\"(:=]{0,3}(\d{3,7})\b(?!-)"
)

_NO_THINKING = {"thinking": False, "set": {"thinking": {"type": "disabled"}}}
_BY_WORDS = (
    (r"invalid.{0,40}signature|signature.{0,40}invalid", Lesson({"signatures": False}, False)),
    (
        r"invalid_encrypted_content|encrypted content.{0,80}verif",
        Lesson({"signatures": False}, False),
    ),
    (r"thinking.{0,60}tool_choice|tool_choice.{0,60}thinking", Lesson(_NO_THINKING, False)),
    (r"thinking.type.enabled.{0,5} is not supported", Lesson({"adaptive_thinking": True})),
    (r"does not support thinking|encrypted content is not supported", Lesson({"thinking": False})),
    (r"reasoning_content.{0,80}(passed back|missing)", Lesson({"reasoning_content": True})),
    (r"missing.{0,5}reasoning_content", Lesson({"reasoning_content": True})),
    (rf"^(?=.*reasoning_content)(?=.*({_UNSUPPORTED}))", Lesson({"reasoning_content": False})),
    (r"roles must alternate|role 'user' after role 'tool'", Lesson({"strict_roles": True})),
    (r"tool call id.{0,200}length of 9", Lesson({"strict_ids": True})),
)
_REFUSES_TOOLS = (
    r"(not|n't) support (tool|function)s?\b|(tools|tool use|(tool|function) calling)\W{0,2} "
    r"(is |are )?(not |un)(supported|enabled|available|allowed)|enable-auto-tool-choice"
    r"|requires --jinja|that support tool use|(unrecognized|unknown|unsupported)[^.]{0,40}\btools\b"
    r"|\btools\W{1,5}extra inputs"
)


def lesson_in(failure: Failure, sent: Doc, upstream: Upstream) -> Lesson | None:
    """Only a change that has not been made yet counts, so each is tried once."""
    if failure.origin is not Origin.BACKEND or failure.status not in (400, 422):
        return None
    words = failure.words.lower()
    candidates = [
        *(lesson for pattern, lesson in _BY_WORDS if re.search(pattern, words, re.DOTALL)),
        _about_the_limit(failure, words, sent),
        _about_tuning(failure, words, sent, upstream),
    ]
    for lesson in filter(None, candidates):
        changes = dict(lesson.adjustments)
        if "set" in changes:
            changes["set"] = upstream.set | changes["set"]
        if any(getattr(upstream, name) != value for name, value in changes.items()):
            return Lesson(changes, lesson.lasting)
    return None


def refuses_tools(failure: Failure, sent: Doc) -> bool:
    return bool(sent.get("tools") and re.search(_REFUSES_TOOLS, failure.words, re.IGNORECASE))


def _about_the_limit(failure: Failure, words: str, sent: Doc) -> Lesson | None:
    field = next((name for name in _LIMITS if sent.get(name)), "")
    limit, words = as_count(sent.get(field)), re.sub(r"(?<=\d),(?=\d{3}\b)", "", words)
    if not limit:
        return None
    if failure.is_overflow:
        room = _room_left(words, limit) if str(limit) in words else 0
        fits = 4 * _SMALLEST_USEFUL_LIMIT <= room < limit
        return Lesson({"max_output_tokens": room}, False) if fits else None
    if "budget" in words or not re.search(
        r"max.?(completion.|output.|new.)?tokens|output tokens", words
    ):
        return None
    if ceilings := [
        n for n in map(int, _CEILING.findall(words)) if _SMALLEST_USEFUL_LIMIT <= n < limit
    ]:
        return Lesson({"max_output_tokens": max(ceilings)})
    if field in _LIMITS[:2] and field in words and re.search(f"{_UNSUPPORTED}|instead", words):
        return Lesson({"max_tokens_field": _LIMITS[field == "max_tokens"]})
    return None


def _room_left(words: str, limit: int) -> int:
    """When the prompt fits but the prompt plus the output limit does not."""
    if sum_shown := re.search(r"(\d+) \+ \d+ > (\d+)", words):
        return int(sum_shown[2]) - int(sum_shown[1])
    if given := re.search(r"<= (\d+)\. given: (\d+) `inputs`", words):
        return int(given[1]) - int(given[2])
    window = re.search(r"context length (?:is|of) (\d+)", words)
    if window and (prompt := re.search(r"has (\d+) input tokens", words)):
        return int(window[1]) - int(prompt[1])
    if window and (total := re.search(r"requested (?:about |a total of )?(\d+) tokens", words)):
        return int(window[1]) - int(total[1]) + limit
    return 0


def _about_tuning(failure: Failure, words: str, sent: Doc, upstream: Upstream) -> Lesson | None:
    named = [name for name in _TUNING if name in sent and name in words]
    for name in _TUNING_WORDS:
        set_off = failure.param == name or re.search(rf"(['\"`]|: ){name}(['\"`.,]|$)", words)
        if set_off and name in sent and "role" not in words:
            named.append(name)
    if "effort" in as_object(sent.get("output_config")) and "effort" in words:
        named.append("output_config.effort")
    if not named:
        return None
    dropped = {"drop": (*upstream.drop, *(named[:1] if "cannot both" in words else named))}
    if named[0].startswith("reasoning") and re.search("value|must be one of|should be", words):
        return Lesson(dropped, False)  # this level is unknown; others may work
    return Lesson(dropped) if re.search(_UNSUPPORTED, words) else None
