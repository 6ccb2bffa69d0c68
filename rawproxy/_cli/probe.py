"""Asks a backend one question through the proxy's own exchange, and notes all that happens."""

import contextlib
from collections.abc import Iterator

import trio

from .._dialects.chat.content import reasoning_of
from .._dialects.chat.read_request import read_request
from .._dialects.chat.whole import fold
from .._exchange.app import App
from .._exchange.completion import Completion
from .._exchange.context import Context
from .._exchange.downstream import Capture
from .._filters.base import Markers
from .._filters.think import TAGS, THINK_TAGS
from .._model import Doc, Failure, Headers, Settings
from .._refusals.evidence import UNSENT
from .._wire.json import as_object, as_objects, as_text, load_object

_PATIENCE_SECONDS = 120  # a local model may have to load first


class Probe(Capture):
    """The downstream of one request, and afterwards its result as a Chat client would see it."""

    def __init__(self, app: App) -> None:
        super().__init__(app.snapshot.settings.limits.body_bytes)
        headers: Headers = [(b"user-agent", b"rawproxy-check")]
        self.ctx = Context(app, self, headers, dict(headers))
        self.log = self.ctx.log
        self.writes = 0
        self.error = ""
        self.is_unreachable = False
        self.calls: list[Doc] = []
        self.reasons = False
        self.starts_in_reasoning = False  # the text closes a think block that it never opened

    async def send(self, data: bytes, last: bool = False) -> None:
        self.writes += bool(data)
        await super().send(data, last)

    async def ask(self, doc: Doc) -> "Probe":
        doc = {**doc, "stream": True, "stream_options": {"include_usage": True}}
        try:
            with trio.fail_after(_PATIENCE_SECONDS):
                job = Completion(self.ctx, read_request(doc))
                job.plan.most_attempts = 3
                await job.run()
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
            self.is_unreachable = error.get("code") in UNSENT
            return
        choices = as_objects(fold(docs)["choices"])
        message = choices[0]["message"] if choices else {}
        self.calls = as_objects(message.get("tool_calls"))
        text = as_text(message.get("content"))
        self.starts_in_reasoning = not reasoning_of(message) and _closes_unopened(text)
        tagged = self.starts_in_reasoning or text.lstrip().startswith(tuple(THINK_TAGS))
        self.reasons = bool(tagged or reasoning_of(message) or self.log.usage.reasoning)


def _closes_unopened(text: str) -> bool:
    first = Markers(TAGS).search(text)
    return first is not None and first[0] not in THINK_TAGS


@contextlib.contextmanager
def probing(settings: Settings) -> Iterator[Probe]:
    """Each probe has its own app, so that one refusal does not set the key aside for the next."""
    with contextlib.closing(App(settings)) as app:
        yield Probe(app)
