"""A request for a model's reply, in any dialect, over HTTP or WebSocket."""

from collections.abc import Callable
from functools import cached_property, partial

import trio

from .._dialects import DIALECTS
from .._dialects.base import Writer
from .._filters.reasoning import wanted_keys
from .._hub.incoming import conversation_of
from .._hub.opening import empty_reply, open_reply
from .._hub.outgoing import Outgoing, is_relayed, prepare
from .._hub.relay import Verbatim
from .._hub.reply import Reply
from .._hub.settled import settle
from .._model import Adjustments, Doc, Edits, Failure, Headers, Origin, Repair, store_keys
from .._model.request import Request
from .._model.store_keys import HAS_REASONING, SIGNS_TEXT
from .._observe.log import logger
from .._refusals.evidence import Sent
from .._upstream.call import BackendCall, HttpRequest, json_request
from .._upstream.client import Client
from .._upstream.headers import request_headers, without_body_headers
from .._upstream.plan import Plan
from .._upstream.response import HttpResponse
from .._upstream.trial import Attempt
from .._wire.known import KnownItems
from . import last_turns
from .context import LARGE_BODY, Context
from .downstream import JSON, UNBUFFERED
from .exchange import Exchange
from .last_turns import LastTurn
from .ownership import owner_entries
from .reading import distrust_original, resumed, written
from .state import ClientState

_LIVE_ITEMS = 4  # at a history's end, which the next request may say otherwise


async def complete(
    ctx: Context, read: Callable[[Doc], Request], body: bytes, model: str = ""
) -> None:
    """Raises Failure if the request is refused before any backend is tried."""
    await Completion(ctx, await resumed(ctx, read, body, model)).run()


