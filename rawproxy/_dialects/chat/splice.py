"""Joins a further attempt to an open Chat stream: one id, and one role."""

from ..._model import Doc
from ..._wire.json import as_count, as_object, as_objects
from ..splice import Splice
from .content import REASONING_KEYS, REASONING_NAMES

_HARMLESS = {"role", *REASONING_KEYS}


class ChatSplice(Splice):
    def __init__(self, envelope: Doc) -> None:
        """`envelope` is the mender's own, which it fills in at the first chunk."""
        self._envelope = envelope
        self._details = 0  # the first index in `reasoning_details` that is still free

    def note(self, doc: Doc) -> bool:
        for choice in doc.get("choices", ()):
            said = {key for key, value in choice["delta"].items() if value}
            if choice["index"] or choice.get("finish_reason") or not said <= _HARMLESS:
                return False
            for detail in as_objects(choice["delta"].get("reasoning_details")):
                self._details = max(self._details, as_count(detail.get("index")) + 1)
        return True

    def join(self, doc: Doc) -> bool:
        if "choices" in doc:
            doc |= self._envelope
        if usage := as_object(doc.get("usage")):
            doc["usage"] = self._with_earlier_output(usage, "completion_tokens", "total_tokens")
        for choice in doc.get("choices", ()):
            delta = choice["delta"]
            delta.pop("role", None)
            self._set_apart(delta, *REASONING_NAMES)
            # Clients merge details by index, which would spoil both signatures.
            if self._details and (details := as_objects(delta.get("reasoning_details"))):
                delta["reasoning_details"] = [
                    each | {"index": as_count(each.get("index", n)) + self._details}
                    for n, each in enumerate(details)
                ]
        return True
