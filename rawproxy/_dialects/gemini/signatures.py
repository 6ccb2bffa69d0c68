"""Thought signatures: Gemini's own on their parts, and other backends' seals in their place.

A seal of this dialect holds a `signature` and says whose it is: the turn's nth `call`, its `text`,
the `thought` itself, or the `next` part.
"""

import base64
import binascii

import msgspec

from ..._model import Doc
from ..._model.request import Call, Part, Prose, Seal, Thought
from ..._wire.json import dumps
from ..seals import PLACEHOLDER_SIGNATURE
from .spelling import standard_base64

KEY = "thoughtSignature"
_PLACEHOLDERS = (PLACEHOLDER_SIGNATURE.encode(), b"context_engineering_is_the_way_to_go")
# Clients keep these in their saved conversations, so every later version must read this one.
_PREFIX = b"rawproxy1.["
_decode_thoughts = msgspec.json.Decoder(list[tuple[str, Seal]]).decode


def packed(thoughts: list[tuple[str, Seal]]) -> str:
    """With their text, since Gemini CLI drops thought parts. SDKs insist on base64."""
    return base64.b64encode(_PREFIX[:-1] + dumps(thoughts)).decode()


def unpacked(signature: str, text: str | None) -> list[Thought]:
    """What a part's signature stands for. `text` is the part's, if it is a thought."""
    signature = standard_base64(signature)
    try:
        start = base64.b64decode(signature[:48])
        if start.startswith(_PREFIX):
            pairs = _decode_thoughts(base64.b64decode(signature)[len(_PREFIX) - 1 :])
            return [Thought(*pair) for pair in pairs]
    except (binascii.Error, ValueError):
        start = b""
    if start in _PLACEHOLDERS or signature.encode().replace(b"/", b"_") in _PLACEHOLDERS:
        return []
    place = "next" if text is None else "thought"
    return [Thought(text or "", Seal("gemini", {"signature": signature, place: True}))]


def sign(written: list[tuple[Part, Doc | None]]) -> list[Doc]:
    """A model turn's parts, each with its signature. A thought has no part of its own yet."""
    calls = [doc for part, doc in written if doc and type(part) is Call]
    texts = [doc for part, doc in written if doc and type(part) is Prose]
    parts: list[Doc] = []
    for position, (part, doc) in enumerate(written):
        parts += [doc] if doc else []
        if not (
            type(part) is Thought and part.seal and (sealed := part.seal.data).get("signature")
        ):
            continue
        if "thought" in sealed:
            parts.append({"text": part.text, "thought": True})
            owners = parts[-1:]
        elif type(index := sealed.get("call")) is int:
            owners = calls[index:]
        elif "text" in sealed:
            owners = texts[-1:] if sealed["text"] == "last" else texts
        else:
            owners = [doc for _, doc in written[position:] if doc] or parts[-1:]
        if owners:
            owners[0].setdefault(KEY, sealed["signature"])
    if calls:
        calls[0].setdefault(KEY, PLACEHOLDER_SIGNATURE)
    return parts
