"""The forms and their grammars, on the two filters alone."""

import json
import random

import pytest

from rawproxy._filters.markup.forms import MARKERS
from rawproxy._filters.markup.recover import RecoverCalls
from rawproxy._filters.think import THINK_TAGS, ThinkTags
from rawproxy._model import Edits
from rawproxy._model.events import Arguments, CallStart, Finish, Reasoning, Stop, Text
from rawproxy._model.request import OutputFormat, Request, Tool

from .families import CALL, JSON, KIMI, M3, MARKED, OBJECT, PYTHON, QWEN, SCHEMA, UNMARKED, tag

HERMES = MARKED["hermes"]


def filters(schema=SCHEMA, **fields):
    tools = [Tool("do-it", schema=schema), Tool("ping", schema={"type": "object"})]
    request = Request(
        dialect="chat", source={}, model="m", stream=True, messages=[], tools=tools, **fields
    )
    stages = ThinkTags(), RecoverCalls(request, Edits())
    return lambda event: [out for seen in stages[0].feed(event) for out in stages[1].feed(seen)]


def said(events, kind):
    return "".join(event.text for event in events if type(event) is kind)


def play(pieces, stop=Stop.END, **options):
    feed = filters(**options)
    events = [out for event in [*map(Text, pieces), Finish(stop)] for out in feed(event)]
    names = [event.name for event in events if type(event) is CallStart]
    arguments = [json.loads(event.text) for event in events if type(event) is Arguments]
    return said(events, Reasoning), said(events, Text), list(zip(names, arguments, strict=True))


def read(text, **options):
    """Reasoning, text and calls, which must not depend on the size of the pieces."""
    result = play([text], **options)
    for size in (1, 7):
        assert play([text[i : i + size] for i in range(0, len(text), size)], **options) == result
    return result


def qwen(inner):
    return f"<function=do-it>\n{inner}</function>"


def test_no_marker_begins_another():
    assert [(a, b) for a in MARKERS for b in MARKERS if a != b and b.startswith(a)] == []


@pytest.mark.parametrize("markup", MARKED.values(), ids=MARKED)
def test_a_marked_form_fires_among_prose_but_not_as_an_example(markup):
    assert read(f"So:\n{markup}\n{markup}, done.") == ("", "So:\n, done.", [CALL, CALL])
    block = "".join(f"    {line}\n" for line in markup.splitlines())
    for text in (markup.replace("do-it", "other"), f"Like so:\n\n{block}\nSee?"):
        assert read(text) == ("", text, [])


@pytest.mark.parametrize("markup", [*MARKED.values(), *UNMARKED.values()], ids=[*MARKED, *UNMARKED])
def test_no_beginning_of_a_call_fires_with_part_of_its_arguments(markup):
    for size in range(1, markup.rindex("7") + 2, 3):
        assert play([markup[:size]]) == ("", markup[:size], [])


@pytest.mark.parametrize("markup", UNMARKED.values(), ids=UNMARKED)
def test_an_unmarked_form_fires_only_as_the_whole_reply(markup):
    assert read(markup) == ("", "", [CALL])
    assert read(f"<think>Hm</think>\n{markup}") == ("Hm", "", [CALL])
    for text, options in [
        (f"Try {markup}", {}),
        (f"{markup} would do.", {}),
        (f"    {markup}", {}),
        (markup.replace("do-it", "other"), {}),
        (markup, {"stop": Stop.LENGTH}),
        (markup, {"format": OutputFormat()}),
    ]:
        assert read(text, **options) == ("", text, [])


@pytest.mark.parametrize(
    "text",
    ['{"name": "Ann', '{"city', '{"type": "ob', "[1", "[do-it] ", "[see", "fun ", "off", "a\n    "],
)
def test_ordinary_text_is_not_held(text):
    assert said(filters()(Text(text)), Text) == text


@pytest.mark.parametrize(
    "text",
    [
        f"{OBJECT}; {OBJECT}",
        f"[{PYTHON}, {PYTHON}]",
        tag("function_calls", f"{PYTHON}\n{PYTHON}"),
        tag("tool_calls", f"{OBJECT}\n{OBJECT}"),
        tag("seed:tool_call", f"\n    {QWEN}\n    {QWEN}\n"),
        f"<tool_call>{OBJECT}\n<tool_call>{OBJECT}",
        f"<tool_call>{QWEN}<tool_call>{QWEN}</tool_call>",
    ],
)
def test_several_calls_share_a_wrapper(text):
    assert read(text) == ("", "", [CALL, CALL])


