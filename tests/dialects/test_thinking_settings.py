"""A client's wish to think reaches each backend in a form that the backend takes."""

import pytest

from rawproxy._model import Edits

from ..support import core, wire

ADAPTIVE = {"type": "adaptive", "display": "summarized"}
EDITS = {"edits": [{"type": "clear_thinking_20251015"}]}
USER = {"role": "user", "content": "Hi"}
SAID = {"role": "assistant", "content": "So"}
THOUGHT = {"type": "thinking", "thinking": "Hm.", "signature": "sig"}
REDACTED = {"type": "redacted_thinking", "data": "secret"}


def budget(tokens):
    return {"type": "enabled", "budget_tokens": tokens}


def step(call_id, *opening):
    call = {"type": "tool_use", "id": call_id, "name": "f", "input": {}}
    result = {"type": "tool_result", "tool_use_id": call_id, "content": "ok"}
    return [
        {"role": "assistant", "content": [*opening, call]},
        {"role": "user", "content": [result]},
    ]


@pytest.mark.parametrize(
    ("effort", "limit", "tokens"),
    [
        ("high", 1024, None),
        ("high", 1025, 1024),
        ("high", 4000, 3000),
        ("minimal", 64000, 1024),
        ("low", 64000, 2048),
        ("medium", 64000, 8192),
        ("high", 64000, 16384),
        ("max", 64000, 32000),
    ],
)
def test_a_budget_follows_the_effort_and_stays_below_the_limit(effort, limit, tokens):
    edits, doc = Edits(), wire.ask("chat", reasoning_effort=effort, max_tokens=limit)
    sent = core.sent("chat", "messages", doc, edits)
    assert sent.get("thinking") == (tokens and budget(tokens))
    assert [*edits.dropped] == ([] if tokens else ["thinking"])


@pytest.mark.parametrize(
    ("tokens", "effort"),
    [(0, "none"), (2048, "low"), (2049, "medium"), (8192, "medium"), (8193, "high")],
)
def test_a_budget_becomes_the_lowest_effort_that_holds_it(tokens, effort):
    doc = wire.ask("gemini", generationConfig={"thinkingConfig": {"thinkingBudget": tokens}})
    assert core.sent("gemini", "chat", doc)["reasoning_effort"] == effort


def test_a_stated_effort_counts_before_a_budget():
    doc = wire.ask("messages", thinking=budget(1024), output_config={"effort": "high"})
    assert core.sent("messages", "chat", doc)["reasoning_effort"] == "high"


@pytest.mark.parametrize(
    "fields", [{"tools": ["f"], "tool_choice": "required"}, {"messages": [USER, SAID]}], ids=str
)
def test_a_forced_call_or_a_prefill_goes_without_a_budget_and_keeps_its_sampling(fields):
    doc = wire.ask("chat", reasoning_effort="low", temperature=0.5, **fields)
    sent = core.sent("chat", "messages", doc)
    assert (sent.get("thinking"), sent["temperature"]) == (None, 0.5)


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize(
    ("sampling", "lost"),
    [
        ({"temperature": 0.5, "top_p": 0.5, "top_k": 5}, {"temperature", "top_p", "top_k"}),
        ({"temperature": 1}, {"temperature"}),
    ],
)
def test_thinking_takes_out_sampling_and_names_it(adaptive, sampling, lost):
    edits, doc = Edits(), wire.ask("chat", reasoning_effort="low", **sampling)
    sent = core.sent("chat", "messages", doc, edits, adaptive_thinking=adaptive)
    assert (sent.keys() & sampling.keys(), set(edits.dropped)) == (set(), lost)


LOOPS = {
    "began with thinking": ([USER, *step("a", THOUGHT), *step("b")], True),
    "began with redacted thinking": ([USER, *step("a", REDACTED)], True),
    "thought only later": ([USER, *step("a"), *step("b", THOUGHT)], False),
    "spoke first": ([USER, *step("a", {"type": "text", "text": "So"}, THOUGHT)], False),
    "is a prefill": ([USER, SAID | {"content": [THOUGHT, {"type": "text", "text": "So"}]}], False),
    "is over": ([USER, *step("a"), SAID, USER], True),
}


@pytest.mark.parametrize(("messages", "thinks"), LOOPS.values(), ids=LOOPS)
def test_a_budget_needs_a_turn_in_progress_to_be_a_loop_that_began_with_thinking(messages, thinks):
    doc = wire.ask("messages", tools=["f"], messages=messages, thinking={"type": "adaptive"})
    assert ("thinking" in core.sent("messages", "messages", doc, budget_thinking=True)) == thinks


def test_a_loop_that_is_mended_but_has_its_thinking_block_keeps_its_budget():
    messages = [USER, step("a", THOUGHT)[0], USER]
    doc = wire.ask("messages", tools=["f"], messages=messages, thinking=budget(2000))
    assert core.sent("messages", "messages", doc)["thinking"] == budget(2000)


@pytest.mark.parametrize(("mode", "stays"), [(budget(2000), False), ({"type": "adaptive"}, True)])
def test_a_loop_that_loses_its_thinking_block_loses_only_a_budget(mode, stays):
    doc = wire.ask("messages", tools=["f"], messages=[USER, *step("a", THOUGHT)], thinking=mode)
    assert ("thinking" in core.sent("messages", "messages", doc, signatures=False)) == stays


