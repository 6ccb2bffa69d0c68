"""A fast reader for HTTP/1.1 heads in their plainest form (RFC 9112, sections 2 to 5).

Such a head is read here in a few C calls, which saves a fifth of the time to a first token. Any
other head goes to h11, and the tests check that the two readers agree.
"""

import re
from http import HTTPStatus

from msgspec import Struct

from .._model import Headers

REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}
_FIELDS = rb"((?:[\w-]++: [!-~](?:[ -~]*[!-~])?\r\n)*+)\r\n"
_PLAIN_REQUEST = re.compile(rb"([A-Z]++) (/[!-~]*+) HTTP/1\.1\r\n" + _FIELDS).match
_PLAIN_RESPONSE = re.compile(rb"HTTP/1\.1 ([2-5]\d\d) [ -~]*+\r\n" + _FIELDS).match


class RequestHead(Struct):
    method: bytes
    target: str
    version: bytes
    headers: Headers
    by_name: dict[bytes, bytes]


class ResponseHead(Struct):
    status: int
    version: bytes
    headers: Headers
    by_name: dict[bytes, bytes]


def read_plain_request(data: bytes) -> tuple[RequestHead, int] | None:
    """The head and its size, if `data` starts with a whole plain head. None leaves it to h11."""
    if (match := _PLAIN_REQUEST(data)) and (found := _read_fields(match[3])):
        headers, by_name = found
        if b"host" in by_name and b"transfer-encoding" not in by_name:
            return RequestHead(match[1], match[2].decode(), b"1.1", headers, by_name), match.end()
    return None


def read_plain_response(data: bytes) -> tuple[ResponseHead, int] | None:
    if (match := _PLAIN_RESPONSE(data)) and (found := _read_fields(match[2])):
        headers, by_name = found
        if by_name.get(b"transfer-encoding", b"chunked") == b"chunked":
            return ResponseHead(int(match[1]), b"1.1", headers, by_name), match.end()
    return None


def _read_fields(block: bytes) -> tuple[Headers, dict[bytes, bytes]] | None:
    headers = []
    for line in block.splitlines():
        name, _, value = line.partition(b": ")
        headers.append((name.lower(), value))
    by_name = dict(headers)
    length = by_name.get(b"content-length", b"0")
    unambiguous = len(by_name) == len(headers) and length.isdigit() and len(length) < 16
    return (headers, by_name) if unambiguous else None


def request_head(method: bytes, target: str, headers: Headers) -> bytes:
    return _head(b"%b %b HTTP/1.1" % (method, target.encode()), headers)


def response_head(status: int, headers: Headers) -> bytes:
    return _head(b"HTTP/1.1 %d %b" % (status, REASONS.get(status, b"")), headers)


def _head(first_line: bytes, headers: Headers) -> bytes:
    head = b"\r\n".join([first_line, *map(b": ".join, headers), b"\r\n"])
    # Every value has already passed a parser or the config's checks. This is a last guard against
    # header injection (RFC 9112, section 11.1).
    if not head.count(b"\n") == head.count(b"\r") == len(headers) + 2:
        raise ValueError("a line break inside an HTTP head")
    return head
