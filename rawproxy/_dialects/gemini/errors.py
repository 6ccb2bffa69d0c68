"""Google's error shape."""

from ..._model import Doc, Failure
from ..client_errors import own_error

_STATUSES = {401: "UNAUTHENTICATED", 403: "PERMISSION_DENIED", 404: "NOT_FOUND"}
_STATUSES |= {402: "RESOURCE_EXHAUSTED", 429: "RESOURCE_EXHAUSTED", 501: "UNIMPLEMENTED"}
_STATUSES |= dict.fromkeys((502, 503, 529), "UNAVAILABLE") | {504: "DEADLINE_EXCEEDED"}
_DETAIL = "type.googleapis.com/google.rpc."


def error_body(failure: Failure) -> Doc:
    error = own_error(failure, "gemini")
    if failure.body and error and error.get("status") and error.get("code") == failure.status:
        return failure.body
    details: list[Doc] = []
    if failure.param:
        violation = {"field": failure.param, "description": failure.message}
        details.append({"@type": f"{_DETAIL}BadRequest", "fieldViolations": [violation]})
    if failure.retry_after is not None:  # Gemini clients do not read Retry-After
        delay = f"{failure.retry_after:.3f}".rstrip("0").rstrip(".")
        details.append({"@type": f"{_DETAIL}RetryInfo", "retryDelay": f"{delay}s"})
    status = _STATUSES.get(
        failure.status, "INTERNAL" if failure.status >= 500 else "INVALID_ARGUMENT"
    )
    message = failure.message
    if failure.is_overflow and "input token count" not in message:
        message = f"The input token count exceeds the maximum number of tokens allowed: {message}"
    error = {"code": failure.status, "message": message, "status": status}
    return {"error": error | {"details": details} if details else error}
