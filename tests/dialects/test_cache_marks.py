"""Where cache marks are added, kept and removed."""

import pytest

from rawproxy._model import Edits

from ..support import core, wire

MARK = {"cache_control": {"type": "ephemeral"}}


def text(words, marked=False):
    return {"type": "text", "text": words} | (MARK if marked else {})


def marked(value):
    """The text or the name of each marked block."""
    if isinstance(value, list):
        return {name for inner in value for name in marked(inner)}
    if not isinstance(value, dict):
        return set()
    own = {value.get("text") or value["name"]} if "cache_control" in value else set()
    return own | marked([*value.values()])


def turns(*contents):
    roles = ("user", "assistant")
    return [{"role": roles[n % 2], "content": each} for n, each in enumerate(contents)]


def test_breakpoints_end_the_tools_the_system_prompt_and_the_last_two_user_turns():
    messages = turns("u1", "a1", [text("u2"), text("u2 end")], "a2", "u3", "a3")
    doc = wire.ask("messages", tools="fg", system=[text("s"), text("s end")], messages=messages)
    sent = core.sent("messages", "messages", doc, cache_breakpoints=True)
    assert marked(sent) == {"g", "s end", "u2 end", "u3"}
    assert sent["messages"][4] == {"role": "user", "content": [text("u3", True)]}
    assert sent["system"] == [text("s"), text("s end", True)]


def test_breakpoints_pass_over_what_is_empty():
    doc = wire.ask("messages", "", system="") | {"tools": []}
    assert core.sent("messages", "messages", doc, cache_breakpoints=True, repair=False) == doc


CALL = {"type": "tool_use", "id": "a", "name": "f", "input": {}}
RESULT = {"type": "tool_result", "tool_use_id": "a", "content": [text("ok", True)]}
PLACES = {
    "a tool": {"tools": [wire.tool("messages", "f") | MARK]},
    "the system prompt": {"system": [text("s", True)]},
    "a turn": {"messages": turns([text("u", True)])},
    "a result": {"messages": turns("u", [CALL], [RESULT])},
    "the request": MARK,
}
every_place = pytest.mark.parametrize("fields", PLACES.values(), ids=PLACES)


@every_place
def test_one_mark_of_the_clients_own_means_no_breakpoints(fields):
    doc = wire.ask("messages") | fields
    assert core.sent("messages", "messages", doc, cache_breakpoints=True) == doc


@every_place
def test_a_backend_that_refuses_marks_gets_none(fields):
    edits, doc = Edits(), wire.ask("messages") | fields
    sent = core.sent("messages", "messages", doc, edits, cache_control=False)
    assert ("cache_control" in wire.dump(sent), [*edits.dropped]) == (False, ["cache_control"])


def test_what_only_shares_the_name_stays_and_a_refusal_outranks_breakpoints():
    tool = wire.tool("messages", "f", {"type": "object", "properties": MARK, "anyOf": [MARK]})
    messages = turns("u", [CALL | {"input": MARK}], [RESULT | {"content": "ok"}])
    edits, doc = Edits(), wire.ask("messages", messages=messages) | {"tools": [tool]}
    settings = {"cache_control": False, "cache_breakpoints": True}
    assert (core.sent("messages", "messages", doc, edits, **settings), edits.dropped) == (doc, {})


@pytest.mark.parametrize("client", ["chat", "messages"])
@pytest.mark.parametrize(("count", "kept"), [(3, "f012"), (4, "f123"), (6, "f345")])
def test_four_marks_are_kept_the_first_and_the_last_three(client, count, kept):
    edits, doc = Edits(), wire.ask(client, [text(str(n), True) for n in range(count)])
    doc["tools"] = [wire.tool(client, "f") | MARK]
    assert marked(core.sent(client, "messages", doc, edits, translate=True)) == set(kept)
    assert ("cache_control.surplus" in edits.dropped) == (count > 3)


def test_a_chat_backend_that_takes_marks_gets_those_on_tools_texts_and_results():
    messages = turns([text("u", True)], [CALL], [RESULT | {"content": "ok"} | MARK])
    doc = wire.ask("messages", messages=messages) | PLACES["a tool"]
    sent = core.sent("messages", "chat", doc, cache_control=True)
    assert marked(sent["messages"]) == {"u", "ok"}
    assert sent["tools"] == [wire.tool("chat", "f") | MARK]


def test_a_system_prompt_that_moves_into_the_first_turn_takes_its_mark_along():
    doc = wire.ask("messages", system=[text("a"), text("b", True)])
    sent = core.sent("messages", "chat", doc, cache_control=True, system_role=False)
    moved = text("<system-message>\na\n\nb\n</system-message>", True)
    assert sent["messages"] == turns([moved, text("Hi")])
