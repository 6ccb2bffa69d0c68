"""The life of every request, whichever door it came through.

`serve_request` makes the request's context, applies the guards, hands the request to whatever
serves its path, turns any failure into a response, and accounts for it all. An HTTP connection
calls it for each request, and a WebSocket for each message.
"""

import contextlib
import re
import traceback

from .._dialects import CLIENT_DIALECTS
from .._dialects.record import (
    CountTokens,
    Describe,
    Embed,
    Generate,
    ListModels,
    PullModel,
    ShowModel,
)
from .._exchange.app import App
from .._exchange.completion import complete
from .._exchange.context import Context
from .._exchange.downstream import ClientGoneError
from .._exchange.guards import preflight_headers
from .._model import Failure
from .._model.failure import is_memory_error, out_of_memory
from .._observe.log import logger
from .._upstream.headers import client_keys
from .._wire.compression import decode_request
from .._wire.head import RequestHead
from .._wire.json import dumps
from . import catalog, dashboard, observing
from .counting import count
from .door import Door
from .passthrough import embed, pass_through, pull
from .paths import OWN_PATHS, Place, locate, without_parameters

_TEXT = [(b"content-type", b"text/plain; charset=utf-8")]
_ABSOLUTE_FORM = re.compile(r"https?://[^/?]*", re.IGNORECASE)
_WITH_QUERY_KEYS = [dialect for dialect in CLIENT_DIALECTS.values() if dialect.key_parameter]
_IS_HEADER_VALUE = re.compile("[!-~]+").fullmatch
_READS = (b"GET", b"HEAD")
_ASSUMED_RATIO = 100  # of compression, for deciding whether decoding needs a thread


async def serve_request(
    app: App, door: Door, head: RequestHead, refusal: Failure | None = None
) -> None:
    """`refusal` is a fault that the transport has already found in the request."""
    ctx = Context(app, door, head.headers, head.by_name)
    ctx.socket = door.socket_id
    door.extra_headers.append((b"x-request-id", ctx.caller.request_id.encode()))
    try:
        try:
            place = _locate(ctx, head)
            if refusal:
                raise refusal
            await _dispatch(ctx, door, head.method, place)
        except Failure as failure:
            await ctx.refuse(failure)
    except ClientGoneError as gone:
        door.closing = True
        ctx.log.note_client_gone(str(gone))
    except Exception as error:  # a bug costs one connection, and not the server
        door.closing = True
        await _refuse_after_error(ctx, door, error)
    finally:
        await ctx.account()


async def _dispatch(ctx: Context, door: Door, method: bytes, place: Place) -> None:
    """Raises Failure."""
    path, endpoint, by_name, reads = (
        place.path,
        place.endpoint,
        ctx.caller.by_name,
        method in _READS,
    )
    guards = ctx.snapshot.guards
    if reads and path == "/healthz":
        return await ctx.respond(b'{"status":"ok"}')
    door.extra_headers += guards.check_origin(by_name)
    if method == b"OPTIONS":
        return await ctx.respond(b"", preflight_headers(by_name))
    if reads and path == "/":
        return await ctx.respond(b"rawproxy is running\n", _TEXT)
    if reads and path in dashboard.FILES:
        return await dashboard.serve_file(ctx, path)

    # Each message of a WebSocket is identified again, since a reload may have withdrawn its key.
    ctx.identify(*guards.identify(ctx.caller))
    if reads and path in observing.PATHS:
        ctx.rights.check_admin()
        return await observing.serve(ctx, path)
    if ctx.snapshot.has_client_keys:
        door.note_client(ctx)
    if type(endpoint) is Generate and endpoint.socket:
        if door.socket_id:
            await ctx.admit()
            return await complete(ctx, endpoint.socket.read, await door.read_body(ctx.hold))
        if method != b"POST" and by_name.get(b"upgrade", b"").lower() == b"websocket":
            return await door.upgrade(ctx, endpoint.socket)
    posts = endpoint and endpoint.takes_body
    if endpoint and (method == b"POST" if posts else reads):
        return await _serve_endpoint(ctx, door, place)
    if path in OWN_PATHS and not (reads and type(endpoint) is Generate and endpoint.passes_get):
        failure = Failure(405, f"{method.decode()[:20]} is not allowed here")
        failure.headers = [(b"allow", b"POST, OPTIONS" if posts else b"GET, HEAD, OPTIONS")]
        raise failure
    return await pass_through(ctx, door, method, path)


