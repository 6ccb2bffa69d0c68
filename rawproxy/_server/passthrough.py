"""Lets a request through to a path that the proxy does not serve itself."""

import re
from functools import partial

import msgspec

from .._config.address import ROOTED
from .._dialects import CLIENT_DIALECTS
from .._dialects.record import Embed, PullModel
from .._exchange.context import Context
from .._exchange.downstream import JSON
from .._exchange.embedding import Embedding
from .._exchange.meter import estimated_prompt
from .._exchange.ownership import first_foreign, is_of_background
from .._exchange.passthrough import Passthrough, targets_for
from .._hub.mentions import as_fields
from .._model import Doc, Failure
from .._wire.json import dumps
from .._wire.multipart import plain_fields
from .._wire.named_body import NamedBody, is_object
from .._wire.paths import readings
from .catalog import check_served, check_size, read_question
from .door import Door
from .paths import may_pass_through

# A body up to this size is read whole, so that its request can be routed and retried.
_REPEATABLE_BODY = 1024 * 1024
# These paths run no model. Their large bodies are always streamed, and they cost no tokens.
_IS_UPLOAD = re.compile(r"(/files|/uploads?|/api/blobs)(/.*)?").fullmatch
_STORES = [dialect.stored_turns for dialect in CLIENT_DIALECTS.values() if dialect.stored_turns]
_MODELS_IN_URL = re.compile(r"/models/(.+):\w+$|/(?:engines|deployments)/([^/]+)", re.I).findall
_LISTS_OF_TOKENS = ("input", "prompt")  # long lists of numbers, which need no parsing


async def pass_through(
    ctx: Context, door: Door, method: bytes, path: str, data: bytes | None = None
) -> None:
    """`data` is the body, if it has been read already."""
    if not may_pass_through(path) or method in (b"CONNECT", b"TRACE"):
        raise Failure(400, "this request target cannot be relayed")
    ids = [name for s in _STORES for each in readings(path) for name in s.ids_in_path(each)]
    needs_model = await _check_path(ctx, path, ids)
    await ctx.admit()
    by_name, is_upload = ctx.caller.by_name, all(map(_IS_UPLOAD, readings(path)))
    size = int(by_name.get(b"content-length", 0))
    is_small = size <= _REPEATABLE_BODY and b"transfer-encoding" not in by_name
    # A form may name its model only after the file.
    model_matters = ctx.snapshot.routes.has_specific or not ctx.rights.has_all_models
    pieces = None
    if data is None:
        pieces = None if is_small or (model_matters and not is_upload) else door.body_pieces()
        data = b"" if pieces else await door.read_body(ctx.hold)
    if ctx.rights.has_all_models or is_upload:
        body = await _named(ctx, data)
        ctx.check_other_models({"model": body.model}, ())
    else:
        in_url = ["".join(found) for each in readings(path) for found in _MODELS_IN_URL(each)]
        body = await _checked(ctx, data, in_url, needs_model)
    job = Passthrough(ctx, method, path, pieces or body)
    for prefix, name in ROOTED.items():
        if path.startswith(prefix) and job.plan.candidates[0].target.backend.dialect.name != name:
            raise Failure(404, f"this path exists only on a backend of the {name} dialect")
    is_media = b"multipart" in by_name.get(b"content-type", b"") and data[:2] in (b"", b"--")
    size = len(data) or size
    ctx.prompt_tokens = estimated_prompt(0, size) if is_media else estimated_prompt(size, 0)
    if method == b"POST":
        job.is_metered = not is_upload
    else:
        job.is_metered = bool(ids) and await is_of_background(ctx, ids)
    await job.run()


async def embed(ctx: Context, endpoint: Embed, data: bytes) -> None:
    # The body has been decompressed.
    ctx.caller.headers = [each for each in ctx.caller.headers if each[0] != b"content-encoding"]
    ctx.prompt_tokens = estimated_prompt(len(data), 0)
    if ctx.rights.has_all_models:
        body = await _named(ctx, data)
    else:
        body = await _checked(ctx, data, [], needs_model=True)
    await Embedding(ctx, endpoint, body).run()


