"""Turns a client's request into the one that a particular backend gets."""

from collections.abc import Iterable, Mapping

from msgspec import Struct
from msgspec.structs import replace

from .._dialects import CLIENT_DIALECTS, DIALECTS
from .._dialects.record import Dialect
from .._dialects.requests import legal_name
from .._dialects.schema import PLAIN, STRICT, as_parameters, fit
from .._dialects.words import said_in
from .._dialects.writing import naming_model, without_system
from .._filters import reasoning
from .._filters.history import keeps_cache_marks, normalise
from .._filters.instructions import in_words
from .._filters.pairing import paired
from .._filters.past_parts import mend_parts
from .._filters.seals import admit
from .._filters.search import has_search, no_search, with_search
from .._filters.summary import asking_for_summary
from .._model import Adjustments, Doc, Edits, Upstream, invalid
from .._model.request import Media, Message, Request, Tool, text_of
from .._wire.json import as_objects, dumps
from .fields import adjusted, is_vendor_run, with_plain_schemas
from .incoming import conversation_of, too_deep
from .settled import Settled

# Fields in which clients that mix up two APIs put what the model is meant to read.
_HOLD_WORDS = ("system", "instructions", "prompt", "input", "messages", "contents", "documents")

_OF_A_GAP = ("suffix", "raw")


class Outgoing(Struct, kw_only=True):
    upstream: Upstream
    relayed: bool  # the same dialect on both sides, with no filter between
    issuer: str
    streamed: bool  # what the backend is asked for
    watched_stops: list[str] = []  # those that it is not told of
    has_fallback: bool = False
    hosted: bool = False  # by a cloud, under paths of its own
    path: str = ""
    history: list[Message] = []  # if it was translated across dialects, as it stands
    doc: Doc = {}
    body: bytes = b""

    @property
    def dialect(self) -> Dialect:
        return DIALECTS[self.upstream.dialect]


def prepare(
    request: Request,
    upstream: Upstream,
    model: str,
    edits: Edits,
    *,
    issuer: str = "",
    stored: Mapping[str, bytes] = {},
    settled: Settled | None = None,
) -> Outgoing:
    relayed, turns = is_relayed(request, upstream), CLIENT_DIALECTS[request.dialect].stored_turns
    if turns and request.continues and not (relayed and upstream.settings.stores_responses):
        raise turns.not_found(request.continues)
    upstream = reasoning.with_habits(upstream, stored)
    if request.search and not has_search(request, upstream):
        if request.needs_search:
            raise no_search()
        kinds = DIALECTS[upstream.dialect].fields.search_tools
        upstream = upstream.adjusted(Adjustments(without_tools=kinds))
    streamed = (
        request.stream if upstream.adjustments.stream is None else upstream.adjustments.stream
    )
    if streamed != request.stream:
        edits.change("stream")
    outgoing = Outgoing(upstream=upstream, relayed=relayed, issuer=issuer, streamed=streamed)
    history = request.messages
    if not relayed or (
        upstream.settings.repair and outgoing.dialect.history.clients_drop_reasoning
    ):
        sealed_only = relayed and not upstream.reasoning_content
        history = reasoning.restore(request, stored, sealed_only, edits)
    history = admit(history, upstream, issuer, stored, edits)
    request = replace(request, model=model, stream=streamed)
    if not relayed:
        request.stream_type, request.own_path = b"", ""
    if request.stop and not relayed:
        stops = [stop for stop in request.stop if stop]
        request.stop = [] if upstream.adjustments.watch_stops else outgoing.dialect.stops(stops)
        outgoing.watched_stops = [stop for stop in stops if stop not in request.stop]
    try:
        quick = None
        if relayed:
            doc = _patch(request, history, upstream, edits)
        elif request.dialect == upstream.dialect or request.compacts:
            doc = _translate(request, history, upstream, edits)
        elif settled and (rest := settled.rest_of(history, upstream)):
            doc = _translate(request, rest, upstream, edits, settled.call_ids)
            outgoing.history, (doc, quick) = history, settled.put_back(doc, edits)
        else:
            outgoing.history, doc = history, _translate(request, history, upstream, edits)
        written, doc = doc, adjusted(doc, upstream, edits)
        outgoing.doc, path = doc, request.own_path or outgoing.dialect.path(request)
        for mark, adapt in outgoing.dialect.hosts.items():
            if mark in upstream.settings.url:
                outgoing.hosted, (path, doc) = True, adapt(request, doc)
        unchanged = relayed and doc == request.source and request.original
        outgoing.path, outgoing.body = (
            naming_model(path, model.removeprefix("models/")),
            unchanged or dumps(quick if quick and doc is written else doc),
        )
    except RecursionError:
        raise too_deep() from None
    return outgoing


