"""The format of a recorded exchange. docs/diagnosing.md describes it."""

import base64
from typing import Literal, TypeAlias

import msgspec
from msgspec import Struct

VERSION = 1
Ending: TypeAlias = Literal["complete", "cut", "abandoned"]


class Piece(Struct, omit_defaults=True):
    """Bytes, as text where they are valid UTF-8."""

    text: str = ""
    base64: str = ""
    at_ms: float = 0

    @classmethod
    def of(cls, data: bytes, at_ms: float = 0) -> "Piece":
        try:
            return cls(data.decode(), at_ms=at_ms)
        except UnicodeDecodeError:
            return cls(base64=base64.b64encode(data).decode(), at_ms=at_ms)

    def data(self) -> bytes:
        return self.text.encode() or base64.b64decode(self.base64)


class RecordedRequest(Struct):
    method: str
    url: str
    headers: list[tuple[str, str]]
    body: Piece


class RecordedResponse(Struct):
    status: int
    headers: list[tuple[str, str]]
    at_ms: float
    pieces: list[Piece]


class Recording(Struct):
    version: int
    dialect: str
    request: RecordedRequest
    response: RecordedResponse | None  # None if no head came
    ending: Ending

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self), indent=1) + b"\n"
