"""The model lists: every name that a picker may show, and what is known of each."""

import contextlib
from urllib.parse import quote

import trio
from msgspec.structs import replace

from .._dialects import listings
from .._dialects.errors import read_error_body
from .._dialects.record import Describe
from .._exchange.context import Context
from .._exchange.downstream import Capture
from .._exchange.passthrough import fetch
from .._hub.incoming import parse_body
from .._model import Doc, Failure, Listing, invalid, over_limit
from .._refusals.evidence import Evidence, Sent
from .._refusals.table import Verdict
from .._upstream.backend import Backend
from .._upstream.routes import Target
from .._wire.json import as_object, as_text, dumps, load_object, loads
from .._wire.paths import fits_in_path

_FRESH_SECONDS = 300
_RETRY_SECONDS = 10
_PATIENCE_SECONDS = 5
_MOST_LISTS = 256
_MOST_PAGES = 20


async def all_models(ctx: Context) -> dict[str, Listing]:
    """The config's model names, and then those of the backends' own that a route leads to."""
    routes = ctx.snapshot.routes
    lists: dict[Backend, dict[str, Doc]] = {backend: {} for backend in routes.backends.values()}
    refusals: list[Failure] = []

    async def collect(backend: Backend) -> None:
        try:
            lists[backend] = await _entries_of(ctx, backend)
        except Failure as refusal:
            refusals.append(refusal)

    async with trio.open_nursery() as nursery:
        for backend in lists:
            nursery.start_soon(collect, backend)
    if len(refusals) == len(lists):
        raise refusals[0]
    targets = {alias: routes.find(alias)[0] for alias in routes.aliases}
    for target in [Target(backend, model) for backend in lists for model in lists[backend]]:
        if name := routes.name_for(target):
            targets.setdefault(name, target)
    return {
        name: _listing(ctx, name, t, lists[t.backend])
        for name, t in targets.items()
        if ctx.rights.may_use(name)
    }


async def listing_of(ctx: Context, name: str) -> Listing:
    """What is known of any name that has a route, whether or not a backend lists it."""
    target = ctx.snapshot.routes.find(name)[0]
    return _listing(ctx, name, target, await _entries_of(ctx, target.backend))


async def one_model(ctx: Context, name: str) -> Listing:
    ctx.rights.check_model(name)
    routes, listing = ctx.snapshot.routes, await listing_of(ctx, name)
    if listing.entry or listing.model in routes.named_models:
        return listing
    # Lists hold only full names, but a backend may know this one as an alias.
    target = routes.find(name)[0]
    path = f"{target.backend.dialect.models_path.partition('?')[0]}/{quote(target.model, '')}"
    if not fits_in_path(target.model):
        raise _unlisted(name)
    with trio.move_on_after(_PATIENCE_SECONDS):
        response = await fetch(ctx, target, path)
        entry = as_object(load_object(bytes(response.body)))
        if response.status == 200 and (full_name := listings.name_in(entry)):
            listing = _listing(ctx, name, target, {target.model: entry})
            return replace(listing, name=full_name) if name == target.model else listing
    raise _unlisted(name)


def _unlisted(name: str) -> Failure:
    return Failure(404, f"the model {name[:100]!r} is not listed", code="model_not_found")


async def check_served(ctx: Context, name: str) -> None:
    """Raise Failure if the name has no route, or its backend is known to lack the model."""
    routes = ctx.snapshot.routes
    target = routes.find(name)[0]
    is_configured = target.model.removesuffix(ctx.dialect.implied_tag) in routes.named_models
    # A backend that lists nothing may serve any name.
    if not is_configured and await _entries_of(ctx, target.backend):
        await one_model(ctx, name)


def check_size(ctx: Context, question: bytes) -> None:
    """No quota counts a question about a model, so it has to be small."""
    if len(question) > (limit := ctx.limits.head_bytes):
        raise over_limit(413, "this question about a model is too large", "head_bytes", limit)


