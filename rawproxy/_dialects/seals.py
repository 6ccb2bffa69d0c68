"""Carries a backend's opaque reasoning state inside a client's own opaque field."""

import base64
import binascii

import msgspec

from .._model import Doc
from .._model.request import Seal
from .._wire.json import dumps

# Clients keep these in their saved conversations, so every later version must read this one.
_PREFIX = "rawproxy1."
# What Google documents for a call that it did not sign, in either of its APIs.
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
