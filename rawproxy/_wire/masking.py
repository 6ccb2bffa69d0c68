"""Takes keys out of whatever a backend says back."""

from collections.abc import Iterable

from .._model import Failure
from .json import dumps, load_object

_SHORTEST = 4  # masking a placeholder such as "x" would garble the text


def mask(data: bytes, secrets: Iterable[bytes]) -> bytes:
    """The same length as `data`."""
    for secret in secrets:
        if len(secret) >= _SHORTEST:
            for form in (
                secret,
                secret.replace(b"/", b"\\/"),
                dumps(secret.decode("latin-1"))[1:-1],
            ):
                data = data.replace(form, b"*" * len(form))
    return data


def scrub(failure: Failure, secrets: list[bytes]) -> None:
    def masked(text: str) -> str:
        return mask(text.encode("utf-8", "replace"), secrets).decode("utf-8", "replace")

    failure.message, failure.code = masked(failure.message), masked(failure.code)
    failure.param = failure.param and masked(failure.param)
    failure.headers = [(name, mask(value, secrets)) for name, value in failure.headers]
    if failure.body is not None:
        failure.body = load_object(mask(dumps(failure.body), secrets))
    if failure.verbatim is not None:
        failure.verbatim = mask(failure.verbatim, secrets)
