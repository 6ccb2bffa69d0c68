"""JSON as it is found in practice: msgspec first, the standard library for what it refuses."""

import codecs
import json
import time
from typing import Any

import msgspec

from .._model import Doc

_decode = msgspec.json.Decoder().decode
_encode = msgspec.json.Encoder().encode
UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def parse(data: bytes | str) -> tuple[Any, bool]:
    """Return the value, and whether `data` was strict JSON. Raises ValueError if it is not JSON.

    A byte-order mark, bad UTF-8 and lone surrogates are let through; the surrogates stay in.
    """
    try:
        try:
            return _decode(data), True
        except ValueError:
            if not isinstance(data, str):
                data = data.decode("utf-16" if data[:2] in UTF16_MARKS else "utf-8-sig", "replace")
            return json.loads(data, strict=False), False
    except RecursionError:
        raise ValueError("JSON is nested too deeply") from None


def loads(data: bytes | str) -> Any:
    return parse(data)[0]


def load_object(data: bytes | str) -> Doc | None:
    try:
        value = parse(data)[0]
    except ValueError:
        return None
    return value if type(value) is dict else None


def is_object(text: str) -> bool:
    try:
        return type(_decode(text)) is dict
    except (ValueError, RecursionError):
        return load_object(text) is not None


def dumps(value: Any) -> bytes:
    """Compact JSON. Half a surrogate pair becomes U+FFFD, since backends reject it."""
    try:
        return _encode(value)
    except UnicodeEncodeError:
        return _encode(_without_halves(value))


def _without_halves(value: Any) -> Any:
    if isinstance(value, str) and not value.isascii():
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if isinstance(value, dict):
        return {_without_halves(key): _without_halves(inner) for key, inner in value.items()}
    if isinstance(value, msgspec.Struct):
        return _without_halves(msgspec.structs.asdict(value))
    return list(map(_without_halves, value)) if isinstance(value, list | tuple) else value


def dump_text(value: Any) -> str:
    return dumps(value).decode()


class Pieces(list[str]):
    """The pieces of a string that is still growing. `joined_up` joins them once, at the end."""


def joined_up(value: Any) -> Any:
    if type(value) is dict:
        return {key: joined_up(inner) for key, inner in value.items()}
    if type(value) is list:
        return list(map(joined_up, value))
    return "".join(value) if type(value) is Pieces else value


# A backend may send any type in any field. These functions treat a wrong type as an absent value.


def as_object(value: Any) -> Doc:
    return value if type(value) is dict else {}


def as_objects(value: Any) -> list[Doc]:
    return [item for item in value if type(item) is dict] if type(value) is list else []


def as_text(value: Any) -> str:
    return value if type(value) is str else ""


def as_count(value: Any) -> int:
    return int(value) if type(value) in (int, float) and 0 < value < 2**53 else 0


def as_index(value: Any) -> int | None:
    return value if type(value) is int else None


def as_date(timestamp: Any) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(min(as_count(timestamp), 2**33)))