async def read_question(ctx: Context, body: bytes) -> tuple[Doc, str]:
    """The parsed body and the model that it names, if the client may use that model."""
    await ctx.weigh(body)
    doc, _ = parse_body(body, ctx.edits)
    if not (name := as_text(doc.get("model") or doc.get("name"))):
        raise invalid("model", "Field required")
    ctx.rights.check_model(name)
    return doc, name


async def describe(ctx: Context, endpoint: Describe, body: bytes) -> Doc:
    target, name, own = Target(ctx.snapshot.routes.default, ""), "", None
    if endpoint.takes_body:
        check_size(ctx, body)
        doc, name = await read_question(ctx, body)
        target = ctx.snapshot.routes.find(name)[0]
        ctx.check_other_models(doc, {name})
        body = dumps(doc | dict.fromkeys({"model", "name"} & {"model", *doc}, target.model))
    if target.backend.dialect is ctx.dialect:
        with trio.move_on_after(_PATIENCE_SECONDS):
            response = await fetch(ctx, target, endpoint.path, body)
            said = as_object(load_object(bytes(response.body)))
            if response.status == 404 and body and as_text(said.get("error")):
                raise Failure(404, said["error"])
            own = said if response.status == 200 else None
    entries = await _entries_of(ctx, target.backend) if name and not own else {}
    return endpoint.write(own, target.backend.settings, _listing(ctx, name, target, entries))


def _listing(ctx: Context, name: str, target: Target, entries: dict[str, Doc]) -> Listing:
    (backend, model), settings = target, target.backend.settings
    spellings = (
        model,
        model + backend.dialect.implied_tag,
        model.removesuffix(ctx.dialect.implied_tag),
    )
    entry = next(filter(None, map(entries.get, spellings)), {})
    return Listing(
        name,
        model,
        entry,
        ctx.snapshot.routes.context_tokens(target) or listings.context_tokens(entry),
        settings.max_output_tokens or listings.output_tokens(entry),
        settings.images,
        settings.thinking,
    )


async def _entries_of(ctx: Context, backend: Backend) -> dict[str, Doc]:
    """A backend's models, cached. If the backend is down, its last list stands, or an empty one."""
    cache, path = ctx.snapshot.model_lists, backend.dialect.models_path
    if backend.dialect is ctx.dialect and ctx.dialect.query_key and ctx.query:
        path += f"?{ctx.query}"  # this client's query asks for a richer list
    key = backend.name, ctx.scope if ctx.snapshot.passes_credentials else "", path
    entries, expiry = cache.get(key, ({}, float("-inf")))
    if trio.current_time() < expiry:
        return entries
    lifetime = _RETRY_SECONDS
    with trio.move_on_after(_PATIENCE_SECONDS), contextlib.suppress(ValueError):
        response = await fetch(ctx, Target(backend, ""), path)
        if response.status == 200:
            entries, lifetime = await _all_pages(ctx, backend, path, response), _FRESH_SECONDS
        elif response.status >= 400 and ctx.snapshot.passes_credentials:
            refusal = read_error_body(bytes(response.body), response.status, backend.dialect.name)
            if (
                Evidence(refusal, Sent({}, [], "")).verdict is Verdict.BAD_KEY
                or refusal.status == 401
            ):
                raise refusal  # clients test a key by listing models
    cache[key] = entries, trio.current_time() + lifetime
    if len(cache) > _MOST_LISTS:
        del cache[next(iter(cache))]
    return entries


async def _all_pages(ctx: Context, backend: Backend, path: str, page: Capture) -> dict[str, Doc]:
    entries: dict[str, Doc] = {}
    for _ in range(_MOST_PAGES):
        entries |= listings.read_entries(listed := loads(bytes(page.body)))
        following = backend.dialect.next_models
        if not (following and (query := following(as_object(listed)))):
            break
        page = await fetch(ctx, Target(backend, ""), f"{path}&{query}")
    return entries
