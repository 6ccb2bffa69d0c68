"""Bodies that grow most when they are parsed and translated. Three clients send each at once."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from .cases import Case
from .client import CHAT, ask, asking, at_once

_MESSAGES = "/v1/messages"
_SLOW = "0-3"  # so that the requests are in memory together


def _with(model: str, **fields: Any) -> bytes:
    doc = asking("Hi", model) | fields
    return json.dumps(doc, separators=(",", ":"), ensure_ascii=False).encode()


def _turns(count: int) -> bytes:
    pair = [{"role": role, "content": "ab"} for role in ("user", "assistant")]
    return _with(_SLOW, messages=pair * (count // 2) + pair[:1])


def _nested_arrays() -> bytes:
    return _with(_SLOW, x="HERE").replace(b'"HERE"', b"[%b0]" % (b"[[[[[[[[]]]]]]]]," * 30_000))


def _nested_objects() -> bytes:
    return _with(_SLOW, x=[{"ab": {"cd": {"ef": {"gh": 1000}}}}] * 50_000)


def _wide_text() -> bytes:
    parts = [{"type": "text", "text": "\U0001f600" + "a" * 4_000_000}] * 2
    return _with(_SLOW, messages=[{"role": "user", "content": parts}])


def _control_characters() -> bytes:
    return _with(_SLOW, system="HERE").replace(b"HERE", b"\x01" * 3_000_000)


def _arguments() -> bytes:
    function = {"name": "f", "arguments": json.dumps({"rows": [{"a": []}] * 100_000})}
    call = {"role": "assistant", "tool_calls": [{"id": "c", "function": function}]}
    result = {"role": "tool", "tool_call_id": "c", "content": "ok"}
    return _with(f"{_SLOW}-messages", messages=[*asking("Hi")["messages"], call, result])


def _references() -> bytes:
    schema = {
        "$defs": {"d": {"description": "a" * 100_000}},
        "properties": {f"p{n}": {"$ref": "#/$defs/d"} for n in range(1000)},
    }
    return _with(f"{_SLOW}-strict", tools=[{"name": "f", "input_schema": schema}])


def _items() -> bytes:
    doc = {"model": _SLOW, "input": [{"role": "user", "content": "ab"}] * 60_000}
    return json.dumps(doc, separators=(",", ":")).encode()


def _tools() -> bytes:
    return _with(_SLOW, tools=[{"name": f"f{n}", "input_schema": {}} for n in range(60_000)])


def _flood(path: str, make: Callable[[], bytes], count: int, port: int) -> list[int]:
    body = make()
    return at_once(count, lambda number: ask(port, path, body, "abc"[number % 3])[0])


SHAPES: dict[str, Case] = {
    f"{count} bodies of {name}": partial(_flood, path, make, count)
    for name, path, make, count in (
        ("60,000 short turns", _MESSAGES, partial(_turns, 60_000), 24),
        ("3,000 short turns", _MESSAGES, partial(_turns, 3000), 360),
        ("60,000 Responses items", "/v1/responses", _items, 24),
        ("60,000 tools", _MESSAGES, _tools, 24),
        ("nested arrays", _MESSAGES, _nested_arrays, 24),
        ("nested objects", _MESSAGES, _nested_objects, 24),
        ("8 MB of text with an emoji", _MESSAGES, _wide_text, 24),
        ("raw control characters", _MESSAGES, _control_characters, 24),
        ("small values in a call's arguments", CHAT, _arguments, 24),
        ("references to one large schema", _MESSAGES, _references, 240),
    )
}
