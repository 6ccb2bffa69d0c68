"""Joins a further attempt to an open Gemini stream, under the first attempt's id."""

from ..._model import Doc
from ..._wire.json import as_object, as_objects
from ..splice import Splice

_OF_A_THOUGHT = {"text", "thought", "thoughtSignature"}


class GeminiSplice(Splice):
    _reply_id: object = None

    def note(self, doc: Doc) -> bool:
        self._reply_id = self._reply_id or doc.get("responseId")
        is_finished = any(each.get("finishReason") for each in doc.get("candidates", ()))
        return not is_finished and all(map(_is_thought, _parts(doc)))

    def join(self, doc: Doc) -> bool:
        if self._reply_id:
            doc["responseId"] = self._reply_id
        if "totalTokenCount" in (usage := as_object(doc.get("usageMetadata"))):
            counts = ("thoughtsTokenCount", "totalTokenCount")
            doc["usageMetadata"] = self._with_earlier_output(usage, *counts)
        for part in _parts(doc):
            if part.get("thought"):
                self._set_apart(part, "text")
        return True


def _parts(doc: Doc) -> list[Doc]:
    contents = (as_object(candidate.get("content")) for candidate in doc.get("candidates", ()))
    return [part for content in contents for part in as_objects(content.get("parts"))]


def _is_thought(part: Doc) -> bool:
    return part.keys() <= _OF_A_THOUGHT and bool(part.get("thought") or not part.get("text"))
