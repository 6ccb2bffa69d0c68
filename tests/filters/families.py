"""One call, `do-it(s="007", n=7)`, as each family of models writes it."""

BAR, GAP, M3 = "\uff5c", "\u2581", "]<]minimax[>["
JSON = '{"s":"007","n":7}'
OBJECT = f'{{"name": "do-it", "arguments": {JSON}}}'
PYTHON = "do-it(s='007', n=7)"
OWNER = {"type": "object", "properties": {"name": {"type": "string"}, "age": {"type": "integer"}}}
PROPERTIES = {
    "s": {"type": "string", "enum": ["007", "x"]},
    "n": {"anyOf": [{"type": "integer"}, {"type": "null"}]},
    "on": {"type": "boolean"},
    "tags": {"type": "array", "items": {"type": "string"}},
    "owner": {"$ref": "#/$defs/Owner"},
}
SCHEMA = {"type": "object", "properties": PROPERTIES, "$defs": {"Owner": OWNER}}
CALL = ("do-it", {"s": "007", "n": 7})


def tag(name, inner):
    return f"<{name}>{inner}</{name}>"


def pairs(template):
    return template.format(key="s", value="007") + template.format(key="n", value=7)


def token(words, gap=GAP):
    return f"<{BAR}tool {words}{BAR}>".replace(" ", gap)


def section(inner, gap=GAP):
    call = token("call begin", gap) + inner + token("call end", gap)
    return token("calls begin", gap) + call + token("calls end", gap)


def invoke(prefix=""):
    inner = pairs(f'<{prefix}parameter name="{{key}}">{{value}}</{prefix}parameter>\n')
    return f'<{prefix}invoke name="do-it">\n{inner}</{prefix}invoke>'


def dsml(prefix):
    marked = invoke(prefix).replace('"s">', '"s" string="true">')
    return marked.replace('"n">', '"n" string="false">')


def glm(name="{}", after_name="\n"):
    inner = pairs(tag(name.format("arg_key"), "{key}") + tag(name.format("arg_value"), "{value}"))
    return tag(name.format("tool_call"), f"do-it{after_name}{inner}")


def plamo(name, inner):
    return f"<|plamo:begin_{name}:plamo|>{inner}<|plamo:end_{name}:plamo|>"


QWEN = "<function=do-it>\n" + pairs("<parameter={key}>\n{value}\n</parameter>\n") + "</function>"
KIMI = f"<|tool_call_begin|>functions.do-it:0<|tool_call_argument_begin|>{JSON}<|tool_call_end|>"
DSML = f"{BAR}DSML{BAR}"