@pytest.mark.parametrize(
    "text",
    [
        QWEN.replace("007\n</parameter>", "007"),
        QWEN.replace("7\n</parameter>\n</f", "7\n</f") + "\n</tool_call>",
        QWEN.replace("</function>", "</tool_call>"),
        MARKED["minimax m2"].replace("007</parameter>", "007"),
        MARKED["minimax m2"].replace('"', "'"),
        MARKED["gemma"].removesuffix("<tool_call|>"),
        qwen(f"<parameter=input>{JSON}</parameter>"),
        tag("tool_call", json.dumps({"name": "do-it", "arguments": JSON})),
        tag("tool_call", f'{{"type": "function", "function": {OBJECT}}}'),
        tag("tool_call", PYTHON),
    ],
)
def test_a_near_miss_with_one_reading_fires(text):
    assert read(text) == ("", "", [CALL])


@pytest.mark.parametrize(
    "text",
    [
        f"<tool_call>{OBJECT} is how it looks.",
        "<tool_call>do-it",
        "<function=do-it></tool_call>",
        QWEN.removesuffix("</function>"),
        qwen("<parameter=s>a<parameter=n>7</parameter>"),
        qwen("<parameter=s>a\n<parameter=unknown>7</parameter>"),
        qwen("<parameter=s>a</parameter><parameter=s>b</parameter>"),
        qwen("<parameter=s>a") + " and " + qwen("<parameter=n>7</parameter>"),
        MARKED["glm"].replace("<arg_value>007</arg_value>", ""),
        MARKED["minimax m3"].replace(f"{M3}</s>", ""),
        tag("tool_call", '{"name": "do-it"}'),
        tag("tool_call", '{"name": "do-it", "s": "007"}'),
        tag("tool_call", '{"name": "do-it", "arguments": {"s": "007"}, "n": 7}'),
        '{"name": "ping"}',
        json.dumps({"name": "do-it", "parameters": SCHEMA}),
        f"[{PYTHON}, other()]",
        *(f"[do-it({inner})]" for inner in ("'a'", "s=a", "n=1+1", "n=1, n=2", "n=1e999", "**s")),
        r"[do-it(s='C:\Users')]",
        "[do-it(tags=" + "[" * 99 + "]" * 99 + ")]",
    ],
)
def test_what_is_uncertain_stays_text(text):
    assert read(text) == ("", text, [])


def test_only_a_normal_stop_stands_in_for_a_closing_tag():
    text = f"<tool_call>{OBJECT}"
    assert (read(text), read(text, stop=Stop.LENGTH)) == (("", "", [CALL]), ("", text, []))
    assert read(f"<think>{HERMES}", stop=Stop.LENGTH) == (HERMES, "", [])


def test_only_a_tool_without_parameters_may_omit_its_arguments():
    assert read(tag("tool_call", '{"name": "ping"}')) == ("", "", [("ping", {})])


@pytest.mark.parametrize(
    ("bad", "good"),
    [
        (KIMI.replace("}", ""), KIMI),
        (MARKED["deepseek v3"].replace("}", ""), MARKED["deepseek v3"]),
        (MARKED["gemma"].replace("n:", ""), MARKED["gemma"]),
        (MARKED["minimax m2"].replace("do-it", "other"), MARKED["minimax m2"]),
        ('[TOOL_CALLS][{"name": "other", "arguments": {}}', f", {OBJECT}]"),
    ],
)
def test_a_good_call_fires_beside_a_bad_one(bad, good):
    assert read(bad + good) == ("", bad, [CALL])


@pytest.mark.parametrize("value", [MARKED["qwen"], "a\n</function>\nb", "<function=", "</think>"])
def test_a_value_may_quote_markup(value):
    text = qwen(f"<parameter=s>\n{value}\n</parameter>\n")
    assert read(text) == ("", "", [("do-it", {"s": value})])


