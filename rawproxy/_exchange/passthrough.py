"""A request that the proxy does not interpret, such as a transcription or a file upload."""

from collections.abc import Awaitable, Callable

from .._hub.relay import Verbatim
from .._hub.reply import Reply
from .._upstream.call import HttpRequest
from .._upstream.client import Client
from .._upstream.headers import request_headers
from .._upstream.plan import Plan
from .._upstream.response import HttpResponse
from .._upstream.routes import Target
from .._upstream.trial import Attempt
from .._wire.named_body import NamedBody
from .context import Context
from .downstream import JSON, UNBUFFERED, Capture
from .exchange import Exchange

_STREAM_TYPES = (b"text/event-stream", b"application/x-ndjson")
_QUOTABLE = 1024 * 1024  # a larger field is not searched for a refusal's words


class Passthrough(Exchange):
    def __init__(
        self,
        ctx: Context,
        method: bytes,
        path: str,
        body: NamedBody | Callable[[], Awaitable[bytes]],
        target: Target | None = None,
    ) -> None:
        self._method = method
        self._path = path
        self._body = body
        ctx.log.model = model = body.model if isinstance(body, NamedBody) else ""
        # Routes apply here too, except a catch-all, whose model would be a chat model.
        routes = ctx.snapshot.routes
        targets = [target] if target else routes.find_specific(model) if model else None
        targets = targets or [Target(routes.default, "")]
        super().__init__(
            ctx, Plan(targets, ctx.app.store, Client.of(ctx.scope, ctx.caller.by_name))
        )
        if not isinstance(body, NamedBody):
            self.plan.most_attempts = 1  # it cannot be sent twice

    async def _prepare(self, attempt: Attempt) -> HttpRequest:
        ctx, (backend, model) = self._ctx, attempt.target
        # Dialects that present a key alike share their other paths and headers too.
        akin = ctx.dialect.key_header == backend.dialect.key_header
        headers = request_headers(ctx.caller, attempt, akin)
        body = (
            self._with_model(self._body, model) if isinstance(self._body, NamedBody) else self._body
        )
        if isinstance(body, bytes):
            if body or self._method not in (b"GET", b"HEAD"):
                headers.append((b"content-length", b"%d" % len(body)))
        elif length := ctx.caller.by_name.get(b"content-length"):
            headers.append((b"content-length", length))
        else:
            headers.append((b"transfer-encoding", b"chunked"))
        target = backend.address.target(self._path, ctx.query)
        return HttpRequest(self._method, target, headers, body)

    def _open_reply(self, attempt: Attempt) -> Reply:
        return Verbatim(attempt.target.backend.secrets, counts=self._method == b"POST")

    def _with_model(self, body: NamedBody, model: str) -> bytes:
        self._sent = {name: value for name, value in body.fields.items() if len(value) < _QUOTABLE}
        is_renamed = body.model and model not in ("", body.model)
        return body.naming(model) if is_renamed else body.data

    def _accept(self, response: HttpResponse, reply: Reply, url: str) -> None:
        headers = self._returned_headers(response)
        if response.coding:
            headers.append((b"content-encoding", response.coding))
        if response.by_name.get(b"content-type", b"").startswith(_STREAM_TYPES):
            headers = [each for each in headers if each[0] not in dict(UNBUFFERED)] + UNBUFFERED
        headers += self._ctx.log.headers()
        self._ctx.downstream.stage(response.status, headers, response.length)


async def fetch(ctx: Context, target: Target, path: str, body: bytes = b"") -> Capture:
    """Ask a backend something on the client's behalf, and keep the response."""
    capture = Capture(ctx.limits.body_bytes)
    headers = [each for each in ctx.caller.headers if not each[0].startswith((b"content-", b"if-"))]
    inner = Context(ctx.app, capture, [*headers, JSON], ctx.caller.by_name)
    inner.dialect, (path, _, inner.query) = ctx.dialect, path.partition("?")
    inner.hold.client = ctx.hold.client
    named = await ctx.computed(len(body), lambda: NamedBody(body))
    exchange = Passthrough(inner, b"POST" if body else b"GET", path, named, target)
    exchange.plan.most_attempts = 2
    try:
        await exchange.run()
    finally:
        inner.hold.release()
    return capture
