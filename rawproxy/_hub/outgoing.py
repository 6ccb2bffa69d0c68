"""Turns a client's request into the one that a particular backend gets."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from .._dialects import CLIENT_DIALECTS, DIALECTS
from .._dialects.record import Dialect
from .._filters import reasoning
from .._filters.history import keeps_cache_marks, mend_parts, normalise
from .._filters.names import legal_name
from .._filters.pairing import paired
from .._filters.schema import simplify
from .._model import Doc, Edits, Upstream, invalid
from .._model.request import Message, Request, Tool
from .._wire.json import as_object, dumps
from .incoming import conversation_of, too_deep


class Outgoing(Struct, kw_only=True):
    upstream: Upstream
    relayed: bool  # the same dialect on both sides, with no filter between
    issuer: str
    path: str = ""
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
) -> Outgoing:
    relayed, turns = is_relayed(request, upstream), CLIENT_DIALECTS[request.dialect].stored_turns
    if turns and request.continues and not (relayed and upstream.stores_responses):
        raise turns.not_found(request.continues)
    outgoing = Outgoing(upstream=upstream, relayed=relayed, issuer=issuer)
    history = request.messages
    if not relayed or (upstream.repair and outgoing.dialect.history.clients_drop_reasoning):
        sealed_only = relayed and not upstream.reasoning_content
        history = reasoning.restore(request, stored, sealed_only, edits)
    history = reasoning.admit(history, upstream, issuer, stored, edits)
    request = replace(request, model=model)
    try:
        doc = (_patch if relayed else _translate)(request, history, upstream, edits)
        for path in upstream.drop:
            doc = _without(doc, path.split("."))
        doc = _overlaid(doc, upstream.set) if upstream.set else doc
        unchanged = relayed and doc == request.source and request.original
        outgoing.doc, outgoing.body = doc, unchanged or dumps(doc)
    except RecursionError:
        raise too_deep() from None
    outgoing.path = outgoing.dialect.path(request)
    return outgoing


def is_relayed(request: Request, upstream: Upstream) -> bool:
    if request.dialect != upstream.dialect:
        return False
    uses_tools = upstream.tools != "native" and bool(request.tools or request.calls())
    strict = upstream.strict_roles or upstream.strict_ids or upstream.strict_schema
    filtered = uses_tools or strict or upstream.translate or not upstream.images
    return not (filtered and request.rebuildable)


def _patch(request: Request, history: list[Message], upstream: Upstream, edits: Edits) -> Doc:
    dialect = DIALECTS[upstream.dialect]
    # Where the backend holds the earlier turns, a result without its call is no defect.
    whole = not (request.continues or request.essential)
    if upstream.repair and dialect.history.pairs_results and whole:
        history = paired(mend_parts(history, dialect.history, edits), edits)
    changed = history is not request.messages
    return dialect.patch_request(replace(request, messages=history), upstream, edits, changed)


def _translate(request: Request, history: list[Message], upstream: Upstream, edits: Edits) -> Doc:
    dialect = DIALECTS[upstream.dialect]
    _refuse_what_cannot_cross(request, dialect)
    same_dialect = request.dialect == dialect.name
    foreign = () if same_dialect else (*request.nested_extras, *request.extras)
    for name in (*request.unread, *foreign):
        edits.drop(name)
    request = replace(
        request,
        messages=normalise(history, upstream, edits),
        tools=[_offered(tool, upstream, edits) for tool in request.tools],
        forced_tool=request.forced_tool and legal_name(request.forced_tool),
    )
    if dialect.history.wants_cache_key and not request.cache_key:
        request.cache_key = conversation_of(request)  # what cache marks are to other dialects
    if upstream.tools == "emulate":
        from .._filters.emulate import emulate

        request = emulate(request)
    doc = dialect.write_request(request, upstream, edits)
    return request.extras | doc if same_dialect else doc


def _refuse_what_cannot_cross(request: Request, dialect: Dialect) -> None:
    if request.essential:
        raise invalid(request.essential[0], f"cannot be translated for a {dialect.name} backend")
    forced = request.forced_tool
    if forced and all(tool.name != forced for tool in request.tools):
        raise invalid("tool_choice", f"the forced tool {forced!r} is not one this backend can call")
    if request.tool_choice == "required" and not request.tools:
        lacking = ", ".join(name for name in request.unread if name.startswith("tools."))
        raise invalid("tool_choice", f"a call is required, but no tool can be offered: {lacking}")


def _offered(tool: Tool, upstream: Upstream, edits: Edits) -> Tool:
    schema = simplify(tool.schema, edits) if upstream.strict_schema and tool.schema else tool.schema
    strict = None if upstream.strict_schema else tool.strict
    cache = tool.cache if tool.cache and keeps_cache_marks(upstream) else None
    return Tool(legal_name(tool.name), tool.description, schema, strict=strict, cache=cache)


def _without(value: Any, path: list[str]) -> Any:
    """A copy that lacks the field at `path`, in every element of any list on the way."""
    if type(value) is list:
        return [_without(element, path) for element in value]
    if type(value) is not dict or path[0] not in value:
        return value
    if path[1:]:
        return value | {path[0]: _without(value[path[0]], path[1:])}
    return {key: inner for key, inner in value.items() if key != path[0]}


def _overlaid(doc: Doc, fields: Doc) -> Doc:
    return doc | {
        key: _overlaid(as_object(doc.get(key)), value) if type(value) is dict else value
        for key, value in fields.items()
    }