def is_relayed(request: Request, upstream: Upstream) -> bool:
    if request.dialect != upstream.dialect:
        return False
    if request.mixed or (request.compacts and not upstream.compacts):
        return False
    uses_tools = upstream.settings.tools != "native" and bool(request.tools or request.calls())
    strict = upstream.strict_roles or upstream.strict_ids or upstream.settings.strict_schema
    reworded = (
        upstream.adjustments.output_by
        or upstream.adjustments.forcing_by
        or upstream.adjustments.placeholder_signatures
    )
    filtered = (
        uses_tools or strict or reworded or upstream.settings.translate or not upstream.images
    )
    prefilled = (
        upstream.adjustments.prefill_by
        and request.messages[-1:]
        and request.messages[-1].role == "assistant"
    )
    mendable = (
        upstream.adjustments.rebuilt
        or prefilled
        or (upstream.adjustments.watch_stops and request.stop)
    )
    mendable = mendable and survives_rebuilding(request, bool(upstream.adjustments.opaque_in_words))
    return not (request.rebuildable and (filtered or mendable))


def survives_rebuilding(request: Request, opaque_in_words: bool = False) -> bool:
    """Whether the neutral form holds all that the question and its reply depend on."""
    kept = _kept_unread(DIALECTS[request.dialect])
    lost = [name for name in request.unread if not name.startswith(kept)]
    return not (
        lost
        or request.essential
        or request.continues
        or request.extras.keys() & {"logprobs", "top_logprobs"}
        or (not opaque_in_words and request.opaque_kinds())
        or any(type(part) is Media and part.file_id for part in request.parts())
    )


def _patch(request: Request, history: list[Message], upstream: Upstream, edits: Edits) -> Doc:
    dialect = DIALECTS[upstream.dialect]
    # Where the backend holds the earlier turns, a result without its call is no defect.
    whole = not (request.continues or request.essential)
    if upstream.settings.repair and dialect.history.pairs_results and whole:
        history = paired(mend_parts(history, dialect.history, edits), edits)
    changed = history is not request.messages
    doc = dialect.patch_request(replace(request, messages=history), upstream, edits, changed)
    if upstream.adjustments.plain_schemas and "tools" in doc:
        doc["tools"] = with_plain_schemas(doc["tools"], dialect.fields.schema_key, edits)
    return doc


