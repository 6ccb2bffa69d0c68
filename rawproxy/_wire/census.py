"""Bounds what parsing JSON would make, before it is parsed.

An empty array takes three bytes to send and sixty to hold, and the parser lets no thread run.
"""

from .._model import Failure, over_limit

_SLICE = 256 * 1024  # between two of these, other threads get their turn
# Calls' arguments are JSON inside strings, and are parsed too. But so is little else in there.
_BRACKETS_PER_VALUE = 4


def check_values(body: bytes, limit: int) -> None:
    if len(body) > limit and _exceeds(body, limit, (b",", b"[", b"{"), limit * _BRACKETS_PER_VALUE):
        raise _too_many(limit)


def check_fields(body: bytes, limit: int) -> None:
    """For JSON whose values are only skipped, such as a long list of token numbers."""
    if len(body) > limit and _exceeds(body, limit, (b":",), len(body)):
        raise _too_many(limit)


def _too_many(limit: int) -> Failure:
    return over_limit(413, "the request's JSON holds too many values", "json_values", limit)


def _exceeds(body: bytes, limit: int, marks: tuple[bytes, ...], most_brackets: int) -> bool:
    values = brackets = in_string = start = 0
    while start < len(body):
        piece = body[start : start + _SLICE].replace(b"\\\\", b"__")
        start += _SLICE + piece.endswith(b"\\")  # whose character needs no reading
        runs = piece.replace(b'\\"', b"").split(b'"')
        structure, in_string = b"".join(runs[in_string::2]), (in_string + len(runs) - 1) % 2
        values += sum(map(structure.count, marks))
        brackets += piece.count(b"[") + piece.count(b"{")
        if values > limit or brackets > most_brackets:
            return True
    return False
