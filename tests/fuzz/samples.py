"""Requests that use every feature, for the fuzzer to damage."""

from ..support import wire

VALUES = [
    *(
        None,
        True,
        False,
        0,
        -1,
        1,
        1.5,
        10**30,
        float("inf"),
        "",
        " ",
        "x",
        "\ud83d",
        "{",
        "{}",
        "null",
    ),
    *(
        [],
        [None],
        ["x"],
        [[]],
        [{}],
        [1],
        {},
        {"type": None},
        {"type": []},
        {"type": "text"},
        {"$ref": "#"},
    ),
    *("user", "assistant", "system", "tool", "function", "custom", "text", "thinking", "tool_use"),
    *(
        "tool_result",
        "message",
        "reasoning",
        "function_call",
        "namespace",
        "error",
        "stop",
        "<think>",
    ),
    *("incomplete", "required", "data:", "rawproxy1.W10=", "response.completed", "message_stop"),
]
MARK = {"cache_control": {"type": "ephemeral"}}
SCHEMA = {
    "type": "object",
    "properties": {"a": {"type": ["integer"], "enum": [1]}},
    "allOf": [{"required": ["a"]}],
}
CALL = {"name": "f", "arguments": '{"a":1}'}
TEXT = {"type": "text", "text": "t", **MARK}
IMAGE = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AA=="}}
TUNING = {"model": "m", "stream": True, "temperature": 1, "top_p": 1}

