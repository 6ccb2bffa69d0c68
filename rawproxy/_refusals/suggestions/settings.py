"""Suggests other values for the settings that a refusal names, and other ways to their effect."""

import re
from collections.abc import Iterator

from ..._dialects.requests import EFFORTS
from ..._hub.fields import value_at
from ..._model import Adjustments
from ..._wire.arguments import Brackets
from ..._wire.json import as_text, load_object
from ..bounds import nearest_allowed
from ..change import Change, harmless, lossy, removing, setting
from ..phrases import UNKNOWN, UNSUPPORTED
from ..refusal import Refusal

_VALUE = r"[`'\"]?(true|false|(?<=[`'\"])[a-z_]+(?=[`'\"]))"
_DEMANDS = (
    rf"\b(\w+)[`'\"]? must be (?:set to )?{_VALUE}(?![`'\"]?(?:,| or ))",
    rf"set [`'\"]?(\w+)[`'\"]? to {_VALUE}",
    rf"must have (\w+) ?= ?{_VALUE}",
)
_RULE = r"(?:support|must|only|require|allow|enable)"  # and not just a stream that broke
_OF_STREAMING = (
    rf"\b(?:non)?stream(?:ing)?\b[^.]{{0,60}}{_RULE}|{_RULE}[^.]{{0,60}}\b(?:non)?stream"
)
_FORMATS = r"response.?format|text.format|output.?(?:config.)?format|json.?(?:schema|object)"
_FORMATS += r"|response.?mime.?type|json mode"


def within_bounds(refusal: Refusal) -> Iterator[Change]:
    """The nearest value that the backend says it takes."""
    for path in filter(refusal.names.has_setting, refusal.names.paths):
        value = value_at(refusal.doc, path)
        nearest = nearest_allowed(refusal.evidence, value) if type(value) in (int, float) else None
        if nearest is not None and not refusal.forbidden.keeps(path, refusal.doc):
            yield lossy(setting(path, nearest))


def as_demanded(refusal: Refusal) -> Iterator[Change]:
    """The very value that the backend asks for."""
    evidence, doc = refusal.evidence, refusal.doc
    for match in filter(None, map(evidence.find, _DEMANDS)):
        name, value = match[1], {"true": True, "false": False}.get(match[2], match[2])
        if name == "stream" and type(value) is bool:
            yield harmless(Adjustments(stream=value))
        elif name == "store":
            yield from [harmless(setting(name, False))] if value is False else []
        elif (name in doc or "_" in name) and not refusal.forbidden.keeps(name, doc):
            yield lossy(setting(name, value))
    if offer := evidence.find(r'"(\w+)": (?=\{)'):
        rest = evidence.words[offer.end() :]
        example = load_object(rest[: Brackets().feed(rest)])
        if example and offer[1] in refusal.fields.tuning:
            yield lossy(setting(offer[1], example))


def of_limit(refusal: Refusal) -> Iterator[Change]:
    """For a backend that takes the output limit under another name, or not at all."""
    limits = refusal.fields.limits
    if refusal.says(f"{UNSUPPORTED}|cannot"):
        for name in filter(refusal.names.has, (name for name in limits if name in refusal.doc)):
            if others := [other for other in limits if other != name]:
                yield harmless(Adjustments(max_tokens_field=others[0]))
            elif refusal.says(UNSUPPORTED) and refusal.forbidden.may_lift_limit:
                yield lossy(removing(name))


def of_betas(refusal: Refusal) -> Iterator[Change]:
    if "beta" in refusal.evidence.words and (betas := refusal.optional_betas):
        yield harmless(Adjustments(without_betas=tuple(filter(refusal.names.has, betas)) or betas))


def of_reply(refusal: Refusal) -> Iterator[Change]:
    """A forced tool, stop sequences, streaming and output formats can all be had in other ways."""
    request, names, words = refusal.request, refusal.names, refusal.evidence.words
    if request.tool_choice == "required" and any(map(names.has, ("tool_choice", "toolConfig"))):
        yield harmless(Adjustments(forcing_by="word"))
        yield lossy(Adjustments(forcing_by="instruction"))
    if value_at(refusal.doc, refusal.fields.stop) and names.has_setting(refusal.fields.stop):
        yield harmless(Adjustments(watch_stops=True))
    if re.search(_OF_STREAMING, words):
        yield harmless(Adjustments(stream=not refusal.doc.get("stream")))
    # Only a missing feature is worked around. A schema that is wrong is the client's to correct.
    is_lacking = refusal.says(rf"{UNSUPPORTED}|unavailable|must be ('|a json schema of)")
    if (output := request.format) and is_lacking and re.search(_FORMATS, words):
        if not output.schema:
            yield harmless(Adjustments(output_by="schema"))
        elif output.schema.get("type", "object") == "object":  # JSON mode gives only objects
            yield lossy(Adjustments(output_by="json-mode"))
        yield lossy(Adjustments(output_by="instruction"))


def of_effort(refusal: Refusal) -> Iterator[Change]:
    """The nearest level of reasoning, since with none the model would think as it pleased."""
    path, words = refusal.fields.effort, refusal.evidence.words
    level = as_text(given := value_at(refusal.doc, path)).lower()
    if level not in EFFORTS or not re.search("effort|reasoning|think", words):
        return
    is_named = re.search(rf"[`'\"]{level}[`'\"]|(?:level|effort)[ _]{level}\b", words)
    is_elsewhere = refusal.is_about_history or refusal.names.has("summary")
    if is_elsewhere or (refusal.says(UNKNOWN) and not is_named):
        return
    spelled, at = str.upper if given.isupper() else str, EFFORTS.index(level)
    listed = re.findall(r"[a-z]+", re.split("supported|one of|must be|should be", words)[-1])
    if offered := [n for n, name in enumerate(EFFORTS) if name in listed and n not in (0, at)]:
        yield lossy(setting(path, spelled(EFFORTS[min(offered, key=lambda n: (abs(n - at), n))])))
    elif level not in ("low", "medium", "high") and (is_named or level == "none"):
        yield lossy(setting(path, spelled("low" if at < EFFORTS.index("low") else "high")))
    if "." not in path and "_" not in path and level != "none":
        yield lossy(setting(path, True))  # a plain switch, where the model knows no levels
    # If another setting is named too, that one may be the cheaper to lose.
    has_rival = any(
        refusal.names.has_setting(each) and value_at(refusal.doc, each) is not None
        for each in refusal.fields.sampling
    )
    if (is_named or "effort" in words) and not has_rival:
        yield lossy(removing(path))