BOTH = {"adaptive_thinking": True, "budget_thinking": True}
MODES = {
    "a budget where only efforts work": (budget(2000), {"adaptive_thinking": True}, ADAPTIVE),
    "a budget where efforts were refused": (budget(2000), BOTH, budget(2000)),
    "an effort where efforts were refused": (ADAPTIVE, BOTH, budget(3000)),
    "an effort where nothing is known": (ADAPTIVE, {}, ADAPTIVE),
    "off where only efforts work": ({"type": "disabled"}, {"adaptive_thinking": True}, None),
    "off where efforts were refused": ({"type": "disabled"}, BOTH, None),
}


@pytest.mark.parametrize("translate", [True, False])
@pytest.mark.parametrize(("asked", "settings", "expected"), MODES.values(), ids=MODES)
def test_the_mode_is_the_one_that_the_backend_takes(translate, asked, settings, expected):
    edits, doc, expected = Edits(), wire.ask("messages", thinking=asked), expected or asked
    sent = core.sent("messages", "messages", doc, edits, translate=translate, **settings)
    assert sent["thinking"] == expected
    assert translate or ("thinking" in edits.changed) == (asked != expected)


def test_an_effort_joins_the_output_format():
    output = {"format": {"type": "json_schema", "schema": wire.WEATHER}}
    doc = wire.ask("messages", thinking=budget(2000), output_config=output)
    sent = core.sent("messages", "messages", doc, adaptive_thinking=True)
    assert sent["output_config"] == output | {"effort": "low"}


@pytest.mark.parametrize(
    ("tokens", "cap", "expected"),
    [(3500, 3501, 3500), (3500, 3500, 2625), (3500, 1024, None), (9000, 4000, 9000)],
)
def test_a_clients_budget_changes_only_if_the_cap_leaves_it_no_room(tokens, cap, expected):
    doc = wire.ask("messages", thinking=budget(tokens), context_management=EDITS)
    sent = core.sent("messages", "messages", doc, max_output_tokens=cap)
    assert (sent["max_tokens"], sent.get("thinking")) == (cap, expected and budget(expected))
    assert ("context_management" in sent) == bool(expected)


def test_an_effort_with_no_limit_to_take_a_budget_from_is_left_out():
    doc = {"model": "m", "messages": [USER], "thinking": ADAPTIVE}
    assert "thinking" not in core.sent("messages", "messages", doc, budget_thinking=True)


OWN_FIELDS = {
    "chat": {"reasoning_effort": "low", "reasoning": {"effort": "low"}, "thinking": budget(2000)},
    "messages": {"thinking": budget(2000), "context_management": EDITS},
    "responses": {"reasoning": {"effort": "low"}},
    "ollama": {"think": False},
}


@pytest.mark.parametrize(("dialect", "fields"), OWN_FIELDS.items(), ids=OWN_FIELDS)
def test_a_backend_that_does_not_think_is_relayed_no_field_about_it(dialect, fields):
    edits, doc = Edits(), wire.ask(dialect, **fields)
    assert core.sent(dialect, dialect, doc) == doc
    assert core.sent(dialect, dialect, doc, edits, thinking=False) == wire.ask(dialect)
    assert edits.dropped.keys() == fields.keys()


@pytest.mark.parametrize("backend", wire.DIALECTS)
def test_a_backend_that_does_not_think_is_written_no_field_about_it(backend):
    edits, doc = Edits(), wire.ask("chat", reasoning_effort="low", temperature=0.5)
    sent = core.sent("feed", backend, doc, edits, thinking=False)
    assert ("think" in wire.dump(sent), "reasoning" in wire.dump(sent)) == (False, False)
    assert '"temperature":0.5' in wire.dump(sent)


def test_context_management_stays_in_a_request_that_never_asked_to_think():
    doc = wire.ask("messages", context_management=EDITS)
    assert core.sent("messages", "messages", doc, thinking=False) == doc


@pytest.mark.parametrize(("tokens", "changed"), [(24576, []), (24577, ["thinking.budget"])])
def test_gemini_gets_a_stated_budget_up_to_the_largest_that_it_takes(tokens, changed):
    edits, doc = Edits(), wire.ask("messages", model="gemini-3-pro", thinking=budget(tokens))
    config = core.sent("messages", "gemini", doc, edits)["generationConfig"]["thinkingConfig"]
    assert config == {"includeThoughts": True, "thinkingBudget": 24576}
    assert [*edits.changed] == changed


def test_gemini_settings_lose_only_their_thinking_for_a_backend_that_does_not_think():
    edits, config = Edits(), {"topK": 3, "thinkingConfig": {"thinkingBudget": 100}}
    doc = wire.ask("gemini", generationConfig=config)
    sent = core.sent("gemini", "gemini", doc, edits, thinking=False)
    assert (sent["generationConfig"], [*edits.dropped]) == ({"topK": 3}, ["thinkingConfig"])


def test_an_ollama_clients_own_switch_does_not_become_a_level():
    doc = wire.ask("ollama", think=True)
    assert core.sent("ollama", "ollama", doc, translate=True)["think"] is True
