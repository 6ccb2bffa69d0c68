"""Counts a prompt's tokens: by the backend if it can, else by estimate."""

from functools import partial

import trio

from .._dialects.record import CountTokens
from .._exchange.context import Context
from .._exchange.passthrough import fetch
from .._exchange.reading import checked_outgoing, distrust_original, read_with_history
from .._hub.estimate import count_tokens
from .._hub.modes import Mode, choose_mode
from .._hub.outgoing import prepare
from .._model import Doc, invalid
from .._wire.json import load_object

_SECONDS_WITHOUT = 1800  # for which a backend that cannot count is not asked again


async def count(ctx: Context, endpoint: CountTokens, body: bytes, model: str) -> Doc:
    request = await read_with_history(ctx, endpoint.read, body, model)
    backend, model = target = ctx.snapshot.routes.find(request.model, request)[0]
    request.own_path = endpoint.path
    is_relayed = choose_mode(request, backend.unadjusted) is Mode.RELAY
    if is_relayed and backend.counts_tokens_from <= trio.current_time():
        distrust_original(ctx, request)
        work = partial(
            prepare, request, backend.unadjusted, model, ctx.edits, issuer=backend.issuer(None)
        )
        sent = await checked_outgoing(ctx, request, model, work)
        response = await fetch(
            ctx, target, f"{sent.path}?{'' if sent.hosted else ctx.query}", sent.body
        )
        counted = load_object(bytes(response.body)) or {}
        if response.status == 200 and endpoint.field in counted:
            return counted
        if response.status in (404, 405, 501) and b"model" not in response.body:
            backend.counts_tokens_from = trio.current_time() + _SECONDS_WITHOUT
    if request.continues and ctx.dialect.stored_turns:
        raise ctx.dialect.stored_turns.not_found(request.continues)
    cannot_count = is_relayed and backend.counts_tokens_from > trio.current_time()
    if request.unreadable and not cannot_count:
        raise invalid(*request.unreadable)  # an estimate would hide that the request is refused
    estimate = await ctx.computed(request.size, lambda: count_tokens(request))
    return endpoint.envelope | {endpoint.field: estimate}
