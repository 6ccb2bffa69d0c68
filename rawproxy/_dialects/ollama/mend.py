"""Mends an Ollama stream, line by line.

Each line is a JSON object. The text is in `message` for /api/chat and in `response` for
/api/generate, and is moved if a backend uses the other endpoint's form. The line with `done: true`
both finishes and ends the reply, and carries the reason and the counts. Only if it comes before any
content, and counts no output, is it held in case the answer follows.

Calls arrive whole, so each is checked on arrival. After mending, every call has a name, and its
arguments are an object.

https://github.com/ollama/ollama/blob/main/docs/api.md
"""

from typing import Literal

import msgspec
from msgspec import Struct

from ..._model import Doc, Edits, Repair
from ..._model.events import Event, Reasoning, Stop, Text
from ..._model.request import Request
from ..._wire.frame import Frame
from ..._wire.json import as_count, as_object, as_objects, as_text
from ..endings import as_input, read_stop
from ..errors import NoVendorError, read_error
from ..mender import Mender
from ..requests import arguments_text
from ..words import text_in
from .read_request import BarePrompt
from .splice import OllamaSplice


class _Message(Struct, gc=False):
    role: str
    content: str
    thinking: str = ""
    tool_calls: None = None


class _Line(NoVendorError, gc=False):
    done: bool
    message: _Message | None = None
    response: str | None = None
    thinking: Literal[""] = ""
    error: None = None


_decode_plain = msgspec.json.Decoder(_Line).decode


class OllamaMender(Mender):
    """Mends each line into the form of the endpoint that the client asked."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._calls: dict[str, Doc] = {}  # the calls that have an id, to detect repeats

    def skim(self, frame: Frame) -> Event | None:
        try:
            line = _decode_plain(frame.data)
        except (ValueError, RecursionError):
            return None
        if line.done or not self.has_content:
            return None
        if type(self.request) is BarePrompt:
            return Text(line.response) if line.response and line.message is None else None
        if (message := line.message) and bool(message.content) != bool(message.thinking):
            return Text(message.content) if message.content else Reasoning(message.thinking)
        return None

    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        known = type(doc.get("message")) is dict or "response" in doc or "done" in doc
        if doc.get("error"):
            raise read_error(doc, "ollama")
        if not known:
            self.check_event(kind := as_text(doc.get("type")), doc, "ollama")
            passes = self.same_dialect and doc and kind != "ping"
            return self.bypass(frame) if passes else self.stray()
        bare = type(self.request) is BarePrompt
        holder = self._as_generated(frame, doc) if bare else self._as_chat(frame, doc)
        if given := holder.get("tool_calls"):
            calls = as_objects(given if type(given) is list else [given])
            whole = [call for call in calls if self._mend_call(frame, call)]
            self.ensure(frame, holder, "tool_calls", whole, Repair.REPLY_FIELDS)
        self.has_content |= any(map(holder.get, ("content", "response", "thinking", "tool_calls")))
        if doc.get("done_reason"):
            self.ensure(frame, doc, "done", True, Repair.MISSING_DONE)
        self.supply(frame, doc, {"done": False})
        if doc["done"] and not self.request.idle:
            self._finish(frame, doc)
        if self.has_content or doc["done"]:
            self.take_back_finish()
            self.finished = self.ended = doc["done"]
        if self.ended and self._is_early(doc):
            self.ended = False
            self.early_finish.hold(frame, doc, done=False, done_reason=...)
        return self.early_finish.gate([frame])

    def close(self) -> list[Frame]:
        if self.early_finish.is_held:
            self.ended = True
            self.early_finish.confirm()
            return self.early_finish.gate([])
        self.edits.repair(Repair.MISSING_DONE)
        doc = {"model": self.request.model, "done": True, "done_reason": "stop"}
        return self.supplied(doc)

    def splice(self) -> OllamaSplice:
        return OllamaSplice()

    def counts_in(self, doc: Doc) -> Doc | None:
        counts = {key: value for key, value in doc.items() if key.endswith("_count")}
        return {"done": True, **counts} if counts else None

    def mid_call(self) -> bool:
        return False  # calls arrive whole

    def _is_early(self, done: Doc) -> bool:
        is_empty = not (self.has_content or done.get("eval_count") or self.request.idle)
        return is_empty and done.get("done_reason") == "stop"

    def _mend_call(self, frame: Frame, call: Doc) -> bool:
        """Mend a call in place. Returns False if it is empty or repeats an earlier call."""
        if "name" in call and "function" not in call:
            flat = {key: call.pop(key) for key in [*call] if key not in ("id", "type")}
            self.ensure(frame, call, "function", flat, Repair.REPLY_FIELDS)
        function = as_object(call.get("function"))
        self.respell_name(frame, function)
        self.find_arguments(frame, function, "arguments")
        name, arguments = as_text(function.get("name")), function.get("arguments")
        if not (name or arguments) or self._calls.get(as_text(call.get("id"))) == call:
            return False
        if call_id := as_text(call.get("id")):
            self._calls[call_id] = call
        text = "" if arguments is None else arguments_text(arguments)
        self.check_call(name, text)
        if type(arguments) is not dict:
            self.ensure(frame, function, "arguments", as_input(text), Repair.TOOL_ARGUMENTS)
        return True

    def _finish(self, frame: Frame, doc: Doc) -> None:
        claimed = as_text(doc.get("done_reason")) or "stop"
        if self.passes(claimed):
            return
        # Calls were checked on arrival, and Ollama's own reason after a call is `stop`.
        word = "stop" if read_stop(claimed) is Stop.TOOL_CALLS and self.has_content else claimed
        stop = self.true_stop(word, (), as_count(doc.get("eval_count")))
        if claimed != stop:
            self.ensure(frame, doc, "done_reason", stop.value, Repair.FINISH_REASON)

    def _as_chat(self, frame: Frame, doc: Doc) -> Doc:
        if type(doc.get("message")) is not dict:
            thinking = {"thinking": doc.pop("thinking")} if "thinking" in doc else {}
            self.supply(frame, doc, {"message": {"content": doc.pop("response", ""), **thinking}})
        message: Doc = doc["message"]
        self.supply(
            frame, message, {"role": "assistant", "content": text_in(message.get("content"))}
        )
        return message

    def _as_generated(self, frame: Frame, doc: Doc) -> Doc:
        if "response" not in doc:
            message = as_object(doc.pop("message", None))
            doc |= {key: message[key] for key in ("thinking", "tool_calls") if key in message}
            self.supply(frame, doc, {"response": as_text(message.get("content"))})
        return doc
