"""Carries a backend's opaque reasoning state inside a client's own opaque field.

Reasoning models return state, such as a signature or encrypted content, that they need back on the
next turn. A client of another dialect has no field for that state, but does echo an opaque field of
its own: `signature` in Messages, `encrypted_content` in Responses. `wrap` packs the seal into a
string for that field, with its dialect and issuer, so that the next request can return it to its
issuer and withhold it from other backends.

A value without the prefix is a native seal of the client's dialect. Wrapping is an encoding and
proves nothing: a client can read or alter a wrapped seal, and one that does not decode is dropped.
"""

import base64
import binascii

import msgspec

from .._model import Doc
from .._model.request import Seal
from .._wire.json import dumps

# Clients save wrapped seals in their conversations, so this format must stay readable.
_PREFIX = "rawproxy1."
# Google's stand-in signature for a call that Gemini did not make. It works in Gemini's own API and
# in its Chat endpoint.
# https://ai.google.dev/gemini-api/docs/thought-signatures
PLACEHOLDER_SIGNATURE = "skip_thought_signature_validator"


def wrap(seal: Seal) -> str:
    packed = dumps([seal.dialect, seal.data, seal.issuer])
    return _PREFIX + base64.urlsafe_b64encode(packed).decode()


def unwrap(text: str, dialect: str, native: Doc) -> Seal | None:
    """The seal in a client's opaque field: one that `wrap` made, or else the dialect's own."""
    if not text.startswith(_PREFIX):
        return Seal(dialect, native) if text else None
    try:
        packed = base64.urlsafe_b64decode(text.removeprefix(_PREFIX))
        return Seal(*msgspec.json.decode(packed, type=tuple[str, Doc, str]))
    except (binascii.Error, ValueError):
        return None
