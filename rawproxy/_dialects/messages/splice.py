"""Joins a further attempt to an open Messages stream, whose blocks it goes on numbering.

The writer leaves out the second `message_start`, as it does after a keepalive.
"""

from ..._model import Doc
from ..._wire.frame import Frame
from ..splice import Splice
from .thinking import THINKING_BLOCKS

_OF_BLOCKS = ("content_block_start", "content_block_delta", "content_block_stop")


class MessagesSplice(Splice):
    def __init__(self) -> None:
        self._blocks = 0
        self._open: set[int] = set()

    def note(self, doc: Doc) -> bool:
        match doc["type"]:
            case "content_block_start":
                self._blocks += 1
                self._open.add(doc["index"])
                return doc["content_block"]["type"] in THINKING_BLOCKS
            case "content_block_stop":
                self._open.discard(doc["index"])
            case "message_delta":
                return not doc["delta"].get("stop_reason")
        return True

    def close(self) -> list[Frame]:
        kind = _OF_BLOCKS[-1]
        stops = [{"type": kind, "index": index} for index in sorted(self._open)]
        return [Frame(b"", name=kind.encode(), doc=stop) for stop in stops]

    def join(self, doc: Doc) -> bool:
        if doc["type"] in _OF_BLOCKS:
            doc["index"] += self._blocks
        elif doc["type"] == "message_delta":
            doc["usage"] = self._with_earlier_output(doc["usage"], "output_tokens")
        return True
