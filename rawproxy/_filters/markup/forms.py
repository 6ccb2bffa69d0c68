"""How each family of models writes a call. A new family is a row.

The sources are the models' chat templates and the parsers of vLLM and SGLang.
"""

from functools import partial

from .bodies import (
    json_calls,
    keyed_calls,
    named_json,
    named_tokens,
    python_calls,
    typed_json_calls,
)
from .calls import Form, Grammar
from .channels import CHANNEL_TOKENS
from .elements import Elements
from .pairs import Pairs

_BAR, _GAP = "\uff5c", "\u2581"
# In leaked markup, DeepSeek's full-width bar also appears in ASCII, or doubled.
_BARS = (_BAR, _BAR * 2, "|", "||")
_M3 = "]<]minimax[>["


def _tag(name: str) -> tuple[str, str]:
    return f"<{name}>", f"</{name}>"


def _tool_call(prefix: str = "", suffix: str = "", json: Grammar = json_calls) -> list[Form]:
    """Hermes's JSON or GLM's keys and values, in tags that many families rename."""
    call, calls, key, kind, value, separator = (
        _tag(prefix + name + suffix)
        for name in ("tool_call", "tool_calls", "arg_key", "arg_type", "arg_value", "tool_sep")
    )
    pairs = Pairs("", *key, *value, type_tags=kind)
    return [Form(*call, (json, pairs, python_calls), (separator[0],)), Form(*calls, (json,))]


def _invoke(prefix: str, *wrappers: str) -> list[Form]:
    pairs = Pairs(">", f"<{prefix}parameter name=", ">", "", f"</{prefix}parameter>")
    call = Form(f"<{prefix}invoke name=", f"</{prefix}invoke>", (pairs,))
    return [call, *(Form(*_tag(prefix + wrapper)) for wrapper in wrappers)]


def _call_tokens(bar: str, gap: str) -> list[Form]:
    def token(words: str) -> str:
        return f"<{bar}tool {words}{bar}>".replace(" ", gap)

    filler = (
        "function" + token("sep"),
        token("sep"),
        token("call argument begin"),
        "```json",
        "```",
    )
    return [
        Form(token("calls begin"), token("calls end")),
        Form(token("call begin"), token("call end"), (named_json,), filler),
    ]


def _plamo(name: str) -> tuple[str, str]:
    return f"<|plamo:begin_{name}:plamo|>", f"<|plamo:end_{name}:plamo|>"


_PLAMO = (*_plamo("tool_name"), *_plamo("tool_arguments"), "<|plamo:constrain|>json<|plamo:msg|>")
_DSML_WRAPPERS = ("tool_calls", "function_calls", "toolcalls", "tool")  # two are misspellings
_QWEN = Pairs(">", "<parameter=", ">", "", "</parameter>", padded=True)
_MINICPM = Pairs(">", "<param name=", ">", "", "</param>", cdata=True)
_MINICPM_GLUED = Pairs(">", "<paramname=", ">", "", "</param>", cdata=True)
_SOLAR = Pairs("", "<|tool_arg:start|>", "<|tool_arg:value|>", "", "<|tool_arg:end|>")
_K3 = Pairs("<|sep|>", "<|open|>argument key=", "<|sep|>", "", "<|close|>argument<|sep|>")
_MISTRAL = (json_calls, partial(named_json, id_mark="[CALL_ID]"))
_JSON_OR_PYTHON = (json_calls, python_calls)

# What the emulation prompt asks for.
PROMPTED = [Form(*_tag(f"toolbridge{mark}calls"), (Elements().calls,)) for mark in ":_"]

