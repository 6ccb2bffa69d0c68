"""Thought signatures: restores Gemini's own, and carries other backends' seals in their place.

Gemini attaches a `thoughtSignature` to a part of its reply, and wants it back on the same part.
Gemini 3 refuses a tool loop in which a step's first call is unsigned. Other dialects keep reasoning
state apart from text and calls, so a Gemini seal holds the `signature` and one key that says which
part it belongs on:

    call      the turn's call with this index
    text      the turn's "first" or "last" text
    thought   the thought itself
    next      the part that follows the seal

`sign` puts the signatures back, and gives an unsigned first call Google's placeholder. For a Gemini
client of another backend, `packed` encodes that backend's seals as one signature, and `unpacked`
recovers them from the next request.

https://ai.google.dev/gemini-api/docs/thought-signatures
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
# Clients save packed seals in their conversations, so this format must stay readable.
_PREFIX = b"rawproxy1.["
_decode_thoughts = msgspec.json.Decoder(list[tuple[str, Seal]]).decode


def packed(thoughts: list[tuple[str, Seal]]) -> str:
    """Encode seals as a signature, which SDKs require to be base64.

    Each seal's reasoning text is included, since Gemini CLI drops thought parts from its history.
    """
    return base64.b64encode(_PREFIX[:-1] + dumps(thoughts)).decode()


def unpacked(signature: str, text: str | None) -> list[Thought]:
    """The thoughts that a part's signature stands for. `text` is given if the part is a thought."""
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
    """A model turn's parts, with each signature put back on the part that it came on.

    `written` pairs each part with its JSON. A thought has none, and is written only if it was
    signed.
    """
    calls = [doc for part, doc in written if doc and type(part) is Call]
    texts = [doc for part, doc in written if doc and type(part) is Prose]
    parts: list[Doc] = []
    for position, (part, doc) in enumerate(written):
        if doc:
            parts.append(doc)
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
