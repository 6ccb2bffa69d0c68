"""Writes a request afresh from its neutral form, in every mode but RELAY."""

from collections.abc import Iterable

from msgspec.structs import replace

from .._dialects import DIALECTS
from .._dialects.record import Dialect
from .._dialects.requests import legal_name
from .._dialects.schema import STRICT, as_parameters, fit
from .._dialects.words import text_in
from .._dialects.writing import without_system
from .._filters.history import carried_mark, normalise, with_last_marked
from .._filters.instructions import in_words
from .._filters.search import with_search
from .._filters.summary import asking_for_summary
from .._model import Doc, Edits, Upstream, invalid
from .._model.request import Request, Tool, text_of
from .fields import with_value
from .incoming import conversation_of
from .modes import Mode, lost_by_rebuilding, unread_tools
from .settings import given_settings, note_dropped, uncarried, with_settings

# Fields in which clients that mix up two APIs put what the model is meant to read.
_HOLD_WORDS = ("system", "instructions", "prompt", "input", "messages", "contents", "documents")
# The fields of a fill-in-the-middle request, which cross to a backend that can fill a gap.
_OF_A_GAP = ("suffix", "raw")
_WARM_UP_TOKENS = 16  # the smallest limit that every dialect takes


def write_afresh(
    request: Request, upstream: Upstream, edits: Edits, mode: Mode, used_ids: Iterable[str] = ()
) -> Doc:
    """`used_ids` are the ids of calls that the body will hold besides those in the request."""
    dialect, history = DIALECTS[upstream.dialect], request.messages
    given = given_settings(request, upstream)
    if request.compacts:
        request, history = asking_for_summary(request, history)
    elif request.unread and mode is not Mode.REBUILD:
        _refuse_lone_vendor_tool(request, dialect)
    _refuse_what_cannot_cross(request, dialect)
    if request.last_mark and mode is Mode.TRANSLATE:
        history = with_last_marked(history, request.last_mark, edits)
    lost = uncarried(given, upstream, edits) if given else []
    filtered = replace(
        request,
        messages=normalise(history, upstream, edits, used_ids),
        tools=[_offered(tool, upstream, edits) for tool in request.tools],
        forced_tool=request.forced_tool
        and legal_name(request.forced_tool, dialect.names_are_identifiers),
    )
    if request.warms_cache and mode is not Mode.REBUILD:
        filtered.max_tokens = _WARM_UP_TOKENS
        edits.change("max_tokens")
    if filtered.search and mode is Mode.REBUILD:
        filtered.search = None  # the client's own search tool stays, among its settings
    elif filtered.search:
        filtered = with_search(filtered, upstream, edits)
    filtered = in_words(filtered, upstream, edits)
    if dialect.history.wants_cache_key and not filtered.cache_key:
        # This key does for its dialect what cache marks do for others.
        filtered.cache_key = conversation_of(filtered)
    if upstream.settings.tools == "emulate":
        from .._filters.emulate import emulate

        filtered = emulate(filtered)
    if not upstream.system_role:
        filtered = without_system(filtered, edits)
    doc = dialect.write_request(filtered, upstream, edits)
    if mode is Mode.REBUILD:
        doc = _with_own_settings(doc, request, upstream, edits)
    elif mode is Mode.REWRITE:
        doc = filtered.extras | doc
    if given and mode is not Mode.REBUILD:
        doc, uncopied = with_settings(doc, given, request, upstream, edits)
        lost += uncopied
    if lost or request.unread:
        note_dropped(lost, edits, None if mode is Mode.TRANSLATE else doc)
        _note_unread(request, mode, edits)
    return doc


def _note_unread(request: Request, mode: Mode, edits: Edits) -> None:
    for name in lost_by_rebuilding(request) if mode is Mode.REBUILD else request.unread:
        is_wish_for_images = request.wants_images and "image" in name
        if not (is_wish_for_images or name in edits.dropped):
            edits.drop(name)


def _with_own_settings(written: Doc, request: Request, upstream: Upstream, edits: Edits) -> Doc:
    """The client's own JSON, with only the history and the tools taken from `written`."""
    dialect = DIALECTS[upstream.dialect]
    own, fields = dialect.patch_request(request, upstream, edits, False), dialect.fields
    for path, value in request.updates.items():
        own = with_value(own, path.split("."), value)
    if tools := unread_tools(request):
        written["tools"] = [*written.get("tools", ()), *tools]
        if request.search and request.search.forced:
            written["tool_choice"] = own["tool_choice"]
    rewritten = [*fields.content]
    if upstream.adjustments.output_by:
        rewritten.append(fields.format)
    for name in rewritten:
        if written.get(name) != own.get(name):
            edits.change(name)
    kept = {name: value for name, value in own.items() if name not in rewritten}
    return kept | {name: written[name] for name in rewritten if name in written}


def _refuse_lone_vendor_tool(request: Request, dialect: Dialect) -> None:
    """With no other tool, the request is about what only that tool can reach."""
    if request.wants_images and "image_output" in dialect.settings.carried:
        return
    lacking = [name for name in request.unread if name.startswith("tools.")]
    if lacking and not (request.tools or request.search or request.tool_choice == "none"):
        raise invalid(lacking[0], f"is the only tool, and a {dialect.name} backend cannot run it")


def _refuse_what_cannot_cross(request: Request, dialect: Dialect) -> None:
    for name in request.essential:
        if not (name in _OF_A_GAP and request.gap and dialect.fills_gaps):
            raise invalid(name, f"cannot be translated for a {dialect.name} backend")
    if request.extras and (request.dialect != dialect.name or request.mixed):
        for name in _HOLD_WORDS:
            if request.extras.get(name) and not _only_repeats(request.extras[name], request):
                problem = f"is no field of the {request.dialect} dialect, and would be lost"
                raise invalid(name, problem)
    forced = request.forced_tool
    if forced and all(tool.name != forced for tool in request.tools):
        raise invalid("tool_choice", f"the forced tool {forced!r} is not one this backend can call")
    if request.tool_choice == "required" and not (
        request.tools or request.search or request.wants_images
    ):
        lacking = ", ".join(name for name in request.unread if name.startswith("tools."))
        raise invalid("tool_choice", f"a call is required, but no tool can be offered: {lacking}")


def _only_repeats(field: object, request: Request) -> bool:
    """Whether the history holds this field's words too, so that nothing is lost without it."""
    said = text_in(field)
    return bool(said) and said in "".join(text_of(message.parts) for message in request.messages)


def _offered(tool: Tool, upstream: Upstream, edits: Edits) -> Tool:
    """The tool in the form that this backend gets."""
    schema, strict = as_parameters(tool.schema, edits), tool.strict
    if upstream.settings.strict_schema:
        schema, strict = fit(schema, STRICT, edits), None
    if tool.strict and (not strict or upstream.settings.tools == "emulate"):
        edits.drop("tools.strict")
    name = legal_name(tool.name, DIALECTS[upstream.dialect].names_are_identifiers)
    if name != tool.name:
        edits.change("tools.name")
    cache = tool.cache and carried_mark(tool.cache, "tool", upstream, edits)
    return Tool(name, tool.description, schema, strict=strict, cache=cache or None)
