"""The response object, which echoes the request, and the error that a failed one holds.

Both keep to what the Open Responses schema and the openai SDK's models have in common.
"""

import time
from typing import Any

from msgspec import Raw

from ..._model import Doc, Failure, fresh_id
from ..._model.events import Usage
from ..._wire.json import as_object, as_objects, as_text, dumps
from ..usage import OPENAI_TIERS
from .read_request import ResponsesRequest

# For each echoed field: the types that it may have, and its default.
_NUMBER = (int, float)
_ECHOED: dict[str, tuple[tuple[type, ...], Any]] = {
    "instructions": ((str,), None),
    "parallel_tool_calls": ((bool,), True),
    "temperature": (_NUMBER, 1.0),
    "top_p": (_NUMBER, 1.0),
    "presence_penalty": (_NUMBER, 0.0),
    "frequency_penalty": (_NUMBER, 0.0),
    "top_logprobs": ((int,), 0),
    "max_output_tokens": ((int,), None),
    "max_tool_calls": ((int,), None),
    "store": ((bool,), True),
    "user": ((str,), None),
    "safety_identifier": ((str,), None),
    "prompt_cache_key": ((str,), None),
}
_TIERS = OPENAI_TIERS | {"ultrafast": "ultrafast", "": "default"}
_EFFORTS = ("none", "low", "medium", "high", "xhigh")
# Codex retries on some codes and gives up on others; only `invalid_prompt` shows the message.
_CODES = {400: "invalid_prompt", 402: "invalid_prompt", 413: "invalid_prompt"}
_CODES |= {429: "rate_limit_exceeded"}


def new_response(request: ResponsesRequest) -> Doc:
    source = request.source
    reasoning = as_object(source.get("reasoning"))
    return {
        "id": fresh_id("resp_"),
        "object": "response",
        "created_at": int(time.time()),
        "completed_at": None,
        "status": "in_progress",
        "model": request.model,
        "output": [],
        "usage": None,
        "error": None,
        "incomplete_details": None,
        "tools": Raw(dumps(_functions(source))),  # large, and sent at least three times
        "tool_choice": _tool_choice(request),
        "text": _text(request),
        "reasoning": {
            "effort": _one_of(reasoning.get("effort"), _EFFORTS),
            "summary": _one_of(reasoning.get("summary"), ("auto", "concise", "detailed")),
        },
        "truncation": "auto" if source.get("truncation") == "auto" else "disabled",
        "metadata": {k: v for k, v in as_object(source.get("metadata")).items() if type(v) is str},
        "background": False,
        "service_tier": "default",
        **{
            key: source[key] if type(source.get(key)) in types else usual
            for key, (types, usual) in _ECHOED.items()
        },
        "previous_response_id": request.previous_id,
    }


def _one_of(value: Any, known: tuple[str, ...]) -> str | None:
    return value if value in known else None


def _functions(source: Doc) -> list[Doc]:
    blank = {"type": "function", "name": "", "description": None, "parameters": None}
    return [
        {**blank, "strict": None, **(as_object(tool.get("function")) or tool)}
        for tool in as_objects(source.get("tools"))
        if tool.get("type", "function") == "function"
    ]


def _tool_choice(request: ResponsesRequest) -> Doc | str:
    given, mode = as_object(request.source.get("tool_choice")), request.tool_choice or "auto"
    if request.allowed is not None and mode != "none":
        tools = [tool for tool in as_objects(given.get("tools")) if tool.get("type") == "function"]
        return {"type": "allowed_tools", "mode": mode, "tools": tools}
    return given if given.get("type") == "function" and as_text(given.get("name")) else mode


def _text(request: ResponsesRequest) -> Doc:
    given, output = as_object(request.source.get("text")), request.format
    text: Doc = {"format": {"type": "json_object" if output else "text"}}
    if output and output.schema:
        about = {"name": output.name, "description": output.description, "schema": output.schema}
        text["format"] = {"type": "json_schema", **about, "strict": bool(output.strict)}
    if verbosity := _one_of(given.get("verbosity"), ("low", "medium", "high")):
        text["verbosity"] = verbosity
    return text


def service_tier(usage: Usage) -> str:
    """The field is required, so a tier that the dialect has no name for shows as `auto`."""
    return _TIERS.get(usage.tier, "auto")


def usage_object(usage: Usage) -> Doc:
    cache: Doc = {"cached_tokens": usage.cached, "cache_write_tokens": usage.cache_written}
    if long := min(usage.cache_written_12h, usage.cache_written):
        lifetimes = {"ttl_30m_tokens": usage.cache_written - long, "ttl_12h_tokens": long}
        cache["cache_write_tokens_details"] = lifetimes
    return {
        "input_tokens": usage.input or 0,
        "input_tokens_details": cache,
        "output_tokens": usage.output,
        "output_tokens_details": {"reasoning_tokens": usage.reasoning},
        "total_tokens": usage.own_total,
    }


def error_object(failure: Failure) -> Doc:
    """The `error` of a failed response.

    The openai SDK allows few codes, so another dialect's code goes in `type`. Codex compacts its
    history only on `context_length_exceeded`.
    """
    if failure.is_overflow:
        return {"code": "context_length_exceeded", "message": failure.message}
    if failure.code and failure.dialect == "responses":
        return {"code": failure.code, "message": failure.message}
    error = {"code": _CODES.get(failure.status, "server_error"), "message": failure.message}
    return error | {"type": failure.code} if failure.code else error
