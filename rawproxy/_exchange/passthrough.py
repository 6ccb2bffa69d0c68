"""A request that the proxy does not interpret, such as a transcription or a file upload."""

import re
from collections.abc import Awaitable, Callable

from .._hub.relay import Verbatim
from .._hub.reply import Reply
from .._upstream.client import Client
from .._upstream.headers import request_headers
from .._upstream.plan import Plan
from .._upstream.pool import HttpRequest
from .._upstream.response import HttpResponse
from .._upstream.routes import Target
from .._upstream.trial import Attempt
from .._wire.json import as_object, as_text, dumps, load_object
from .._wire.multipart import field_span
from .context import Context
from .downstream import JSON, UNBUFFERED, Capture
from .exchange import Exchange

_STREAM_TYPES = (b"text/event-stream", b"application/x-ndjson")
_opens_object = re.compile(rb"\s*\{").match


class Passthrough(Exchange):
    def __init__(
        self,
        ctx: Context,
        method: bytes,
        path: str,
        body: bytes | Callable[[], Awaitable[bytes]],
        target: Target | None = None,
    ) -> None:
        self._method = method
        self._path = path
        self._body = body
        self._doc = load_object(body) if isinstance(body, bytes) and _opens_object(body) else None
        self._named = as_text(as_object(self._doc).get("model"))
        self._span = None
        if isinstance(body, bytes) and self._doc is None:
            self._span = field_span(ctx.caller.fields.get(b"content-type", b""), body, b"model")
            self._named = body[slice(*self._span or (0,))].decode("utf-8", "replace")
        ctx.log.model = model = self._named
        # Routes apply here too, except a catch-all, whose model would be a chat model.
        routes = ctx.snapshot.routes
        targets = [target] if target else routes.find_specific(model) if model else None
        targets = targets or [Target(routes.default, "")]
        super().__init__(ctx, Plan(targets, ctx.app.store, Client.of(ctx.scope, ctx.caller.fields)))
        if not isinstance(body, bytes):
            self.plan.most_attempts = 1  # it cannot be sent twice

    async def _prepare(self, attempt: Attempt) -> tuple[HttpRequest, Reply]:
        ctx, body, (backend, model) = self._ctx, self._body, attempt.target
        # Dialects that present a key alike share their other paths and headers too.
        akin = ctx.dialect.key_header == backend.dialect.key_header
        headers = request_headers(ctx.caller, attempt, akin)
        if model and model != self._named:
            body = self._with_model(model)
        if isinstance(body, bytes):
            if body or self._method not in (b"GET", b"HEAD"):
                headers.append((b"content-length", b"%d" % len(body)))
        elif length := ctx.caller.fields.get(b"content-length"):
            headers.append((b"content-length", length))
        else:
            headers.append((b"transfer-encoding", b"chunked"))
        self._sent = self._doc or {}
        target = backend.address.target(self._path, ctx.query)
        return HttpRequest(self._method, target, headers, body), Verbatim(backend.secrets)

    def _with_model(self, model: str) -> bytes | Callable[[], Awaitable[bytes]]:
        body = self._body
        if self._span and isinstance(body, bytes):
            return b"".join([body[: self._span[0]], model.encode(), body[self._span[1] :]])
        return dumps(self._doc | {"model": model}) if self._doc else body

    def _accept(self, response: HttpResponse, reply: Reply, url: str) -> None:
        headers = self._returned_headers(response)
        if response.coding:
            headers.append((b"content-encoding", response.coding))
        if response.fields.get(b"content-type", b"").startswith(_STREAM_TYPES):
            headers = [each for each in headers if each[0] not in dict(UNBUFFERED)] + UNBUFFERED
        headers += self._ctx.log.headers()
        self._ctx.downstream.stage(response.status, headers, response.length)


async def fetch(ctx: Context, target: Target, path: str, body: bytes = b"") -> Capture:
    """Ask a backend something on the client's behalf, and keep the response."""
    capture = Capture(ctx.limits.body_bytes)
    headers = [each for each in ctx.caller.headers if not each[0].startswith((b"content-", b"if-"))]
    inner = Context(ctx.app, capture, [*headers, JSON], ctx.caller.fields)
    inner.dialect, (path, _, inner.query) = ctx.dialect, path.partition("?")
    exchange = Passthrough(inner, b"POST" if body else b"GET", path, body, target)
    exchange.plan.most_attempts = 2
    await exchange.run()
    return capture
