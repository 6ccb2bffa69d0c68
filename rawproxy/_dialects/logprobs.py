"""Tokens with their log probabilities, in the form that Chat, Responses and Ollama share."""

import contextlib
from typing import Any

from .._model import Doc
from .._model.scores import Token
from .._wire.json import as_objects, as_text

_VERY_UNLIKELY = -9999.0  # OpenAI's stand-in, since JSON has no minus infinity


def new_token(text: Any, logprob: Any, listed_bytes: Any = None) -> Token:
    """A token from a backend's values, any of which may be missing or of the wrong type."""
    text = as_text(text)
    data = None if "\ufffd" in text else text.encode("utf-8", "replace")
    if type(listed_bytes) is list and listed_bytes:
        with contextlib.suppress(TypeError, ValueError):
            data = bytes(listed_bytes)
    is_number = type(logprob) in (int, float) and abs(logprob) < 1e300
    return Token(text, float(logprob) if is_number else _VERY_UNLIKELY, data)


def read_tokens(entries: Any) -> list[Token]:
    tokens = []
    for entry in as_objects(entries):
        tokens.append(token := _read_token(entry))
        token.top = tuple(map(_read_token, as_objects(entry.get("top_logprobs"))))
    return tokens


def _read_token(entry: Doc) -> Token:
    return new_token(entry.get("token"), entry.get("logprob"), entry.get("bytes"))


def token_entries(tokens: list[Token], may_lack_bytes: bool = True) -> list[Doc]:
    def entry(token: Token) -> Doc:
        data = None if token.data is None and may_lack_bytes else list(token.data or b"")
        return {"token": token.text, "logprob": token.logprob, "bytes": data}

    return [entry(token) | {"top_logprobs": list(map(entry, token.top))} for token in tokens]
