"""Serves one client connection, request after request."""

import contextlib
import socket
import traceback

import h11

from .._dialects import DEFAULT_DIALECT
from .._exchange.app import App
from .._exchange.context import Context
from .._exchange.downstream import JSON, ClientGoneError
from .._model import Failure
from .._model.failure import is_memory_error, out_of_memory
from .._observe.log import CLIENT_LEFT, logger
from .._wire.json import dumps
from .endpoints import dispatch
from .guards import Guards
from .http import HttpConnection


async def serve_connection(app: App, guards: Guards, connection: HttpConnection) -> None:
    try:
        while await _serve_request(app, guards, connection):
            pass
    except ClientGoneError:
        pass
    except Exception as error:  # the one catch-all: a bug costs one connection, not the server
        logger.error("internal error; please report it:\n%s", _without_values(error))
        if not connection.started:
            connection.closing = True
            failure = Failure(500, "internal error in the proxy; its log has the details")
            with contextlib.suppress(Exception):
                await Context(app, connection, [], {}).refuse(failure)


async def _serve_request(app: App, guards: Guards, connection: HttpConnection) -> bool:
    """False when the connection is finished."""
    ctx = None
    try:
        if (head := await connection.read_head(app.snapshot.settings)) is None:
            return False
        ctx = Context(app, connection, head.headers, head.by_name)
        connection.extra_headers.append((b"x-request-id", ctx.log.request_id.encode()))
        await dispatch(ctx, guards, connection, head)
    except Failure as failure:
        ctx = ctx or Context(app, connection, [], {})
        await ctx.refuse(failure)
    except ClientGoneError as gone:
        if ctx and str(gone):
            ctx.log.status, ctx.log.error = CLIENT_LEFT, str(gone)
        raise
    except Exception as error:
        if ctx and is_memory_error(error) and not connection.started:
            await ctx.refuse(out_of_memory())
        else:
            if ctx:
                ctx.log.status = 500
            raise
    finally:
        if ctx:
            ctx.log.status = ctx.log.status or CLIENT_LEFT
            await ctx.account()
    return await connection.next_cycle()


def turn_away(sock: socket.socket, failure: Failure) -> None:
    """Refuse a connection at once, without spending a task on it."""
    body = dumps(DEFAULT_DIALECT.error_body(failure))
    headers = [JSON, (b"retry-after", b"1"), (b"connection", b"close")]
    headers.append((b"content-length", b"%d" % len(body)))
    # By h11, since `strict_http` promises that of every head.
    response = h11.Response(status_code=503, headers=headers, reason=b"Service Unavailable")
    head = h11.Connection(h11.SERVER).send(response)
    with sock, contextlib.suppress(OSError):
        sock.setblocking(False)
        sock.send(head + body)
        sock.shutdown(socket.SHUT_WR)
        sock.recv(1 << 20)  # closing with input unread would reset the connection


def _without_values(error: BaseException) -> str:
    """A traceback without the exception's message, which could quote a key or a prompt."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return "".join([*traceback.format_tb(error.__traceback__), type(error).__qualname__])
