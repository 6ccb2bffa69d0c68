"""Suggests changes to what a request holds: its tools, cache marks, attachments and history.

Another conversation holds other things, so each of these changes is for one conversation.
"""

import re
from collections.abc import Iterator
from typing import Any

from ..._filters.attachments import fingerprint
from ..._hub.fields import value_at
from ..._hub.tools import is_vendor_run, tool_type
from ..._model import Adjustments
from ..._model.request import Media
from ..._wire.json import as_objects
from ..bounds import longest_allowed
from ..change import MENDED, NO_IMAGES, PLAIN_SCHEMAS, TIDY_TOOLS, Change, harmless, lossy, removing
from ..experiments import earlier_attachments, plain_history, without
from ..refusal import Refusal

_MOST_NAMED_TOOLS = 2  # after so many, the backend is taken to be strict with all schemas
_OF_CALLS = r"tool.?(?:call|use|result|output|response)|function.?(?:call|response)|call_id"
_OF_CALLS += r"|role .?tool|arguments|text content blocks"
_OF_ATTACHMENTS = r"image|document|pdf|\bfiles?\b|file_|media|mime|attachment|audio|video"
_OF_AMOUNT = r"too (?:large|big|many)|exceed|at most|maximum|up to|more than"
_WORDS_FOR_MEDIA = {
    "image": r"vision|multi-?modal|image.(?:input|url|content)s?|images",
    "document": r"(?:pdf|document|file)s?(?: (?:input|content|upload)s?)?|input_file",
    "audio": r"audio(?: input)?|input_audio",
    "video": r"video(?: input)?|video_url",
}
# This must say that the model takes nothing of the kind, and not that one attachment is broken.
_IS_BLIND = (
    r"(?:not|n't) (?:support|accept|an?)[a-z]* (?:{0})\b(?! (?:larger|over|of|in|with|that|type))"
    r"|(?<!this )\b(?:{0})\b\W{{0,2}} (?:is |are )?(?:not |un)(?:supported|enabled)|text-only"
    r"|(?:unknown variant|invalid value:|unsupported (?:content |part )*type:?) \W(?:{0})\W"
)


def of_vendor_tools(refusal: Refusal) -> Iterator[Change]:
    request, tools = refusal.request, as_objects(refusal.doc.get("tools"))
    # The proxy offers the tool for images only to a request that asks for one in another way.
    is_translated_wish = request.wants_images and request.dialect != refusal.dialect.name
    if is_translated_wish or (request.tool_choice == "required" and not request.tools):
        return
    for tool in tools:
        kind = tool_type(tool)
        is_needed = request.needs_search and is_vendor_run(tool, refusal.fields.search_tools)
        is_named = refusal.names.has(kind) or refusal.names.has(re.sub(r"_\d+$", "", kind))
        if is_named and is_vendor_run(tool, refusal.fields.vendor_tools) and not is_needed:
            yield lossy(Adjustments(without_tools=(kind,)), of_conversation=True)


def of_descriptions(refusal: Refusal) -> Iterator[Change]:
    if "description" in refusal.evidence.words and (longest := longest_allowed(refusal.evidence)):
        yield harmless(Adjustments(longest_description=longest))


def of_schemas(refusal: Refusal) -> Iterator[Change]:
    words, named = refusal.evidence.words, refusal.names.tools
    if not (re.search(r"schema|\.parameters|\$ref", words) and re.search("tool|function", words)):
        return
    yield TIDY_TOOLS
    if len(refusal.upstream.adjustments.plain_tools) >= _MOST_NAMED_TOOLS or not named:
        yield PLAIN_SCHEMAS
    if names := tuple(tool["name"] for tool in named if refusal.forbidden.may_loosen(tool)):
        yield lossy(Adjustments(plain_tools=names), of_conversation=True)


def of_cache_marks(refusal: Refusal) -> Iterator[Change]:
    """The one mark, or the one option of it; then the same wherever else it stands."""
    for place in refusal.names.places:
        if ".cache_control" in place:
            yield lossy(removing(place), of_conversation=True)
            yield lossy(removing(re.sub(r"\.\d+", "", place)), of_conversation=True)


def of_attachments(refusal: Refusal) -> Iterator[Change]:
    attachments = refusal.request.attachments()
    for kind in dict.fromkeys(media.kind for media in attachments):
        if refusal.says(_IS_BLIND.format(_WORDS_FOR_MEDIA[kind])):
            blind = lossy(Adjustments(without_media=(kind,)), of_conversation=True)
            yield NO_IMAGES if kind == "image" else blind
    is_too_large = refusal.evidence.failure.status == 413
    if not (attachments and (is_too_large or re.search(_OF_ATTACHMENTS, refusal.evidence.words))):
        return
    earlier, is_too_much = earlier_attachments(refusal), is_too_large or refusal.says(_OF_AMOUNT)
    if named := _named_among(attachments, refusal):
        yield without([media for media in earlier if fingerprint(media) in named])
        if not is_too_much:
            return
    if is_too_much:
        yield without(earlier[: len(earlier) // 2])
    yield without(earlier)


def of_calls(refusal: Refusal) -> Iterator[Change]:
    if re.search(_OF_CALLS, refusal.evidence.words):
        yield MENDED


def of_history(refusal: Refusal) -> Iterator[Change]:
    is_kind_named = any(map(refusal.names.has, refusal.request.opaque_kinds()))
    if is_kind_named or refusal.is_about_history:
        yield MENDED
        yield harmless(plain_history(refusal, is_kind_named), of_conversation=True)


def _named_among(attachments: list[Media], refusal: Refusal) -> set[int]:
    """The fingerprints of those that the refusal names, or that stand where it points."""
    holders = filter(None, (re.match(r".*\.\d+", place) for place in refusal.names.places))
    # A data URL holds the same bytes as a bare field, behind a header.
    held = {
        text.rpartition("base64,")[2]
        for holder in holders
        for text in _strings_in(value_at(refusal.doc, holder[0]))
    }
    return {
        fingerprint(media)
        for media in attachments
        if (source := media.data or media.url or media.file_id) in held
        or (not media.data and source in refusal.evidence.text)
    }


def _strings_in(value: Any) -> Iterator[str]:
    pending = [value]
    while pending:
        if type(value := pending.pop()) is str:
            yield value
        elif type(value) in (list, dict):
            pending += value.values() if type(value) is dict else value
