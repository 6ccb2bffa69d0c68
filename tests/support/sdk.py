"""Reads an answer through each vendor's own SDK, by its strictest route."""

import functools
import json
import re
import ssl

import anthropic
import httpx
import ollama
import openai
from google import genai

from . import wire
from .wire import Answer

ERRORS = (openai.APIError, anthropic.APIError, ollama.ResponseError, genai.errors.APIError)
_NO_ROOTS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # loading the system's takes a while


class FailedResponseError(openai.APIError):
    """The openai SDK only yields `response.failed`."""

    def __init__(self, message):
        Exception.__init__(self, message)


def read(dialect, url, stream=True, key="dummy", **fields):
    request = wire.ask(dialect, **fields)
    del request["stream"]
    return _READERS[dialect](url, key, stream, request)


@functools.cache
def _base_clients():
    """Each new client loads the system's certificates, which is slow."""
    options = {"api_key": "dummy", "max_retries": 0, "timeout": 120}
    return openai.OpenAI(**options), anthropic.Anthropic(**options)


def openai_client(url, key="dummy"):
    return _base_clients()[0].with_options(base_url=f"{url}/v1", api_key=key)


def anthropic_client(url, key="dummy"):
    return _base_clients()[1].with_options(base_url=url, api_key=key)


def ollama_client(url, key="dummy"):
    transport = httpx.HTTPTransport(verify=False)
    return ollama.Client(url, headers={"authorization": f"Bearer {key}"}, transport=transport)


def gemini_client(url, key="dummy", **options):
    no_tls = {"verify": _NO_ROOTS, "ssl": _NO_ROOTS}
    http = {"base_url": url, "client_args": {"verify": _NO_ROOTS}, "async_client_args": no_tls}
    return genai.Client(api_key=key, http_options=http, **options)


def _parsed(arguments):
    try:
        return json.loads(arguments)
    except ValueError:
        return arguments


def _chat(url, key, stream, request):
    completions = openai_client(url, key).chat.completions
    if stream:
        with completions.stream(**request, stream_options={"include_usage": True}) as events:
            events.until_done()
            completion = events.current_completion_snapshot
    else:
        completion = completions.create(**request)
    choice, usage = completion.choices[0], completion.usage
    message, extra = choice.message, choice.message.model_extra
    assert message.role == "assistant"
    details = "".join(d.get("text") or "" for d in extra.get("reasoning_details") or ())
    calls = message.tool_calls or []
    return Answer(
        (message.content or "") + (message.refusal or ""),
        extra.get("reasoning_content") or extra.get("reasoning") or details,
        [(call.function.name, _parsed(call.function.arguments)) for call in calls],
        choice.finish_reason,
        usage and usage.prompt_tokens,
        usage and usage.completion_tokens,
        usage and usage.prompt_tokens_details and usage.prompt_tokens_details.cached_tokens,
        ids=[call.id for call in calls],
    )


def _messages(url, key, stream, request):
    messages = anthropic_client(url, key).messages
    if stream:
        with messages.stream(**request) as events:
            message = events.get_final_message()
    else:
        message = messages.create(**request)
    stops = {"tool_use": "tool_calls", "max_tokens": "length", "refusal": "content_filter"}
    stops |= {"end_turn": "stop", "stop_sequence": "stop"}
    usage, calls = message.usage, [block for block in message.content if block.type == "tool_use"]
    cached = usage.cache_read_input_tokens or 0
    return Answer(
        "".join(block.text for block in message.content if block.type == "text"),
        "".join(block.thinking for block in message.content if block.type == "thinking"),
        [(call.name, call.input) for call in calls],
        stops[message.stop_reason],
        usage.input_tokens + cached + (usage.cache_creation_input_tokens or 0),
        usage.output_tokens,
        cached,
        ids=[call.id for call in calls],
    )


