"""Backend errors, which come in every shape whatever the dialect."""

import re
import string
from typing import Any, Literal

from msgspec import Struct

from .._model import Doc, Edits, Failure, Origin, Repair
from .._wire.json import as_count, as_object, as_objects, as_text, dump_text, dumps, load_object

# An error inside a 200 response has no HTTP status, so one is inferred from its code or type.
_IMPLIED_STATUS = (
    (re.compile(r"rate.?limit|quota|resource.exhausted|too.many.requests", re.I), 429),
    (re.compile(r"authentication|invalid.api.key|unauthori[sz]ed", re.I), 401),
    (re.compile(r"billing|payment", re.I), 402),
    (re.compile(r"permission|forbidden", re.I), 403),
    (re.compile(r"not_found", re.I), 404),
    (re.compile(r"request_too_large", re.I), 413),
    (re.compile(r"overloaded|unavailable", re.I), 503),
    (re.compile(r"invalid.?(request|prompt|argument)|bad.?request", re.I), 400),
)
_MESSAGE_FIELDS = ["error_msg", "message", "error", "detail", "msg", "Message", "status_msg"]
_MESSAGE_FIELDS += ["errorMessage", "error_message"]
# Fields that the dialects define. An error inside one of them is a tool's error or is read
# elsewhere, so `_failed_envelope` skips them.
_OWN_FIELDS = {"item", "part", "delta", "content_block", "message", "response"}
_OWN_FIELDS |= {"metadata", "usage", "error", "id", "object", "created", "model", "choices"}
_ERROR_KEY = re.compile("(error|exception)(_?(message|code))?$", re.I).search
_WRAPPERS = ("data", "result", "body")
_EXCERPT = 500
_WORD_BYTES = (string.ascii_letters + string.digits + "-_./+=").encode()


class _GoodStatus(Struct, gc=False):
    status_code: Literal[0, 200, "0", "200"] | None = None
    error: None = None


class NoVendorError(Struct, gc=False, kw_only=True):
    """The base of each dialect's plain delta, with one row for each vendor's own status field.

    A frame in which one of them reports anything does not fit, and so reaches `unwrapped`.
    """

    base_resp: _GoodStatus | None = None
    error_msg: Literal[""] | None = None
    success: None = None  # no type fits only `true`, so any value is left to the slow path


def read_error_body(body: bytes, status: int, dialect: str) -> Failure:
    # Gemini wraps its error in a list.
    doc = load_object(body) or load_object(body.strip().removeprefix(b"[").removesuffix(b"]"))
    if doc:
        failure = read_error(doc, dialect, status)
    else:
        text = " ".join(excerpt(body, _EXCERPT).decode("utf-8", "replace").split())
        failure = Failure(status, text or f"the backend answered {status}", origin=Origin.BACKEND)
    failure.dialect, failure.verbatim = dialect, body
    return failure


def read_error(doc: Doc, dialect: str, status: int = 0) -> Failure:
    error = as_object(doc.get("error")) or _failed_envelope(doc) or doc
    if not _message(error):
        error = error if doc.get("error") else _named_error(doc) or error
    code = error.get("code")
    failure = Failure(
        status,
        _message(error)
        or _message(doc)
        or excerpt(dumps(doc), _EXCERPT).decode("utf-8", "replace"),
        code=as_text(code) or as_text(error.get("status")),
        param=as_text(error.get("param")) or None,
        origin=Origin.BACKEND,
    )
    failure.kind = as_text(error.get("type")).removeprefix("error")
    failure.dialect, failure.body = dialect, doc
    failure.status = status or _status(error, failure)
    if not failure.status:
        failure.status, failure.has_status = 502, False
    return failure


def excerpt(data: bytes, size: int) -> bytes:
    """At most `size` bytes, never ending inside a word: half an API key would escape masking."""
    return data if len(data) <= size else data[:size].rstrip(_WORD_BYTES)


def looks_like_error(doc: Doc) -> bool:
    """Whether a frame or body that lacks its dialect's usual content is an error report."""
    return bool(
        doc.get("error")
        or doc.get("detail")
        or "error" in (doc.get("object"), doc.get("type"))
        or as_text(doc.get("message") or doc.get("msg"))
        or _named_error(doc)
    )


def _named_error(doc: Doc) -> Doc:
    """The error under a key such as `exception` or `errorCode`, at the top or one level down."""
    for holder in (doc, *as_objects([*doc.values()])):
        for key, value in holder.items():
            if value and _ERROR_KEY(key):
                return as_object(value) or holder
    return {}


def unwrapped(
    doc: Doc, reply_keys: tuple[str, ...], edits: Edits, same_dialect: bool = False
) -> Doc:
    """The reply inside any wrapper such as `{"data": ...}`.

    Raises Failure if a vendor's own status field reports an error. Within a dialect, an unknown
    object beside a reply may hold an `error` that is about something else, such as a side task.
    """
    held = [doc[key] for key in reply_keys if key in doc] if same_dialect else []
    is_reply = bool(held) and None not in held and [] not in held
    if _failed_envelope(doc, by_status_only=is_reply):
        raise read_error(doc, "")
    if doc.keys().isdisjoint(reply_keys):
        for inner in map(doc.get, _WRAPPERS):
            if type(inner) is dict and not inner.keys().isdisjoint(reply_keys):
                edits.repair(Repair.ENVELOPE)
                return unwrapped(inner, reply_keys, edits, same_dialect)
    return doc


def _failed_envelope(doc: Doc, by_status_only: bool = False) -> Doc:
    """The error in the status that some vendors add to every reply, or `{}` if all is well."""
    if doc.get("success") is False or doc.get("error_msg"):
        return next(iter(as_objects(doc.get("errors"))), doc)
    for key in doc.keys() - _OWN_FIELDS:
        if type(field := doc[key]) is not dict:
            continue
        has_error = field.get("error") and not by_status_only
        if has_error or field.get("status_code") not in (None, 0, 200, "0", "200"):
            return as_object(field.get("error")) or field
    return {}


def _message(error: Doc) -> str:
    found: Any = next(filter(None, map(error.get, _MESSAGE_FIELDS)), "")
    message = found if type(found) is str else as_text(as_object(found).get("message"))
    message = message or (dump_text(found) if found else "")
    # Routers such as OpenRouter put the provider's own message in `metadata.raw`.
    cause = as_text(as_object(error.get("metadata")).get("raw"))
    return f"{message}: {cause}" if cause else message


def _status(error: Doc, failure: Failure) -> int:
    for key in ("status_code", "status", "code", "http_code"):
        value: Any = error.get(key)
        number = int(value) if re.fullmatch("[0-9]{3}", as_text(value)) else as_count(value)
        if 400 <= number <= 599:
            return number
    named = f"{failure.code} {failure.kind}"
    return next((status for pattern, status in _IMPLIED_STATUS if pattern.search(named)), 0)
