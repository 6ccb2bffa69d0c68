"""A request that the proxy does not interpret, such as a transcription or a file upload."""

from collections.abc import Awaitable, Callable

from .._hub.relay import Verbatim
from .._retry.candidate import Choice
from .._retry.plan import Plan
from .._upstream.call import HttpRequest
from .._upstream.client import Client
from .._upstream.response import HttpResponse
from .._upstream.routes import Routes, Target
from .._wire.named_body import NamedBody
from .attempt import Attempt
from .context import Context
from .downstream import JSON, UNBUFFERED, Capture
from .exchange import Exchange, Job

_STREAM_TYPES = (b"text/event-stream", b"application/x-ndjson")
_QUOTABLE = 1024 * 1024  # a larger field is not searched for echoes of a refusal's words


def targets_for(routes: Routes, model: str) -> list[Target]:
    """A catch-all route does not apply, since its model would be a chat model."""
    return (routes.find_specific(model) if model else None) or [Target(routes.default, "")]


class Passthrough(Job):
    """`body` is whole, or else a function that gives its next piece as that arrives."""

    def __init__(
        self,
        ctx: Context,
        method: bytes,
        path: str,
        body: NamedBody | Callable[[], Awaitable[bytes]],
        target: Target | None = None,
    ) -> None:
        self.ctx = ctx
        self.method = method
        self.path = path
        self.body = body
        self.is_metered = True
        ctx.log.model = model = body.model if isinstance(body, NamedBody) else ""
        targets = [target] if target else targets_for(ctx.snapshot.routes, model)
        self.plan = Plan(targets, ctx.app.store, Client.of(ctx.scope, ctx.caller.by_name))
        if not isinstance(body, NamedBody):
            self.plan.most_attempts = 1  # a body that is not kept cannot be sent twice

    def attempt(self, choice: Choice) -> Attempt:
        return PassthroughAttempt(self, choice)

    async def run(self) -> None:
        await Exchange(self.ctx, self).run()


class PassthroughAttempt(Attempt):
    """Sends the client's bytes with the route's model, and passes the response back as it comes."""

    def __init__(self, job: Passthrough, choice: Choice) -> None:
        super().__init__(job.ctx, choice)
        self.is_metered = job.is_metered
        self._job = job

    async def write(self) -> None:
        ctx, job = self.ctx, self._job
        # Dialects that present a key in the same header share their other paths and headers too.
        headers = self._request_headers(ctx.dialect.key_header == self.backend.dialect.key_header)
        body = self._with_model(job.body) if isinstance(job.body, NamedBody) else job.body
        if isinstance(body, bytes):
            if body or job.method not in (b"GET", b"HEAD"):
                headers.append((b"content-length", b"%d" % len(body)))
        elif length := ctx.caller.by_name.get(b"content-length"):
            headers.append((b"content-length", length))
        else:
            headers.append((b"transfer-encoding", b"chunked"))
        target = self.backend.address.target(job.path, ctx.query)
        self.request = HttpRequest(job.method, target, headers, body)

    def open_reply(self, is_stream_open: bool) -> None:
        self.reply = Verbatim(self.backend.secrets, counts=self._job.method == b"POST")

    def stage_head(self, response: HttpResponse) -> None:
        headers = self._returned_headers(response)
        if response.coding:
            headers.append((b"content-encoding", response.coding))
        if response.by_name.get(b"content-type", b"").startswith(_STREAM_TYPES):
            headers = [each for each in headers if each[0] not in dict(UNBUFFERED)] + UNBUFFERED
        self.ctx.downstream.stage(response.status, headers + self.own_headers(), response.length)

    def _with_model(self, body: NamedBody) -> bytes:
        self.doc = {name: value for name, value in body.fields.items() if len(value) < _QUOTABLE}
        model = self.choice.target.model
        is_renamed = body.model and model not in ("", body.model)
        return body.naming(model) if is_renamed else body.data


async def fetch(ctx: Context, target: Target, path: str, body: bytes = b"") -> Capture:
    """Ask a backend something on the client's behalf, and keep the response."""
    capture = Capture(ctx.limits.body_bytes)
    headers = [each for each in ctx.caller.headers if not each[0].startswith((b"content-", b"if-"))]
    inner = Context(ctx.app, capture, [*headers, JSON], ctx.caller.by_name)
    path, _, inner.query = path.partition("?")
    inner.dialect, inner.hold.client = ctx.dialect, ctx.hold.client
    named = await ctx.computed(len(body), lambda: NamedBody(body))
    job = Passthrough(inner, b"POST" if body else b"GET", path, named, target)
    job.plan.most_attempts = 2
    try:
        await job.run()
    finally:
        inner.hold.release()
    return capture