def _responses(url, key, stream, request):
    responses = openai_client(url, key).responses
    if stream:
        with responses.stream(**request) as helper:
            events = list(helper)
        numbers = [event.sequence_number for event in events]
        assert numbers == sorted(set(numbers))
        response = events[-1].response
        if response.status == "failed":
            raise FailedResponseError(response.error.message)
        deltas = [e.delta for e in events if e.type == "response.output_text.delta"]
        assert "".join(deltas) == response.output_text
    else:
        response = responses.create(**request)
    parts = [p for item in response.output if item.type == "message" for p in item.content]
    thoughts = [item for item in response.output if item.type == "reasoning"]
    calls = [item for item in response.output if item.type == "function_call"]
    reason = response.incomplete_details and response.incomplete_details.reason
    usage = response.usage
    return Answer(
        "".join(part.text if part.type == "output_text" else part.refusal for part in parts),
        "".join(part.text for item in thoughts for part in item.summary or item.content or ()),
        [(call.name, _parsed(call.arguments)) for call in calls],
        "length" if reason == "max_output_tokens" else reason or "",
        usage and usage.input_tokens,
        usage and usage.output_tokens,
        usage and usage.input_tokens_details and usage.input_tokens_details.cached_tokens,
        ids=[call.call_id for call in calls],
    )


def _ollama(url, key, stream, request):
    client = ollama_client(url, key)
    try:
        result = client.chat(**request, stream=stream)
        lines = list(result) if stream else [result]
    finally:
        client.close()
    assert [line.done for line in lines] == [False] * (len(lines) - 1) + [True]
    calls = [call.function for line in lines for call in line.message.tool_calls or ()]
    return Answer(
        "".join(line.message.content or "" for line in lines),
        "".join(line.message.thinking or "" for line in lines),
        [(call.name, dict(call.arguments)) for call in calls],
        "" if lines[-1].done_reason == "stop" else lines[-1].done_reason,
        lines[-1].prompt_eval_count,
        lines[-1].eval_count,
    )


def _gemini(url, key, stream, request):
    client = gemini_client(url, key)
    config = request.get("generationConfig", {}) | {"tools": request.get("tools")}
    ask = {"model": request["model"], "contents": request["contents"], "config": config}
    with client:
        models = client.models
        chunks = (
            [*models.generate_content_stream(**ask)] if stream else [models.generate_content(**ask)]
        )
    candidates = [chunk.candidates[0] for chunk in chunks if chunk.candidates]
    parts = [p for each in candidates if each.content for p in each.content.parts or ()]
    calls = [part.function_call for part in parts if part.function_call]
    reasons = [each.finish_reason for each in candidates if each.finish_reason]
    assert reasons or chunks[-1].prompt_feedback.block_reason
    usage = chunks[-1].usage_metadata or genai.types.GenerateContentResponseUsageMetadata()
    return Answer(
        "".join(part.text or "" for part in parts if not part.thought),
        "".join(part.text for part in parts if part.thought),
        _joined_calls(calls),
        {"STOP": "", "MAX_TOKENS": "length"}.get(reasons[-1] if reasons else "", "content_filter"),
        usage.prompt_token_count,
        (usage.candidates_token_count or 0) + (usage.thoughts_token_count or 0),
        usage.cached_content_token_count,
        ids=[call.id for call in calls if call.id],
    )


def _joined_calls(calls):
    """The SDK parses arguments that are streamed by path, but does not join them."""
    joined = []
    for call in calls:
        joined += [(call.name, call.args or {})] if call.name else []
        for partial in call.partial_args or ():
            holder = joined[-1][1]
            found = re.findall(r"\.(\w+)|\[(\d+)", partial.json_path)
            steps = [int(n) if n else name for name, n in found]
            for step, following in zip(steps, [*steps[1:], None], strict=True):
                blank = "" if following is None else [] if type(following) is int else {}
                if type(step) is int and step == len(holder):
                    holder.append(blank)
                elif type(step) is str:
                    holder.setdefault(step, blank)
                parent, holder = holder, holder[step]
            text = partial.string_value
            parent[step] = partial.number_value if text is None else holder + text
    return joined


_READERS = {
    "gemini": _gemini,
    "chat": _chat,
    "messages": _messages,
    "responses": _responses,
    "ollama": _ollama,
}
