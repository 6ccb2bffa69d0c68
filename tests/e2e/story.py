"""A scripted model that takes an agent through a tool loop, a subagent and a compaction."""

import json
import re

from ..support import strict
from ..support.backend import error, refusal
from ..support.wire import Answer
from .model import ARGUMENTS

BIG, SMALL, CONTEXT_TOKENS = "acme-coder-70b", "acme-mini-3b", 96000
PROMPT, DONE = "Please write the proof file for me", "Both jobs are finished."
FOLLOW_UP, FAREWELL = "What is left to do", "Nothing remains."
TASK, FINDING, GIST = "Count the herons.", "There are nine herons.", "Herons were counted."
_TASK_FIELDS = {"description": "Count", "prompt": TASK}
_DELEGATIONS = {
    "Agent": _TASK_FIELDS | {"model": "haiku", "run_in_background": False},
    "task": _TASK_FIELDS | {"subagent_type": "general"},
    "multi_agent_v1__spawn_agent": {"message": TASK},
    "collaboration__spawn_agent": {"message": TASK, "task_name": "count", "fork_turns": "none"},
}
_AGENT_ID = re.compile(r"agent_id\W+([\w-]+)")


class Story:
    """Speaks Chat. It reports a nearly full context with DONE, so that the agent must compact."""

    def __init__(self):
        self.refusals = []
        self.served = []  # (step, model)

    def models_for(self, step):
        return {model for each, model in self.served if each == step}

    def __call__(self, seen):
        if seen.method == "GET":
            listed = [{"id": name, "max_model_len": CONTEXT_TOKENS} for name in (SMALL, BIG)]
            return error(200, {"data": listed})
        if refused := strict.refusal_of(seen, None):
            self.refusals.append(refused.steps)
            return refused
        step, answer = self._next(seen.json)
        self.served.append((step, seen.json["model"]))
        return answer

    def _next(self, doc):
        tools = [tool["function"]["name"] for tool in doc.get("tools", ())]
        history = json.dumps([m for m in doc["messages"] if m["role"] != "system"])
        if GIST in history:
            return "follow-up", Answer(FAREWELL)
        if DONE in history:
            if re.search("summar", json.dumps(doc["messages"][-2:]), re.IGNORECASE):
                return "compaction", Answer(f"<summary>{GIST}</summary>")
            return "uncompacted", refusal(400, "the agent should have compacted by now")
        if not tools or "response_format" in doc:
            return "title", Answer('{"title": "Proof"}')
        if PROMPT not in history:
            return "subagent", Answer(FINDING if TASK in history else "I was given no task.")
        if FINDING in history:
            return "main", Answer(DONE, input_tokens=CONTEXT_TOKENS - 2000)
        return "main", Answer(calls=[self._call(tools, history)])

    def _call(self, tools, history):
        if spawned := _AGENT_ID.search(history):
            return "multi_agent_v1__wait_agent", {"targets": [spawned[1]]}
        if "collaboration__spawn_agent" in history:
            return "collaboration__wait_agent", {}
        choices = _DELEGATIONS if '"role": "tool"' in history else ARGUMENTS
        return next((name, arguments) for name, arguments in choices.items() if name in tools)
