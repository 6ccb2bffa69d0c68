"""Reads a client's request and writes a backend's, within that client's rights and its memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._dialects.base import StoredTurns
from .._hub.incoming import read_request
from .._hub.mentions import as_fields, models_in
from .._hub.outgoing import Outgoing
from .._model import Doc
from .._model.request import Request
from .._wire.census import Census, weight_of_quoted
from .._wire.json import as_text, dumps
from .._wire.paths import parameters
from .context import Context
from .meter import estimated_prompt
from .ownership import first_foreign

_USUAL_GROWTH = 64 * 1024  # of a request when it is written, beyond twice its size


async def read_with_history(
    ctx: Context, read: Callable[[Doc], Request], body: bytes, model: str
) -> Request:
    """The request, with any earlier turns that it refers to."""
    census = await ctx.weigh(body)
    shortcut = ctx.app.last_turns.parser_for(ctx.scope, body)
    reading = partial(read_request, read, body, ctx.edits, model, shortcut)
    request = await ctx.computed(len(body), reading)
    ctx.log.model = request.model
    if not ctx.rights.has_all_models:
        ctx.rights.check_model(request.model)
        ctx.check_other_models(request.extras, {request.model})
    censuses = [census]
    if turns := ctx.dialect.stored_turns:
        stored = turns(ctx.app.store, ctx.scope, ctx.socket)
        if recalled := await stored.recall(request, ctx.limits):
            ctx.hold.take(recalled.size)
            history = await ctx.computed(request.size + recalled.size, recalled.history)
            censuses.append(await ctx.weigh(history))
            request = await ctx.computed(len(history), partial(recalled.build, history))
        if ctx.snapshot.shares_backends:
            await _check_stored_ids(ctx, turns, request)
    if weighed := [*filter(None, censuses)]:
        work = partial(_hidden_weight, request, weighed, ctx.dialect.echoed_fields)
        ctx.hold.take(await ctx.computed(request.size, work))
    if ctx.rights.settings.tokens_per_day:
        media = sum(len(m.data) for m in request.attachments() if m.media_type[:5] != "text/")
        ctx.prompt_tokens = estimated_prompt(request.size - media, media)
    return request


def distrust_original(ctx: Context, request: Request) -> None:
    """Have the body encoded afresh wherever the proxy has judged something in it.

    With a key twice in the original bytes, the backend could read another model or stored id than
    the one that was routed or authorised.
    """
    has_owners = ctx.dialect.stored_turns and ctx.snapshot.shares_backends
    if has_owners or ctx.snapshot.settings.routes or not ctx.rights.has_all_models:
        request.original = None


async def checked_outgoing(
    ctx: Context, request: Request, model: str, write: Callable[[], Outgoing]
) -> Outgoing:
    """What `write` makes of the request for a backend's `model`, if the client may send that."""

    def checked() -> Outgoing:
        outgoing = write()
        configured = [
            outgoing.upstream.settings.set,
            outgoing.upstream.settings.search_tool,
            outgoing.upstream.adjustments.values,
        ]
        expected = {model, *(each.model for doc in configured for each in models_in(doc))}
        ctx.check_other_models(outgoing.doc, expected)
        return outgoing

    outgoing = await ctx.computed(request.size, write if ctx.rights.has_all_models else checked)
    if len(outgoing.body) > 2 * request.size + _USUAL_GROWTH:  # as when references are inlined
        ctx.hold.take(len(outgoing.body))
        await ctx.weigh(outgoing.body)
    return outgoing


async def _check_stored_ids(ctx: Context, turns: type[StoredTurns], request: Request) -> None:
    docs = (request.source, as_fields(parameters(ctx.query)))
    ids = await ctx.computed(request.size, partial(turns.ids_in, *docs))
    if request.skipped:
        ids.needed.extend(await ctx.computed(request.size, partial(_skipped_ids, request)))
    if name := await first_foreign(ctx, ids.needed, ids.mentioned):
        raise turns.not_found(name)


def _skipped_ids(request: Request) -> list[str]:
    """The ids of the items that could not be read, any of which could be a reference."""
    ids: list[str] = []
    pending: list[Any] = [*request.skipped.values()]
    while pending:
        if type(value := pending.pop()) is list:
            pending += value
        elif type(value) is dict:
            ids += [v for key, v in value.items() if key.casefold() == "id" and as_text(v)]
    return ids


def _hidden_weight(request: Request, censuses: list[Census], echoed: tuple[str, ...]) -> int:
    """What a census cannot see: the fields that the reply repeats, and the JSON in arguments."""
    weight = sum(len(dumps(request.source[name])) for name in echoed if name in request.source)
    if any(census.may_hide_weight for census in censuses):
        weight += weight_of_quoted(call.arguments for call in request.calls())
    return weight
