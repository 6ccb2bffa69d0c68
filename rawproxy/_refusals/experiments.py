"""The changes to try when a refusal explains nothing: the harmless ones, and the lossy ones."""

from msgspec.structs import replace

from .._filters.attachments import fingerprint, newest_turn
from .._hub.modes import survives_rebuilding
from .._model import Adjustments
from .._model.request import Media, Opaque
from .change import (
    MENDED,
    NO_CACHE_MARKS,
    NO_SIGNATURES,
    PLAIN_SCHEMAS,
    Change,
    harmless,
    lossy,
    removing,
)
from .refusal import Refusal

_MODEST_LIMIT = 8192
_STRICT_HISTORY = Adjustments(strict_roles=True, strict_ids=True, max_tokens_field="max_tokens")


def harmless_experiments(refusal: Refusal) -> list[list[Change]]:
    request, history = refusal.request, plain_history(refusal)
    steps = [[MENDED], plain_form(refusal)]
    is_translated = request.dialect != refusal.dialect.name
    if is_translated or survives_rebuilding(request, bool(history.opaque_in_words)):
        steps.append([harmless(history | _STRICT_HISTORY)])
    if refusal.dialect.history.may_refuse_text_with_calls:
        steps.append([harmless(history | Adjustments(calls_apart=True))])
    return steps


def lossy_experiments(refusal: Refusal) -> list[Change]:
    """One part each. The later a part stands, the more the client would miss it."""
    request, fields = refusal.request, refusal.fields
    # With no tool of the client's own, the vendor's tools are the point of the request.
    spare_tools = (
        fields.vendor_tools
        if request.tools and not (request.needs_search or request.wants_images)
        else ()
    )
    newest = request.attachments()[-1:]  # the conversation may still be about it
    return [
        *(lossy(removing(path)) for path in reversed(fields.sampling)),
        PLAIN_SCHEMAS,
        NO_SIGNATURES,
        lossy(Adjustments(usual_limit=_MODEST_LIMIT)),
        lossy(Adjustments(without_tools=spare_tools)),
        lossy(Adjustments(strict_tools=False)),
        without([media for media in earlier_attachments(refusal) if media not in newest]),
        lossy(removing(*fields.reasoning)),
        NO_CACHE_MARKS,
    ]


def plain_form(refusal: Refusal) -> list[Change]:
    """The same question, without anything that a simple backend might not know."""
    request, fields = refusal.request, refusal.fields
    hints = [path for path in fields.hints if not refusal.forbidden.keeps(path, refusal.doc)]
    # A whole reply is asked for as a stream, which brings its usage only with `stream_options`.
    hints = [path for path in hints if request.stream or path != "stream_options"]
    is_prefilled = request.messages and request.messages[-1].role == "assistant"
    rest = Adjustments(
        tidy_tools=True,
        watch_stops=True,
        stream=None if request.stream or request.essential else True,
        prefill_by="instruction" if is_prefilled else None,
    )
    omitted = Adjustments(without_betas=refusal.optional_betas) | removing(*hints)
    return [harmless(plain_history(refusal) | rest), harmless(omitted)]


def plain_history(refusal: Refusal, is_kind_named: bool = False) -> Adjustments:
    """The history as a translation would write it, with unknown blocks put into words."""
    request, upstream = refusal.request, refusal.upstream
    # An unknown block that the user has just sent could be the attachment that they ask about.
    newest = (m for m in request.messages[newest_turn(request.messages) :] if m.role == "user")
    may_be_attachment = any(type(part) is Opaque for message in newest for part in message.parts)
    # A client that sends marks in a dialect which has none knows that this backend reads them.
    keeps_marks = request.dialect == upstream.dialect and upstream.cache_control is None
    return Adjustments(
        mended=True,
        rebuilt=True,
        opaque_in_words=is_kind_named or not may_be_attachment,
        cache_control=keeps_marks or None,
    )


def earlier_attachments(refusal: Refusal) -> list[Media]:
    """Those that the model has already been asked about, and that are still being sent."""
    request, gone = refusal.request, refusal.upstream.adjustments.without_attachments
    earlier = replace(request, messages=request.messages[: newest_turn(request.messages)])
    return [media for media in earlier.attachments() if fingerprint(media) not in gone]


def without(attachments: list[Media]) -> Change:
    fingerprints = tuple(dict.fromkeys(map(fingerprint, attachments)))
    return lossy(Adjustments(without_attachments=fingerprints), of_conversation=True)
