"""Healthy replies in each dialect, built from the vendors' documented formats."""

import itertools
import json
from dataclasses import dataclass, field

DIALECTS = ("chat", "messages", "responses", "ollama", "gemini")
PATHS = {
    "chat": "/v1/chat/completions",
    "messages": "/v1/messages",
    "responses": "/v1/responses",
    "ollama": "/api/chat",
    "gemini": "/v1beta/models/m:streamGenerateContent?alt=sse",
    "feed": "/v1/events",
}
WEATHER = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
_serial = itertools.count(1)


@dataclass
class Answer:
    text: str = ""
    reasoning: str = ""
    calls: list = field(default_factory=list)  # of (name, arguments)
    stop: str = ""
    input_tokens: int = 50
    output_tokens: int = 7
    cached: int = field(default=0, compare=False)
    signature: str = field(default="", compare=False)
    ids: list = field(default_factory=list, compare=False)

    def __post_init__(self):
        self.stop = self.stop or ("tool_calls" if self.calls else "stop")

    def numbered_calls(self):
        self.ids = self.ids or [f"call_{next(_serial):04}" for _ in self.calls]
        return [(i, *call) for i, call in zip(self.ids, self.calls, strict=True)]


def dump(doc):
    return json.dumps(doc, separators=(",", ":"), ensure_ascii=False)


def sse(*docs, named=False):
    lines = (
        (f"event: {doc['type']}\n" if named else "")
        + f"data: {doc if isinstance(doc, str) else dump(doc)}\n\n"
        for doc in docs
    )
    return "".join(lines).encode()


def events_in(body):
    """Parses as the strictest client does: only lines that start with `data: ` count."""
    lines = body.split(b"\n")
    if body.startswith(b"{"):
        return [json.loads(line) for line in lines if line]
    # Gemini's error is a bare line.
    return [
        json.loads(line.removeprefix(b"data: "))
        for line in lines
        if line.startswith((b"data: {", b"{"))
    ]


def pieces(text, size=4):
    return [text[start : start + size] for start in range(0, len(text), size)]


def chunk(delta=None, finish=None, **fields):
    choice = {"index": 0, "delta": delta or {}, "finish_reason": finish}
    envelope = {"id": "chatcmpl-1", "object": "chat.completion.chunk", "created": 1, "model": "m"}
    return {**envelope, "choices": [choice], **fields}


def ask(dialect, prompt="Hi", stream=True, tools=(), model="m", **fields):
    """The smallest request of a dialect, with tools that take a city."""
    doc = {"model": model, "stream": stream}
    if dialect == "gemini":
        doc["contents"] = [{"role": "user", "parts": [{"text": prompt}]}]
        return doc | ({"tools": [tool(dialect, name) for name in tools]} if tools else {}) | fields
    doc["input" if dialect == "responses" else "messages"] = [{"role": "user", "content": prompt}]
    if dialect == "messages":
        doc["max_tokens"] = 4000
    if tools:
        doc["tools"] = [tool(dialect, name) for name in tools]
    return doc | fields


def addressed(dialect, doc):
    """The path and the body. For Gemini, the `model` and `stream` of `ask` move into the path."""
    if dialect != "gemini" or not isinstance(doc, dict):
        return PATHS.get(dialect, dialect), doc
    method = "streamGenerateContent?alt=sse" if doc.get("stream") else "generateContent"
    body = {key: value for key, value in doc.items() if key not in ("model", "stream")}
    return f"/v1beta/models/{doc.get('model', 'm')}:{method}", body


def tool(dialect, name, schema=WEATHER):
    if dialect == "gemini":
        return {"functionDeclarations": [{"name": name, "parametersJsonSchema": schema}]}
    if dialect == "messages":
        return {"name": name, "input_schema": schema}
    function = {"name": name, "parameters": schema}
    return {"type": "function", **(function if dialect == "responses" else {"function": function})}


def frames(dialect, answer):
    """The stream, frame by frame."""
    return encoded(dialect, documents(dialect, answer))


def documents(dialect, answer):
    """The same before it is encoded, with no object shared between frames."""
    return json.loads(dump(_STREAMS[dialect](answer)))


def encoded(dialect, docs):
    if dialect == "ollama":
        return [f"{dump(doc)}\n".encode() for doc in docs]
    return [sse(doc, named=dialect not in ("chat", "gemini")) for doc in docs]


def stream(dialect, answer):
    return b"".join(frames(dialect, answer))


def whole(dialect, answer):
    return dump(_WHOLES[dialect](answer)).encode()


def _chat_usage(a):
    counts = {"prompt_tokens": a.input_tokens, "completion_tokens": a.output_tokens}
    details = {"prompt_tokens_details": {"cached_tokens": a.cached}}
    return counts | {"total_tokens": sum(counts.values())} | details


