"""Tells clients apart as far as can be, so that what one of them causes stays with it."""

from collections.abc import Mapping
from typing import NamedTuple

from .._dialects import DIALECTS

_TELLING = (b"user-agent", *filter(None, (d.fields.beta_header for d in DIALECTS.values())))


class Client(NamedTuple):
    scope: str  # names its key
    program: str  # tells apart those that share one

    @classmethod
    def of(cls, scope: str, by_name: Mapping[bytes, bytes]) -> "Client":
        return cls(
            scope, b" ".join([by_name.get(name, b"") for name in _TELLING])[:999].decode("latin-1")
        )
