"""A scripted model behind a strict backend: it has the client write a file, then says so."""

import json
import re

from ..support import strict, wire
from ..support.backend import Reply, healthy, refusal
from ..support.wire import Answer

FILE, CONTENT, FINAL = "proof.txt", "written", "The file is there."
COMMAND = f"echo {CONTENT} > {FILE}"
SIGNATURE = "c2lnbmVk"
# In order of preference.
ARGUMENTS = {
    "apply_patch": {"input": f"*** Begin Patch\n*** Add File: {FILE}\n+{CONTENT}\n*** End Patch\n"},
    "exec": {"input": f"text(await tools.exec_command({{cmd: {json.dumps(COMMAND)}}}))"},
    "exec_command": {"cmd": COMMAND},
    "Bash": {"command": COMMAND},
    "bash": {"command": COMMAND, "description": "Write the file"},
    "run_shell_command": {"command": COMMAND},
}


class Model:
    def __init__(self, kind):
        """`kind` is a dialect, "sloppy" for Chat with three defects, or "toolless"."""
        self.kind = kind
        self.dialect = kind if kind in wire.DIALECTS else "chat"
        self.refusals = []
        self.called = None

    def __call__(self, seen):
        if seen.dialect != self.dialect:
            return refusal(404, "no such path")
        doc, signed = seen.json, self.kind in wire.DIALECTS
        refused = strict.refusal_of(seen, {SIGNATURE} if signed else None)
        if self.kind == "toolless" and "tools" in doc:
            refused = refusal(400, "this model does not support tools")
        if refused:
            self.refusals.append(refused.steps)
            return refused
        answer = self._answer(doc)
        if signed:
            answer.reasoning, answer.signature = "One step at a time.", SIGNATURE
        if self.kind == "sloppy":
            body = re.sub(rb'("tool_calls":\[\{)"index":\d+,', rb"\1", wire.stream("chat", answer))
            return Reply([body.replace(b"data: ", b"data:")], ending="close")
        if self.dialect == "responses" and answer.calls and self._is_custom(doc):
            return self._custom_call(answer)
        return healthy(seen, answer)

    def _answer(self, doc):
        history = json.dumps([doc.get("messages"), doc.get("input"), doc.get("contents")])
        text = json.dumps(doc)
        pattern = r"## {}\\n" if self.kind == "toolless" else '"name": "{}"'
        name = next((name for name in ARGUMENTS if re.search(pattern.format(name), text)), None)
        if name is None or (self.called and f"{FILE}" in history.partition("On it.")[2]):
            return Answer(FINAL if name else "A title")
        self.called = name
        if self.kind == "toolless":
            fields = "".join(
                f"<{key}><![CDATA[{value}]]></{key}>" for key, value in ARGUMENTS[name].items()
            )
            return Answer(f"On it.\n<toolbridge:calls><{name}>{fields}</{name}></toolbridge:calls>")
        return Answer("On it.", calls=[(name, ARGUMENTS[name])])

    def _is_custom(self, doc):
        return f'"type": "custom", "name": "{self.called}"' in json.dumps(doc)

    def _custom_call(self, answer):
        response = json.loads(wire.whole("responses", answer))
        call = response["output"][-1]
        call |= {"type": "custom_tool_call", "input": json.loads(call.pop("arguments"))["input"]}
        return Reply([json.dumps(response).encode()], content_type="application/json")