async def _serve_endpoint(ctx: Context, door: Door, place: Place) -> None:
    endpoint, body = place.endpoint, b""
    if type(endpoint) is PullModel:
        await pull(ctx, door, endpoint)
        return
    if ctx.rights.is_limited and type(endpoint) in (Generate, Embed, CountTokens):
        await ctx.admit(only_counts=type(endpoint) is CountTokens)
    if ctx.method == b"POST":
        body = await door.read_body(ctx.hold)
        if coding := ctx.caller.by_name.get(b"content-encoding"):
            body = await _decoded(ctx, body, coding.lower())
    match endpoint:
        case Generate():
            await complete(ctx, endpoint.read, body, place.model)
        case CountTokens():
            await ctx.respond(dumps(await count(ctx, endpoint, body, place.model)))
        case Embed():
            await embed(ctx, endpoint, body)
        case ListModels():
            await ctx.respond(dumps(endpoint.write([*(await catalog.all_models(ctx)).values()])))
        case ShowModel():
            await ctx.respond(dumps(endpoint.write(await catalog.one_model(ctx, place.model))))
        case Describe():
            await ctx.respond(dumps(await catalog.describe(ctx, endpoint, body)))


def _locate(ctx: Context, head: RequestHead) -> Place:
    target, log = head.target, ctx.log
    if not target.startswith("/") and (origin := _ABSOLUTE_FORM.match(target)):
        target = target[origin.end() :]  # a request never chooses the backend's host
    ctx.method, (ctx.path, _, ctx.query) = head.method, target.partition("?")
    place = locate(ctx.path, head.by_name, ctx.query)
    ctx.dialect = place.dialect
    log.method, log.path = head.method.decode(), ctx.path
    if place.endpoint and type(place.endpoint) in (Generate, CountTokens):
        log.route = place.endpoint.path
    elif place.path in OWN_PATHS:
        log.route = place.path
    if ctx.query:
        _take_from_query(ctx, head, place)
    return place


def _take_from_query(ctx: Context, head: RequestHead, place: Place) -> None:
    """Move a key from the query into a header, so that it is guarded and masked like any other."""
    if place.endpoint:
        ctx.query, _ = without_parameters(ctx.query, place.dialect.own_parameters)
    for dialect in _WITH_QUERY_KEYS:
        if dialect is place.dialect or not ctx.caller.passes_credentials:
            ctx.query, key = without_parameters(ctx.query, (dialect.key_parameter,))
            if _IS_HEADER_VALUE(key):
                head.by_name.setdefault(dialect.key_header, key.encode())
                ctx.caller.keys = client_keys(head.by_name)


async def _decoded(ctx: Context, packed: bytes, coding: bytes) -> bytes:
    limit, size = ctx.limits.body_bytes, _ASSUMED_RATIO * len(packed)
    body = await ctx.computed(size, lambda: decode_request(packed, coding, limit))
    ctx.hold.take(max(len(body) - len(packed), 0))
    return body


async def _refuse_after_error(ctx: Context, door: Door, error: Exception) -> None:
    if is_memory_error(error) and not door.started:
        failure = out_of_memory()
    else:
        log_internal_error(error)
        failure = Failure(500, "internal error in the proxy; its log has the details")
    ctx.log.status = failure.status
    if not door.started:
        with contextlib.suppress(Exception):
            await ctx.refuse(failure)


def log_internal_error(error: BaseException) -> None:
    """The exception's message is left out, since it could quote a key or a prompt."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    trace = "".join([*traceback.format_tb(error.__traceback__), type(error).__qualname__])
    logger.error("internal error; please report it:\n%s", trace)