REQUESTS = {
    "chat": {
        **TUNING,
        "messages": [
            {"role": "system", "content": [TEXT]},
            {
                "role": "user",
                "content": [
                    {
                        "type": "image_url",
                        "image_url": {"url": "data:image/png;base64,AA==", "detail": "low"},
                    },
                    {
                        "type": "file",
                        "file": {"filename": "a", "file_data": "data:text/plain;base64,AA=="},
                    },
                    {"type": "input_audio", "input_audio": {"data": "AA==", "format": "wav"}},
                ],
            },
            {
                "role": "assistant",
                "content": "a",
                "reasoning_details": [{"type": "reasoning.text", "text": "t", "signature": "s"}],
                "tool_calls": [
                    {"id": "a", "type": "function", "function": CALL, "extra_content": {"a": 1}},
                    {"id": "b", "type": "custom", "custom": {"name": "g", "input": "x"}},
                ],
            },
            {"role": "tool", "tool_call_id": "a", "content": "r"},
            {"role": "assistant", "function_call": CALL},
            {"role": "function", "name": "f", "content": "r"},
        ],
        "tools": [
            wire.tool("chat", "f", SCHEMA),
            {"type": "custom", "custom": {"name": "g", "format": {}}},
        ],
        "tool_choice": {
            "type": "allowed_tools",
            "allowed_tools": {"mode": "auto", "tools": [wire.tool("chat", "f")]},
        },
        "response_format": {
            "type": "json_schema",
            "json_schema": {"name": "n", "schema": {}, "strict": True},
        },
        "reasoning": {"effort": "low", "max_tokens": 2000},
        "stream_options": {"include_usage": True},
        "stop": ["x"],
        "max_tokens": 5000,
    },
    "messages": {
        **TUNING,
        "system": [{"type": "text", "text": "x-anthropic-billing-header: 1"}, TEXT],
        "messages": [
            {
                "role": "user",
                "content": [IMAGE, {"type": "document", "source": {"type": "text", "data": "d"}}],
            },
            {
                "role": "assistant",
                "content": [
                    {"type": "thinking", "thinking": "t", "signature": "s"},
                    {"type": "redacted_thinking", "data": "d"},
                    {"type": "tool_use", "id": "a", "name": "ToolSearch", "input": {}},
                ],
            },
            {
                "role": "user",
                "content": [
                    {
                        "type": "tool_result",
                        "tool_use_id": "a",
                        "content": [IMAGE, {"type": "tool_reference", "tool_name": "f"}],
                    },
                    TEXT,
                ],
            },
            {"role": "system", "content": "s", "output_config": {"effort": "low"}},
            {"role": "assistant", "content": "prefill "},
        ],
        "tools": [
            wire.tool("messages", "f", SCHEMA) | {"defer_loading": True},
            wire.tool("messages", "ToolSearch"),
        ],
        "tool_choice": {"type": "tool", "name": "f"},
        "thinking": {"type": "enabled", "budget_tokens": 2000},
        "output_config": {"format": {"type": "json_schema", "schema": {"type": "object"}}},
        "stop_sequences": ["x"],
        "max_tokens": 5000,
    },
    "responses": {
        **TUNING,
        "instructions": "i",
        "input": [
            {
                "type": "additional_tools",
                "role": "developer",
                "tools": [{"type": "custom", "name": "g"}],
            },
            {
                "role": "user",
                "content": [
                    {"type": "input_image", "image_url": "AA=="},
                    {"type": "input_text", "text": "t"},
                ],
            },
            {"type": "reasoning", "id": "r", "summary": [{"text": "t"}], "encrypted_content": "e"},
            {"type": "function_call", "call_id": "a", "namespace": "n", **CALL},
            {"type": "custom_tool_call", "call_id": "b", "name": "g", "input": "x"},
            {"type": "tool_search_call", "call_id": "c", "execution": "client", "arguments": {}},
            {
                "type": "function_call_output",
                "call_id": "a",
                "output": [{"type": "input_file", "file_id": "f"}],
            },
            {
                "type": "tool_search_output",
                "call_id": "c",
                "tools": [wire.tool("responses", "f", SCHEMA)],
            },
        ],
        "tools": [{"type": "namespace", "name": "n", "tools": [wire.tool("responses", "f")]}],
        "tool_choice": {"type": "function", "name": "f"},
        "text": {"format": {"type": "json_schema", "name": "n", "schema": {}}},
        "reasoning": {"effort": "low"},
        "max_output_tokens": 5000,
    },
    "gemini": {
        "system_instruction": {"parts": {"text": "Be brief."}},
        "contents": [
            {
                "parts": [
                    {"text": "Hi"},
                    {"inline_data": {"mime_type": "image/png", "data": "iVBO-_"}},
                ]
            },
            {
                "role": "model",
                "parts": [
                    {"text": "Hm", "thought": True, "thoughtSignature": "U0lH"},
                    {"executableCode": {"code": "1"}},
                    {
                        "functionCall": {"id": "c", "name": "f", "args": {}},
                        "thoughtSignature": "U0lH",
                    },
                ],
            },
            {
                "role": "user",
                "parts": [
                    {
                        "functionResponse": {
                            "name": "f",
                            "response": {"output": "x"},
                            "parts": [{"text": "y"}],
                        }
                    },
                    {"fileData": {"fileUri": "https://a.example/b.pdf"}},
                ],
            },
        ],
        "tools": [
            {"functionDeclarations": [{"name": "f", "parameters": SCHEMA | {"nullable": True}}]},
            {"googleSearch": {"excludeDomains": ["a.example"]}},
        ],
        "toolConfig": {"functionCallingConfig": {"mode": "ANY", "allowedFunctionNames": ["f"]}},
        "generationConfig": {
            "topK": 5.0,
            "maxOutputTokens": 99,
            "stopSequences": ["X"],
            "responseMimeType": "application/json",
            "responseSchema": {"type": "ARRAY", "items": {"type": "STRING"}, "min_items": "1"},
            "thinking_config": {"thinking_level": "LOW", "thinkingBudget": 9},
        },
    },
    "ollama": {
        "model": "m",
        "messages": [
            {"role": "user", "content": "u", "images": ["AA=="]},
            {
                "role": "assistant",
                "thinking": "t",
                "tool_calls": [{"function": {"name": "f", "arguments": {}}}],
            },
            {"role": "tool", "tool_name": "f", "content": "r"},
        ],
        "tools": [wire.tool("ollama", "f", SCHEMA)],
        "options": {"temperature": 1, "num_predict": 50, "stop": ["x"]},
        "format": "json",
        "think": True,
    },
    "/api/generate": {
        "model": "m",
        "prompt": "p",
        "system": "s",
        "images": ["AA=="],
        "stream": False,
    },
    "feed": {"text": "t"},
}

_PARTIAL = [{"jsonPath": "$.a[0].b", "stringValue": "x"}, {"jsonPath": "$.c", "numberValue": 1}]
_SUPPORT = {"segment": {"endIndex": 2, "text": "Hi"}, "groundingChunkIndices": [0]}
GEMINI_EXTRAS = [
    {"candidates": [{"content": {"parts": [{"functionCall": call}]}}]}
    for call in (
        {"name": "f", "willContinue": True},
        {"partialArgs": _PARTIAL, "willContinue": True},
        {},
    )
] + [
    {
        "candidates": [
            {
                "groundingMetadata": {
                    "webSearchQueries": ["q"],
                    "groundingChunks": [{"web": {"uri": "u"}}],
                    "groundingSupports": [_SUPPORT],
                },
                "citationMetadata": {"citations": [{"uri": "u"}]},
            }
        ]
    }
]
