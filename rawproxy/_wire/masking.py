"""Masks API keys in whatever a backend sends back."""

import re
from collections.abc import Iterable, Iterator
from urllib.parse import quote

from .._model import Failure, Headers
from .json import dumps, load_object

_SHORTEST = 4  # masking a placeholder such as "x" would garble the text
_SHORTEST_IN_HEADERS, _SHORTEST_IN_BODIES = 8, 12
_MAY_BE_ESCAPED = re.compile(rb"[^\w.~-]").search


def mask(data: bytes, secrets: Iterable[bytes]) -> bytes:
    """Replace each secret by asterisks. The result has the same length as `data`."""
    for form in _forms(secrets):
        data = data.replace(form, b"*" * len(form))
    return data


def _forms(secrets: Iterable[bytes]) -> Iterator[bytes]:
    """Each key as it may stand in JSON or in a URL."""
    for secret in secrets:
        if len(secret) < _SHORTEST:
            continue
        yield secret
        if _MAY_BE_ESCAPED(secret):
            in_json, in_url = dumps(secret.decode("latin-1"))[1:-1], quote(secret, "").encode()
            yield from {secret.replace(b"/", b"\\/"), in_json, in_url} - {secret}


def masked_headers(headers: Headers, secrets: list[bytes]) -> Headers:
    if not (real := [secret for secret in secrets if len(secret) >= _SHORTEST_IN_HEADERS]):
        return headers
    values = b"\n".join([value for _, value in headers])
    return headers if mask(values, real) == values else [(n, mask(v, real)) for n, v in headers]


class StreamMask:
    """Masks a body however it is split, by holding back an ending that could begin a key."""

    def __init__(self, secrets: list[bytes]) -> None:
        # A short key could be part of a file by chance.
        self._forms = list(_forms(each for each in secrets if len(each) >= _SHORTEST_IN_BODIES))
        self.held = b""

    def feed(self, data: bytes) -> bytes:
        if not self._forms:
            return data
        data = self.held + data
        for form in self._forms:
            data = data.replace(form, b"*" * len(form))
        end = min(_where_it_may_begin(data, form) for form in self._forms)
        self.held = data[end:]
        return data[:end]


def _where_it_may_begin(data: bytes, form: bytes) -> int:
    start = data.find(form[0], max(len(data) - len(form), 0))
    while start >= 0 and not form.startswith(data[start:]):
        start = data.find(form[0], start + 1)
    return len(data) if start < 0 else start


def scrub(failure: Failure, secrets: list[bytes]) -> None:
    def masked(text: str) -> str:
        return mask(text.encode("utf-8", "replace"), secrets).decode("utf-8", "replace")

    failure.message, failure.code = masked(failure.message), masked(failure.code)
    failure.kind = masked(failure.kind)
    failure.param = failure.param and masked(failure.param)
    failure.headers = [(name, mask(value, secrets)) for name, value in failure.headers]
    if failure.body is not None:
        failure.body = load_object(mask(dumps(failure.body), secrets))
    if failure.verbatim is not None:
        failure.verbatim = mask(failure.verbatim, secrets)