_ROWS = [
    *PROMPTED,
    # Hermes, Qwen, GLM, Granite 4, ERNIE, Hunyuan, Jamba, MiniMax M1, Step 3.5
    *_tool_call(),
    *_tool_call(suffix=":opensource"),  # Hunyuan
    *_tool_call("longcat_"),
    *_tool_call("ifm|", json=typed_json_calls),  # K2 Horizon
    # Qwen3-Coder, Nemotron 3, Seed; with JSON inside, Llama 3.1
    Form("<function=", "</function>", (_QWEN,)),
    Form(*_tag("seed:tool_call")),
    Form("<function name=", "</function>", (_MINICPM,)),
    Form("<functionname=", "</function>", (_MINICPM_GLUED,)),
    Form("<|tool_call:start|>", "<|tool_call:end|>", (_SOLAR,)),
    # MiniMax M2, dots
    *_invoke("", "minimax:tool_call"),
    Form(*_tag("dots_function_call"), (json_calls,)),
    # MiniMax M3
    Form(f"{_M3}<tool_call>", f"{_M3}</tool_call>"),
    Form(f"{_M3}<invoke name=", f"{_M3}</invoke>", (Elements(_M3).named,)),
    # DeepSeek V3 and V3.1, Step 3, Kimi K2
    *(form for bar in _BARS for gap in (_GAP, "_") for form in _call_tokens(bar, gap)),
    Form("<|tool_calls_section_begin|>", "<|tool_calls_section_end|>"),
    Form("<|tool_call_section_begin|>", "<|tool_call_section_end|>"),
    *_invoke("steptml:"),
    # DeepSeek V3.2 and V4; V4.1
    *(form for bar in _BARS for form in _invoke(f"{bar}DSML{bar}", *_DSML_WRAPPERS)),
    *(form for bar in _BARS for form in _invoke(f"{bar}DSML{bar} ", "calls")),
    *_invoke("atem:", "function_calls"),  # Muse
    # Kimi K3
    Form("<|open|>tools<|sep|>", "<|close|>tools<|sep|>"),
    Form("<|open|>call tool=", "<|close|>call<|sep|>", (_K3,)),
    Form("[TOOL_CALLS]", "", _MISTRAL, ("[ARGS]", "[TOOL_CALLS]")),
    # Gemma 4, FunctionGemma
    Form("<|tool_call>", "<tool_call|>", (named_tokens,), ("call:", ":")),
    Form("<start_function_call>", "<end_function_call>", (named_tokens,), ("call:",)),
    # Llama 3, Llama 4
    Form("<|python_tag|>", "", _JSON_OR_PYTHON),
    Form("<|python_start|>", "<|python_end|>", _JSON_OR_PYTHON),
    Form("<|tool_call_start|>", "<|tool_call_end|>", _JSON_OR_PYTHON),  # LFM2
    Form(*_tag("function_calls"), _JSON_OR_PYTHON),  # OLMo 3
    Form("<|tool_call|>", "", (json_calls,)),  # Granite 3, Phi-4-mini
    Form("<function_call>", "", (json_calls,)),  # Granite 20B
    Form(*_tag("TOOLCALL"), (json_calls,)),  # Nemotron Nano 2
    Form("<|action_start|>", "<|action_end|>", (json_calls,), ("<|plugin|>",)),  # InternLM
    Form("<|START_ACTION|>", "<|END_ACTION|>", (json_calls,)),  # Command
    Form("<|tools_prefix|>", "<|tools_suffix|>", (keyed_calls,)),  # Apertus
    Form("<|content_invoke_tool_json|>", "<|end_message|>", (json_calls,)),  # Inkling
    Form(*_plamo("tool_requests")),
    Form(*_plamo("tool_request"), (named_json,), _PLAMO),
    # GigaChat 3, 3.1 and 3.5
    Form("<|message_sep|>", "", (json_calls,), ("function call<|role_sep|>",)),
    Form("<|function_call|>", "", (json_calls,)),
    *_invoke(f"{_BAR}GCML{_BAR}", "tool_calls"),
]

# Calls with no marker: Llama, xLAM, Granite. Phi-4-mini starts with `functools`, which is too
# ordinary a word to be a marker.
UNMARKED = Form("", "", _JSON_OR_PYTHON, ("functools",))

# Tokens that may follow a call without closing a form.
_TRAILERS = [
    *("<|call|>", "<|end|>", "<|eom_id|>", "<|eot_id|>", "<|eom|>", "<|eot|>", "</s>"),
    *("<|/tool_call|>", "</function_call>", "<|close|>message<|sep|>", f"<{_BAR}tool_sep{_BAR}>"),
    *("<|message_model|>", "<|content_model_end_sampling|>", "<|plamo:tag|>"),
]

FORMS = {form.opening: form for form in _ROWS}
OPENINGS = tuple(FORMS)
CLOSINGS = (*{form.closing: None for form in _ROWS if form.closing}, *_TRAILERS)
WRAPPER_ENDS = tuple(form.closing for form in _ROWS if not form.grammars)
MARKERS = (*OPENINGS, *CHANNEL_TOKENS)
