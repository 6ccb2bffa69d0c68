"""Lets a request in, and hands it to whatever serves its path."""

import math
import re

import trio

from .._dialects import CLIENT_DIALECTS
from .._dialects.record import CountTokens, Describe, Embed, Generate, ListModels, ShowModel
from .._exchange.completion import complete
from .._exchange.context import Context
from .._model import Failure
from .._upstream.headers import client_keys
from .._wire.compression import decode_request
from .._wire.head import RequestHead
from .._wire.json import dumps
from . import catalog, dashboard, observing
from .counting import count
from .guards import Guards, preflight_headers
from .http import HttpConnection
from .paths import OWN_PATHS, Place, locate, without_parameters
from .relaying import embed, relay

_TEXT = [(b"content-type", b"text/plain; charset=utf-8")]
_ABSOLUTE_FORM = re.compile(r"https?://[^/?]*", re.IGNORECASE)
_WITH_QUERY_KEYS = [dialect for dialect in CLIENT_DIALECTS.values() if dialect.key_parameter]
_IS_HEADER_VALUE = re.compile("[!-~]+").fullmatch
_READS = (b"GET", b"HEAD")


async def dispatch(
    ctx: Context, guards: Guards, connection: HttpConnection, head: RequestHead
) -> None:
    """Raises Failure."""
    method, by_name, place = head.method, head.by_name, _place(ctx, head)
    path, reads = place.path, method in _READS
    connection.check_framing(head)
    if reads and path == "/healthz":
        return await ctx.respond(b'{"status":"ok"}')
    connection.extra_headers += guards.check_place(by_name)
    if method == b"OPTIONS":
        return await ctx.respond(b"", preflight_headers(by_name))
    if reads and path == "/":
        return await ctx.respond(b"rawproxy is running\n", _TEXT)
    if reads and path in dashboard.FILES:
        return await dashboard.serve_file(ctx, path)
    ctx.identify(*guards.identify(ctx.caller))
    if reads and path in observing.PATHS:
        ctx.rights.check_admin()
        return await observing.serve(ctx, path)
    shares, client = ctx.app.connection_shares, ctx.hold.client
    connection.spare_from = trio.current_time()
    shares.take(client, ctx.limits.connections)
    connection.spare_from = math.inf
    try:
        return await _dispatch_to_api(ctx, guards, connection, method, place)
    finally:
        shares.release(client)
        connection.spare_from = trio.current_time()


async def _dispatch_to_api(
    ctx: Context, guards: Guards, connection: HttpConnection, method: bytes, place: Place
) -> None:
    path, endpoint, reads, by_name = (
        place.path,
        place.endpoint,
        method in _READS,
        ctx.caller.by_name,
    )
    posts = endpoint and endpoint.takes_body
    if endpoint and (method == b"POST" if posts else reads):
        if type(endpoint) in (Generate, Embed, CountTokens):
            await ctx.admit(only_counts=type(endpoint) is CountTokens)
        return await _serve(ctx, place, await _read_body(ctx, connection) if posts else b"")
    upgrades = by_name.get(b"upgrade", b"").lower() == b"websocket"
    if type(endpoint) is Generate and endpoint.socket and upgrades:
        from .websocket import serve_websocket

        return await serve_websocket(ctx, guards, connection, endpoint.socket)
    if path in OWN_PATHS and not (reads and type(endpoint) is Generate and endpoint.relays_get):
        failure = Failure(405, f"{ctx.log.method[:20]} is not allowed here")
        failure.headers = [(b"allow", b"POST, OPTIONS" if posts else b"GET, HEAD, OPTIONS")]
        raise failure
    return await relay(ctx, connection, method, path)


def _place(ctx: Context, head: RequestHead) -> Place:
    target, log = head.target, ctx.log
    if not target.startswith("/") and (origin := _ABSOLUTE_FORM.match(target)):
        target = target[origin.end() :]  # a request never chooses the backend's host
    log.method, (log.path, _, ctx.query) = head.method.decode(), target.partition("?")
    place = locate(log.path, head.by_name, ctx.query)
    ctx.dialect, log.route = place.dialect, place.path if place.path in OWN_PATHS else "other"
    if type(place.endpoint) in (Generate, CountTokens) and place.endpoint:
        log.route = place.endpoint.path
    if ctx.query:
        _take_from_query(ctx, head, place)
    return place


def _take_from_query(ctx: Context, head: RequestHead, place: Place) -> None:
    """A key in the query is from here on one in a header, with all the care that those get."""
    if place.endpoint:
        ctx.query, _ = without_parameters(ctx.query, place.dialect.own_parameters)
    for dialect in _WITH_QUERY_KEYS:
        if dialect is place.dialect or not ctx.caller.passes_credentials:
            ctx.query, key = without_parameters(ctx.query, (dialect.key_parameter,))
            if _IS_HEADER_VALUE(key):
                head.by_name.setdefault(dialect.key_header, key.encode())
                ctx.caller.keys = client_keys(head.by_name)


async def _serve(ctx: Context, place: Place, body: bytes) -> None:
    match endpoint := place.endpoint:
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


async def _read_body(ctx: Context, connection: HttpConnection) -> bytes:
    body = await connection.read_body(ctx.hold)
    if coding := ctx.caller.by_name.get(b"content-encoding", b"").lower():
        packed, limit = body, ctx.limits.body_bytes
        body = await ctx.computed(100 * len(body), lambda: decode_request(packed, coding, limit))
        ctx.hold.take(max(len(body) - len(packed), 0))
    return body