@pytest.mark.parametrize(
    ("kind", "written", "value"),
    [
        ("int64", "4", 4),
        ("Float", "2.5", 2.5),
        ("bool", "0", False),
        ("str", "4", "4"),
        ("interval", "4", "4"),
        ("number", "NaN", "NaN"),
        ("List[str]", "['a', \"b's\",]", ["a", "b's"]),
        ("dict", "{'a': (1, None), 'b': (True)}", {"a": [1, None], "b": True}),
        ("object", "{'a': open('x')}", "{'a': open('x')}"),
    ],
)
def test_a_bare_value_takes_the_type_that_the_schema_names(kind, written, value):
    schema = {"properties": {"input": {"type": kind}}}
    calls = read(qwen(f"<parameter=input>{written}</parameter>"), schema=schema)[2]
    assert repr(calls) == repr([("do-it", {"input": value})])


def test_nested_elements_take_their_types_from_the_schema():
    inner = tag("owner", tag("age", "31")) + tag("tags", tag("item", "1") + tag("item", "@b>"))
    text = f'<invoke name="do-it">{inner}</invoke>'.replace("<", f"{M3}<").replace("@", "<")
    assert read(text)[2] == [("do-it", {"owner": {"age": 31}, "tags": ["1", "<b>"]})]


def random_value(rng, depth=0):
    if depth < 2 and rng.random() < 0.4:
        values = [random_value(rng, depth + 1) for _ in range(rng.randrange(3))]
        return rng.choice([values, {f"k{i}": value for i, value in enumerate(values)}])
    text = "".join(rng.choices([*"'\"\\\n\0)]},:=<`é😀", "'''", "</tool_call>"], k=4))
    return rng.choice([text, text, text, -3, 2.5e-9, True, None])


def in_gemma(value):
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{in_gemma(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(in_gemma, value)) + "]"
    return f'<|"|>{value}<|"|>' if isinstance(value, str) else json.dumps(value)


def test_literals_survive_being_written_and_read():
    rng = random.Random(0)
    for _ in range(60):
        value = random_value(rng)
        for text in (
            f"[ping(v={value!r})]",
            f"[ping(v={json.dumps(value)})]",
            f"<|tool_call>call:ping{in_gemma({'v': value})}<tool_call|>",
        ):
            assert read(text) == ("", "", [("ping", {"v": value})])


@pytest.mark.parametrize(("opening", "closing"), THINK_TAGS.items())
def test_a_draft_in_any_reasoning_is_not_a_call(opening, closing):
    draft = f"Maybe {HERMES} or not."
    assert read(f"{opening}{draft}{closing}\n{HERMES}") == (draft, "", [CALL])
    assert read(f"{closing}Hi") == ("", "Hi", [])
    for text in (f"So {opening}{draft}{closing}", draft + closing, HERMES + closing):
        assert read(text + HERMES) == ("", text, [CALL])


def test_a_lone_closing_tag_counts_unless_it_is_quoted():
    abandoned = f"{HERMES} or <function=do-it><parameter=s>no</think>Hi"
    assert read(abandoned) == ("", abandoned, [])
    assert read(f"{HERMES}See `</think>`") == ("", "See `</think>`", [CALL])


def test_a_call_leaves_at_once_when_the_reasoning_is_known_to_be_over():
    for before, leaves in [("<think>a</think>", True), ("a</think>", True), ("a", False)]:
        assert (CallStart in map(type, filters()(Text(before + HERMES)))) is leaves


@pytest.mark.parametrize(
    "text",
    [
        "<|START_THINKING|>Hm<|END_THINKING|><|START_RESPONSE|>Hi<|END_RESPONSE|>",
        "<|open|>think<|sep|>Hm<|close|>think<|sep|>"
        "<|open|>response<|sep|>Hi<|close|>response<|sep|><|close|>message<|sep|>",
        "<|content_thinking|>Hm<|end_message|><|message_model|><|content_text|>Hi<|end_message|>",
        "<|start|>assistant to=self<|message|>Hm<|eom|><|start|>assistant to=user<|message|>Hi"
        f"<|eom|><|start|>assistant to=do-it<|message|>{MARKED['muse']}<|eot|>",
    ],
)
def test_channels_become_reasoning_and_text(text):
    assert read(text) == ("Hm", "Hi", [CALL] * text.count("<atem:invoke"))


def test_an_indented_line_of_a_paragraph_is_not_code():
    assert read(f"- a\n    - b {HERMES}") == ("", "- a\n    - b ", [CALL])
