"""Finds the text fields in a multipart form (RFC 7578), without parsing the files beside them."""

import re

_BOUNDARY = re.compile(rb'multipart/form-data\b.*;\s*boundary="?([^";]{1,70})', re.IGNORECASE)
_LONGEST_HEAD = 1024
_LONGEST_VALUE = 1024
_MAX_PARTS = 1000
_PLAIN_PART = re.compile(
    rb"\r\n((?:[\w-]+: ?[^\r\n]*\r\n){1,8})\r\n",
).match
_PLAIN_NAME = re.compile(
    rb'(?im)^content-disposition: ?form-data; ?name=(?:"([^"\\;=]+)"|([\w.-]+))'
    rb'(?:; ?filename\*?=(?:"(?:[^"\\\r\n]|\\[^\r\n])*"|[^";\s]*))*\r$'
).search


def field_span(content_type: bytes, body: bytes, name: bytes) -> tuple[int, int] | None:
    """Where the field's value starts and ends."""
    if not (declared := _BOUNDARY.match(content_type)):
        return None
    delimiter = b"\r\n--" + declared[1].rstrip()
    named = re.compile(rb'(?im)^content-disposition:[^\r\n]*;\s*name=("?)%b\1\s*(;|\r?$)' % name)
    start = body.find(delimiter[2:])
    while start >= 0 and (end := body.find(delimiter, start + 1)) >= 0:
        gap = body.find(b"\r\n\r\n", start, min(end + 2, start + _LONGEST_HEAD))
        if gap >= 0 and named.search(head := body[start:gap]) and b"filename" not in head:
            return gap + 4, max(end, gap + 4)
        start = end
    return None


def plain_fields(content_type: bytes, body: bytes) -> list[tuple[str, str]] | None:
    """Each part's name and the start of its value. None if two parsers could disagree on them."""
    declared = _BOUNDARY.match(content_type)
    if not declared or content_type.lower().count(b"boundary=") != 1:
        return None
    mark = b"--" + declared[1].rstrip()
    fields: list[tuple[str, str]] = []
    start = 0 if body.startswith(mark) and b"boundary*" not in content_type.lower() else -1
    while start >= 0 and len(fields) < _MAX_PARTS:
        start += len(mark)
        if body.startswith(b"--", start):
            return None if body[start + 2 :].strip() else fields
        part, end = _PLAIN_PART(body, start, start + _LONGEST_HEAD), body.find(mark, start)
        if not (part and end >= part.end() and body.endswith(b"\r\n", 0, end)):
            return None
        name, head = _PLAIN_NAME(part[1]), part[1].lower()
        is_encoded = re.search(rb"transfer-encoding: ?(?! ?binary| ?8bit)|: ?multipart/", head)
        if not name or is_encoded or head.count(b"content-disposition") != 1:
            return None
        value = body[part.end() : min(end - 2, part.end() + _LONGEST_VALUE)]
        fields.append(((name[1] or name[2]).decode("latin-1"), value.decode("utf-8", "replace")))
        start = end
    return None
