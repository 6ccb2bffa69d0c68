"""Writes events as an Ollama stream."""

import time

from ..._model import Doc
from ..._model.events import CallEnd, Citation, Event, Finish, Reasoning, Refusal, Stop, Text
from ..._model.failure import Failure
from ..._model.repairs import Tally
from ..._model.request import Request
from ..._wire.frame import Frame
from ..._wire.json import arguments_object, dumps
from ..._wire.ndjson import one_line
from ..base import Writer
from ..errors import overflow_message
from ..requests import present


class OllamaWriter(Writer):
    def __init__(self, request: Request, tally: Tally) -> None:
        super().__init__(request, tally)
        self._began = time.monotonic_ns()
        self._first_token = 0
        self._calls = 0
        created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        self._start = dumps({"model": request.model, "created_at": created})[:-1]
        chat = b'%b,"message":{"role":"assistant","content":%b%b},%b}\n'
        self._template = b'%b,"response":%b%b,%b}\n' if request.bare_prompt else chat

    def write(self, event: Event) -> bytes:
        if not self._first_token:
            self._first_token = time.monotonic_ns()
        match event:
            case Text(text) | Refusal(text):
                return self._line(text)
            case Reasoning(text):
                return self._line(extra=b',"thinking":' + dumps(text))
            case CallEnd(cut=True):
                self.tally.drop("reply.cut_call")  # arguments must be an object
            case CallEnd(_, call_id, name, arguments):
                function = {
                    "index": self._calls,
                    "name": name,
                    "arguments": arguments_object(arguments),
                }
                self._calls += 1
                call = dumps([{"id": call_id, "function": function}])
                return self._line(extra=b',"tool_calls":' + call)
            case Citation():
                self.tally.drop("reply.citation")
            case Finish():
                return self._line(ending=dumps(self._ending(event))[1:-1])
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
            prompt_eval_duration=self._first_token - self._began,
            eval_count=finish.usage.output,
            eval_duration=now - self._first_token,
        )


def error_body(failure: Failure) -> Doc:
    return {"error": overflow_message(failure) if failure.is_overflow else failure.message}
