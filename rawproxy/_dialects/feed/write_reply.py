"""Writes events as the browser feed; docs/event-feed.md has the contract."""

import time

from ..._model import Doc, Edits, Failure, Origin, fresh_id
from ..._model.events import CallEnd, Citation, Event, Finish, Reasoning, RefusalText, Text
from ..._model.request import Request, Result, text_of
from ..._model.scores import Scores
from ..._wire import sse
from ..._wire.json import loads
from ..base import Writer

_ERROR_TYPES = {401: "AUTH_EXPIRED", 429: "RATE_LIMITED"}


class FeedWriter(Writer):
    """Writes a reply as numbered server-sent events. It has only text, calls and results."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._run_id = fresh_id("run_")
        self._sequence = -1
        self._opened = False
        self._text: list[str] = []

    def write(self, event: Event) -> bytes:
        if not self._opened and type(event) is not Scores:
            self._opened = True
            return self._closing_results() + self.write(event)
        match event:
            case Text(text) | RefusalText(text):
                self._text.append(text)
                return self._numbered("token", {"delta": text})
            case CallEnd(_, _, name, arguments):
                return self._numbered(
                    "tool_call", {"tool_name": name, "tool_args": _parsed(arguments)}
                )
            case Finish(stop):
                if self.request.logprobs:
                    self.edits.drop("reply.logprobs")
                ending = {"final_text": "".join(self._text), "finish_reason": stop.value}
                return self._numbered("done", ending)
            case Reasoning() | Citation():
                self.edits.drop(f"reply.{type(event).__name__.lower()}")
        return b""

    def keepalive(self) -> bytes:
        return sse.encode_typed(_event("heartbeat", self._run_id, 0, {}))

    def fail(self, failure: Failure) -> bytes:
        return sse.encode_typed(error_body(failure) | {"run_id": self._run_id})

    def _numbered(self, kind: str, data: Doc) -> bytes:
        self._sequence += 1
        return sse.encode_typed(_event(kind, self._run_id, self._sequence, data))

    def _closing_results(self) -> bytes:
        """The proxy runs no tools, so it reports the results with which the history ends."""
        names = {call.id: call.name for call in self.request.calls()}
        results: list[Result] = []
        for message in reversed(self.request.messages):
            if not (found := [part for part in message.parts if type(part) is Result]):
                break
            results[:0] = found
        docs = (
            {"tool_name": names.get(r.call_id, r.name), "tool_result": text_of(r.parts)}
            for r in results
        )
        return b"".join(self._numbered("tool_result", doc) for doc in docs)


def _event(kind: str, run_id: str, sequence: int, data: Doc) -> Doc:
    now = int(time.time() * 1000)
    return {"type": kind, "run_id": run_id, "seq": sequence, "data": data, "timestamp": now}


def _parsed(arguments: str) -> object:
    try:
        return loads(arguments)
    except ValueError as error:
        return {"__parse_error__": str(error), "raw": arguments}


def error_body(failure: Failure) -> Doc:
    if failure.origin in (Origin.NETWORK, Origin.UNUSABLE):
        kind = "NETWORK_ERROR"
    elif failure.code == "keys_rejected":
        kind = "AUTH_EXPIRED"
    else:
        fallback = "SERVER_ERROR" if failure.status >= 500 else "FATAL_ERROR"
        kind = _ERROR_TYPES.get(failure.status, fallback)
    return _event("error", fresh_id("run_"), 0, {"error": failure.message, "error_type": kind})
