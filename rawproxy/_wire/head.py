"""Writes HTTP/1.1 heads. h11 reads them; having it write them too cost a sixth of a first token.

Every name and value here was accepted by h11's parser or by the config's checks, or is the
proxy's own. The count of line ends guards against the day when one is not.
"""

from http import HTTPStatus

from .._model import Headers

_REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}


def request_head(method: bytes, target: str, headers: Headers) -> bytes:
    return _head(b"%b %b HTTP/1.1" % (method, target.encode()), headers)


def response_head(status: int, headers: Headers) -> bytes:
    return _head(b"HTTP/1.1 %d %b" % (status, _REASONS.get(status, b"")), headers)


def _head(first_line: bytes, headers: Headers) -> bytes:
    head = b"\r\n".join([first_line, *map(b": ".join, headers), b"\r\n"])
    if not head.count(b"\n") == head.count(b"\r") == len(headers) + 2:
        raise ValueError("a line break inside an HTTP head")
    return head