def _translate(
    request: Request,
    history: list[Message],
    upstream: Upstream,
    edits: Edits,
    used_ids: Iterable[str] = (),
) -> Doc:
    dialect = DIALECTS[upstream.dialect]
    if request.compacts:
        request, history = asking_for_summary(request, history)
    _refuse_what_cannot_cross(request, dialect)
    same_dialect = request.dialect == dialect.name and not (request.mixed or request.compacts)
    # Within a dialect, the client's own settings stay unless the config asks for a translation.
    keeps_settings = (
        same_dialect and upstream.settings.tools == "native" and not upstream.settings.translate
    )
    foreign = () if same_dialect else (*request.nested_extras, *request.extras)
    for name in (*request.unread, *foreign):
        if not (keeps_settings and name.startswith(_kept_unread(dialect))):
            edits.drop(name)
    as_read = request
    request = replace(
        request,
        messages=normalise(history, upstream, edits, used_ids),
        tools=[_offered(tool, upstream, edits) for tool in request.tools],
        forced_tool=request.forced_tool and legal_name(request.forced_tool),
    )
    if request.search:
        # Where the client's own settings stay, its search is among them.
        request = (
            replace(request, search=None)
            if keeps_settings
            else with_search(request, upstream, edits)
        )
    request = in_words(request, upstream, edits)
    if request.cache_key and "prompt_cache_key" not in dialect.fields.hints:
        edits.drop("prompt_cache_key")
    if dialect.history.wants_cache_key and not request.cache_key:
        request.cache_key = conversation_of(request)  # what cache marks are to other dialects
    if upstream.settings.tools == "emulate":
        from .._filters.emulate import emulate

        request = emulate(request)
    request = request if upstream.system_role else without_system(request, edits)
    doc = dialect.write_request(request, upstream, edits)
    if keeps_settings:
        return _with_own_settings(doc, as_read, upstream, edits)
    return request.extras | doc if same_dialect else doc


def _with_own_settings(written: Doc, request: Request, upstream: Upstream, edits: Edits) -> Doc:
    dialect = DIALECTS[upstream.dialect]
    own, fields = dialect.patch_request(request, upstream, edits, False), dialect.fields
    if tools := [t for t in as_objects(own.get("tools")) if is_vendor_run(t, fields.vendor_tools)]:
        written["tools"] = [*written.get("tools", ()), *tools]
        written |= (
            {"tool_choice": own["tool_choice"]} if request.search and request.search.forced else {}
        )
    rewritten = (*fields.content, *([fields.format] if upstream.adjustments.output_by else ()))
    for name in rewritten:
        if written.get(name) != own.get(name):
            edits.change(name)
    kept = {name: value for name, value in own.items() if name not in rewritten}
    return kept | {name: written[name] for name in rewritten if name in written}


def _kept_unread(dialect: Dialect) -> tuple[str, ...]:
    """How the names begin of what is not read, yet stays with the client's own settings."""
    return (f"{dialect.fields.format}.", *(f"tools.{kind}" for kind in dialect.fields.vendor_tools))


def _refuse_what_cannot_cross(request: Request, dialect: Dialect) -> None:
    for name in request.essential:
        if not (name in _OF_A_GAP and request.gap and dialect.fills_gaps):
            raise invalid(name, f"cannot be translated for a {dialect.name} backend")
    for name in _HOLD_WORDS if request.dialect != dialect.name or request.mixed else ():
        if request.extras.get(name) and not _only_repeats(request.extras[name], request):
            raise invalid(name, f"is no field of the {request.dialect} dialect, and would be lost")
    forced = request.forced_tool
    if forced and all(tool.name != forced for tool in request.tools):
        raise invalid("tool_choice", f"the forced tool {forced!r} is not one this backend can call")
    if request.tool_choice == "required" and not (request.tools or request.search):
        lacking = ", ".join(name for name in request.unread if name.startswith("tools."))
        raise invalid("tool_choice", f"a call is required, but no tool can be offered: {lacking}")


def _only_repeats(field: object, request: Request) -> bool:
    said = said_in(field)
    return bool(said) and said in "".join(text_of(message.parts) for message in request.messages)


def _offered(tool: Tool, upstream: Upstream, edits: Edits) -> Tool:
    schema, strict = as_parameters(tool.schema, edits), tool.strict
    if upstream.settings.strict_schema or upstream.adjustments.plain_schemas:
        schema, strict = (
            fit(schema, PLAIN if upstream.adjustments.plain_schemas else STRICT, edits),
            None,
        )
        if tool.strict:
            edits.drop("tools.strict")
    cache = tool.cache if tool.cache and keeps_cache_marks(upstream) else None
    return Tool(legal_name(tool.name), tool.description, schema, strict=strict, cache=cache)
