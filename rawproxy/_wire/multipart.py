"""Finds a short text field in a multipart form, without parsing the files beside it."""

import re

_BOUNDARY = re.compile(rb'multipart/form-data\b.*;\s*boundary="?([^";]{1,70})', re.IGNORECASE)
_LONGEST_HEAD = 1024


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
