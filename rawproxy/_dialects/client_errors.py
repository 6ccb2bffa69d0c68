"""What the dialects share in wording an error for their clients."""

from .._model import Doc, Failure
from .._wire.json import as_object, as_text

_OPENAI_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


def overflow_message(failure: Failure) -> str:
    """Word a context overflow as Anthropic does.

    Claude Code and other clients match this text to decide when to compact their history.
    """
    if "prompt is too long" in failure.message:
        return failure.message
    if failure.overflow_tokens is None:
        return f"prompt is too long: {failure.message}"
    prompt, context = failure.overflow_tokens
    return f"prompt is too long: {prompt} tokens > {context} maximum ({failure.message})"


def own_error(failure: Failure, dialect: str) -> Doc | None:
    """The backend's error object, if it is fit to pass unchanged to a client of `dialect`."""
    if failure.dialect != dialect or failure.body is None:
        return None
    error = as_object(failure.body.get("error"))
    return error if as_text(error.get("message")) else None


def openai_error_body(failure: Failure, dialect: str) -> Doc:
    code, message = failure.code, failure.message
    if failure.is_overflow:
        code = "context_length_exceeded"
        if "maximum context length" not in message:
            message = f"This model's maximum context length was exceeded: {message}"
    error = own_error(failure, dialect)
    if failure.body and error and (not failure.is_overflow or error.get("code") == code):
        return failure.body
    fallback = "server_error" if failure.status >= 500 else "invalid_request_error"
    kind = _OPENAI_TYPES.get(failure.status, fallback)
    return {
        "error": {"message": message, "type": kind, "param": failure.param, "code": code or None}
    }
