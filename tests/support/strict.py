"""Refuses what each real API refuses. Every rule here is one that its vendor enforces."""

import json
import re

from .backend import error

NAME = re.compile(r"[A-Za-z0-9_-]{1,64}").fullmatch
_SAMPLING = {"model", "stream", "temperature", "top_p", "tools", "tool_choice"}
_OPENAI = _SAMPLING | {"parallel_tool_calls", "user", "prompt_cache_key", "store", "metadata"}


class RefusedError(Exception):
    pass


def need(condition, message):
    if not condition:
        raise RefusedError(message)


def only(doc, allowed, where):
    need(doc.keys() <= set(allowed), f"{where}: unexpected {sorted(doc.keys() - set(allowed))}")


def check(dialect, doc, signatures=None):
    """`signatures`, if given, holds the only ones that this backend has issued."""
    _CHECKS[dialect](doc, signatures)


def refusal_of(seen, signatures=None):
    try:
        check(seen.dialect, seen.json, signatures)
    except RefusedError as problem:
        body = {
            "type": "error",
            "error": {"type": "invalid_request_error", "message": str(problem)},
        }
        return error(400, {"error": str(problem)} if seen.dialect == "ollama" else body)
    return None


def _function(function, schema_key):
    need(NAME(function["name"]), f"bad tool name {function['name']}")
    schema = function.get(schema_key, {})
    need(schema.get("type") == "object" and "properties" in schema, "bad tool schema")


def _chat(doc, signatures):
    fields = {"messages", "stream_options", "max_tokens", "max_completion_tokens", "stop", "seed"}
    fields |= {"response_format", "reasoning_effort", "presence_penalty", "frequency_penalty"}
    only(doc, _OPENAI | fields | {"verbosity"}, "request")
    need(doc.get("stream") or "stream_options" not in doc, "stream_options needs stream")
    need(doc.get("tools") or not doc.keys() & {"tool_choice", "parallel_tool_calls"}, "no tools")
    need(doc.get("tools") != [], "tools must not be empty")
    for tool in doc.get("tools", ()):
        only(tool, ("type", "function"), "tool")
        _function(tool["function"], "parameters")
    waiting = []
    for position, message in enumerate(doc["messages"]):
        role, content = message["role"], message.get("content")
        only(message, ("role", "content", "tool_calls", "tool_call_id", "reasoning_content"), role)
        need(role in ("user", "assistant", "tool") or (role, position) == ("system", 0), "bad role")
        need(content is not None or message.get("tool_calls"), "content is required")
        for part in content if isinstance(content, list) else ():
            need(role == "user" or part["type"] == "text", "only users may send attachments")
            only(part, ("type", part["type"]), "content part")
        if role == "tool":
            need(message["tool_call_id"] in waiting, "a result without its call")
            waiting.remove(message["tool_call_id"])
            continue
        need(not waiting, "a call without its result")
        for call in message.get("tool_calls", ()):
            need(0 < len(call["id"]) <= 40 and NAME(call["function"]["name"]), "bad call")
            need(isinstance(json.loads(call["function"]["arguments"]), dict), "bad arguments")
            waiting.append(call["id"])
        if signatures and waiting:
            signed = message["tool_calls"][0].get("extra_content", {}).get("google", {})
            need(
                signed.get("thought_signature") in signatures, "the call lacks a thought_signature"
            )
            need(message.get("reasoning_content"), "the turn lacks its reasoning")
    need(not waiting, "a call without its result")


def _messages(doc, signatures):
    fields = {"messages", "system", "max_tokens", "top_k", "stop_sequences", "thinking", "metadata"}
    only(doc, _SAMPLING | fields | {"output_config", "context_management", "safeguards"}, "request")
    need(doc.get("max_tokens", 0) > 0 and 0 <= doc.get("temperature", 1) <= 1, "bad limit or range")
    thinking = doc.get("thinking", {}).get("type") == "enabled"
    if thinking:
        need(1024 <= doc["thinking"]["budget_tokens"] < doc["max_tokens"], "bad budget")
        need(doc.get("temperature", 1) == 1, "temperature must be 1 with thinking")
        need(doc.get("tool_choice", {}).get("type") not in ("any", "tool"), "forced with thinking")
    for tool in doc.get("tools", ()):
        need("input_schema" in tool or "type" in tool, "a tool needs input_schema")
        need(NAME(tool["name"]), "bad tool name")
    need(doc["messages"][0]["role"] == "user", "the user must speak first")
    waiting, used = [], set()
    for message in doc["messages"]:
        content = message["content"]
        blocks = [{"type": "text", "text": content}] if isinstance(content, str) else content
        need(blocks, "empty message")
        answers = [block.get("tool_use_id") for block in blocks[: len(waiting)]]
        need(sorted(map(str, answers)) == sorted(waiting), "results must come right after calls")
        need(all(b["type"] != "tool_result" for b in blocks[len(waiting) :]), "a stray result")
        waiting = [block["id"] for block in blocks if block["type"] == "tool_use"]
        for block in blocks:
            _messages_block(block, used, signatures)
        if waiting and thinking and signatures:
            need(blocks[0]["type"] == "thinking", "a tool turn must begin with its thinking")
    need(not waiting, "a call without its result")


