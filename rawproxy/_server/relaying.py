"""Lets a request through to a path that the proxy does not serve itself."""

import re

from .._config.address import ROOTED
from .._dialects import CLIENT_DIALECTS
from .._dialects.record import Embed
from .._exchange.context import Context
from .._exchange.embedding import Embedding
from .._exchange.ownership import first_foreign
from .._exchange.passthrough import Passthrough
from .._model import Failure
from .._wire.named_body import NamedBody
from .http import HttpConnection
from .paths import is_relayable, plainest

# A body up to this size is read whole, so that its request can be routed and retried.
_REPEATABLE_BODY = 1024 * 1024
_UPLOADS = ("/files", "/uploads", "/api/blobs")  # these name no model, and are always streamed
_STORES = [dialect.stored_turns for dialect in CLIENT_DIALECTS.values() if dialect.stored_turns]
_MODEL_IN_URL = re.compile(r"/models/(.+):\w+").fullmatch


async def relay(ctx: Context, connection: HttpConnection, method: bytes, path: str) -> None:
    if not is_relayable(path) or method in (b"CONNECT", b"TRACE"):
        raise Failure(400, "this request target cannot be relayed")
    plain, fields = plainest(path), ctx.caller.fields
    if stored := [name for turns in _STORES if (name := turns.id_in(plain))]:
        if await first_foreign(ctx, stored):
            raise Failure(404, f"no response with the id {stored[0][:100]!r} was found")
    else:
        ctx.rights.check_path(plain)
    small = int(fields.get(b"content-length", 0)) <= _REPEATABLE_BODY
    # A form may name its model only after the file.
    model_matters = ctx.snapshot.routes.has_specific or not ctx.rights.has_all_models
    whole = (small and b"transfer-encoding" not in fields) or (
        model_matters and not path.startswith(_UPLOADS)
    )
    body = await _named(ctx, await connection.read_body(ctx.hold) if whole else b"")
    in_url = _MODEL_IN_URL(plain)
    if in_url or body.model or not (stored or ctx.rights.lists_path(plain)):
        _check_model(ctx, body, in_url[1] if in_url else "")
    exchange = Passthrough(ctx, method, path, body if whole else connection.read_piece)
    for prefix, name in ROOTED.items():
        if path.startswith(prefix) and exchange.plan.trials[0].target.backend.dialect.name != name:
            raise Failure(404, f"this path exists only on a backend of the {name} dialect")
    await ctx.admit()
    await exchange.run()


async def embed(ctx: Context, endpoint: Embed, data: bytes) -> None:
    _check_model(ctx, body := await _named(ctx, data))
    await ctx.admit()
    await Embedding(ctx, endpoint, body).run()


async def _named(ctx: Context, data: bytes) -> NamedBody:
    kind = ctx.caller.fields.get(b"content-type", b"")
    return await ctx.computed(len(data), lambda: NamedBody(data, kind, ctx.limits.json_values))


def _check_model(ctx: Context, body: NamedBody, in_url: str = "") -> None:
    ctx.rights.check_model("" if body.names_two else in_url or body.model, body.fields)