def _chat_call(a, call_id, name, arguments, first):
    call = {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}
    signed = {"extra_content": {"google": {"thought_signature": a.signature}}}
    return call | signed if a.signature and first else call


def _chat_stream(a):
    deltas = [{"role": "assistant", "content": ""}]
    deltas += [{"reasoning_content": piece} for piece in pieces(a.reasoning)]
    deltas += [{"content": piece} for piece in pieces(a.text)]
    for index, (call_id, name, arguments) in enumerate(a.numbered_calls()):
        fragments = [_chat_call(a, call_id, name, "", index == 0)]
        fragments += [{"function": {"arguments": piece}} for piece in pieces(dump(arguments))]
        deltas += [{"tool_calls": [{"index": index, **fragment}]} for fragment in fragments]
    ending = [chunk(finish=a.stop), chunk(choices=[], usage=_chat_usage(a)), "[DONE]"]
    return [*map(chunk, deltas), *ending]


def _chat_whole(a):
    message = {"role": "assistant", "content": a.text or None}
    if a.reasoning:
        message["reasoning_content"] = a.reasoning
    for index, (call_id, name, arguments) in enumerate(a.numbered_calls()):
        call = _chat_call(a, call_id, name, dump(arguments), index == 0)
        message.setdefault("tool_calls", []).append(call)
    choice = {"index": 0, "message": message, "finish_reason": a.stop}
    return chunk(object="chat.completion", choices=[choice], usage=_chat_usage(a))


def _messages_whole(a):
    thinking = {"type": "thinking", "thinking": a.reasoning, "signature": a.signature or "c2ln"}
    content = [thinking] * bool(a.reasoning) + [{"type": "text", "text": a.text}] * bool(a.text)
    for call_id, name, arguments in a.numbered_calls():
        content.append({"type": "tool_use", "id": call_id, "name": name, "input": arguments})
    reasons = {"stop": "end_turn", "tool_calls": "tool_use", "length": "max_tokens"}
    usage = {"input_tokens": a.input_tokens - a.cached, "cache_read_input_tokens": a.cached}
    return {
        "id": f"msg_{next(_serial)}",
        "type": "message",
        "role": "assistant",
        "model": "m",
        "content": content,
        "stop_reason": reasons.get(a.stop, "refusal"),
        "stop_sequence": None,
        "usage": usage | {"output_tokens": a.output_tokens},
    }


def _messages_stream(a):
    message = _messages_whole(a)
    usage = message["usage"] | {"output_tokens": 1}
    start = message | {"content": [], "stop_reason": None, "usage": usage}
    docs = [{"type": "message_start", "message": start}, {"type": "ping"}]
    for index, block in enumerate(message["content"]):
        kind = block["type"]
        if kind == "tool_use":
            empty = block | {"input": {}}
            parts = pieces(dump(block["input"]))
            deltas = [{"type": "input_json_delta", "partial_json": piece} for piece in parts]
        else:
            empty = {key: value if key == "type" else "" for key, value in block.items()}
            deltas = [{"type": f"{kind}_delta", kind: piece} for piece in pieces(block[kind])]
        if kind == "thinking":
            deltas.append({"type": "signature_delta", "signature": block["signature"]})
        docs.append({"type": "content_block_start", "index": index, "content_block": empty})
        docs += [{"type": "content_block_delta", "index": index, "delta": d} for d in deltas]
        docs.append({"type": "content_block_stop", "index": index})
    delta = {"stop_reason": message["stop_reason"], "stop_sequence": None}
    docs.append(
        {"type": "message_delta", "delta": delta, "usage": {"output_tokens": a.output_tokens}}
    )
    return [*docs, {"type": "message_stop"}]


def _responses_whole(a):
    output = []
    if a.reasoning:
        summary = [{"type": "summary_text", "text": a.reasoning}]
        sealed = {"encrypted_content": a.signature or "ZW5j"}
        output.append(
            {"type": "reasoning", "id": f"rs_{next(_serial)}", "summary": summary, **sealed}
        )
    if a.text:
        content = [{"type": "output_text", "text": a.text, "annotations": []}]
        item = {"type": "message", "id": f"msg_{next(_serial)}", "status": "completed"}
        output.append(item | {"role": "assistant", "content": content})
    for call_id, name, arguments in a.numbered_calls():
        item = {"type": "function_call", "id": f"fc_{next(_serial)}", "status": "completed"}
        output.append(item | {"call_id": call_id, "name": name, "arguments": dump(arguments)})
    reason = {"length": "max_output_tokens", "content_filter": "content_filter"}.get(a.stop)
    counts = {"input_tokens": a.input_tokens, "output_tokens": a.output_tokens}
    details = {"input_tokens_details": {"cached_tokens": a.cached}}
    return {
        "id": f"resp_{next(_serial)}",
        "object": "response",
        "created_at": 1,
        "model": "m",
        "status": "incomplete" if reason else "completed",
        "incomplete_details": reason and {"reason": reason},
        "output": output,
        "usage": counts | details | {"total_tokens": sum(counts.values())},
    }


