"""A request for embeddings: passed through if the backend takes its form, or else translated."""

from msgspec.structs import replace

from .._dialects.embeddings import Texts, Vectors
from .._dialects.record import Dialect, Embed
from .._dialects.writing import naming_model
from .._hub.incoming import parse_body
from .._hub.vectors import Batch, EmbeddingsReply
from .._retry.candidate import Choice
from .._upstream.call import json_request
from .._upstream.headers import without_body_headers
from .._upstream.response import HttpResponse
from .._upstream.routes import Target
from .._wire.frame import reply_too_large
from .._wire.json import dumps
from .._wire.named_body import NamedBody
from .attempt import Attempt
from .context import Context
from .downstream import JSON
from .passthrough import Passthrough


class Embedding(Passthrough):
    def __init__(self, ctx: Context, endpoint: Embed, body: NamedBody) -> None:
        super().__init__(ctx, b"POST", endpoint.path, body)
        self.endpoint = endpoint
        self.batches: dict[Target, Batch] = {}
        self._data = body.data
        self._texts: Texts | None = None

    def attempt(self, choice: Choice) -> Attempt:
        if self._is_taken_as_is(choice.target.backend.dialect):
            return super().attempt(choice)
        return _TranslatedAttempt(self, choice)

    async def run(self) -> None:
        first = self.plan.candidates[0].target.backend.dialect
        if self._is_taken_as_is(first) or (asked := await self.texts()).texts:
            return await super().run()
        # Some clients send no text at all, to have a model loaded. That needs no backend.
        await self.ctx.settle()
        return await self.ctx.respond(dumps(self.endpoint.write(asked, Vectors([], 0))))

    async def texts(self) -> Texts:
        """The body is parsed only once a backend needs it in another form."""
        ctx, data = self.ctx, self._data
        if self._texts is None:
            await ctx.weigh(data)
            self._texts = await ctx.computed(
                len(data), lambda: self.endpoint.read(parse_body(data, ctx.edits)[0])
            )
        return self._texts

    def _is_taken_as_is(self, dialect: Dialect) -> bool:
        return dialect.embeddings.path == self.path or self.endpoint in dialect.endpoints


class _TranslatedAttempt(Attempt):
    """Sends a batch that is too large for its backend in parts, one after another.

    The pump sees only the response to the last part. The failure of any part is the attempt's. The
    next attempt at the same target goes on from that part, and one at another target starts again,
    since two models' vectors do not match.
    """

    _batch: Batch  # once it is written

    def __init__(self, job: Embedding, choice: Choice) -> None:
        super().__init__(job.ctx, choice)
        self._job = job

    async def write(self) -> None:
        asked, batches, target = await self._job.texts(), self._job.batches, self.choice.target
        self.edits.repairs |= self.ctx.edits.repairs  # the body may have been parsed only now
        for name in asked.extras:
            self.edits.drop(name)
        self._batch = batches.setdefault(target, Batch(asked, self.backend.dialect.embeddings))
        self._write_part()

    def open_reply(self, is_stream_open: bool) -> None:
        self.reply = EmbeddingsReply(self._batch, self._job.endpoint, self.ctx.limits)

    async def response(self) -> HttpResponse:
        while not self._batch.is_at_last_part:
            await self._keep(await super().response())
            self._send_next_part()
        return await super().response()

    def stage_head(self, response: HttpResponse) -> None:
        kept = without_body_headers(self._returned_headers(response))
        self.ctx.downstream.stage(200, [JSON, *kept, *self.own_headers()])

    def _write_part(self) -> None:
        part = self._batch.part
        dialect, model = self.backend.dialect, self.choice.target.model or part.model
        if not dialect.implied_tag and model == part.model:
            model = model.removesuffix(self.ctx.dialect.implied_tag)
        self.doc = dialect.embeddings.write_request(replace(part, model=model))
        target = self.backend.address.target(naming_model(dialect.embeddings.path, model))
        headers = self._request_headers(same_dialect=False)
        self.request = json_request(target, headers, dumps(self.doc))

    async def _keep(self, response: HttpResponse) -> None:
        ctx, body = self.ctx, bytearray()
        while data := await response.read():
            ctx.hold.take(len(data))
            body += data
            if self.recording:
                self.recording.add(data)
            if len(body) > ctx.limits.body_bytes:
                raise reply_too_large(ctx.limits.body_bytes)
        size = await ctx.computed(len(body), lambda: self._batch.keep(bytes(body), response.cut))
        ctx.hold.release(len(body))
        ctx.hold.take(size)

    def _send_next_part(self) -> None:
        assert self.call
        self.call.close()
        self._write_part()
        self.send(may_resend=self._job.plan.affords(2))
        if self.recording and (recorder := self.ctx.app.recorder):
            recorder.save(self.recording)
            self.start_recording()
