"""What is known about one request, and its line in the log. It holds no key and no prompt."""

import json
import logging
import re

import trio

from .._model import Doc, Edits, Failure, Origin
from .._model.events import Usage

logger = logging.getLogger("rawproxy")
logger.addHandler(logging.NullHandler())

CLIENT_LEFT = 499  # nginx's convention
_BARE = re.compile(r"[\w./:@,*=+-]*", re.ASCII).fullmatch
_MOST_NAMES = 20


class RequestLog:
    def __init__(self, request_id: str) -> None:
        self.request_id = request_id
        self.method = self.path = "-"
        self.route = "other"  # one of a fixed few, unlike `path`
        self.model = ""
        self.upstream = ""
        self.status = 0
        self.error = ""  # in the proxy's words: a backend's may quote the prompt
        self.began = trio.current_time()
        self.first_token: float | None = None
        self.usage = Usage()
        self.edits = Edits()
        self.attempts = 0
        self.refusals: list[str] = []

    def note(self, failure: Failure) -> None:
        if failure.origin is Origin.BACKEND:
            self.error = f"the backend refused with {failure.status}"
        else:
            # Where the proxy quotes a backend, it does so after a semicolon.
            self.error = failure.message.partition(";")[0]

    def fields(self, seconds: float) -> Doc:
        first_token = self.first_token
        fields = {
            "request_id": self.request_id,
            "method": self.method,
            "route": self.path[:200],
            "model": self.model[:200],
            "upstream": self.upstream,
            "status": self.status,
            "ttft_ms": None if first_token is None else round(first_token * 1000, 1),
            "total_ms": round(seconds * 1000, 1),
            "tokens_in": self.usage.input,
            "tokens_out": self.usage.output or None,
            "attempts": self.attempts if self.attempts > 1 else None,
            "refusals": self.refusals,
            "repairs": {name.value: count for name, count in self.edits.repairs.items()},
            "dropped": {name[:60]: n for name, n in list(self.edits.dropped.items())[:_MOST_NAMES]},
            "error": self.error[:300],
        }
        return {name: value for name, value in fields.items() if value or value == 0}

    def write(self, seconds: float) -> None:
        if logger.isEnabledFor(logging.INFO):
            fields = self.fields(seconds)
            line = " ".join([f"{name}={_text(value)}" for name, value in fields.items()])
            logger.info("%s", line, extra={"fields": fields})


def _text(value: object) -> str:
    if type(value) in (int, float):
        return str(value)
    if isinstance(value, dict):
        value = [name if count == 1 else f"{name}*{count}" for name, count in value.items()]
    text = ",".join(value) if isinstance(value, list) else str(value)
    # Quoting keeps a client's text from forging a field or a line.
    return text if _BARE(text) and "=" not in text else json.dumps(text)