def _item_events(index, item):
    at = {"item_id": item["id"], "output_index": index}
    if item["type"] == "function_call":
        empty, stem = {"arguments": ""}, "function_call_arguments"
        middle = [(f"{stem}.delta", at | {"delta": p}) for p in pieces(item["arguments"])]
        middle.append((f"{stem}.done", at | {"arguments": item["arguments"]}))
    else:
        parts, wrapper, stem = {
            "message": ("content", "content_part", "output_text"),
            "reasoning": ("summary", "reasoning_summary_part", "reasoning_summary_text"),
        }[item["type"]]
        empty, part, at = {parts: []}, item[parts][0], at | {f"{parts}_index": 0}
        middle = [
            (f"{wrapper}.added", at | {"part": part | {"text": ""}}),
            *((f"{stem}.delta", at | {"delta": piece}) for piece in pieces(part["text"])),
            (f"{stem}.done", at | {"text": part["text"]}),
            (f"{wrapper}.done", at | {"part": part}),
        ]
    added = ("output_item.added", {"output_index": index, "item": item | empty})
    return [added, *middle, ("output_item.done", {"output_index": index, "item": item})]


def _responses_stream(a):
    response = _responses_whole(a)
    opening = {"response": response | {"status": "in_progress", "output": [], "usage": None}}
    events = [("created", opening), ("in_progress", opening)]
    for index, item in enumerate(response["output"]):
        events += _item_events(index, item)
    events.append((response["status"], {"response": response}))
    return [
        {"type": f"response.{kind}", "sequence_number": number, **fields}
        for number, (kind, fields) in enumerate(events)
    ]


def _ollama_line(**message):
    message = {"role": "assistant", "content": "", **message}
    return {"model": "m", "created_at": "2026-01-01T00:00:00Z", "message": message, "done": False}


def _ollama_ending(a):
    reason = "stop" if a.stop == "tool_calls" else a.stop
    counts = {"prompt_eval_count": a.input_tokens, "eval_count": a.output_tokens}
    return {"done": True, "done_reason": reason, **counts}


def _ollama_calls(a):
    return [{"function": {"name": name, "arguments": arguments}} for name, arguments in a.calls]


def _ollama_stream(a):
    return [
        *(_ollama_line(thinking=piece) for piece in pieces(a.reasoning)),
        *(_ollama_line(content=piece) for piece in pieces(a.text)),
        *(_ollama_line(tool_calls=[call]) for call in _ollama_calls(a)),
        _ollama_line() | _ollama_ending(a),
    ]


def _ollama_whole(a):
    optional = {"thinking": a.reasoning, "tool_calls": _ollama_calls(a)}
    given = {key: value for key, value in optional.items() if value}
    return _ollama_line(content=a.text, **given) | _ollama_ending(a)


def _gemini_chunk(*parts):
    candidate = {"content": {"parts": list(parts), "role": "model"}, "index": 0}
    return {"candidates": [candidate], "modelVersion": "m", "responseId": "r1"}


def _gemini_ending(a, *parts):
    reasons = {"length": "MAX_TOKENS", "content_filter": "SAFETY"}
    last = _gemini_chunk(*parts)
    last["candidates"][0]["finishReason"] = reasons.get(a.stop, "STOP")
    counts = {"promptTokenCount": a.input_tokens, "candidatesTokenCount": a.output_tokens}
    counts |= {"totalTokenCount": a.input_tokens + a.output_tokens}
    return last | {
        "usageMetadata": counts | ({"cachedContentTokenCount": a.cached} if a.cached else {})
    }


def _gemini_parts(a, split):
    """The first call is signed, or else the end of the text."""
    signed = {"thoughtSignature": a.signature} if a.signature else {}
    calls = [
        {"functionCall": {"id": i, "name": n, "args": args}} for i, n, args in a.numbered_calls()
    ]
    return [
        *({"text": piece, "thought": True} for piece in split(a.reasoning)),
        *({"text": piece} for piece in split(a.text)),
        *(call | ({} if position else signed) for position, call in enumerate(calls)),
        {"text": ""} | ({} if calls else signed),
    ]


def _gemini_stream(a):
    *parts, last = _gemini_parts(a, pieces)
    return [*map(_gemini_chunk, parts), _gemini_ending(a, last)]


def _gemini_whole(a):
    return _gemini_ending(a, *_gemini_parts(a, lambda text: [text] * bool(text)))


_STREAMS = {
    "gemini": _gemini_stream,
    "chat": _chat_stream,
    "messages": _messages_stream,
    "responses": _responses_stream,
    "ollama": _ollama_stream,
}
_WHOLES = {
    "gemini": _gemini_whole,
    "chat": _chat_whole,
    "messages": _messages_whole,
    "responses": _responses_whole,
    "ollama": _ollama_whole,
}
