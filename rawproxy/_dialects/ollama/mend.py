"""Mends an Ollama stream, line by line."""

from typing import Literal

import msgspec
from msgspec import Struct

from ..._model import Doc, Repair
from ..._model.events import Event, Reasoning, Text
from ..._wire.frame import Frame
from ..._wire.json import as_count, as_object, as_objects, as_text
from ..endings import as_input
from ..errors import looks_like_error, read_error
from ..mender import Mender
from ..requests import arguments_text
from ..words import said_in
from .read_request import BarePrompt


class _Message(Struct, gc=False):
    role: str
    content: str
    thinking: str = ""
    tool_calls: None = None


class _Line(Struct, gc=False):
    done: bool
    message: _Message | None = None
    response: str | None = None
    thinking: Literal[""] = ""
    error: None = None


_decode_plain = msgspec.json.Decoder(_Line).decode


class OllamaMender(Mender):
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
        if doc.get("error") or (not known and looks_like_error(doc)):
            raise read_error(doc, "ollama")
        if not known:
            return self.stray()
        bare = type(self.request) is BarePrompt
        holder = self._as_generated(frame, doc) if bare else self._as_chat(frame, doc)
        if calls := as_objects(holder.get("tool_calls")):
            whole = [call for call in calls if self._mend_call(frame, call)]
            self.ensure(frame, holder, "tool_calls", whole, Repair.REPLY_FIELDS)
        self.has_content |= any(map(holder.get, ("content", "response", "thinking", "tool_calls")))
        if doc.get("done_reason"):
            self.ensure(frame, doc, "done", True, Repair.MISSING_DONE)
        self.supply(frame, doc, {"done": False})
        if doc["done"] and not self.request.idle:
            self._finish(frame, doc)
        self.finished = self.ended = doc["done"]
        return [frame]

    def close(self) -> list[Frame]:
        self.edits.repair(Repair.MISSING_DONE)
        doc = {"model": self.request.model, "done": True, "done_reason": "stop"}
        return self.supplied(doc)

    def mid_call(self) -> bool:
        return False  # calls arrive whole

    def _mend_call(self, frame: Frame, call: Doc) -> bool:
        """False for an empty entry."""
        function = as_object(call.get("function"))
        name, arguments = as_text(function.get("name")), function.get("arguments")
        if not (name or arguments):
            return False
        text = "" if arguments is None else arguments_text(arguments)
        self.check_call(name, text)
        if type(arguments) is not dict:
            self.ensure(frame, function, "arguments", as_input(text), Repair.TOOL_ARGUMENTS)
        return True

    def _finish(self, frame: Frame, doc: Doc) -> None:
        claimed = as_text(doc.get("done_reason")) or "stop"
        stop = self.true_stop(claimed, (), as_count(doc.get("eval_count")))
        if claimed != stop:
            self.ensure(frame, doc, "done_reason", stop.value, Repair.FINISH_REASON)

    def _as_chat(self, frame: Frame, doc: Doc) -> Doc:
        if type(doc.get("message")) is not dict:
            thinking = {"thinking": doc.pop("thinking")} if "thinking" in doc else {}
            self.supply(frame, doc, {"message": {"content": doc.pop("response", ""), **thinking}})
        message: Doc = doc["message"]
        self.supply(
            frame, message, {"role": "assistant", "content": said_in(message.get("content"))}
        )
        return message

    def _as_generated(self, frame: Frame, doc: Doc) -> Doc:
        if "response" not in doc:
            message = as_object(doc.pop("message", None))
            doc |= {key: message[key] for key in ("thinking", "tool_calls") if key in message}
            self.supply(frame, doc, {"response": as_text(message.get("content"))})
        return doc
