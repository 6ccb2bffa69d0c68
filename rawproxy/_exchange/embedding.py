"""A request for embeddings: relayed where the backend has the client's form, else translated."""

from msgspec.structs import replace

from .._dialects.embeddings import Texts, Vectors
from .._dialects.record import Dialect, Embed
from .._dialects.writing import naming_model
from .._hub.incoming import parse_body
from .._hub.reply import Reply
from .._hub.vectors import Embedded
from .._upstream.call import HttpRequest, json_request
from .._upstream.headers import request_headers, without_body_headers
from .._upstream.response import HttpResponse
from .._upstream.trial import Attempt
from .._wire.json import dumps
from .._wire.named_body import NamedBody
from .context import Context
from .downstream import JSON
from .passthrough import Passthrough


class Embedding(Passthrough):
    def __init__(self, ctx: Context, endpoint: Embed, body: NamedBody) -> None:
        super().__init__(ctx, b"POST", endpoint.path, body)
        self._endpoint = endpoint
        self._whole = body.data
        self._texts: Texts | None = None

    async def run(self) -> None:
        is_relayed = self._is_relayed(self.plan.trials[0].target.backend.dialect)
        if is_relayed or (asked := await self._read()).texts:
            return await super().run()
        # Which is how some clients load a model.
        await self._ctx.settle()
        return await self._ctx.respond(dumps(self._endpoint.write(asked, Vectors([], 0))))

    async def _read(self) -> Texts:
        ctx, body = self._ctx, self._whole
        if self._texts is None:
            await ctx.weigh(body)
            self._texts = await ctx.computed(
                len(body), lambda: self._endpoint.read(parse_body(body, ctx.log.edits)[0])
            )
        return self._texts

    def _is_relayed(self, dialect: Dialect) -> bool:
        return dialect.embeddings.path == self._path or self._endpoint in dialect.endpoints

    async def _prepare(self, attempt: Attempt) -> HttpRequest:
        ctx, (backend, model) = self._ctx, attempt.target
        if self._is_relayed(backend.dialect):
            return await super()._prepare(attempt)
        asked = self._asked = await self._read()
        for name in asked.extras:
            ctx.log.edits.drop(name)
        model, form = model or asked.model, backend.dialect.embeddings
        if not backend.dialect.implied_tag and model == asked.model:
            model = model.removesuffix(ctx.dialect.implied_tag)
        self._sent = form.write_request(replace(asked, model=model))
        target = backend.address.target(naming_model(form.path, model))
        return json_request(target, request_headers(ctx.caller, attempt, False), dumps(self._sent))

    def _open_reply(self, attempt: Attempt) -> Reply:
        if self._is_relayed(dialect := attempt.target.backend.dialect):
            return super()._open_reply(attempt)
        return Embedded(self._asked, self._endpoint, dialect.embeddings, self._ctx.limits)

    def _accept(self, response: HttpResponse, reply: Reply, url: str) -> None:
        if isinstance(reply, Embedded):
            kept = without_body_headers(self._returned_headers(response))
            self._ctx.downstream.stage(200, [JSON, *kept, *self._ctx.log.headers()])
        else:
            super()._accept(response, reply, url)
