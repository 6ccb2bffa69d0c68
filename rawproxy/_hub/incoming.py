"""Reads a client's request body."""

import re
from collections.abc import Callable
from typing import TypeAlias

from .._dialects.unreadable import claimed_role, read_tolerantly
from .._model import Doc, Edits, Failure, Repair, digest, invalid
from .._model.request import Request, text_of
from .._wire.json import UTF16_MARKS, dumps, loads, parse

# A quicker way to parse a body, which may decline with None.
ParsingShortcut: TypeAlias = Callable[[bytes], Doc | None]

_HALF_A_CHARACTER = re.compile(
    rb"\xed[\xa0-\xbf][\x80-\xbf]|(?:\xf0[\x80-\xbf]{0,2}|[\xe0-\xef][\x80-\xbf])(?![\x80-\xbf])"
)
_SMALL_BODY = 16 * 1024


def parse_body(
    body: bytes, edits: Edits, shortcut: ParsingShortcut | None = None
) -> tuple[Doc, bytes]:
    """The request's JSON, and its bytes in a form that any backend can read."""
    if shortcut and (doc := shortcut(body)):
        return doc, body
    try:
        doc, strict = parse(body)
        if not strict:
            _refuse_legacy_encodings(body)
            edits.repair(Repair.REQUEST_ENCODING)
            body = dumps(doc)
            del doc  # or both parsed forms would be in memory at once
            doc = loads(body)
    except ValueError as error:
        raise invalid("", f"the request body is not valid JSON: {error}") from None
    except RecursionError:
        raise too_deep() from None
    if type(doc) is not dict:
        raise invalid("", "the request body must be a JSON object")
    return doc, body


def _refuse_legacy_encodings(body: bytes) -> None:
    """Clients often cut a character in half, which is mended. Text in a code page cannot be."""
    if body.startswith(UTF16_MARKS):
        return
    try:
        _HALF_A_CHARACTER.sub(lambda match: b"?" * len(match[0]), body).decode()
    except UnicodeDecodeError as error:
        raise invalid("", f"the request body is not UTF-8 at byte {error.start}") from None


def read_request(
    read: Callable[[Doc], Request],
    body: bytes,
    edits: Edits,
    model: str = "",
    shortcut: ParsingShortcut | None = None,
) -> Request:
    """`model` is the model that the URL names, if any. Raises Failure.

    A body that `read` refuses gives an `unreadable` request, for its own dialect's backends only.
    """
    doc, body = parse_body(body, edits, shortcut)
    try:
        request = read_tolerantly(read, doc)
    except RecursionError:
        raise too_deep() from None
    request.model, request.size = model or request.model, len(body)
    request.original = body if request.source is doc else None
    # A rough figure, for routes and for the client's context meter. Base64 would swamp it.
    media = sum(len(each.data) for each in request.attachments()) if len(body) > _SMALL_BODY else 0
    request.estimated_tokens = (len(body) - media) // 4
    return request


def too_deep() -> Failure:
    return invalid("", "the request's JSON is nested too deeply")


def conversation_of(request: Request) -> str:
    """A name for the conversation that stays the same from turn to turn."""
    opening = next((m.parts for m in request.messages if claimed_role(m) == "user"), [])
    return digest(request.cache_key or "", text_of(opening)[:20_000])
