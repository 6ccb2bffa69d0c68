"""Threads, changes of tools, system messages without content, and async calls."""

import pytest

from rawproxy._dialects.responses.read_request import read_request as read_responses
from rawproxy._model import Failure

from ..support import core, wire

USER = {"role": "user", "content": "Hi"}
LATE = wire.tool("messages", "late")
SEARCH_AND_LATE = [wire.tool("messages", "ToolSearch"), LATE | {"defer_loading": True}]
ADDED = {"type": "tool_addition", "tool": {"type": "tool_reference", "name": "late"}}
DEFINED = {"type": "tool_addition", "tool": {"type": "tool_definition", "definition": LATE}}
REMOVED = ADDED | {"type": "tool_removal"}
CALL = {"type": "function_call", "call_id": "c", "name": "f", "arguments": "{}"}
OUTPUT = {"type": "function_call_output", "call_id": "c", "output": "done"}


def test_a_system_message_may_hold_only_settings():
    doc = wire.ask("messages")
    doc["messages"] = [USER, {"role": "system", "output_config": {"effort": "low"}}]
    sent = core.sent("messages", "chat", doc)
    assert (sent["messages"], sent["reasoning_effort"]) == ([USER], "low")
    doc["thinking"] = {"type": "adaptive"}
    sent = core.sent("messages", "messages", doc, budget_thinking=True, cache_breakpoints=True)
    assert (sent["messages"][1], sent["thinking"]["type"]) == (doc["messages"][1], "enabled")


@pytest.mark.parametrize(
    ("client", "field", "value"),
    [
        ("messages", "thread", {"type": "continue", "previous_message_id": "msg_1"}),
        ("messages", "compaction", {"type": "summarize"}),
        ("gemini", "continuationToken", "t"),
    ],
)
def test_what_only_the_vendor_holds_or_does_is_refused_by_name(client, field, value):
    with pytest.raises(Failure, match=f"^{field}: cannot be translated"):
        core.sent(client, "chat", wire.ask(client) | {field: value})


def test_a_threads_result_is_no_orphan_and_its_first_turn_can_be_translated():
    result = {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "t"}]}
    doc = wire.ask("messages", thread={"type": "continue"}, messages=[result])
    assert core.sent("messages", "messages", doc, mend_history="always") == doc
    assert core.sent("messages", "chat", wire.ask("messages", thread={"type": "create"}))


@pytest.mark.parametrize(
    ("tools", "blocks", "offered", "said"),
    [
        (SEARCH_AND_LATE, [], ["ToolSearch"], "Hi"),
        (SEARCH_AND_LATE, [ADDED], ["ToolSearch", "late"], "late is now available"),
        ([], [DEFINED], ["late"], "late is now available"),
        ([LATE], [DEFINED], ["late"], "late is now available"),
        ([LATE], [REMOVED], [], "late is no longer available"),
        ([], [DEFINED, REMOVED, ADDED], ["late"], "late is now available"),
        (
            [],
            [{"type": "compaction", "content": "Sum", "tool_changes": [DEFINED]}],
            ["late"],
            "Sum",
        ),
    ],
)
def test_tools_are_offered_as_the_history_leaves_them(tools, blocks, offered, said):
    doc = wire.ask("messages") | {"tools": tools}
    doc["messages"].append({"role": "system", "content": blocks})
    sent = core.sent("messages", "chat", doc)
    assert [tool["function"]["name"] for tool in sent.get("tools", ())] == offered
    assert said in sent["messages"][-1]["content"]
    assert core.sent("messages", "messages", doc) == doc


@pytest.mark.parametrize(
    ("tool", "items", "is_pending"),
    [
        ({}, [CALL | {"async": True}], True),
        ({"async": True}, [CALL], True),
        ({"async": True}, [CALL | {"async": True}, USER, OUTPUT], False),
        ({}, [CALL], False),
    ],
)
def test_a_history_with_a_running_call_is_not_rebuilt(tool, items, is_pending):
    doc = wire.ask("responses", input=[USER, *items, USER])
    doc["tools"] = [wire.tool("responses", "f") | tool]
    assert read_responses(doc).awaits_results is is_pending
    if is_pending:
        assert core.sent("responses", "responses", doc, rebuilt=True, strict_ids=True) == doc
