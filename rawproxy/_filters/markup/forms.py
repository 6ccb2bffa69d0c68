"""A small parser for each form in which models write calls. Each starts just after its marker."""

import re
from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import partial
from typing import Any, TypeAlias

from ..._wire.json import as_object, as_text, load_object, loads
from . import toolbridge
from .cursor import Cursor, MalformedError, Step
from .values import Schema


class Harmony(Enum):
    """What a harmony token says about the text that follows it."""

    REASONING = auto()
    ANSWER = auto()
    END = auto()


Calls: TypeAlias = list[tuple[str, Any]]
Tools: TypeAlias = Mapping[str, Schema]
Parser: TypeAlias = Callable[[Cursor, Tools], Step[Calls | Harmony]]

_LONGEST_HEADER = 300


def _tool_call(cursor: Cursor, tools: Tools) -> Step[Calls]:
    """Hermes, Qwen3-Coder and GLM share this marker."""
    if (yield from cursor.peek()) in ("{", "["):
        calls = _json_calls((yield from cursor.json()))
    elif (yield from cursor.accept("<function=")):
        calls = [(yield from _qwen_function(cursor, tools))]
        while (yield from cursor.accept("<function=")):
            calls.append((yield from _qwen_function(cursor, tools)))
    else:
        calls = [(yield from _glm(cursor, tools))]
    yield from cursor.expect("</tool_call>")
    return calls


def _json_calls(value: Any) -> Calls:
    calls = []
    for call in map(as_object, value if type(value) is list else [value]):
        arguments = call.get("arguments", call.get("parameters")) or {}
        arguments = load_object(arguments) if type(arguments) is str else arguments
        calls.append((as_text(call.get("name")), arguments))
    return calls


def _typed(tools: Tools, name: str, key: str, text: str) -> Any:
    return tools[name].field(key).read(text) if name in tools else text


def _value(cursor: Cursor, closer: str, *beyond: str) -> Step[str]:
    """A value that lacks its closer must not swallow what lies beyond, such as the next call."""
    text, stop = yield from cursor.until(closer, *beyond)
    if stop != closer:
        raise MalformedError
    return text


def _qwen_function(cursor: Cursor, tools: Tools) -> Step[tuple[str, Any]]:
    name, arguments = (yield from cursor.name()), {}
    yield from cursor.expect(">")
    while (yield from cursor.expect("<parameter=", "</function>")) == "<parameter=":
        key, _ = yield from cursor.until(">", limit=_LONGEST_HEADER)
        text = yield from _value(
            cursor, "</parameter>", "\n<parameter=", "</function>\n</tool_call>"
        )
        arguments[key] = _typed(tools, name, key, text.removeprefix("\n").removesuffix("\n"))
    return name, arguments


def _qwen_unwrapped(cursor: Cursor, tools: Tools) -> Step[Calls]:
    call = yield from _qwen_function(cursor, tools)
    yield from cursor.accept("</tool_call>")
    return [call]


def _glm(cursor: Cursor, tools: Tools) -> Step[tuple[str, Any]]:
    name, arguments = (yield from cursor.name()), {}
    while (yield from cursor.accept("<arg_key>")):
        key, _ = yield from cursor.until("</arg_key>", limit=_LONGEST_HEADER)
        yield from cursor.expect("<arg_value>")
        text = yield from _value(cursor, "</arg_value>", "<arg_key>")
        arguments[key.strip()] = _typed(tools, name, key.strip(), text)
    return name, arguments


def _mistral(cursor: Cursor, tools: Tools) -> Step[Calls]:
    if (yield from cursor.peek()) in ("[", "{"):
        return _json_calls((yield from cursor.json()))
    name = yield from cursor.name()
    if (yield from cursor.accept("[CALL_ID]")):
        yield from cursor.name()
    yield from cursor.accept("[ARGS]")
    return [(name, (yield from cursor.json()))]


def _kimi(cursor: Cursor, tools: Tools) -> Step[Calls]:
    calls, begin = [], "<|tool_call_begin|>"
    while (yield from cursor.expect(begin, "<|tool_calls_section_end|>")) == begin:
        yield from cursor.skip_space()
        call_id = yield from cursor.name()
        yield from cursor.expect("<|tool_call_argument_begin|>")
        name = re.sub(r"^functions\.|:[0-9]+$", "", call_id)
        calls.append((name, (yield from cursor.json())))
        yield from cursor.expect("<|tool_call_end|>")
    return calls


