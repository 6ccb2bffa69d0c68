"""A Gemini stream is server-sent events, or else one JSON array that is sent gradually.

`streamGenerateContent` sends events if the query has `alt=sse`. The first byte shows the form.
https://ai.google.dev/api
"""

from ..._model import Edits
from ..._wire.array import ArrayFramer
from ..._wire.frame import Frame, Framer
from ..._wire.sse import SseFramer


class GeminiFramer:
    def __init__(self, edits: Edits, limit: int) -> None:
        self._edits = edits
        self._limit = limit
        self._framer: Framer | None = None

    def feed(self, data: bytes) -> list[Frame]:
        if self._framer is None:
            if not (start := data.lstrip()):
                return []
            kind = ArrayFramer if start.startswith(b"[") else SseFramer
            self._framer = kind(self._edits, self._limit)
        return self._framer.feed(data)

    def close(self) -> list[Frame]:
        return self._framer.close() if self._framer else []
