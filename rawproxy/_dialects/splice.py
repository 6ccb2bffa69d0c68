"""Joins a further attempt's frames to a relayed stream that an earlier attempt left open.

A translation needs nothing of the kind, because its writer numbers everything itself. In a relay
the frames are the backend's own, and each attempt brings its own start, id and indexes.
"""

from abc import ABC, abstractmethod

from .._model import Doc
from .._wire.frame import Frame
from .._wire.json import as_count, as_text
from .words import GAP


class Splice(ABC):
    """Learns what the client got of one attempt, and fits the next attempt's frames to that.

    The steps are `note` for each of the first attempt's parsed frames, then `close`, and then
    `join` for each of the next attempt's. All those frames have been mended. The menders may still
    refer to the objects inside a frame, so whatever they could read again is replaced by a copy.
    """

    output_tokens = 0  # that the earlier attempt is known to have spent
    _gap = GAP

    @abstractmethod
    def note(self, doc: Doc) -> bool:
        """Record a frame. False if it holds anything but an opening, reasoning or counts."""

    def close(self) -> list[Frame]:
        """The frames that end whatever block or item is open."""
        return []

    @abstractmethod
    def join(self, doc: Doc) -> bool:
        """Rewrite one of the next attempt's frames in place. False if it must be left out."""

    def _set_apart(self, holder: Doc, *keys: str) -> None:
        """Put a blank line before the new reasoning, in a dialect that joins it to the old."""
        if present := [key for key in keys if as_text(holder.get(key))]:
            holder |= {key: self._gap + holder[key] for key in present}
            self._gap = ""

    def _with_earlier_output(self, usage: Doc, *keys: str) -> Doc:
        if not self.output_tokens:
            return usage
        return usage | {key: as_count(usage.get(key)) + self.output_tokens for key in keys}
