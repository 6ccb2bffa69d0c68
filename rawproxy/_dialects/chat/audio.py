"""Writes a model's audio as the `audio` of Chat deltas, in the format that the client asked for.

The proxy has no codecs. It can only pass on raw samples, or put a WAV header before them.
"""

import base64
import re
import struct
import time

from ..._model import Doc, Edits, fresh_id
from ..._model.request import Media

FORMATS = ("pcm16", "wav")
_RATE = 24000  # of Chat's `pcm16`, which has one channel of 16-bit samples
_RAW_TYPES = ("audio/l16", "audio/pcm")
# Pieces of this many bytes hold whole samples, and have no padding in base64. Clients can then
# decode each piece, or join them first.
_UNIT = 6


class AudioWriter:
    """Raw samples leave as they come. A file waits for the end, since its header has its size."""

    def __init__(self, asked: str) -> None:
        self._asked = asked
        self._id = fresh_id("audio_")
        self._held = bytearray()
        self._type = ""  # the media type of the audio, once there is any
        self._has_begun = False

    def add(self, media: Media, edits: Edits) -> list[Doc]:
        try:
            self._held += base64.b64decode(media.data + "==")
        except ValueError:
            edits.drop("reply.audio")
            return []
        self._type = media.media_type.lower()
        if self._asked != "pcm16":
            return []
        return self._release(len(self._held) - len(self._held) % _UNIT)

    def end(self, edits: Edits) -> list[Doc]:
        if not self._type:
            return []
        is_raw = self._type.startswith(_RAW_TYPES)
        rate = int(found[1]) if (found := re.search(r"rate=(\d{1,6})", self._type)) else _RATE
        if self._asked == "wav" and is_raw:
            self._held[:0] = _wav_header(len(self._held), rate)
        elif self._type != f"audio/{self._asked}" and not (is_raw and rate == _RATE):
            edits.change("audio.format")
        # Nothing is stored under the id, so it has expired at once.
        return [*self._release(len(self._held)), {"expires_at": int(time.time())}]

    def _release(self, size: int) -> list[Doc]:
        if not size:
            return []
        audio = {"data": base64.b64encode(self._held[:size]).decode()}
        del self._held[:size]
        opening = {} if self._has_begun else {"id": self._id, "transcript": ""}
        self._has_begun = True
        return [opening | audio]


def _wav_header(size: int, rate: int) -> bytes:
    layout = struct.pack("<IHHIIHH", 16, 1, 1, rate, 2 * rate, 2, 16)
    sizes = struct.pack("<I", size + 36), struct.pack("<I", size)
    return b"RIFF%bWAVEfmt %bdata%b" % (sizes[0], layout, sizes[1])
