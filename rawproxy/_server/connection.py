"""Serves one client connection, request after request."""

import contextlib
import os
import socket
import traceback

from .._dialects import chat
from .._model.failure import Failure
from .._wire.head import response_head
from .._wire.json import dumps
from .endpoints import dispatch, locate
from .gateway import Gateway, Visit
from .http import HttpConnection
from .job import JSON, refuse
from .outlet import ClientGoneError
from .report import CLIENT_LEFT, Report, log


async def serve_connection(gateway: Gateway, connection: HttpConnection) -> None:
    try:
        while await _serve_request(gateway, connection):
            pass
    except ClientGoneError:
        pass
    except Exception as error:  # the one catch-all: a bug costs one connection, not the server
        log.error("internal error; please report it:\n%s", _without_values(error))
        if not connection.started:
            connection.closing = True
            failure = Failure(500, "internal error in the proxy; its log has the details")
            with contextlib.suppress(Exception):
                await refuse(connection, Report("-"), chat.FRONTEND, failure)


async def _serve_request(gateway: Gateway, connection: HttpConnection) -> bool:
    """False when the connection is finished."""
    report, frontend = None, chat.FRONTEND
    try:
        if (request := await connection.read_head(gateway.site.settings.limits)) is None:
            return False
        visit = Visit(gateway, connection, request.headers, request.fields)
        report = visit.report
        connection.extra_headers.append((b"x-request-id", report.request_id.encode()))
        path, frontend = locate(visit, request)
        await dispatch(visit, connection, request, path, frontend)
    except Failure as failure:
        report = report or Report(os.urandom(8).hex())
        report.note(failure)
        await refuse(connection, report, frontend, failure)
    finally:
        if report:
            report.status = report.status or CLIENT_LEFT
            gateway.account(report)
    return await connection.next_cycle()


def turn_away(sock: socket.socket, failure: Failure) -> None:
    """Refuse a connection at once, without spending a task on it."""
    body = dumps(chat.FRONTEND.error_body(failure))
    headers = [JSON, (b"retry-after", b"1"), (b"connection", b"close")]
    head = response_head(503, [*headers, (b"content-length", b"%d" % len(body))])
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
