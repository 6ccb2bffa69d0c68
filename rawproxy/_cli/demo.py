"""The demo's backend. It has no model, and its stream has three defects that real gateways have:
no space after `data:`, no index on tool calls, and no end to the chunked body.
"""

import argparse
import contextlib
import re
import time
from collections.abc import Iterator

from .._model import Doc, fresh_id
from .._observe.recording import Piece, RecordedResponse
from .._wire.json import as_object, as_objects, dump_text, load_object
from .scripted import Play, scripted_backend

_ANSWER = (
    "Hello from the rawproxy demo. This is a scripted backend, not a model. "
    "Its stream was broken in ways that the proxy has just repaired."
)
_AFTER_TOOL = "This is the rawproxy demo. The tool's result arrived."
_EXAMPLES: Doc = {"integer": 1, "number": 1, "boolean": True, "array": [], "object": {}}
_TOKEN_MS = 15
_JSON = [("content-type", "application/json")]


@contextlib.contextmanager
def backend(flags: argparse.Namespace) -> Iterator[None]:
    """Run the demo's backend, and point `--upstream` at it."""
    with scripted_backend(_play) as url:
        flags.upstream = url
        yield


def invitation(url: str) -> str:
    body = '{"model":"demo","stream":true,"messages":[{"role":"user","content":"Hi"}]}'
    return (
        "DEMO: the backend is a script with a sloppy stream, not a model. Try:\n"
        f"  curl -N {url}/v1/chat/completions -H 'content-type: application/json' -d '{body}'"
    )


def _play(method: str, path: str, body: bytes) -> Play:
    if path == "/v1/models":
        return _whole(200, {"object": "list", "data": [{"id": "demo", "object": "model"}]})
    request = load_object(body)
    if path != "/v1/chat/completions" or request is None:
        return _whole(404, {"error": {"message": "the demo backend serves only chat completions"}})
    deltas = _deltas(request)
    reason = "tool_calls" if "tool_calls" in deltas[0] else "stop"
    counts = {"prompt_tokens": len(body) // 4, "completion_tokens": len(deltas)}
    usage = counts | {"total_tokens": sum(counts.values())}
    envelope = {"id": fresh_id("chatcmpl-"), "created": int(time.time())}
    envelope["model"] = request.get("model")
    if not request.get("stream"):
        text = "".join(delta.get("content", "") for delta in deltas)
        message = {**deltas[0], "content": text or None}
        choices = [{"index": 0, "message": message, "finish_reason": reason}]
        envelope |= {"object": "chat.completion", "choices": choices, "usage": usage}
        return _whole(200, envelope)
    envelope["object"] = "chat.completion.chunk"
    chunks = [envelope | {"choices": [{"index": 0, "delta": delta}]} for delta in deltas]
    last = {"index": 0, "delta": {}, "finish_reason": reason}
    chunks.append(envelope | {"choices": [last], "usage": usage})
    frames = [f"data:{dump_text(chunk)}\n\n" for chunk in chunks] + ["data:[DONE]\n\n"]
    pieces = [Piece(frame, at_ms=_TOKEN_MS * position) for position, frame in enumerate(frames)]
    return RecordedResponse(200, [("content-type", "text/event-stream")], 0, pieces), "cut"


def _whole(status: int, doc: Doc) -> Play:
    return RecordedResponse(status, _JSON, 0, [Piece(dump_text(doc))]), "complete"


def _deltas(request: Doc) -> list[Doc]:
    answered = any(m.get("role") == "tool" for m in as_objects(request.get("messages")))
    tools = as_objects(request.get("tools")) if request.get("tool_choice") != "none" else []
    # An agent would really run one of its many tools, so only a short list gets a call.
    if 0 < len(tools) <= 3 and not answered:
        return [{"role": "assistant", "tool_calls": [_call(as_object(tools[0].get("function")))]}]
    words = re.findall(r"\s*\S+", _AFTER_TOOL if answered else _ANSWER)
    return [{"role": "assistant", "content": words[0]}, *({"content": word} for word in words[1:])]


def _call(function: Doc) -> Doc:
    properties = as_object(as_object(function.get("parameters")).get("properties"))
    kinds = {name: str(as_object(schema).get("type")) for name, schema in properties.items()}
    arguments = dump_text({name: _EXAMPLES.get(kind, "demo") for name, kind in kinds.items()})
    invocation = {"name": function.get("name"), "arguments": arguments}
    return {"id": fresh_id("call_"), "type": "function", "function": invocation}
