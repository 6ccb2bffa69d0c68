"""What is known about one request, and its line in the log. It holds no key and no prompt."""

import json
import logging
import re
from collections.abc import Sequence

import trio

from .._model import Doc, Edits, Failure, Headers, Origin
from .._model.events import Usage
from .._model.repairs import OF_REQUESTS
from .._upstream.health import FailedAttempt

logger = logging.getLogger("rawproxy")
logger.addHandler(logging.NullHandler())

CLIENT_LEFT = 499  # nginx's convention
_BARE = re.compile(r"[\w./:@,*+-]*", re.ASCII).fullmatch
_UNSAFE = re.compile(r"[^\w.$/:@-]", re.ASCII)
_MOST_NAMES = 40


class _Dropped:
    count = 0


dropped_lines = _Dropped()  # by the process's log handler, when it cannot write them


class RequestLog:
    method = path = "-"
    route = "other"  # one of a fixed few, unlike `path`
    client = model = ""
    upstream = upstream_model = ""  # of the latest attempt
    model_label = ""  # the same model, or "other" if only the client named it
    status = 0
    error = ""  # in the proxy's words: a backend's may quote the prompt
    first_token: float | None = None
    usage = Usage()
    reads = 0  # of replies' bodies
    cost: float | None = None
    is_quiet = False  # the page's own requests would crowd out all others
    attempts = 0
    hedge = ""  # "won" or "lost", if one was sent
    failed_attempts: Sequence[FailedAttempt] = ()

    def __init__(self, request_id: str) -> None:
        self.request_id = request_id
        self.began = trio.current_time()
        self.edits = Edits()

    @property
    def refusals(self) -> list[str]:
        return [failed.reason for failed in self.failed_attempts]

    def headers(self) -> Headers:
        """Who is answering, and how its request differs from the client's."""
        if not self.upstream:
            return []
        edits = self.edits
        headers = [(b"x-rawproxy-upstream", _UNSAFE.sub("_", self.upstream).encode())]
        if edits.dropped or edits.changed or edits.repairs:
            mended = [repair for repair in edits.repairs if repair in OF_REQUESTS]
            names = [*dict.fromkeys([*edits.dropped, *edits.changed, *mended])][:_MOST_NAMES]
            if text := ", ".join([_UNSAFE.sub("_", name[:60]) for name in names]):
                headers.append((b"x-rawproxy-adjusted", text.encode()))
        return headers

    def note(self, failure: Failure) -> None:
        if failure.origin is Origin.BACKEND:
            self.error = f"the backend refused with {failure.status}"
        else:
            # Where the proxy quotes a backend, it does so after a semicolon.
            self.error = failure.message.partition(";")[0]

    def fields(self, seconds: float) -> Doc:
        first_token, edits = self.first_token, self.edits
        fields: Doc = {
            "request_id": self.request_id,
            "client": self.client,
            "method": self.method[:20],
            "route": self.path[:200],
            "model": self.model[:200],
            "upstream": self.upstream,
            "upstream_model": self.upstream_model[:200] * (self.upstream_model != self.model),
            "status": self.status,
            "ttft_ms": None if first_token is None else round(first_token * 1000, 1),
            "total_ms": round(seconds * 1000, 1),
            "tokens_in": self.usage.input,
            "tokens_out": self.usage.output or None,
            "cost_usd": None if self.cost is None else round(self.cost, 8),
        }
        if self.attempts > 1:
            fields["attempts"], fields["hedge"] = self.attempts, self.hedge
        if self.failed_attempts:
            fields["refusals"] = self.refusals
            fields["failed"] = list(map(str, self.failed_attempts))
        if edits.repairs or edits.dropped or edits.changed:
            dropped = list(edits.dropped.items())[:_MOST_NAMES]
            fields["repairs"] = {name.value: count for name, count in edits.repairs.items()}
            fields["dropped"] = {name[:60]: count for name, count in dropped}
            fields["changed"] = [name[:60] for name in edits.changed][:_MOST_NAMES]
        fields["error"] = self.error[:300]
        return {name: value for name, value in fields.items() if value or value == 0}

    def write(self, fields: Doc) -> None:
        if logger.isEnabledFor(logging.INFO):
            line = " ".join([f"{name}={_text(value)}" for name, value in fields.items()])
            # `logger.info` would search the stack for its caller, and copy the fields.
            record = logger.makeRecord(logger.name, logging.INFO, __file__, 0, line, (), None)
            record.fields = fields
            logger.handle(record)


def _text(value: object) -> str:
    if type(value) in (int, float):
        return str(value)
    if isinstance(value, dict):
        value = [name if count == 1 else f"{name}*{count}" for name, count in value.items()]
    text = ",".join(value) if isinstance(value, list) else str(value)
    # Quoting keeps a client's text from forging a field or a line.
    return text if _BARE(text) else json.dumps(text)