def _messages_block(block, used, signatures):
    if block["type"] == "text":
        need(block["text"].strip(), "text blocks must not be empty")
    elif block["type"] == "thinking":
        valid = block["signature"] and (signatures is None or block["signature"] in signatures)
        need(valid, "the thinking block was not signed here")
    elif block["type"] == "tool_use":
        need(re.fullmatch(r"[\w-]+", block["id"], re.ASCII) and block["id"] not in used, "bad id")
        need(isinstance(block["input"], dict) and NAME(block["name"]), "bad call")
        used.add(block["id"])


def _responses(doc, signatures):
    fields = {"input", "instructions", "include", "max_output_tokens", "text", "reasoning"}
    only(doc, _OPENAI | fields | {"client_metadata"}, "request")
    need(doc.get("max_output_tokens", 16) >= 16, "max_output_tokens is too small")
    for tool in doc.get("tools", ()):
        need("function" not in tool, "tools are flat here")
        if tool["type"] == "function":
            _function(tool, "parameters")
    waiting, thought = [], False
    for item in [] if isinstance(doc["input"], str) else doc["input"]:
        kind = item.get("type", "message")
        if kind == "reasoning":
            sealed, thought = item.get("encrypted_content"), True
            need(sealed and "summary" in item, "nothing is stored under this reasoning item")
            need(signatures is None or sealed in signatures, "this reasoning was not sealed here")
        elif kind.endswith("_output"):
            need(item["call_id"] in waiting, "a result without its call")
            waiting.remove(item["call_id"])
        elif kind.endswith("_call"):
            need(0 < len(item["call_id"]) <= 64, "bad call id")
            need(thought or not signatures, "a call without its reasoning item")
            waiting.append(item["call_id"])
        elif kind == "message" and isinstance(item["content"], list):
            prefix = "output_" if item["role"] == "assistant" else "input_"
            need(all(part["type"].startswith(prefix) for part in item["content"]), "bad part")
    need(not waiting, "a call without its result")


def _ollama(doc, signatures):
    only(doc, ("model", "messages", "stream", "tools", "format", "think", "options"), "request")
    for message in doc["messages"]:
        need(message["role"] in ("system", "user", "assistant", "tool"), "bad role")
        need(isinstance(message.get("content", ""), str), "content must be a string")
        need(not any(image.startswith("data:") for image in message.get("images", ())), "bad image")
        for call in message.get("tool_calls", ()):
            need(isinstance(call["function"]["arguments"], dict), "arguments must be an object")


_GEMINI_CONFIG = {"temperature", "topP", "topK", "seed", "presencePenalty", "frequencyPenalty"}
_GEMINI_CONFIG |= {"maxOutputTokens", "stopSequences", "responseMimeType", "responseJsonSchema"}
_GEMINI_PARTS = ("text", "inlineData", "fileData", "functionCall", "functionResponse")


def _gemini(doc, signatures):
    only(
        doc, ("contents", "systemInstruction", "tools", "toolConfig", "generationConfig"), "request"
    )
    config = doc.get("generationConfig", {})
    only(config, {*_GEMINI_CONFIG, "thinkingConfig"}, "generationConfig")
    need(len(config.get("stopSequences", ())) <= 5, "too many stop sequences")
    need(not {"thinkingBudget", "thinkingLevel"} <= {*config.get("thinkingConfig", ())}, "both")
    for tool in doc.get("tools", ()):
        for function in tool.get("functionDeclarations", ()):
            only(function, ("name", "description", "parametersJsonSchema"), "declaration")
            _function(function, "parametersJsonSchema")
    need(
        doc["contents"][0]["role"] == doc["contents"][-1]["role"] == "user",
        "a model turn at an end",
    )
    asked = []
    for content in doc["contents"]:
        parts = content["parts"]
        need(content["role"] in ("user", "model") and parts, "bad content")
        for part in parts:
            only(part, (*_GEMINI_PARTS, "thought", "thoughtSignature"), "part")
            need(part.get("text") != "" or part.get("thought"), "empty text")
            known = (None, "skip_thought_signature_validator", *(signatures or ()))
            need(
                signatures is None or part.get("thoughtSignature") in known,
                "Corrupted thought signature",
            )
        results = [part["functionResponse"] for part in parts if "functionResponse" in part]
        need([result["name"] for result in results] == asked, "results do not match calls")
        need(all(type(result["response"]) is dict for result in results), "bad response")
        calls = [part for part in parts if "functionCall" in part]
        need(not calls or "thoughtSignature" in calls[0], "missing a thought_signature")
        asked = [part["functionCall"]["name"] for part in calls]


_CHECKS = {
    "gemini": _gemini,
    "chat": _chat,
    "messages": _messages,
    "responses": _responses,
    "ollama": _ollama,
}
