"""Writes events as an Ollama stream."""

import time

from ..._model import Doc, Edits, Failure
from ..._model.events import (
    CallEnd,
    Citation,
    Event,
    Finish,
    Reasoning,
    ReasoningEnd,
    RefusalText,
    Stop,
    Text,
)
from ..._model.request import Request
from ..._wire.frame import Frame
from ..._wire.json import as_date, dumps
from ..._wire.ndjson import one_line
from ..base import Writer
from ..client_errors import overflow_message
from ..endings import as_input
from ..logprobs import token_entries
from ..requests import present
from ..words import GAP
from .read_request import BarePrompt


class OllamaWriter(Writer):
    """Writes a reply as lines of JSON. The durations in the last line are measured by the proxy."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._began = time.monotonic_ns()
        self._first_token = 0
        self._calls = 0
        self._is_scored = request.logprobs
        self._gap: str | None = None  # precedes the next reasoning; None before the first
        self._start = dumps({"model": request.model, "created_at": as_date(time.time())})[:-1]
        chat = b'%b,"message":{"role":"assistant","content":%b%b},%b}\n'
        self._template = b'%b,"response":%b%b,%b}\n' if type(request) is BarePrompt else chat

    def write(self, event: Event) -> bytes:
        if not self._first_token:
            self._first_token = time.monotonic_ns()
        tokens = self.tokens_with(event) if self._is_scored else None
        match event:
            case Text(text) | RefusalText(text) if tokens:
                ending = {"done": False, "logprobs": token_entries(tokens)}
                return self._line(text, ending=dumps(ending)[1:-1])
            case Text(text) | RefusalText(text):
                return self._line(text)
            case Reasoning(text):
                text, self._gap = (self._gap or "") + text, ""
                return self._line(extra=b',"thinking":' + dumps(text))
            case ReasoningEnd() if self._gap is not None:
                self._gap = GAP
            case CallEnd(cut=True):
                self.edits.drop("reply.cut_call")  # arguments must be an object
            case CallEnd(_, call_id, name, text):
                function = {"index": self._calls, "name": name, "arguments": as_input(text)}
                self._calls += 1
                call = dumps([{"id": call_id, "function": function}])
                return self._line(extra=b',"tool_calls":' + call)
            case Citation():
                self.edits.drop("reply.citation")
            case Finish():
                late = {"logprobs": token_entries(tokens)} if tokens else {}
                return self._line(ending=dumps(self._ending(event) | event.ending | late)[1:-1])
        return b""

    def relay(self, frame: Frame) -> bytes:
        return frame.raw or one_line(frame.payload()) + b"\n"

    def keepalive(self) -> bytes:
        return self._line()

    def fail(self, failure: Failure) -> bytes:
        return one_line(dumps(error_body(failure))) + b"\n"

    def _line(self, text: str = "", extra: bytes = b"", ending: bytes = b'"done":false') -> bytes:
        return one_line(self._template % (self._start, dumps(text), extra, ending))

    def _ending(self, finish: Finish) -> Doc:
        now = time.monotonic_ns()
        reason = "stop" if finish.stop is Stop.TOOL_CALLS else finish.stop.value
        return present(
            done=True,
            done_reason="load" if self.request.idle else reason,
            total_duration=now - self._began,
            prompt_eval_count=finish.usage.input,
            prompt_eval_cached_count=finish.usage.cached or None,
            prompt_eval_duration=self._first_token - self._began,
            eval_count=finish.usage.output,
            eval_duration=now - self._first_token,
        )


def error_body(failure: Failure) -> Doc:
    return {"error": overflow_message(failure) if failure.is_overflow else failure.message}
