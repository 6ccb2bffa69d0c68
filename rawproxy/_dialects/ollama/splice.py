"""Joins a further attempt to an open Ollama stream, which has no start, id or index to keep."""

from ..._model import Doc
from ..._wire.json import as_object
from ..splice import Splice


class OllamaSplice(Splice):
    def note(self, doc: Doc) -> bool:
        holder = as_object(doc.get("message")) or doc
        return not any(map(holder.get, ("content", "response", "tool_calls", "images")))

    def join(self, doc: Doc) -> bool:
        self._set_apart(as_object(doc.get("message")) or doc, "thinking")
        if doc.get("done"):
            doc |= self._with_earlier_output(doc, "eval_count")
        return True
