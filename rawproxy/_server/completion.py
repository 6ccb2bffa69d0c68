"""A request for a model's answer, in any dialect, over HTTP or WebSocket."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeVar

import trio

from .._dialects.base import Frontend, Writer
from .._dialects.responses.write_reply import ResponsesWriter
from .._filters.reasoning import HAS_NOTES, wanted_keys
from .._hub.answer import empty_answer, open_reply
from .._hub.incoming import conversation_of, parse_body, read_request
from .._hub.outgoing import Outgoing, is_relayed, prepare, unknown_response
from .._hub.reply import Reply
from .._model import Doc
from .._model.failure import Failure, Origin
from .._model.repairs import Repair
from .._model.request import Request
from .._state.conversations import Conversations
from .._upstream.headers import BODY_HEADERS, request_headers, response_headers
from .._upstream.plan import Attempt, Plan
from .._upstream.pool import Call
from .._upstream.response import Response
from .exchange import Exchange
from .gateway import Visit
from .job import JSON, UNBUFFERED, Job, respond
from .report import log

T = TypeVar("T")
# Above this, a request is worked on in a thread, so that other streams keep moving.
_LARGE_BODY = 1024 * 1024


async def complete(visit: Visit, frontend: Frontend, body: bytes) -> None:
    """Raises Failure if the request is refused before any backend is tried."""
    doc, body = await computed(len(body), partial(parse_body, body, visit.report.tally))
    await complete_parsed(visit, frontend, doc, body)


async def complete_parsed(
    visit: Visit, frontend: Frontend, doc: Doc, body: bytes, over_websocket: bool = False
) -> None:
    expanded = doc
    if frontend.name == "responses":
        expanded = await Conversations(visit.gateway.store, visit.scope).expand(doc)
    request = await computed(len(body), partial(read_request, frontend, expanded, body))
    visit.report.model = request.model
    if frontend.name == "responses":
        # With `store` off, the backend has nothing that the proxy lacks.
        if request.previous_id and over_websocket and (doc.get("store") is False or request.idle):
            raise unknown_response(request.previous_id)
        request.previous_id = doc.get("previous_response_id")
        request.unrecorded = doc.get("store") is False and not over_websocket
    job = Completion(visit, frontend, request, doc, body, over_websocket)
    first = job.plan.targets[0].backend.settings
    if request.idle and not (first.dialect == "ollama" and is_relayed(request, first)):
        await job.answer_without_backend()
    else:
        await job.recall()
        await Exchange(visit, job).run()


async def computed(size: int, work: Callable[[], T]) -> T:
    return work() if size < _LARGE_BODY else await trio.to_thread.run_sync(work)


class Completion(Job):
    def __init__(
        self,
        visit: Visit,
        frontend: Frontend,
        request: Request,
        doc: Doc,
        body: bytes,
        over_websocket: bool,
    ) -> None:
        """`doc` and `body` are what the client sent; `request` has stored history filled in."""
        self.frontend = frontend
        self.plan = Plan(visit.site.routes.find(request.model), visit.gateway.store)
        self.sent = {}
        if request.stream:
            self.stream_headers = [(b"content-type", frontend.content_type), *UNBUFFERED]
        self._visit = visit
        self._request = request
        self._doc = doc
        self._size = len(body)
        # A body with `model` twice could slip past the routes, so routed requests are re-encoded.
        reusable = request.source is doc and not (over_websocket or visit.site.settings.routes)
        self._original = body if reusable else None
        self._writer: Writer | None = None
        self._outgoing: Outgoing | None = None
        self._stored: dict[str, bytes] = {}

    @cached_property
    def _prefix(self) -> str:
        """Of this conversation's keys in the store."""
        return f"{self._visit.scope}:{conversation_of(self._request)}:"

    async def recall(self) -> None:
        """Fetch what earlier turns of this conversation left."""
        request = self._request
        if not (request.cache_key or any(m.role == "assistant" for m in request.messages)):
            return
        pools = {t.backend.name for t in self.plan.targets if len(t.backend.keys.all) > 1}
        found = await self._fetch([HAS_NOTES, *(f"key-of:{name}" for name in pools)])
        self.plan.preferred_keys = {n: found.get(f"key-of:{n}", b"").decode() for n in pools}
        if HAS_NOTES in found:
            self._stored = await self._fetch(wanted_keys(request))

    async def _fetch(self, keys: list[str]) -> dict[str, bytes]:
        found = await self._visit.gateway.store.get([self._prefix + key for key in keys])
        return {key.removeprefix(self._prefix): value for key, value in found.items()}

    async def answer_without_backend(self) -> None:
        visit = self._visit
        self._writer = self.frontend.writer(self._request, visit.report.tally)
        body = empty_answer(self._writer)
        await self._store({})
        await respond(visit.outlet, visit.report, body, headers=self.stream_headers)

    async def begin(self, attempt: Attempt) -> tuple[Call, Reply]:
        visit, request, (backend, model) = self._visit, self._request, attempt.target
        tally, issuer = visit.report.tally, backend.issuer(attempt.key)
        work = partial(
            prepare, request, self._original, attempt.upstream, model, tally, issuer, self._stored
        )
        self.sent = {}
        outgoing = self._outgoing = await computed(self._size, work)
        self.sent = outgoing.doc
        if self._writer is None or not visit.outlet.started:
            self._writer = self.frontend.writer(request, tally)
        same_dialect = request.dialect == attempt.upstream.dialect
        headers = request_headers(
            visit.caller, backend.address, attempt.upstream, attempt.secret, same_dialect
        )
        headers = [header for header in headers if header[0] not in BODY_HEADERS]
        headers += [JSON, (b"content-length", b"%d" % len(outgoing.body))]
        target = backend.address.target(outgoing.backend.path, visit.query if same_dialect else "")
        reply = open_reply(
            self._writer, outgoing, visit.site.settings.limits, tally, backend.secrets
        )
        return Call(b"POST", target, headers, outgoing.body), reply

    def accept(self, attempt: Attempt, response: Response, url: str) -> None:
        if response.status >= 300:
            moved = response.fields.get(b"location", b"").partition(b"?")[0].decode("latin-1")
            message = f"{url} answered {response.status}, a redirect to {moved!r}; use that URL"
            raise Failure(502, message, origin=Origin.UNUSABLE)
        if response.coding:
            message = f"{url} used the content encoding {response.coding!r}, which was not offered"
            raise Failure(502, message, origin=Origin.UNUSABLE)
        visit, own = self._visit, self.stream_headers or [JSON]
        given = response.fields.get(b"content-type", b"")
        if self.is_verbatim():
            own = [(b"content-type", given), *own[1:]] if given else own[1:]
        elif self._is_relayed() and not given.lower().startswith(own[0][1]):
            visit.report.tally.repair(Repair.CONTENT_TYPE)
        headers = response_headers(
            response.headers, response.fields, visit.caller.passes_credentials
        )
        headers = own + [header for header in headers if header[0] not in BODY_HEADERS]
        visit.outlet.stage(200, headers, streamed=self._request.stream)

    async def conclude(self, attempt: Attempt, reply: Reply) -> None:
        backend, entries = attempt.target.backend, reply.memories()
        if attempt.key and len(backend.keys.all) > 1:
            entries[f"key-of:{backend.name}"] = attempt.key.id.encode()
        await self._store({self._prefix + key: value for key, value in entries.items()})
        read, estimate = reply.usage.input, self._request.estimated_tokens
        if attempt.upstream.dialect == "ollama" and read and estimate > max(2 * read, 4096):
            message = (
                "Ollama read %d tokens of about %d, so it may have cut the prompt; set num_ctx"
            )
            log.warning(message, read, estimate)

    def _is_relayed(self) -> bool:
        return self._outgoing is not None and self._outgoing.relayed

    def is_verbatim(self) -> bool:
        return (
            self._outgoing is not None and self._is_relayed() and not self._outgoing.upstream.repair
        )

    async def _store(self, entries: dict[str, bytes]) -> None:
        store, writer = self._visit.gateway.store, self._writer
        if isinstance(writer, ResponsesWriter) and writer.final and not self._request.unrecorded:
            entries |= Conversations(store, self._visit.scope).entries(self._doc, writer.final)
        if entries:
            await store.put(entries)
