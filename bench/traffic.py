"""The requests that the harness sends, and the streams that its backend answers with."""

import itertools
import json
import secrets
from collections.abc import Iterator
from typing import Any, NamedTuple

PATHS = {"chat": "/v1/chat/completions", "messages": "/v1/messages", "responses": "/v1/responses"}
PATHS["gemini"] = "/v1beta/models/bench:streamGenerateContent?alt=sse"
MARK = b"@@00000000@@"  # replaced by a stream's number, so that the backend knows who is asking

KEY = f"sk-{secrets.token_hex(24)}"  # some peers will not start without a client key

AGENT_TURNS, AGENT_TOOLS = 50, 20
_SALTS = itertools.count(1)
_SOURCE = 'def handle(event):\n    """Route one event."""\n    return table[event["kind"]](event)\n'
_RESULT = _SOURCE * 45
_SCHEMA = {
    "type": "object",
    "properties": {
        name: {"type": "string", "description": f"The {name} to use."} for name in "abcd"
    },
}
_ENVELOPE = {"id": "chatcmpl-0123456789abcdef", "object": "chat.completion.chunk", "created": 1}


def _compact(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _turn(dialect: str, number: int, salt: int) -> list[dict[str, Any]]:
    output = f"# {salt}.{number}\n{_RESULT}"
    call_id, name, arguments = (
        f"call_{salt}_{number}",
        f"tool_{number % 20}",
        {"a": f"src/file_{number}.py"},
    )
    if dialect == "gemini":
        asked = [
            {"text": "Reading on."},
            {"functionCall": {"id": call_id, "name": name, "args": arguments}},
        ]
        answer = {"functionResponse": {"id": call_id, "name": name, "response": {"output": output}}}
        return [{"role": "model", "parts": asked}, {"role": "user", "parts": [answer]}]
    if dialect == "messages":
        call = {"type": "tool_use", "id": call_id, "name": name, "input": arguments}
        result = {"type": "tool_result", "tool_use_id": call_id, "content": output}
        said = [{"type": "text", "text": "Reading on."}, call]
        return [{"role": "assistant", "content": said}, {"role": "user", "content": [result]}]
    function = {"name": name, "arguments": json.dumps(arguments)}
    if dialect == "responses":
        return [
            {"role": "assistant", "content": "Reading on."},
            {"type": "function_call", "call_id": call_id, **function},
            {"type": "function_call_output", "call_id": call_id, "output": output},
        ]
    calls = [{"id": call_id, "type": "function", "function": function}]
    return [
        {"role": "assistant", "content": "Reading on.", "tool_calls": calls},
        {"role": "tool", "tool_call_id": call_id, "content": output},
    ]


def _tool(dialect: str, number: int) -> dict[str, Any]:
    about = {"name": f"tool_{number}", "description": "Does one careful thing. " * 30}
    if dialect == "gemini":
        return {"functionDeclarations": [{**about, "parametersJsonSchema": _SCHEMA}]}
    if dialect == "messages":
        return {**about, "input_schema": _SCHEMA}
    function = {**about, "parameters": _SCHEMA}
    return {"type": "function", **(function if dialect == "responses" else {"function": function})}


def new_conversations(dialect: str) -> Iterator[bytes]:
    """Requests of about 230 kB, of which no two share a message."""
    while True:
        yield request_body(dialect, AGENT_TURNS, AGENT_TOOLS, next(_SALTS))


def growing_conversation(dialect: str, count: int) -> Iterator[bytes]:
    """Each request is the one before it and another turn. The middle one has about 230 kB."""
    first, salt = AGENT_TURNS - count // 2, next(_SALTS)
    return (
        request_body(dialect, turns, AGENT_TOOLS, salt) for turns in range(first, first + count)
    )


def request_body(dialect: str, turns: int, tools: int, salt: int = 0) -> bytes:
    history: list[dict[str, Any]] = [{"role": "user", "content": f"Count from {salt}."}]
    history += [message for number in range(turns) for message in _turn(dialect, number, salt)]
    if turns and dialect == "messages":
        history[-1]["content"][-1]["cache_control"] = {"type": "ephemeral"}  # as agents move it
    doc: dict[str, Any] = {"model": "bench", "stream": True}
    doc["input" if dialect == "responses" else "messages"] = history
    if dialect == "gemini":
        doc = {
            "contents": [{"role": "user", "parts": [{"text": history[0]["content"]}]}, *history[1:]]
        }
    if dialect == "messages":
        doc["max_tokens"] = 4096
    if tools:
        doc["tools"] = [_tool(dialect, number) for number in range(tools)]
    # The mark goes in the newest text, so that earlier turns stay as they were.
    newest = b"# %d.%d" % (salt, turns - 1) if turns else b"Count"
    return _compact(doc).replace(newest, MARK + newest, 1)


class Script(NamedTuple):
    """A backend's stream. `token` has a `%b` for the token's text."""

    opening: bytes
    token: bytes
    closing: bytes


def _chat(delta: dict[str, Any], finish: str | None = None, **extra: Any) -> bytes:
    choice = {"index": 0, "delta": delta, "logprobs": None, "finish_reason": finish}
    return b"data: %b\n\n" % _compact({**_ENVELOPE, "model": "bench", "choices": [choice], **extra})


def _event(kind: str, **fields: Any) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (kind.encode(), _compact({"type": kind, **fields}))


def _gemini(text: str, **ending: Any) -> bytes:
    candidate = {"content": {"parts": [{"text": text}], "role": "model"}, "index": 0, **ending}
    usage = {"promptTokenCount": 10, "candidatesTokenCount": 10, "totalTokenCount": 20}
    chunk = {"candidates": [candidate], "usageMetadata": usage, "modelVersion": "bench"}
    return b"data: %b\r\n\r\n" % _compact(chunk | {"responseId": "0123456789abcdef"})


def _arguments(text: str) -> bytes:
    return _chat({"tool_calls": [{"index": 0, "function": {"arguments": text}}]})


def _scripts() -> dict[str, Script]:
    usage = {"prompt_tokens": 10, "completion_tokens": 10, "total_tokens": 20}
    role, done = _chat({"role": "assistant", "content": ""}), b"data: [DONE]\n\n"
    text = Script(role, _chat({"content": "%b"}), _chat({}, "stop", usage=usage) + done)
    function = {"name": "tool_0", "arguments": '{"a":"'}
    call = _chat(
        {"tool_calls": [{"index": 0, "id": "c", "type": "function", "function": function}]}
    )
    counts = {"input_tokens": 10, "output_tokens": 10}
    message = {"id": "msg_1", "type": "message", "role": "assistant", "model": "bench"}
    return {
        "text": text,
        "sloppy": Script(*(part.replace(b"data: ", b"data:") for part in text)),
        "arguments": Script(
            role + call,
            _arguments("%b"),
            _arguments('"}') + _chat({}, "tool_calls", usage=usage) + done,
        ),
        "markup": Script(
            role + _chat({"content": "<toolbridge:calls><tool_0><a>"}),
            text.token,
            _chat({"content": "</a></tool_0></toolbridge:calls>"}) + text.closing,
        ),
        "gemini": Script(b"", _gemini("%b"), _gemini("", finishReason="STOP")),
        "messages": Script(
            _event("message_start", message={**message, "content": [], "usage": counts})
            + _event("content_block_start", index=0, content_block={"type": "text", "text": ""}),
            _event("content_block_delta", index=0, delta={"type": "text_delta", "text": "%b"}),
            _event("content_block_stop", index=0)
            + _event("message_delta", delta={"stop_reason": "end_turn"}, usage=counts)
            + _event("message_stop"),
        ),
    }


SCRIPTS = _scripts()
