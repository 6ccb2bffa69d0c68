"""The model lists, and the other small things that clients ask for before they start."""

import contextlib

import trio

from .._dialects.errors import read_error_body
from .._dialects.record import CountTokens, Describe
from .._exchange.context import Context
from .._exchange.passthrough import fetch
from .._hub.incoming import count_tokens, parse_body, read_request
from .._hub.outgoing import is_relayed, prepare
from .._model import Doc, Failure, invalid
from .._upstream.backend import Backend
from .._upstream.routes import Target
from .._wire.json import as_object, as_objects, as_text, dumps, load_object, loads

_FRESH_SECONDS = 300
_RETRY_SECONDS = 10
_PATIENCE_SECONDS = 5
_MOST_LISTS = 256


async def describe(ctx: Context, endpoint: Describe, body: bytes) -> Doc:
    target, own = Target(ctx.snapshot.routes.default, ""), None
    if endpoint.takes_body:
        doc, _ = parse_body(body, ctx.log.edits)
        if not (name := as_text(doc.get("model") or doc.get("name"))):
            raise invalid("model", "Field required")
        target = ctx.snapshot.routes.find(name)[0]
        body = dumps(doc | {"model": target.model})
    if target.backend.dialect is ctx.dialect:
        with trio.move_on_after(_PATIENCE_SECONDS):
            response = await fetch(ctx, target, endpoint.path, body)
            said = as_object(load_object(bytes(response.body)))
            if response.status == 404 and body and as_text(said.get("error")):
                raise Failure(404, said["error"])
            own = said if response.status == 200 else None
    return endpoint.write(own, target.backend.settings)


async def count(ctx: Context, endpoint: CountTokens, body: bytes, model: str) -> Doc:
    """The backend's own count if it has one, else an estimate."""
    request = read_request(endpoint.read, body, ctx.log.edits, model)
    ctx.log.model = request.model
    backend, model = target = ctx.snapshot.routes.find(request.model)[0]
    if backend.counts_tokens and is_relayed(request, backend.settings):
        issuer, path = backend.issuer(None), endpoint.path.replace("{model}", model)
        body = prepare(request, backend.settings, model, ctx.log.edits, issuer=issuer).body
        response = await fetch(ctx, target, f"{path}?{ctx.query}", body)
        counted = load_object(bytes(response.body)) or {}
        if response.status == 200 and endpoint.field in counted:
            return counted
        if response.status in (404, 405, 501) and b"model" not in response.body:
            backend.counts_tokens = False
    return {endpoint.field: count_tokens(request)}


async def one_model(ctx: Context, name: str) -> Doc:
    if (entry := (await all_models(ctx)).get(name)) is None:
        raise Failure(404, f"the model {name[:100]!r} is not listed", code="model_not_found")
    return entry


async def all_models(ctx: Context) -> dict[str, Doc]:
    """Each model's entry as its backend gave it, by name."""
    routes = ctx.snapshot.routes
    lists: dict[str, list[Doc]] = {name: [] for name in routes.backends}
    refusals: list[Failure] = []

    async def collect(backend: Backend) -> None:
        try:
            lists[backend.name] = await _models_of(ctx, backend)
        except Failure as refusal:
            refusals.append(refusal)

    async with trio.open_nursery() as nursery:
        for backend in routes.backends.values():
            nursery.start_soon(collect, backend)
    if len(refusals) == len(lists):
        raise refusals[0]
    models: dict[str, Doc] = {}
    for entries in (*lists.values(), [{"id": alias} for alias in routes.aliases]):
        for entry in entries:
            if name := as_text(entry.get("id") or entry.get("model") or entry.get("name")):
                models.setdefault(name, entry)
    return models


async def _models_of(ctx: Context, backend: Backend) -> list[Doc]:
    """A backend that is down keeps its last list, or has none."""
    cache = ctx.snapshot.model_lists
    key = backend.name, ctx.scope if ctx.snapshot.passes_credentials else ""
    entries, expiry = cache.get(key, ([], float("-inf")))
    if trio.current_time() < expiry:
        return entries
    lifetime = _RETRY_SECONDS
    with trio.move_on_after(_PATIENCE_SECONDS), contextlib.suppress(ValueError):
        response = await fetch(ctx, Target(backend, ""), backend.dialect.models_path)
        if response.status == 401 and ctx.snapshot.passes_credentials:
            # Clients test a key by listing models.
            raise read_error_body(bytes(response.body), 401, backend.settings.dialect)
        if response.status == 200:
            listed = loads(bytes(response.body))
            found = as_object(listed).get("data") or as_object(listed).get("models") or listed
            entries, lifetime = as_objects(found), _FRESH_SECONDS
    cache[key] = entries, trio.current_time() + lifetime
    if len(cache) > _MOST_LISTS:
        del cache[next(iter(cache))]
    return entries
