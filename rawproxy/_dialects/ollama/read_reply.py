"""Reads a mended Ollama stream."""

from ..._model import Doc
from ..._model.events import Arguments, CallEnd, CallStart, Event, Reasoning, Text, Usage
from ..._wire.json import as_count, as_object, as_objects, as_text, dump_text
from ..base import Reader
from ..logprobs import read_tokens

_CONTENT = ("model", "created_at", "message", "response", "thinking", "tool_calls", "logprobs")


class OllamaReader(Reader):
    _calls = 0

    def read(self, doc: Doc) -> list[Event]:
        if "done" not in doc:
            return []  # an unknown event
        holder = as_object(doc.get("message")) or doc
        events: list[Event] = []
        if thinking := as_text(holder.get("thinking")):
            events.append(Reasoning(thinking))
        if text := as_text(holder.get("content") or holder.get("response")):
            events.append(Text(text))
        for call in as_objects(holder.get("tool_calls")):
            key, function = self._calls, as_object(call.get("function"))
            self._calls += 1
            events.append(CallStart(key, as_text(call.get("id")), as_text(function.get("name"))))
            events += [Arguments(key, dump_text(function.get("arguments") or {})), CallEnd(key)]
        if doc["done"]:
            self.note_ending(as_text(doc.get("done_reason")), doc, _CONTENT)
            prompt = doc.get("prompt_eval_count")
            cached = as_count(doc.get("prompt_eval_cached_count"))
            output = as_count(doc.get("eval_count"))
            self.usage = Usage(None if prompt is None else as_count(prompt), output, cached)
        if self.request.logprobs:
            return self.scored(events, read_tokens(doc.get("logprobs")))
        return events
