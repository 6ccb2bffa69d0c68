"""Reads a reply as an agent would: what it shows, which calls it runs, and how it ended."""

import json
from dataclasses import dataclass, field

from . import core


@dataclass
class Reading:
    text: str = ""
    reasoning: str = ""
    calls: list = field(default_factory=list)  # of (name, arguments)
    ending: str = "error"  # or "normal", or "short" for a limit or a filter


def read(dialect, events):
    reading = _READERS[dialect](events)
    reading.calls = [(name, _parsed(arguments)) for name, arguments in reading.calls]
    return reading


def _parsed(arguments):
    try:
        return json.loads(arguments) if isinstance(arguments, str) else arguments
    except ValueError:
        return None  # so it cannot run


def _ending(word, *normal):
    return "error" if word is None else "normal" if word in normal else "short"


def _chat(events):
    message = core.chat_message(events)
    failed = any("error" in event for event in events)
    ending = _ending(None if failed else message["finish"], "stop", "tool_calls")
    calls = [call[1:] for call in message["calls"] if ending == "normal"]
    return Reading(message["content"], message["reasoning_content"], calls, ending)


def _messages(events):
    reading, blocks, reason = Reading(), {}, None
    for event in events:
        delta = event.get("delta", {})
        reading.text += delta.get("text", "")
        reading.reasoning += delta.get("thinking", "")
        reason = delta.get("stop_reason") or reason
        if event["type"] == "content_block_start":
            blocks[event["index"]] = event["content_block"] | {"json": ""}
        elif "partial_json" in delta:
            blocks[event["index"]]["json"] += delta["partial_json"]
        elif event["type"] == "content_block_stop":  # Claude Code runs a call at once
            block = blocks.pop(event["index"])
            if block["type"] == "tool_use":
                reading.calls.append((block["name"], block["json"] or "{}"))
        elif event["type"] == "message_stop":
            reading.ending = _ending(reason, "end_turn", "tool_use", "stop_sequence")
    return reading


def _responses(events):
    reading = Reading()
    for event in events:
        kind, item = event["type"].removeprefix("response."), event.get("item", {})
        if kind == "output_text.delta":
            reading.text += event["delta"]
        elif kind == "reasoning_summary_text.delta":
            reading.reasoning += event["delta"]
        elif kind == "output_item.done" and item["type"] == "function_call":
            reading.calls.append((item.get("name"), item["arguments"]))  # and so does Codex
        elif kind in ("completed", "incomplete"):
            reading.ending = _ending(kind, "completed")
    return reading


def _ollama(events):
    messages = [event["message"] for event in events if "message" in event]
    calls = [call["function"] for message in messages for call in message.get("tool_calls", ())]
    return Reading(
        "".join(message["content"] for message in messages),
        "".join(message.get("thinking", "") for message in messages),
        [(call["name"], call["arguments"]) for call in calls],
        _ending(events[-1].get("done_reason") if events else None, "stop"),
    )


def _gemini(events):
    candidates = [each for event in events for each in event.get("candidates", ())]
    parts = [part for each in candidates for part in each.get("content", {}).get("parts", ())]
    reason = next(
        (each["finishReason"] for each in candidates[::-1] if "finishReason" in each), None
    )
    return Reading(
        "".join(part.get("text", "") for part in parts if not part.get("thought")),
        "".join(part["text"] for part in parts if part.get("thought")),
        [(c["name"], c.get("args", {})) for part in parts if (c := part.get("functionCall"))],
        _ending(None if any("error" in event for event in events) else reason, "STOP"),
    )


_READERS = {
    "gemini": _gemini,
    "chat": _chat,
    "messages": _messages,
    "responses": _responses,
    "ollama": _ollama,
}
