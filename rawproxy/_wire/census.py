"""Estimates the memory that a JSON body would take once parsed, without parsing it.

A body's size says little about that. An empty array takes three bytes to send and sixty to hold,
and one emoji makes Python keep a whole string in four bytes a character. The parser also lets no
other thread run, so a costly body has to be recognised beforehand.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from .._model import Failure, over_limit
from .json import UTF16_MARKS

_SLICE = 256 * 1024  # the body is read in slices, so that other threads can run in between
# A raw control character is not valid JSON, but it is accepted, and takes six bytes once escaped.
_CONTROLS = bytes(byte for byte in range(32) if byte not in b"\t\n\r")
_CONTROLS_AS_NUL = bytes.maketrans(_CONTROLS, bytes(len(_CONTROLS)))
_UNREMARKABLE = bytes(byte for byte in range(256) if byte not in b',[{:"' + _CONTROLS)
# Brackets inside strings are limited too, because calls' arguments are JSON in strings and get
# parsed. The limit is looser, since most other strings are never parsed.
_BRACKETS_PER_VALUE = 4
# A request in flight takes up to four times its weight. `make bench-hostile` checks these figures.
_WEIGHT_OF_VALUE = 100
_WEIGHT_OF_BYTE = {1: 1, 2: 2, 4: 3}  # by `Census.width`
_ESCAPED_WIDE = re.compile(rb"\\u(?!00)").search
_BELOW_TWO_BYTES, _BELOW_FOUR_BYTES = bytes(range(0xC4)), bytes(range(0xF0))


class Census(NamedTuple):
    size: int
    values: int
    fields: int
    brackets: int  # including the brackets inside strings
    quoted_values: int  # an upper bound on the values in JSON that is inside strings
    width: int  # the bytes per character that Python needs for the widest character

    @property
    def weight(self) -> int:
        """What the parsed body counts for in the budget for memory."""
        return self.size * _WEIGHT_OF_BYTE[self.width] + self.values * _WEIGHT_OF_VALUE

    @property
    def weight_of_fields(self) -> int:
        """The weight if only the fields are parsed, and values such as token lists are skipped."""
        return self.size + self.fields * _WEIGHT_OF_VALUE

    @property
    def may_hide_weight(self) -> bool:
        """Whether JSON inside the body's strings could add more than half to its weight."""
        return 2 * self.quoted_values * _WEIGHT_OF_VALUE > self.weight

    def check_values(self, limit: int) -> None:
        if self.values > limit or self.brackets > limit * _BRACKETS_PER_VALUE:
            raise _too_many(limit)

    def check_fields(self, limit: int) -> None:
        if self.fields > limit:
            raise _too_many(limit)


def take_census(body: bytes) -> Census:
    if body.startswith(UTF16_MARKS):
        body = body.decode("utf-16", "replace").encode()
    values = fields = brackets = commas = controls = in_string = start = 0
    width = 1
    while start < len(body):
        piece = body[start : start + _SLICE]
        if b"\\" in piece:
            piece = piece.replace(b"\\\\", b"__")
            width = max(width, _escaped_width(piece + body[start + _SLICE : start + _SLICE + 3]))
        start += _SLICE
        if piece.endswith(b"\\"):
            start += 1  # skip the escaped character, which may be a quote
        if not piece.isascii():
            width = max(width, _raw_width(piece))
        marks = piece.replace(b'\\"', b"").translate(_CONTROLS_AS_NUL, _UNREMARKABLE)
        runs = marks.split(b'"')
        structure, in_string = b"".join(runs[in_string::2]), (in_string + len(runs) - 1) % 2
        fields += structure.count(b":")
        values += len(structure) - structure.count(b":")
        brackets += marks.count(b"[") + marks.count(b"{")
        commas += marks.count(b",")
        controls += marks.count(0)
    quoted_values = max(commas + brackets - values, 0)
    return Census(len(body) + 5 * controls, values, fields, brackets, quoted_values, width)


def weight_of_quoted(texts: Iterable[str]) -> int:
    """What parsing these strings as JSON would add to the weight of the body that holds them."""
    counts = (take_census(text.encode("utf-8", "replace")) for text in texts)
    return sum(census.weight for census in counts)


def _raw_width(piece: bytes) -> int:
    """The first byte of a character in UTF-8 shows how large it is."""
    wide = piece.translate(None, _BELOW_TWO_BYTES)
    return 4 if wide.translate(None, _BELOW_FOUR_BYTES) else 2 if wide else 1


def _escaped_width(piece: bytes) -> int:
    if not _ESCAPED_WIDE(piece):
        return 1
    return 4 if b"\\ud" in piece or b"\\uD" in piece else 2


def _too_many(limit: int) -> Failure:
    return over_limit(413, "the request's JSON holds too many values", "json_values", limit)
