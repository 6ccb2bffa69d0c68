"""A request that the proxy does not interpret, such as embeddings or a file upload."""

from collections.abc import Awaitable, Callable

from .._dialects.base import Frontend
from .._hub.relay import Verbatim
from .._hub.reply import Reply
from .._upstream.headers import request_headers, response_headers
from .._upstream.plan import MOST_ATTEMPTS, Attempt, Plan
from .._upstream.pool import Call
from .._upstream.response import Response
from .._upstream.routes import Target
from .._wire.json import dumps, load_object
from .exchange import Exchange
from .gateway import Visit
from .job import UNBUFFERED, Job
from .outlet import Capture

_STREAM_TYPES = (b"text/event-stream", b"application/x-ndjson")


class Passthrough(Job):
    def __init__(
        self,
        visit: Visit,
        frontend: Frontend,
        method: bytes,
        path: str,
        body: bytes | Callable[[], Awaitable[bytes]],
        targets: list[Target] | None = None,
        most_attempts: int = MOST_ATTEMPTS,
    ) -> None:
        self.frontend = frontend
        self.sent = {}
        self._visit = visit
        self._method = method
        self._path = path
        self._body = body
        self._doc = load_object(body) if isinstance(body, bytes) and body[:1] == b"{" else None
        model = self._doc.get("model") if self._doc else None
        visit.report.model = model = model if type(model) is str else ""
        if not isinstance(body, bytes):
            most_attempts = 1  # it cannot be sent twice
        self.plan = Plan(targets or self._targets(model), visit.gateway.store, most_attempts)
        self.plan.cautious = True

    async def begin(self, attempt: Attempt) -> tuple[Call, Reply]:
        visit, body, (backend, model) = self._visit, self._body, attempt.target
        key, fields = attempt.secret, visit.caller.fields
        same_dialect = (self.frontend.name == "messages") == (
            attempt.upstream.dialect == "messages"
        )
        headers = request_headers(
            visit.caller, backend.address, attempt.upstream, key, same_dialect
        )
        if self._doc and model and model != self._doc.get("model"):
            body = dumps(self._doc | {"model": model})
        if not isinstance(body, bytes):
            length = fields.get(b"content-length")
            headers.append(
                (b"content-length", length) if length else (b"transfer-encoding", b"chunked")
            )
        elif body or self._method not in (b"GET", b"HEAD"):
            headers.append((b"content-length", b"%d" % len(body)))
        return Call(
            self._method, backend.address.target(self._path, visit.query), headers, body
        ), Verbatim(backend.secrets)

    def accept(self, attempt: Attempt, response: Response, url: str) -> None:
        cookies = self._visit.caller.passes_credentials
        headers = response_headers(response.headers, response.fields, cookies)
        if response.coding:
            headers.append((b"content-encoding", response.coding))
        if response.fields.get(b"content-type", b"").startswith(_STREAM_TYPES):
            headers = [
                header for header in headers if header[0] not in dict(UNBUFFERED)
            ] + UNBUFFERED
        self._visit.outlet.stage(response.status, headers, response.length)

    def is_verbatim(self) -> bool:
        return True

    def _targets(self, model: str) -> list[Target]:
        """Routes apply here too, except a catch-all, whose model would be a chat model."""
        routes = self._visit.site.routes
        return (model and routes.find_specific(model)) or [Target(routes.default, "")]


async def fetch(
    visit: Visit, frontend: Frontend, target: Target, path: str, body: bytes = b""
) -> Capture:
    """Ask a backend something on the client's behalf, and keep the answer."""
    capture = Capture(visit.site.settings.limits.body_bytes)
    caller = visit.caller
    headers = [
        header for header in caller.headers if not header[0].startswith((b"content-", b"if-"))
    ]
    inner = Visit(
        visit.gateway, capture, [*headers, (b"content-type", b"application/json")], caller.fields
    )
    path, _, inner.query = path.partition("?")
    method = b"POST" if body else b"GET"
    await Exchange(
        inner, Passthrough(inner, frontend, method, path, body, [target], most_attempts=2)
    ).run()
    return capture
