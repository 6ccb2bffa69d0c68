"""The response object, which echoes the request, and the error that a failed one holds."""

import time

from msgspec import Raw

from ..._model import Doc, Failure, fresh_id
from ..._model.events import Usage
from ..._wire.json import dumps
from .read_request import ResponsesRequest

_ECHOED: Doc = {
    "instructions": None,
    "metadata": {},
    "parallel_tool_calls": True,
    "temperature": 1.0,
    "tool_choice": "auto",
    "top_p": 1.0,
    "max_output_tokens": None,
    "reasoning": {"effort": None, "summary": None},
    "store": True,
    "text": {"format": {"type": "text"}},
    "truncation": "disabled",
    "user": None,
}
# Codex retries on some codes and gives up on others; only `invalid_prompt` shows the message.
_CODES = {400: "invalid_prompt", 413: "invalid_prompt", 429: "rate_limit_exceeded"}


def new_response(request: ResponsesRequest) -> Doc:
    source = request.source
    return {
        "id": fresh_id("resp_"),
        "object": "response",
        "created_at": int(time.time()),
        "status": "in_progress",
        "model": request.model,
        "output": [],
        "usage": None,
        "error": None,
        "incomplete_details": None,
        "tools": Raw(dumps(source.get("tools") or [])),  # large, and sent at least three times
        **{
            key: usual if source.get(key) is None else source[key] for key, usual in _ECHOED.items()
        },
        "previous_response_id": request.previous_id,
    }


def usage_object(usage: Usage) -> Doc:
    cache = {"cached_tokens": usage.cached}
    if usage.cache_written:
        cache["cache_write_tokens"] = usage.cache_written
    return {
        "input_tokens": usage.input or 0,
        "input_tokens_details": cache,
        "output_tokens": usage.output,
        "output_tokens_details": {"reasoning_tokens": usage.reasoning},
        "total_tokens": usage.total,
    }


def error_object(failure: Failure) -> Doc:
    code = failure.code or _CODES.get(failure.status, "server_error")
    code = "context_length_exceeded" if failure.is_overflow else code
    return {"code": code, "message": failure.message}
