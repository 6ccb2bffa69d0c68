"""Tells clients apart, so that a lesson or a cooldown that one has caused spares the others."""

from collections.abc import Mapping
from typing import NamedTuple

from .._dialects import DIALECTS

_TELLING = (b"user-agent", *filter(None, (d.fields.beta_header for d in DIALECTS.values())))


class Client(NamedTuple):
    scope: str  # names the client's key
    program: str  # its User-Agent and betas, which tell apart the clients that share a key

    @classmethod
    def of(cls, scope: str, by_name: Mapping[bytes, bytes]) -> "Client":
        return cls(
            scope, b" ".join([by_name.get(name, b"") for name in _TELLING])[:999].decode("latin-1")
        )
