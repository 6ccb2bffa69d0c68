"""Turns a client's request into the one that a particular backend gets."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from .._dialects import chat, messages, ollama, responses
from .._dialects.base import Backend
from .._filters import reasoning
from .._filters.history import mend_parts, normalise
from .._filters.names import legal_name
from .._filters.pairing import paired
from .._filters.schema import simplify
from .._model import Doc
from .._model.failure import Failure, invalid
from .._model.repairs import Tally
from .._model.request import Request, Tool
from .._model.settings import Upstream
from .._wire.json import as_object, dumps
from .incoming import conversation_of, too_deep

BACKENDS = {d.BACKEND.name: d.BACKEND for d in (chat, messages, responses, ollama)}


class Outgoing(Struct):
    backend: Backend
    upstream: Upstream
    relayed: bool  # the same dialect on both sides, with no filter between
    issuer: str
    doc: Doc
    body: bytes


def prepare(
    request: Request,
    original: bytes | None,
    upstream: Upstream,
    model: str,
    tally: Tally,
    issuer: str = "",
    stored: Mapping[str, bytes] | None = None,
) -> Outgoing:
    """`original` is the client's body, sent as it is if nothing has to change."""
    relayed = is_relayed(request, upstream)
    backend = (
        ollama.GENERATE_BACKEND if relayed and request.bare_prompt else BACKENDS[upstream.dialect]
    )
    if request.source.get("previous_response_id") and not (relayed and upstream.stores_responses):
        raise unknown_response(request.source["previous_response_id"])
    try:
        write = _patch if relayed else _translate
        doc = write(replace(request, model=model), backend, upstream, issuer, stored or {}, tally)
        for path in upstream.drop:
            doc = _without(doc, path.split("."))
        doc = _overlaid(doc, upstream.set)
        unchanged = original is not None and relayed and doc == request.source
        body = original if original and unchanged else dumps(doc)
    except RecursionError:
        raise too_deep() from None
    return Outgoing(backend, upstream, relayed, issuer, doc, body)


def is_relayed(request: Request, upstream: Upstream) -> bool:
    if request.dialect != upstream.dialect:
        return False
    uses_tools = upstream.tools != "native" and bool(request.tools or request.calls())
    strict = upstream.strict_roles or upstream.strict_ids or upstream.strict_schema
    return request.bare_prompt or not (
        uses_tools or strict or upstream.translate or not upstream.images
    )


def unknown_response(response_id: str) -> Failure:
    message = f"Previous response with id {response_id[:100]!r} not found."
    return Failure(400, message, code="previous_response_not_found", param="previous_response_id")


def _patch(
    request: Request,
    backend: Backend,
    upstream: Upstream,
    issuer: str,
    stored: Mapping[str, bytes],
    tally: Tally,
) -> Doc:
    history = request.messages
    mends = upstream.repair and backend.name != "ollama"
    if mends and backend.name == "chat":
        history = reasoning.restore(request, stored, not upstream.reasoning_content, tally)
    history = reasoning.admit(history, upstream, issuer, stored, tally)
    # Where the backend holds the earlier turns, a result without its call is no defect.
    if mends and not (request.source.get("previous_response_id") or request.essential):
        history = paired(mend_parts(history, backend.name, tally), tally)
    changed = history is not request.messages
    doc = backend.patch_request(replace(request, messages=history), upstream, tally, changed)
    return doc | {"model": request.model} if request.model else doc


def _translate(
    request: Request,
    backend: Backend,
    upstream: Upstream,
    issuer: str,
    stored: Mapping[str, bytes],
    tally: Tally,
) -> Doc:
    _refuse_what_cannot_cross(request, backend)
    same_dialect = request.dialect == backend.name
    for name in (*request.unread, *(() if same_dialect else request.extras)):
        if not (same_dialect and name.startswith("options.")):
            tally.drop(name)
    history = reasoning.restore(request, stored, False, tally)
    history = reasoning.admit(history, upstream, issuer, stored, tally)
    request = replace(
        request,
        messages=normalise(history, upstream, tally),
        tools=[_offered(tool, upstream, tally) for tool in request.tools],
        forced_tool=request.forced_tool and legal_name(request.forced_tool),
    )
    if backend.name == "responses" and not request.cache_key:
        request.cache_key = conversation_of(request)  # what cache marks are to other dialects
    if upstream.tools == "emulate":
        from .._filters.emulate import emulate

        request = emulate(request)
    doc = backend.write_request(request, upstream, tally)
    return request.extras | doc if same_dialect else doc


def _refuse_what_cannot_cross(request: Request, backend: Backend) -> None:
    if request.essential:
        raise invalid(request.essential[0], f"cannot be translated for a {backend.name} backend")
    forced = request.forced_tool
    if forced and all(tool.name != forced for tool in request.tools):
        raise invalid("tool_choice", f"the forced tool {forced!r} is not one this backend can call")
    if request.tool_choice == "required" and not request.tools:
        lacking = ", ".join(name for name in request.unread if name.startswith("tools."))
        raise invalid("tool_choice", f"a call is required, but no tool can be offered: {lacking}")


def _offered(tool: Tool, upstream: Upstream, tally: Tally) -> Tool:
    keeps_cache = upstream.cache_control or upstream.dialect == "messages"
    schema = simplify(tool.schema, tally) if upstream.strict_schema and tool.schema else tool.schema
    strict = None if upstream.strict_schema else tool.strict
    cache = tool.cache if keeps_cache else None
    return Tool(legal_name(tool.name), tool.description, schema, strict, cache)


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
