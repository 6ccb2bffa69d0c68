"""The four ways to make a backend's request from a client's, and the choice between them."""

from enum import Enum, auto

from .._dialects import DIALECTS
from .._model import Doc, Upstream
from .._model.request import Media, Request
from .._wire.json import as_objects
from .tools import is_vendor_run, tool_type


class Mode(Enum):
    """From the one that keeps most of the client's request to the one that keeps least."""

    # The same dialect. The client's own JSON is patched, and its very bytes are sent if nothing
    # changes. Only in this mode are the reply's frames relayed; in all others they are translated.
    RELAY = auto()
    # The same dialect. The history and the tools are written afresh, and all settings stay as sent.
    REBUILD = auto()
    # The same dialect. All that the proxy reads is written afresh, and unknown top-level fields
    # stay.
    REWRITE = auto()
    # Another dialect, a mixed body, or a compaction that the proxy makes itself. Only what the
    # neutral request holds is written.
    TRANSLATE = auto()


def choose_mode(request: Request, upstream: Upstream) -> Mode:
    if request.dialect != upstream.dialect or request.mixed:
        return Mode.TRANSLATE
    if request.compacts and not upstream.compacts:
        return Mode.TRANSLATE
    settings = upstream.settings
    # Rebuilding would spoil these, so only a setting that cannot be met otherwise may ask for it.
    is_fragile = request.unreadable or request.awaits_results
    if is_fragile and not settings.translate and settings.tools == "native" and settings.images:
        return Mode.RELAY
    if not (request.rebuildable and _needs_filters(request, upstream)):
        return Mode.REBUILD if _separates_reasoning(request, upstream) else Mode.RELAY
    if request.compacts:
        return Mode.TRANSLATE
    return Mode.REBUILD if settings.tools == "native" and not settings.translate else Mode.REWRITE


def survives_rebuilding(request: Request, opaque_in_words: bool = False) -> bool:
    """Whether the neutral form holds all that the question and its reply depend on."""
    return not (
        lost_by_rebuilding(request)
        or request.essential
        or request.continues
        or request.logprobs
        or request.wants_audio
        or (not opaque_in_words and request.opaque_kinds())
        or any(type(part) is Media and part.file_id for part in request.parts())
    )


def lost_by_rebuilding(request: Request) -> list[str]:
    """What was not read, apart from the settings and tools that a rebuilt request keeps as sent."""
    kept = {f"tools.{tool_type(tool)}" for tool in unread_tools(request)}
    settings = f"{DIALECTS[request.dialect].fields.format}."
    return [name for name in request.unread if name not in kept and not name.startswith(settings)]


def unread_tools(request: Request) -> list[Doc]:
    """The tools that the vendor runs or defines, as the client sent them."""
    vendors = DIALECTS[request.dialect].fields.vendor_tools
    return [
        tool
        for tool in as_objects(request.source.get("tools"))
        if is_vendor_run(tool, vendors) or f"tools.{tool_type(tool)}" in request.unread
    ]


def _separates_reasoning(request: Request, upstream: Upstream) -> bool:
    """Whether the reply's text may hold reasoning, and taking that out would cost nothing else."""
    if upstream.settings.tools == "native" and not upstream.settings.starts_in_reasoning:
        return False
    is_special = request.idle or request.compacts or request.gap or request.own_path
    is_fragile = request.unreadable or request.awaits_results or not request.rebuildable
    return not (is_special or is_fragile or request.logprobs) and survives_rebuilding(request)


def _needs_filters(request: Request, upstream: Upstream) -> bool:
    """Whether a setting or an adjustment asks for something that a patch cannot do."""
    settings, changes = upstream.settings, upstream.adjustments
    if (
        settings.translate
        or settings.strict_schema
        or upstream.strict_roles
        or upstream.strict_ids
        or not upstream.images
        or changes.output_by
        or changes.forcing_by
        or changes.placeholder_signatures
        or (settings.tools != "native" and (request.tools or request.calls()))
    ):
        return True
    # These are worth having only if rebuilding loses nothing.
    is_wanted = (
        changes.rebuilt
        or changes.calls_apart
        or (changes.watch_stops and request.stop)
        or (changes.prefill_by and request.messages and request.messages[-1].role == "assistant")
    )
    return bool(is_wanted) and survives_rebuilding(request, bool(changes.opaque_in_words))
