"""A request for a model's reply, in any dialect and through any door."""

from collections.abc import Callable
from functools import cached_property, partial

from .._dialects.base import Writer
from .._filters.reasoning import wanted_keys
from .._hub.incoming import conversation_of
from .._hub.modes import Mode, choose_mode
from .._hub.opening import empty_reply, open_reply
from .._hub.outgoing import Outgoing, name_losses, prepare
from .._hub.relay import Verbatim
from .._hub.reply import Reply
from .._model import Adjustments, Doc, Edits, Failure, Headers, Origin, Repair, store_keys
from .._model.request import Request
from .._observe.log import logger
from .._retry.candidate import Choice
from .._retry.plan import Plan
from .._upstream.call import json_request
from .._upstream.client import Client
from .._upstream.headers import without_body_headers
from .._upstream.response import HttpResponse
from .attempt import Attempt
from .context import Context
from .downstream import JSON, UNBUFFERED
from .exchange import Exchange, Job
from .ownership import owner_entries
from .reading import checked_outgoing, distrust_original, read_with_history

_STREAMED = Adjustments(stream=True)


async def complete(
    ctx: Context, read: Callable[[Doc], Request], body: bytes, model: str = ""
) -> None:
    """Raises Failure if the request is refused before any backend is tried."""
    await Completion(ctx, await read_with_history(ctx, read, body, model)).run()


class Completion(Job):
    """What a completion's attempts share: the request, what earlier turns left, and the writer.

    The writer is the client's side of the reply. It is replaced for each attempt until a keepalive
    or content has opened the stream. From then on it stays, so the client never sees two openings.
    """

    writer: Writer

    def __init__(self, ctx: Context, request: Request) -> None:
        routes, client = ctx.snapshot.routes, Client.of(ctx.scope, ctx.caller.by_name)
        self.ctx = ctx
        self.request = request
        targets = routes.find(request.model, request)
        self.plan = Plan(targets, ctx.app.store, client, request, routes.named_models)
        self.stored: dict[str, bytes] = {}  # by earlier turns of this conversation
        if request.stream:
            kind = request.stream_type or ctx.dialect.stream_type
            self.stream_headers = [(b"content-type", kind), *UNBUFFERED]
        # What runs on the backend's side, or is stored there, must not be asked for twice.
        if routes.has_hedges and not (request.essential or request.continues or request.own_path):
            route = routes.route_for(request)
            self.hedged_route = route if route and route.hedge_seconds else None
        self.reuse = ctx.app.last_turns.reuse_for(ctx.scope, request, ctx.limits)
        distrust_original(ctx, request)

    def attempt(self, choice: Choice) -> "CompletionAttempt":
        return CompletionAttempt(self, choice)

    async def run(self) -> None:
        if self.request.idle and not self._backend_serves_idle():
            return await self._answer_idle()
        if self.request.cache_key or any(m.role == "assistant" for m in self.request.messages):
            await self._recall()
        served = await Exchange(self.ctx, self).run()
        if self.reuse and isinstance(served, CompletionAttempt):
            self.reuse.keep(served.outgoing, self.ctx.hold.client)
        return None

    @cached_property
    def prefix(self) -> str:
        """Stands before this conversation's keys in the store."""
        return store_keys.conversation_prefix(self.ctx.scope, conversation_of(self.request))

    async def store_turn(self, other_entries: dict[str, bytes]) -> None:
        ctx, entries = self.ctx, other_entries
        if turns := ctx.dialect.stored_turns:
            entries |= turns(ctx.app.store, ctx.scope, ctx.socket).entries(self.writer)
        if entries:
            await ctx.app.store.put(entries, ctx.hold.client)

    def _backend_serves_idle(self) -> bool:
        backend = self.plan.candidates[0].target.backend
        is_relayed = choose_mode(self.request, backend.unadjusted) is Mode.RELAY
        return backend.dialect.serves_idle and is_relayed

    async def _answer_idle(self) -> None:
        """A request for no generation, such as a warm-up, needs no backend."""
        self.writer = self.ctx.dialect.writer(self.request, self.ctx.edits)
        body = empty_reply(self.writer)
        await self.store_turn({})
        await self.ctx.settle()
        await self.ctx.respond(body, self.stream_headers)

    async def _recall(self) -> None:
        """Fetch the reasoning of earlier turns, and the ids of the keys that have their cache."""
        with_keys = {
            candidate: store_keys.preferred_key(candidate.target.backend.name)
            for candidate in self.plan.candidates
            if len(candidate.target.backend.keys.all) > 1
        }
        marks = [store_keys.HAS_REASONING, store_keys.SIGNS_TEXT]
        found = await self._fetch([*marks, *with_keys.values()])
        for candidate, name in with_keys.items():
            candidate.preferred_key_id = found.get(name, b"").decode()
        if store_keys.HAS_REASONING in found:
            wanted = wanted_keys(self.request, store_keys.SIGNS_TEXT in found)
            self.stored = found | await self._fetch(wanted)

    async def _fetch(self, keys: list[str]) -> dict[str, bytes]:
        found = await self.ctx.app.store.get([self.prefix + key for key in keys])
        return {key.removeprefix(self.prefix): value for key, value in found.items()}