def _deepseek(bar: str, gap: str, cursor: Cursor, tools: Tools) -> Step[Calls]:
    def token(words: str) -> str:
        return f"<{bar}{words.replace(' ', gap)}{bar}>"

    calls, begin = [], token("tool call begin")
    while (yield from cursor.expect(begin, token("tool calls end"))) == begin:
        name = yield from cursor.name()
        yield from cursor.expect(token("tool sep"))
        if name == "function" and (yield from cursor.peek()) != "{":  # the V3 layout
            name = yield from cursor.name()
        fenced = yield from cursor.accept("```json")
        calls.append((name, (yield from cursor.json())))
        if fenced:
            yield from cursor.expect("```")
        yield from cursor.expect(token("tool call end"))
    return calls


def _dsml(tag: str, wrapper: str, cursor: Cursor, tools: Tools) -> Step[Calls]:
    calls, invoke = [], f'<{tag}invoke name="'
    while (yield from cursor.expect(invoke, f"</{tag}{wrapper}>")) == invoke:
        calls += yield from _dsml_invoke(tag, cursor, tools)
    return calls


def _dsml_unwrapped(tag: str, cursor: Cursor, tools: Tools) -> Step[Calls]:
    calls = yield from _dsml_invoke(tag, cursor, tools)
    yield from cursor.accept(f"</{tag}tool_calls>", f"</{tag}function_calls>")
    return calls


def _dsml_invoke(tag: str, cursor: Cursor, tools: Tools) -> Step[Calls]:
    name, arguments = (yield from cursor.name()), {}
    yield from cursor.expect('">')
    parameter = f'<{tag}parameter name="'
    while (yield from cursor.expect(parameter, f"</{tag}invoke>")) == parameter:
        header, _ = yield from cursor.until(">", limit=_LONGEST_HEADER)
        text = yield from _value(cursor, f"</{tag}parameter>", parameter)
        key = header.partition('"')[0]
        arguments[key] = _typed(tools, name, key, text)
        if 'string="false"' in header and name in tools and not tools[name].field(key).types:
            try:
                arguments[key] = loads(text)
            except ValueError:
                raise MalformedError from None
    return [(name, arguments)]


def _harmony(cursor: Cursor, tools: Tools) -> Step[Calls | Harmony]:
    header, _ = yield from cursor.until("<|message|>", limit=_LONGEST_HEADER)
    if recipient := re.search(r"to=(?:functions\.)?([\w.-]+)", header):
        arguments = yield from cursor.json()
        yield from cursor.accept("<|call|>", "<|end|>")  # servers often strip the stop token
        return [(recipient[1], arguments)]
    channel = re.search(r"\b(analysis|commentary|final)\b", header)
    if channel is None:
        raise MalformedError
    return Harmony.REASONING if channel[1] == "analysis" else Harmony.ANSWER


def _harmony_end(cursor: Cursor, tools: Tools) -> Step[Harmony]:
    yield from ()
    return Harmony.END


HARMONY: dict[str, Parser] = {
    "<|start|>": _harmony,
    "<|channel|>": _harmony,
    "<|end|>": _harmony_end,
    "<|return|>": _harmony_end,
}


def _deepseek_forms() -> dict[str, Parser]:
    forms: dict[str, Parser] = {}
    for bar in ("\uff5c", "\uff5c\uff5c", "|", "||"):
        for gap in "\u2581_":
            forms[f"<{bar}tool{gap}calls{gap}begin{bar}>"] = partial(_deepseek, bar, gap)
        tag = f"{bar}DSML{bar}"
        forms[f'<{tag}invoke name="'] = partial(_dsml_unwrapped, tag)
        for wrapper in ("tool_calls", "function_calls"):
            forms[f"<{tag}{wrapper}>"] = partial(_dsml, tag, wrapper)
    return forms


FORMS: dict[str, Parser] = {
    "<toolbridge:calls>": toolbridge.read_calls,
    "<toolbridge_calls>": toolbridge.read_calls,
    "<tool_call>": _tool_call,
    "<function=": _qwen_unwrapped,
    "[TOOL_CALLS]": _mistral,
    "<|tool_calls_section_begin|>": _kimi,
    **_deepseek_forms(),
    **HARMONY,
}
