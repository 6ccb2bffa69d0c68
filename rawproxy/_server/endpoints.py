"""Lets a request in, and hands it to whatever serves its path."""

import re
from collections.abc import Awaitable, Callable
from urllib.parse import unquote

from .._dialects import chat, messages, ollama
from .._dialects.base import Frontend
from .._hub.incoming import FRONTENDS
from .._model import Doc
from .._model.failure import Failure
from .._upstream.keys import hear_from_replicas
from .._wire.compression import decode_request
from .._wire.head import RequestHead
from .._wire.json import dumps
from . import metrics, models
from .completion import complete, computed
from .exchange import Exchange
from .gateway import Visit
from .guards import preflight_headers
from .http import HttpConnection
from .job import respond
from .passthrough import Passthrough
from .status import status

_TEXT = [(b"content-type", b"text/plain; charset=utf-8")]
_ABSOLUTE_FORM = re.compile(r"https?://[^/?]*", re.IGNORECASE)
# A body up to this size is read whole, so that its request can be routed and retried.
_REPEATABLE_BODY = 1024 * 1024

_QUESTIONS: dict[str, Callable[[Visit], Awaitable[Doc]]] = {
    "/models": models.list_models,
    "/api/tags": models.list_tags,
    "/api/version": models.version,
}
_QUESTIONS_WITH_BODY: dict[str, Callable[[Visit, bytes], Awaitable[Doc]]] = {
    "/messages/count_tokens": models.count,
    "/api/show": models.show,
}
_OWN_PATHS = {
    *FRONTENDS,
    *_QUESTIONS,
    *_QUESTIONS_WITH_BODY,
    "/",
    "/healthz",
    "/metrics",
    "/status",
}


def locate(visit: Visit, request: RequestHead) -> tuple[str, Frontend]:
    """The path without any `/v1`, and the dialect in which to word errors."""
    target = request.target
    if not target.startswith("/") and (origin := _ABSOLUTE_FORM.match(target)):
        target = target[origin.end() :]  # a request never chooses the backend's host
    given, _, visit.query = target.partition("?")
    path = given.removeprefix("/v1")
    if path not in _OWN_PATHS:
        path = re.sub(r"^/+(v1(/+|$))*", "/", given or "/")
        path = own if (own := path.rstrip("/") or "/") in _OWN_PATHS else path
    report = visit.report
    report.method, report.path = request.method.decode(), given
    report.route = path if path in _OWN_PATHS else "other"
    if frontend := FRONTENDS.get(path):
        return path, frontend
    if path.startswith("/messages") or b"anthropic-version" in visit.caller.fields:
        return path, messages.FRONTEND
    return path, ollama.FRONTEND if path.startswith("/api/") else chat.FRONTEND


async def dispatch(
    visit: Visit, connection: HttpConnection, request: RequestHead, path: str, frontend: Frontend
) -> None:
    """Raises Failure."""
    method, fields, report = request.method, visit.caller.fields, visit.report
    connection.check_framing(request)
    reads = method in (b"GET", b"HEAD")
    if reads and path == "/healthz":
        return await respond(connection, report, b'{"status":"ok"}')
    connection.extra_headers += visit.site.guards.check_place(fields)
    if method == b"OPTIONS":
        return await respond(connection, report, b"", headers=preflight_headers(fields))
    if reads and path == "/":
        return await respond(connection, report, b"rawproxy is running\n", headers=_TEXT)
    visit.scope = visit.site.guards.identify(fields)
    if method == b"POST" and path in FRONTENDS:
        await complete(visit, frontend, await _read_body(visit, connection))
    elif frontend.name == "responses" and fields.get(b"upgrade", b"").lower() == b"websocket":
        from .websocket import serve_websocket

        await serve_websocket(visit, connection, request)
    elif method == b"POST" and path in _QUESTIONS_WITH_BODY:
        answer = await _QUESTIONS_WITH_BODY[path](visit, await _read_body(visit, connection))
        await respond(connection, report, dumps(answer))
    elif reads and path in ("/metrics", "/status"):
        await _observe(visit, path)
    elif reads and path in _QUESTIONS:
        await respond(connection, report, dumps(await _QUESTIONS[path](visit)))
    elif reads and path.startswith("/models/"):
        described = await models.describe_model(visit, unquote(path.removeprefix("/models/")))
        await respond(connection, report, dumps(described))
    elif path in _OWN_PATHS and not (reads and path == "/chat/completions"):  # lists stored ones
        failure = Failure(405, f"{report.method[:20]} is not allowed here")
        takes_body = path in FRONTENDS or path in _QUESTIONS_WITH_BODY
        failure.headers = [(b"allow", b"POST, OPTIONS" if takes_body else b"GET, HEAD, OPTIONS")]
        raise failure
    else:
        await _pass_through(visit, connection, frontend, method, path)
    return None


async def _read_body(visit: Visit, connection: HttpConnection) -> bytes:
    body = await connection.read_body()
    if coding := visit.caller.fields.get(b"content-encoding", b"").lower():
        limit = visit.site.settings.limits.body_bytes
        return await computed(100 * len(body), lambda: decode_request(body, coding, limit))
    return body


async def _observe(visit: Visit, path: str) -> None:
    gateway = visit.gateway
    if path == "/status":
        keys = [key for backend in visit.site.routes.backends.values() for key in backend.keys.all]
        await hear_from_replicas(keys, gateway.store)
        await respond(visit.outlet, visit.report, dumps(status(gateway)))
    else:
        text = gateway.metrics.render(len(gateway.pumps), gateway.open_connections)
        await respond(
            visit.outlet, visit.report, text, headers=[(b"content-type", metrics.CONTENT_TYPE)]
        )


async def _pass_through(
    visit: Visit, connection: HttpConnection, frontend: Frontend, method: bytes, path: str
) -> None:
    # The backend's key must not be usable outside the API's own paths.
    segments = re.split(r"[/\\;]", unquote(unquote(path)))
    if not path.startswith("/") or ".." in segments or method in (b"CONNECT", b"TRACE"):
        raise Failure(400, "this request target cannot be relayed")
    if path.startswith("/api/") and visit.site.routes.default.settings.dialect != "ollama":
        raise Failure(404, "this path exists only on an Ollama backend")
    fields = visit.caller.fields
    small = int(fields.get(b"content-length", 0)) <= _REPEATABLE_BODY
    whole = small and b"transfer-encoding" not in fields
    body = await connection.read_body() if whole else connection.read_piece
    await Exchange(visit, Passthrough(visit, frontend, method, path, body)).run()