async def pull(ctx: Context, door: Door, endpoint: PullModel) -> None:
    """A backend of the client's dialect downloads the model. Any other has it, or has not."""
    data = await door.read_body(ctx.hold)
    check_size(ctx, data)
    target = targets_for(ctx.snapshot.routes, NamedBody(data).model)[0]
    if target.backend.dialect is ctx.dialect:
        return await pass_through(ctx, door, b"POST", endpoint.path, data)
    doc, name = await read_question(ctx, data)
    await check_served(ctx, name)
    # One line of JSON is both a whole reply and a stream.
    headers = [JSON] if doc.get("stream") is False else [(JSON[0], ctx.dialect.stream_type)]
    return await ctx.respond(dumps(endpoint.success) + b"\n", headers)


async def _check_path(ctx: Context, path: str, ids: list[str]) -> bool:
    """Raises Failure. Returns whether the path is open only because it names a model."""
    is_turns = any(all(map(turns.is_turns_path, readings(path))) for turns in _STORES)
    if not is_turns:
        ctx.rights.check_path(path)
    if name := await first_foreign(ctx, ids):
        raise Failure(404, f"no response with the id {name[:100]!r} was found")
    return not (is_turns or ctx.rights.lists_path(path))


async def _named(ctx: Context, data: bytes) -> NamedBody:
    if is_object(data):
        await ctx.weigh(data, only_fields=True)
    kind = ctx.caller.by_name.get(b"content-type", b"")
    return await ctx.computed(len(data), partial(NamedBody, data, kind))


async def _checked(ctx: Context, data: bytes, in_url: list[str], needs_model: bool) -> NamedBody:
    """The body of a client that may use only some models, in a form with just one reading."""
    body = await _named(ctx, data)
    doc = await _read_whole(ctx, body)
    if doc is None:
        problem = "may use only some models, so its body must be plain JSON or a plain form"
        raise Failure(403, f"the client {ctx.rights.name} {problem}", code="model_not_allowed")
    models = [*in_url, *filter(None, [body.model.removeprefix("models/" if in_url else "")])]
    for model in models or ([""] if needs_model else []):
        ctx.rights.check_model(model)
    await ctx.computed(len(data), partial(ctx.check_other_models, doc, models))
    if not body.fields:
        return body
    # Encoded and labelled afresh, since a backend could read the other one of a key that stands
    # twice, or take the JSON for a form.
    ctx.caller.headers = [*(each for each in ctx.caller.headers if each[0] != JSON[0]), JSON]
    return await ctx.computed(len(data), lambda: NamedBody(dumps(doc)))


async def _read_whole(ctx: Context, body: NamedBody) -> Doc | None:
    """None if a backend could find something in it that the proxy cannot."""
    headers = ctx.caller.headers
    kinds = [value for name, value in headers if name == b"content-type"]
    is_packed = any(n == b"content-encoding" and v.lower() != b"identity" for n, v in headers)
    if body.data in (b"", b"{}"):
        return {}
    if is_packed or kinds[1:]:
        return None
    if kinds and b"multipart" in kinds[0].lower():
        fields = await ctx.computed(len(body.data), partial(plain_fields, kinds[0], body.data))
        return None if fields is None else as_fields(fields)
    return await _parsed_fields(ctx, body) if body.fields else None


async def _parsed_fields(ctx: Context, body: NamedBody) -> Doc | None:
    skipped = {
        name: value
        for name in _LISTS_OF_TOKENS
        if (value := body.fields.get(name)) is not None and b"{" not in bytes(value)
    }
    rest = dumps(body.fields | dict.fromkeys(skipped))
    await ctx.weigh(rest)
    try:
        doc: Doc = await ctx.computed(len(rest), partial(msgspec.json.decode, rest))
    except (ValueError, RecursionError):
        return None
    return doc | skipped
