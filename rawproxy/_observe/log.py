"""What is known about one request, and its line in the log. It holds no key and no prompt."""

import json
import logging
import re
from collections.abc import Sequence

import trio

from .._model import Doc, Edits, Failure, Origin
from .._model.events import Usage
from .._upstream.health import FailedAttempt
from .._upstream.routes import Target

logger = logging.getLogger("rawproxy")
logger.addHandler(logging.NullHandler())

CLIENT_LEFT = 499  # nginx's convention
_BARE = re.compile(r"[\w./:@,*+-]*", re.ASCII).fullmatch
_MOST_NAMES = 40


class _Dropped:
    count = 0


dropped_lines = _Dropped()  # counted by the command's log handler when it cannot write them


class RequestLog:
    """Filled in while a request is served, and read only once that has ended."""

    method = path = "-"
    route = "other"  # for the metrics: one of a fixed few, unlike `path`
    client = model = ""
    upstream = upstream_model = ""  # of the latest attempt
    model_label = ""  # for the metrics: that model, or "other" if only the client named it
    status = CLIENT_LEFT  # until it is sent one
    error = ""  # in the proxy's words: a backend's may quote the prompt
    first_token: float | None = None
    usage = Usage()
    has_reply = False  # a backend sent some of a successful response's body
    cost: float | None = None
    is_quiet = False  # the page's own requests are logged only if they fail
    attempts = 0
    hedge = ""  # "won" or "lost", if one was sent
    failed_attempts: Sequence[FailedAttempt] = ()

    def __init__(self, request_id: str, edits: Edits) -> None:
        self.request_id = request_id
        self.began = trio.current_time()
        self.edits = edits  # of the latest attempt, once there is one

    @property
    def refusals(self) -> list[str]:
        return [failed.reason for failed in self.failed_attempts]

    def note_attempt(self, target: Target, edits: Edits) -> None:
        self.upstream, self.upstream_model, self.edits = target.backend.name, target.model, edits

    def note_attempts(self, count: int, failed: Sequence[FailedAttempt], hedge: str) -> None:
        self.attempts, self.failed_attempts, self.hedge = count, failed, hedge

    def note_first_token(self) -> None:
        self.first_token = trio.current_time() - self.began

    def note_client_left(self) -> None:
        """The client did not get all of its response, whatever status that began with."""
        self.status = CLIENT_LEFT

    def note_client_gone(self, problem: str) -> None:
        """`problem` is empty if the client simply closed its connection."""
        if problem:
            self.status, self.error = CLIENT_LEFT, problem

    def note_failure(self, failure: Failure) -> None:
        if failure.origin is Origin.BACKEND:
            self.error = f"the backend refused with {failure.status}"
        else:
            # Where the proxy quotes a backend, it does so after a semicolon.
            self.error = failure.message.partition(";")[0]

    def as_fields(self, seconds: float) -> Doc:
        first_token, edits, usage = self.first_token, self.edits, self.usage.billed
        fields: Doc = {
            "request_id": self.request_id,
            "client": self.client,
            "method": self.method[:20],
            "route": self.path[:200],
            "model": self.model[:200],
            "upstream": self.upstream,
            "upstream_model": ""
            if self.upstream_model == self.model
            else self.upstream_model[:200],
            "status": self.status,
            "ttft_ms": None if first_token is None else round(first_token * 1000, 1),
            "total_ms": round(seconds * 1000, 1),
            "tokens_in": usage.input,
            "tokens_out": usage.output or None,
            "service_tier": "" if self.usage.tier == "standard" else self.usage.tier,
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
