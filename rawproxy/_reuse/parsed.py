"""The start of a JSON list that has been parsed before, and need not be parsed again.

Its bytes are looked for in the next body, and replaced by a short stand-in. Once that shorter body
is parsed, the items take the stand-in's place.
"""

import os

import msgspec
from msgspec import Raw, Struct

from .._model import Doc
from .._wire.json import dumps

_STAND_IN = os.urandom(16).hex()  # random, so that no client can send it
_STAND_IN_TEXT = dumps(_STAND_IN)
_SIGNATURE = 256  # the first bytes of the items, by which they are looked for
_DRIFT = 4096  # how far from their last place they are looked for
_decode = msgspec.json.Decoder().decode
_decode_fields = msgspec.json.Decoder(dict[str, Raw]).decode
_decode_items = msgspec.json.Decoder(list[Raw]).decode


class ParsedItems(Struct):
    """`items` are shared by the documents that hold them, so nothing may change them."""

    key: str  # of the list, at the top of the document
    items: list[Doc]
    text: bytes
    start: int  # where `text` stood in the body that it came from

    @classmethod
    def of(cls, body: bytes, doc: Doc, key: str, count: int) -> "ParsedItems | None":
        """The first `count` items under `key`. `body` must be strict JSON, and `doc` its value."""
        texts = _decode_items(_decode_fields(body)[key])[:count]
        items = doc[key][:count]
        for separator in (b",", b", ") if items and type(items[-1]) is dict else ():
            text = separator.join(texts)
            if body.startswith(text, start := body.find(text[:_SIGNATURE])):
                return cls(key, items, text, start)
        return None

    def parse(self, body: bytes) -> Doc | None:
        """What parsing the body would give, if it is strict JSON whose list starts with these."""
        start = body.find(self.text[:_SIGNATURE], max(self.start - _DRIFT, 0), self.start + _DRIFT)
        if start < 0 or not body.startswith(self.text, start):
            return None
        try:
            doc = _decode(body[:start] + _STAND_IN_TEXT + body[start + len(self.text) :])
        except (ValueError, RecursionError):
            return None
        # The stand-in shows that those bytes began this list, and not another list or a string.
        items = doc.get(self.key) if type(doc) is dict else None
        if type(items) is not list or items[:1] != [_STAND_IN]:
            return None
        items[:1] = self.items
        return dict(doc)