# Those that are also played through the whole proxy.
COMMON = {
    "toolbridge": "<toolbridge:calls>\n<do-it><s>007</s> <n>7</n></do-it>\n</toolbridge:calls>",
    "toolbridge json": tag("toolbridge_calls", tag("do-it", JSON)),
    "hermes": tag("tool_call", f"\n{OBJECT}\n"),
    "qwen": tag("tool_call", f"\n{QWEN}\n"),
    "qwen unwrapped": f"{QWEN}\n</tool_call>",
    "mistral list": f"[TOOL_CALLS][{OBJECT}]",
    "mistral": f"[TOOL_CALLS]do-it[ARGS]{JSON}",
    "mistral with id": f"[TOOL_CALLS]do-it[CALL_ID]abc123{JSON}",
    "glm": glm(),
    "kimi": f"<|tool_calls_section_begin|>{KIMI}<|tool_calls_section_end|>",
    "deepseek v3": section(f"function{token('sep')}do-it\n```json\n{JSON}\n```"),
    "deepseek v3.1": section(f"do-it{token('sep')}{JSON}"),
    "dsml": tag(f"{DSML}tool_calls", f"\n{dsml(DSML)}\n"),
    "dsml unwrapped": dsml("||DSML||") + "</||DSML||function_calls>",
    "harmony": "<|channel|>commentary to=functions.do-it <|constrain|>json"
    f"<|message|>{JSON}<|call|>",
    "harmony reordered": "<|start|>assistant to=functions.do-it<|channel|>commentary"
    f"<|message|>{JSON}<|call|>",
}
MARKED = COMMON | {
    "apertus": f'<|tools_prefix|>[{{"do-it": {JSON}}}]<|tools_suffix|>',
    "beam": "<|start|>assistant to=do-it<|channel|>analysis <|constrain|>xml<|message|>"
    + pairs('<rfl:parameter name="{key}">\n{value}\n</rfl:parameter>')
    + "<|call|>",
    "command": '<|START_ACTION|>[{"tool_call_id": "0", "tool_name": "do-it", '
    f'"parameters": {JSON}}}]<|END_ACTION|>',
    "deepseek v4.1": tag(f"{DSML} calls", dsml(f"{DSML} ")),
    "dots": tag("dots_function_call", invoke()),
    "function gemma": "<start_function_call>call:do-it{s:<escape>007<escape>,n:<escape>7<escape>}"
    "<end_function_call>",
    "gemma": '<|tool_call>call:do-it{s:<|"|>007<|"|>,n:7}<tool_call|>',
    "gigachat 3": f"<|message_sep|>\n\nfunction call<|role_sep|>\n{OBJECT}</s>",
    "gigachat 3.1": f"<|function_call|>{OBJECT}",
    "gigachat 3.5": tag(f"{BAR}GCML{BAR}tool_calls", dsml(f"{BAR}GCML{BAR}")),
    "granite 3": f"<|tool_call|>[{OBJECT}]",
    "granite 20b": f"<function_call> {OBJECT}",
    "hunyuan 3": tag("tool_calls", glm(after_name="<tool_sep>")),
    "hunyuan 4": tag("tool_calls:opensource", glm("{}:opensource", "")),
    "inkling": f'<|content_invoke_tool_json|>{{"name":"do-it","args":{JSON}}}<|end_message|>',
    "internlm": f"<|action_start|><|plugin|>\n{OBJECT}<|action_end|>",
    "jamba": tag("tool_calls", f"[{OBJECT}]"),
    "k2 horizon": tag("ifm|tool_calls", glm("ifm|{}")),
    "kimi k3": '<|open|>tools<|sep|><|open|>call tool="do-it" index="1"<|sep|>'
    '<|open|>argument key="s" type="string"<|sep|>007<|close|>argument<|sep|>'
    '<|open|>argument key="n" type="number"<|sep|>7<|close|>argument<|sep|>'
    "<|close|>call<|sep|><|close|>tools<|sep|>",
    "lfm2": f"<|tool_call_start|>[{PYTHON}]<|tool_call_end|>",
    "llama function": f"<function=do-it>{JSON}</function>",
    "llama 3": f"<|python_tag|>{OBJECT}<|eom_id|>",
    "llama 4": f"<|python_start|>[{PYTHON}]<|python_end|>",
    "longcat json": tag("longcat_tool_call", OBJECT),
    "longcat pairs": glm("longcat_{}"),
    "minicpm": '<function name="do-it">'
    + pairs('<param name="{key}"><![CDATA[{value}]]></param>')
    + "</function>",
    "minimax m1": tag("tool_calls", f"\n{OBJECT}\n"),
    "minimax m2": tag("minimax:tool_call", f"\n{invoke()}\n"),
    "minimax m3": tag(
        "tool_call", f'<invoke name="do-it">{pairs(tag("{key}", "{value}"))}</invoke>'
    ).replace("<", f"{M3}<"),
    "muse": tag("atem:function_calls", invoke("atem:")),
    "nemotron": tag("TOOLCALL", f"[{OBJECT}]"),
    "olmo": tag("function_calls", PYTHON),
    "plamo": plamo(
        "tool_requests",
        plamo(
            "tool_request",
            plamo("tool_name", "do-it")
            + plamo("tool_arguments", f"<|plamo:constrain|>json<|plamo:msg|>{JSON}"),
        ),
    ),
    "seed": tag("seed:tool_call", f"\n{QWEN}\n"),
    "solar": "<|tool_call:start|>do-it\n"
    + pairs("<|tool_arg:start|>{key}<|tool_arg:value|>{value}<|tool_arg:end|>\n")
    + "<|tool_call:end|>",
    "step 3": section(f"function{token('sep', '_')}{invoke('steptml:')}", "_"),
}
UNMARKED = {
    "llama json": f'{{"name": "do-it", "parameters": {JSON}}}',
    "llama typed": f'{{"type": "function", "name": "do-it", "parameters": {JSON}}}',
    "arguments first": f'[{{"arguments": {JSON}, "name": "do-it"}}]',
    "phi": f"functools[{OBJECT}]",
    "python": f"[{PYTHON}]",
    "xlam": f"[\n  {OBJECT}\n]\n",
}
