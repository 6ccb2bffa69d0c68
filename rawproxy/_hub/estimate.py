"""Estimates the size of a prompt, for backends that cannot count it."""

import math

from .._model.request import Call, Media, Part, Prose, Request, Result, Thought
from .._wire.json import dump_text

_TOKENS_PER_IMAGE = 1600


def count_tokens(request: Request) -> int:
    """Estimate on the high side, since a client that wrongly thinks it has room cannot recover."""
    tools = sum(_tokens(dump_text([t.name, t.description, t.schema])) for t in request.tools)
    return 8 + tools + sum(8 + _part_tokens(message.parts) for message in request.messages)


def _part_tokens(parts: list[Part]) -> int:
    total = 0
    for part in parts:
        match part:
            case Prose(text) | Thought(text):
                total += _tokens(text)
            case Call(_, name, arguments):
                total += 16 + _tokens(name + arguments)
            case Result():
                total += 16 + _part_tokens(part.parts)
            case Media(kind):
                total += _TOKENS_PER_IMAGE + (0 if kind == "image" else len(part.data) // 16)
            case _:
                total += _tokens(dump_text(part.raw))
    return total


def _tokens(text: str) -> int:
    # Prose has about four characters per token, but a digit or symbol is often a whole token.
    data = text.encode("utf-8", "replace")
    dense = data.translate(None, b" abcdefghijklmnopqrstuvwxyz")
    symbols = len(dense.translate(None, b"0123456789"))
    return math.ceil((len(data) - len(dense)) / 3 + symbols * 0.85 + (len(dense) - symbols) * 1.4)
