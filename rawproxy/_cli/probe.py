"""Asks a backend one question through the proxy's own exchange, and notes all that happens."""

import trio

from .._dialects import chat
from .._model import Doc, Headers
from .._model.failure import Failure
from .._model.settings import Settings
from .._server import models
from .._server.completion import Completion
from .._server.exchange import Exchange
from .._server.gateway import Gateway, Visit
from .._server.outlet import Capture
from .._wire.json import as_object, as_objects, as_text, dumps, load_object

_PATIENCE_SECONDS = 120  # a local model may have to load first


class Probe(Capture):
    """The outlet of one request, and afterwards its result as a Chat client would see it."""

    def __init__(self, gateway: Gateway) -> None:
        super().__init__(gateway.site.settings.limits.body_bytes)
        headers: Headers = [(b"user-agent", b"rawproxy-check")]
        self.visit = Visit(gateway, self, headers, dict(headers))
        self.report = self.visit.report
        self.writes = 0
        self.error = ""
        self.message: Doc = {}

    async def send(self, data: bytes, last: bool = False) -> None:
        self.writes += bool(data)
        await super().send(data, last)

    async def ask(self, doc: Doc) -> "Probe":
        doc = {**doc, "stream": True, "stream_options": {"include_usage": True}}
        try:
            with trio.fail_after(_PATIENCE_SECONDS):
                request = chat.FRONTEND.read_request(doc)
                job = Completion(self.visit, chat.FRONTEND, request, doc, dumps(doc), False)
                job.plan.most_attempts = 3
                await Exchange(self.visit, job).run()
        except Failure as failure:
            self.status, self.error = failure.status, failure.message
        except trio.TooSlowError:
            self.status, self.error = 504, f"no answer within {_PATIENCE_SECONDS} s"
        else:
            self._read()
        return self

    def _read(self) -> None:
        lines = bytes(self.body).splitlines() if self.status == 200 else [bytes(self.body)]
        docs = list(filter(None, (load_object(line.removeprefix(b"data: ")) for line in lines)))
        if self.status != 200 or any(doc.get("error") for doc in docs):
            error = as_object(docs[-1].get("error")) if docs else {}
            self.error = as_text(error.get("message")) or self.body[:300].decode("utf-8", "replace")
            return
        choices = as_objects(chat.BACKEND.fold(docs)["choices"])
        self.message = choices[0]["message"] if choices else {}


async def ask(settings: Settings, doc: Doc) -> Probe:
    """With a gateway of its own, so that one refusal does not bench the key for the next."""
    gateway = Gateway(settings)
    try:
        return await Probe(gateway).ask(doc)
    finally:
        _close(gateway)


async def model_names(settings: Settings) -> list[str]:
    gateway = Gateway(settings)
    try:
        return [entry["id"] for entry in (await models.list_models(Probe(gateway).visit))["data"]]
    finally:
        _close(gateway)


def _close(gateway: Gateway) -> None:
    gateway.pool.close()
    if gateway.recorder:
        gateway.recorder.flush()