class Completion(Exchange):
    def __init__(self, ctx: Context, request: Request) -> None:
        plan = Plan(
            ctx.snapshot.routes.find(request.model, request),
            ctx.app.store,
            Client.of(ctx.scope, ctx.caller.by_name),
            request,
        )
        super().__init__(ctx, plan)
        # What runs on the backend's side, or lives there, must not be asked for twice.
        hedging = ctx.snapshot.routes.hedging(request.model, request)
        if hedging and not (request.essential or request.continues or request.own_path):
            self._hedging = hedging
            hedging.count_request()
        may_keep = last_turns.SMALLEST <= request.size < LARGE_BODY and not request.private
        self._body = request.original if may_keep and ctx.limits.reuse_bytes else None
        distrust_original(ctx, request)
        self._request = request
        self._last_turn = ctx.app.last_turns.get(self._prefix) if self._body else None
        self._writer: Writer
        self._outgoing: Outgoing
        self._own_headers: Headers
        self._stored: dict[str, bytes] = {}

    async def run(self) -> None:
        ctx, request, first = self._ctx, self._request, self.plan.trials[0].target.backend
        if request.idle and not (
            first.dialect.serves_idle and is_relayed(request, first.unadjusted)
        ):
            self._writer = ctx.dialect.writer(request, ctx.log.edits)
            body = empty_reply(self._writer)
            await self._store({})
            await ctx.settle()
            await ctx.respond(body, self._stream_headers())
        else:
            await self._recall()
            await super().run()
            if self._pump.state.is_served and self._body and not ctx.log.error:
                self._keep_for_next_turn(self._body)

    def _keep_for_next_turn(self, body: bytes) -> None:
        """Only once a conversation has come back, since many never do."""
        ctx, source, outgoing = self._ctx, self._request.source, self._outgoing
        turn, dialect = LastTurn(ctx.scope), DIALECTS.get(self._request.dialect)
        key = dialect.fields.history if dialect else ""
        if self._last_turn and type(source.get(key)) is list:
            turn.known = KnownItems.of(body, source, key, len(source[key]) - _LIVE_ITEMS)
            turn.settled = settle(outgoing.history, outgoing.upstream, self._last_turn.settled)
            turn.weigh(body, self._last_turn)
        ctx.app.last_turns.put(ctx.hold.client, self._prefix, turn, ctx.limits.reuse_bytes)

    @cached_property
    def _prefix(self) -> str:
        """Of this conversation's keys in the store."""
        return store_keys.conversation_prefix(self._ctx.scope, conversation_of(self._request))

    async def _recall(self) -> None:
        """Fetch what earlier turns of this conversation left."""
        request = self._request
        if not (request.cache_key or any(m.role == "assistant" for m in request.messages)):
            return
        pools = {
            t: store_keys.preferred_key(t.target.backend.name)
            for t in self.plan.trials
            if t.target.backend.keys.all[1:]
        }
        found = await self._fetch([HAS_REASONING, SIGNS_TEXT, *pools.values()])
        for trial, name in pools.items():
            trial.preferred_id = found.get(name, b"").decode()
        if HAS_REASONING in found:
            self._stored = found | await self._fetch(wanted_keys(request, SIGNS_TEXT in found))

    async def _fetch(self, keys: list[str]) -> dict[str, bytes]:
        found = await self._ctx.app.store.get([self._prefix + key for key in keys])
        return {key.removeprefix(self._prefix): value for key, value in found.items()}

    def _stream_headers(self) -> Headers | None:
        kind = self._request.stream_type or self._ctx.dialect.stream_type
        return [(b"content-type", kind), *UNBUFFERED] if self._request.stream else None

    def _patience(self, attempt: Attempt) -> float | None:
        return None if attempt.is_last else attempt.upstream.settings.first_token_seconds

    async def _write(self, attempt: Attempt, edits: Edits) -> tuple[Outgoing, Headers]:
        request, upstream, (backend, model) = self._request, attempt.upstream, attempt.target
        is_timed = self._hedging or (upstream.settings.first_token_seconds and self.plan.trials[1:])
        if (
            is_timed
            and upstream.adjustments.stream is None
            and not (request.essential or request.own_path)
        ):
            upstream = upstream.adjusted(
                Adjustments(stream=True)
            )  # only a stream shows its first token
        issuer = backend.issuer(attempt.key)
        settled = self._last_turn.settled if self._last_turn else None
        work = partial(
            prepare,
            request,
            upstream,
            model,
            edits,
            issuer=issuer,
            stored=self._stored,
            settled=settled,
        )
        headers = request_headers(self._ctx.caller, attempt, request.dialect == upstream.dialect)
        return await written(self._ctx, request, model, work), headers

    async def _rehearse(self, attempt: Attempt) -> Sent | None:
        try:
            outgoing, headers = await self._write(attempt, Edits())
        except Failure as failure:
            failure.forget_frames()
            return None
        return Sent(outgoing.doc, headers, attempt.target.model)

    async def _prepare(self, attempt: Attempt) -> HttpRequest:
        if self.plan.attempts > 1:
            self._ctx.log.edits.forget_attempt()
        self._outgoing, headers = await self._write(attempt, self._ctx.log.edits)
        self._sent = self._outgoing.doc
        return self._addressed(attempt, self._outgoing, headers)

    def _addressed(self, attempt: Attempt, outgoing: Outgoing, headers: Headers) -> HttpRequest:
        keeps_query = self._request.dialect == attempt.upstream.dialect and not outgoing.hosted
        target = attempt.target.backend.address.target(outgoing.path, self._ctx.query * keeps_query)
        return json_request(target, headers, outgoing.body)

    def _open_reply(self, attempt: Attempt) -> Reply:
        ctx, edits, (backend, model) = self._ctx, self._ctx.log.edits, attempt.target
        ctx.log.model_label = model if model in ctx.snapshot.routes.named_models else "other"
        self._outgoing.has_fallback = not attempt.is_last
        betas = backend.dialect.fields.beta_header
        if attempt.upstream.adjustments.without_betas and betas in ctx.caller.by_name:
            edits.change(betas.decode())
        self._own_headers = ctx.log.headers()
        if self._pump.state.client is ClientState.SILENT:
            self._writer = ctx.dialect.writer(self._request, edits)
        return open_reply(self._writer, self._outgoing, ctx.limits, edits, backend.secrets)

    async def _launch_hedge(self, attempt: Attempt) -> tuple[BackendCall, Reply, Sent]:
        ctx, edits = self._ctx, Edits()
        outgoing, headers = await self._write(attempt, edits)
        await trio.lowlevel.checkpoint_if_cancelled()  # a thread's work outlasts the hedge's end
        reply = open_reply(
            ctx.dialect.writer(self._request, edits), outgoing, ctx.limits, edits, []
        )
        request = self._addressed(attempt, outgoing, headers)
        trip = BackendCall(ctx.app.pool, attempt.target.backend, request, ctx.snapshot.settings)
        return trip, reply, Sent(outgoing.doc, headers, attempt.target.model)

    def _accept(self, response: HttpResponse, reply: Reply, url: str) -> None:
        if response.status >= 300:
            moved = response.by_name.get(b"location", b"").partition(b"?")[0].decode("latin-1")
            message = f"{url} answered {response.status}, a redirect to {moved!r}; use that URL"
            raise Failure(502, message, origin=Origin.UNUSABLE)
        if response.coding:
            message = f"{url} used the content encoding {response.coding!r}, which was not offered"
            raise Failure(502, message, origin=Origin.UNUSABLE)
        own, given = self._pump.stream_headers or [JSON], response.by_name.get(b"content-type", b"")
        if isinstance(reply, Verbatim):
            own = [(b"content-type", given), *own[1:]] if given else own[1:]
        elif self._outgoing.relayed and not given.lower().startswith(own[0][1]):
            self._ctx.log.edits.repair(Repair.CONTENT_TYPE)
        headers = own + without_body_headers(self._returned_headers(response))
        self._ctx.downstream.stage(200, headers + self._own_headers, streamed=self._request.stream)

    async def _conclude(self, attempt: Attempt, reply: Reply) -> None:
        backend, entries = attempt.target.backend, reply.memories()
        if attempt.key and len(backend.keys.all) > 1:
            entries[store_keys.preferred_key(backend.name)] = attempt.key.id.encode()
        entries = {self._prefix + key: value for key, value in entries.items()}
        await self._store(entries | self._owner_entries(reply))
        read, estimate = reply.usage.input, self._request.estimated_tokens
        if (
            (advice := backend.dialect.cut_prompt_advice)
            and read
            and estimate > max(2 * read, 4096)
        ):
            message = "%s read %d tokens of about %d, so it may have cut the prompt; %s"
            logger.warning(message, backend.dialect.name.title(), read, estimate, advice)

    async def _introduce(self, reply: Reply) -> None:
        turns = self._ctx.dialect.stored_turns
        # The client may cancel or resume such a reply by its id, as soon as it has seen that.
        if turns and turns.runs_in_background(self._request):
            await self._ctx.app.store.put(self._owner_entries(reply), self._ctx.hold.client)

    def _owner_entries(self, reply: Reply) -> dict[str, bytes]:
        ctx, turns = self._ctx, self._ctx.dialect.stored_turns
        if not (turns and self._outgoing.relayed and ctx.snapshot.shares_backends):
            return {}
        writer = (reply.shadow if isinstance(reply, Verbatim) else None) or self._writer
        return owner_entries(ctx, turns.ids_made(writer), turns.runs_in_background(self._request))

    async def _store(self, entries: dict[str, bytes]) -> None:
        ctx = self._ctx
        if turns := ctx.dialect.stored_turns:
            entries |= turns(ctx.app.store, ctx.scope, ctx.socket).entries(self._writer)
        if entries:
            await ctx.app.store.put(entries, ctx.hold.client)