class CompletionAttempt(Attempt):
    """Has the hub write the request for one backend, and stores what its reply leaves behind."""

    outgoing: Outgoing  # once it is written
    _own_headers: Headers  # once its reply is opened

    def __init__(self, job: Completion, choice: Choice) -> None:
        super().__init__(job.ctx, choice)
        self._job = job

    @property
    def first_token_seconds(self) -> float | None:
        return None if self.choice.is_last else self.backend.settings.first_token_seconds

    async def write(self) -> None:
        job, upstream, model = self._job, self.choice.upstream, self.choice.target.model
        request, is_same_dialect = job.request, job.request.dialect == upstream.dialect
        is_timed = job.hedged_route or (
            upstream.settings.first_token_seconds and len(job.plan.candidates) > 1
        )
        may_stream = not (request.essential or request.own_path)
        if is_timed and may_stream and upstream.adjustments.stream is None:
            upstream = upstream.adjusted(_STREAMED)  # only a stream shows its first token
        headers = self._request_headers(is_same_dialect)
        work = partial(
            prepare,
            request,
            upstream,
            model,
            self.edits,
            issuer=self.backend.issuer(self.choice.key),
            stored=job.stored,
            shortcut=job.reuse.write if job.reuse else None,
        )
        outgoing = self.outgoing = await checked_outgoing(self.ctx, request, model, work)
        # For a light request this waits until it has left, in `open_reply`.
        if not (outgoing.relayed or self.ctx.is_light(request.size)):
            await self.ctx.computed(
                request.size, partial(name_losses, request, outgoing, self.edits)
            )
        query = self.ctx.query if is_same_dialect and not outgoing.hosted else ""
        target = self.backend.address.target(outgoing.path, query)
        self.doc, self.request = outgoing.doc, json_request(target, headers, outgoing.body)

    def open_reply(self, is_stream_open: bool) -> None:
        ctx, job, edits, model = self.ctx, self._job, self.edits, self.choice.target.model
        ctx.log.model_label = model if model in ctx.snapshot.routes.named_models else "other"
        self.outgoing.has_fallback = not self.choice.is_last
        betas = self.backend.dialect.fields.beta_header
        if self.choice.upstream.adjustments.without_betas and betas in ctx.caller.by_name:
            edits.change(betas.decode())
        name_losses(job.request, self.outgoing, edits)
        self._own_headers = self.own_headers()
        if is_stream_open:
            job.writer.edits = edits
        else:
            job.writer = ctx.dialect.writer(job.request, edits)
        secrets = self.backend.secrets
        self.reply = open_reply(job.writer, self.outgoing, ctx.limits, edits, secrets, self.earlier)

    def scouting_reply(self) -> Reply:
        unseen = Edits()
        writer = self.ctx.dialect.writer(self._job.request, unseen)
        return open_reply(writer, self.outgoing, self.ctx.limits, unseen, [])

    def stage_head(self, response: HttpResponse) -> None:
        if response.status >= 300 or response.coding:
            raise self._unusable(response)
        own, given = self._job.stream_headers or [JSON], response.by_name.get(b"content-type", b"")
        if isinstance(self.reply, Verbatim):
            own = [(b"content-type", given), *own[1:]] if given else own[1:]
        elif self.outgoing.relayed and not given.lower().startswith(own[0][1]):
            self.edits.repair(Repair.CONTENT_TYPE)
        headers = own + without_body_headers(self._returned_headers(response)) + self._own_headers
        self.ctx.downstream.stage(200, headers, streamed=self._job.request.stream)

    async def introduce(self) -> None:
        turns = self.ctx.dialect.stored_turns
        # The client may cancel or resume such a reply by its id, as soon as it has seen that id.
        if turns and turns.runs_in_background(self._job.request):
            await self.ctx.app.store.put(self._owner_entries(), self.ctx.hold.client)

    async def conclude(self) -> None:
        entries, key = self.reply.store_entries(), self.choice.key
        if self.earlier:
            entries |= self.earlier.entries
        if key and len(self.backend.keys.all) > 1:
            entries[store_keys.preferred_key(self.backend.name)] = key.id.encode()
        entries = {self._job.prefix + name: value for name, value in entries.items()}
        await self._job.store_turn(entries | self._owner_entries())
        self._warn_of_cut_prompt()

    def _unusable(self, response: HttpResponse) -> Failure:
        if response.status >= 300:
            moved = response.by_name.get(b"location", b"").partition(b"?")[0].decode("latin-1")
            problem = f"answered {response.status}, a redirect to {moved!r}; use that URL"
        else:
            problem = f"used the content encoding {response.coding!r}, which was not offered"
        return Failure(502, f"{self.url} {problem}", origin=Origin.UNUSABLE)

    def _owner_entries(self) -> dict[str, bytes]:
        ctx, job, turns = self.ctx, self._job, self.ctx.dialect.stored_turns
        if not (turns and self.outgoing.relayed and ctx.snapshot.shares_backends):
            return {}
        writer = (self.reply.shadow if isinstance(self.reply, Verbatim) else None) or job.writer
        return owner_entries(ctx, turns.ids_made(writer), turns.runs_in_background(job.request))

    def _warn_of_cut_prompt(self) -> None:
        dialect, estimate = self.backend.dialect, self._job.request.estimated_tokens
        read = self.reply.usage.input
        if dialect.cut_prompt_advice and read and estimate > max(2 * read, 4096):
            message = "%s read %d tokens of about %d, so it may have cut the prompt; %s"
            logger.warning(message, dialect.name.title(), read, estimate, dialect.cut_prompt_advice)
