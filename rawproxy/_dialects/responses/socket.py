"""Responses over WebSocket: each `response.create` message is one request."""

from ..._model import Doc, Headers, invalid
from ..._model.request import Request
from ..._wire.json import as_object, as_text, load_object
from ..record import Socket
from ..unreadable import read_tolerantly
from .read_request import read_request

_TRANSPORT_FIELDS = ("type", "stream_id", "event_id")


def _read(doc: Doc) -> Request:
    if doc.get("type") != "response.create":
        raise invalid("type", "only `response.create` is supported")
    left_out = set(_TRANSPORT_FIELDS)
    if doc.get("generate") is not False:
        left_out.add("generate")
    body = {key: doc[key] for key in doc if key not in left_out} | {"stream": True}
    request = read_tolerantly(read_request, body)
    # On a socket, the next request may continue even a response that is not to be stored.
    request.only_held_here, request.private = request.private or request.idle, False
    return request


def _error(status: int, headers: Headers, body: bytes) -> Doc:
    error = as_object(as_object(load_object(body)).get("error"))
    error = error or {"message": body.decode("utf-8", "replace")}
    fallback = "server_error" if status >= 500 else "invalid_request_error"
    kind = as_text(error.get("type")) or fallback
    code = str(error.get("code") or kind)  # the Open Responses schema requires a code
    error |= {"type": kind, "code": code, "param": as_text(error.get("param")) or None}
    waits = {n.decode(): value.decode("latin-1") for n, value in headers if n == b"retry-after"}
    # Without a status, Codex waits out its idle limit.
    return {
        "type": "error",
        "sequence_number": 0,
        "status": status,
        "error": error,
        "headers": waits,
    }


SOCKET = Socket(_read, _error)
