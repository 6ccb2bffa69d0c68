"""Writes the thinking settings of a Messages request.

Thinking has two modes. Older models take `enabled` with a token budget, and newer models take
`adaptive` with an effort. A model may refuse the other mode, so the client's wish is converted to
the mode that the upstream is set to use, or has been found to need.

A budget has strict rules. It must be at least 1024 and below `max_tokens`. It cannot be combined
with a forced tool or a prefill, and a tool loop in progress must have begun with a thinking block.
Where a budget would break a rule, the request goes without thinking and the loss is counted.

https://platform.claude.com/docs/en/build-with-claude/extended-thinking
https://platform.claude.com/docs/en/build-with-claude/adaptive-thinking
"""

from ..._model import Doc, Edits, Upstream
from ..._model.request import Request
from ..._wire.json import as_object, as_objects
from ..writing import budget_of, effort_of, nearest_level

_SMALLEST_BUDGET = 1024
THINKING_BLOCKS = ("thinking", "redacted_thinking")


def add_thinking(doc: Doc, request: Request, upstream: Upstream, edits: Edits) -> None:
    """Add thinking to a rebuilt request."""
    effort = effort_of(request)
    if effort is None:
        return
    if effort == "none":
        doc["thinking"] = {"type": "disabled"}  # newer models think unless told not to
        return
    asked_adaptive = request.dialect == "messages" and _mode(request.source) == "adaptive"
    if (upstream.adaptive_thinking or asked_adaptive) and not upstream.adjustments.budget_thinking:
        _think_adaptively(doc, effort, edits)
        if request.budget:
            edits.change("thinking.budget")
    elif (
        _think_on_budget(doc, request, edits) and doc["thinking"]["budget_tokens"] != request.budget
    ):
        edits.change("thinking.budget" if request.budget else "effort")


def patch_thinking(doc: Doc, request: Request, upstream: Upstream, edits: Edits) -> None:
    """Put the client's own settings in the mode that the backend takes."""
    if (
        _mode(doc) == "enabled"
        and upstream.adaptive_thinking
        and not upstream.adjustments.budget_thinking
    ):
        edits.change("thinking")
        _think_adaptively(doc, effort_of(request) or "high", edits)
    elif _mode(doc) == "adaptive" and upstream.adjustments.budget_thinking:
        edits.change("thinking")
        if not request.max_tokens or not _think_on_budget(doc, request, edits):
            remove_thinking(doc, edits)
    elif _is_capped_below_budget(doc, request) and not _think_on_budget(doc, request, edits):
        remove_thinking(doc, edits)


def remove_thinking(doc: Doc, edits: Edits) -> None:
    # Context management edits thinking blocks, and is refused without them.
    for field in doc.keys() & {"thinking", "context_management"}:
        del doc[field]
        edits.drop(field)


def lacks_its_thinking(doc: Doc) -> bool:
    """Whether a tool loop is under way whose first turn does not begin with a thinking block."""
    first_turn: list[Doc] = []
    for message in reversed(as_objects(doc.get("messages"))):
        role, blocks = message.get("role"), as_objects(message.get("content"))
        if role == "assistant":
            first_turn = blocks or [{}]
        elif role == "user" and not any(b.get("type") == "tool_result" for b in blocks):
            break
    return bool(first_turn) and first_turn[0].get("type") not in THINKING_BLOCKS


def _mode(doc: Doc) -> object:
    return as_object(doc.get("thinking")).get("type")


def _is_capped_below_budget(doc: Doc, request: Request) -> bool:
    lowered = request.max_tokens and doc["max_tokens"] < request.max_tokens
    return bool(lowered and (request.budget or 0) >= doc["max_tokens"])


def _think_adaptively(doc: Doc, effort: str, edits: Edits) -> None:
    # Without `display`, these models leave the text of their thinking out.
    # https://platform.claude.com/docs/en/build-with-claude/thinking#controlling-thinking-display
    doc["thinking"] = {"type": "adaptive", "display": "summarized"}
    level = nearest_level(effort, {"minimal": "low"}, edits)
    doc["output_config"] = as_object(doc.get("output_config")) | {"effort": level}


def _think_on_budget(doc: Doc, request: Request, edits: Edits) -> bool:
    """Set a budget that leaves room for the answer. False if the request allows no budget."""
    budget = max(min(budget_of(request), int(doc["max_tokens"]) * 3 // 4), _SMALLEST_BUDGET)
    prefilled = any(
        last.get("role") == "assistant" for last in as_objects(doc.get("messages"))[-1:]
    )
    forced = request.tool_choice == "required"
    if forced or prefilled or budget >= doc["max_tokens"] or lacks_its_thinking(doc):
        edits.drop("thinking")  # the API refuses each of these beside a budget
        return False
    doc["thinking"] = {"type": "enabled", "budget_tokens": budget}
    return True
