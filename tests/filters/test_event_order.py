"""What each reply filter holds back, and the order in which it lets go."""

import copy

import pytest

from rawproxy._filters.names import RestoreNames
from rawproxy._filters.search import Sources
from rawproxy._filters.sequence import Sequencer
from rawproxy._filters.stop import StopSequences
from rawproxy._filters.summary import Summary
from rawproxy._filters.think import ThinkTags
from rawproxy._filters.unbroken import UnbrokenText
from rawproxy._model import Edits, Failure
from rawproxy._model.events import (
    Arguments,
    CallEnd,
    CallStart,
    Citation,
    Finish,
    Reasoning,
    ReasoningEnd,
    RefusalText,
    Searched,
    Stop,
    Text,
    Usage,
)
from rawproxy._model.request import Call, Message, Request, Seal, Tool, WebSearch

END, LENGTH, CALLED = Finish(Stop.END), Finish(Stop.LENGTH), Finish(Stop.TOOL_CALLS)
F, G = CallStart(0, "a", "f"), CallStart(1, "b", "g")
SEALED = ReasoningEnd(Seal("messages", {"signature": "s"}))
PAGE, OTHER_PAGE = Citation("https://a.example"), Citation("https://b.example")


def through(stage, events):
    """A plain string stands for text."""
    given = [out for e in events for out in stage.feed(Text(e) if type(e) is str else e)]
    return [event.text if type(event) is Text else event for event in given]


def request(messages=(), **fields):
    return Request(dialect="chat", source={}, model="m", stream=True, messages=messages, **fields)


@pytest.mark.parametrize("following", [END, F, Reasoning("hm")])
def test_text_that_could_begin_a_stop_sequence_comes_before_the_next_event(following):
    assert through(StopSequences(["STOP"]), ["a ST", following]) == ["a ", "ST", following]


@pytest.mark.parametrize(
    ("sequences", "pieces", "text", "found"),
    [
        (["STOP"], ["a ST", "OP b", "c"], ["a "], "STOP"),
        (["STOP"], ["STO", "P"], [], "STOP"),
        (["STOP"], ["ST", "ST", "OP"], ["ST"], "STOP"),
        (["X", "STOP"], ["a STO", "P X"], ["a "], "STOP"),
        (["ST", "STOP"], ["a STOP"], ["a "], "STOP"),
        (["."], ["ab.", F], ["ab"], "."),
    ],
)
def test_a_stop_sequence_ends_the_reply_and_keeps_the_usage(sequences, pieces, text, found):
    given = through(StopSequences(sequences), [*pieces, Finish(Stop.LENGTH, Usage(5, 7))])
    assert given == [*text, Finish(Stop.END, Usage(5, 7), found)]


FS_READ, DB_READ = Tool("fs__read", own_name="read"), Tool("db__read", own_name="read")


@pytest.mark.parametrize(
    ("tools", "cleans", "called", "name"),
    [
        ([FS_READ], False, "read", "fs__read"),
        ([FS_READ, DB_READ], False, "read", "read"),
        ([FS_READ, DB_READ], False, "db__read", "db__read"),
        ([FS_READ, Tool("read")], False, "read", "read"),
        ([Tool("f")], False, "", ""),
        ([Tool("f")], False, "unknown", "unknown"),
        ([Tool("f")], True, "f<|channel|>commentary", "f"),
        ([Tool("f")], False, "f<|channel|>commentary", "f<|channel|>commentary"),
    ],
)
def test_a_call_takes_a_tools_name_only_if_one_tool_fits(tools, cleans, called, name):
    stage = RestoreNames(request(tools=tools), cleans)
    assert stage.feed(CallStart(0, "a", called)) == [CallStart(0, "a", name)]


@pytest.mark.parametrize(
    ("call_id", "is_kept"),
    [("new", True), ("x" * 40, True), ("x" * 41, False), ("f:0", False), ("old", False)],
)
def test_a_calls_id_is_kept_only_if_it_is_legal_and_new(call_id, is_kept):
    stage = RestoreNames(request([Message("assistant", [Call("old", "f", "{}")])]), False)
    first, second = through(stage, [CallStart(0, call_id, "f"), CallStart(1, call_id, "f")])
    assert (first.id == call_id, second.id in (call_id, first.id)) == (is_kept, False)


def test_a_call_is_refused_unless_its_tool_is_allowed_under_some_name():
    stage = RestoreNames(request(tools=[FS_READ, DB_READ, Tool("f")], allowed={"f"}), False)
    assert len(through(stage, [F, CallStart(1, "b", "read")])) == 2
    with pytest.raises(Failure, match="allowed_tools"):
        stage.feed(G)


def end_of(start, arguments, cut=False):
    return CallEnd(start.key, start.id, start.name, arguments, cut)


WHOLE, HALF, EMPTY = Arguments(0, '{"x":1}'), Arguments(0, '{"x":'), Arguments(0, "{}")
F_END = end_of(F, WHOLE.text)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([F, WHOLE], [F, WHOLE]),
        ([F, WHOLE, CallEnd(0)], [F, WHOLE, F_END]),
        ([F, WHOLE, CallEnd(0, arguments='{ "x": 1 }')], [F, WHOLE, F_END]),
        ([F, WHOLE, "a"], [F, WHOLE, F_END, "a"]),
        ([F, WHOLE, "a", Arguments(0, " \n")], [F, WHOLE, F_END, "a"]),
        ([F, HALF, "a", G], [F, HALF]),
        ([F, "a", G, Arguments(1, "{"), WHOLE], [F, WHOLE, F_END, "a", G, Arguments(1, "{")]),
        ([F, CallEnd(0)], [F]),
        ([F, CallEnd(0), WHOLE, END], [F, WHOLE, F_END, CALLED]),
        ([F, CallEnd(0), G], [F, EMPTY, end_of(F, "{}"), G]),
        ([CallStart(0, "a", ""), WHOLE, CallEnd(0)], []),
    ],
)
def test_a_call_closes_as_soon_as_it_is_known_to_be_whole(events, expected):
    assert through(Sequencer(), events) == expected


@pytest.mark.parametrize(
    ("events", "claimed", "cuts", "stop"),
    [
        (["a"], Stop.TOOL_CALLS, [], Stop.END),
        ([F, WHOLE], Stop.END, [False], Stop.TOOL_CALLS),
        ([F], Stop.END, [False], Stop.TOOL_CALLS),
        ([F, HALF], Stop.TOOL_CALLS, [True], Stop.LENGTH),
        ([F, WHOLE], Stop.LENGTH, [False], Stop.LENGTH),
        ([F], Stop.LENGTH, [True], Stop.LENGTH),
        ([F, Arguments(0, " {}")], Stop.LENGTH, [True], Stop.LENGTH),
        ([F, EMPTY], Stop.FILTER, [True], Stop.FILTER),
        ([F, G], Stop.LENGTH, [False, True], Stop.LENGTH),
    ],
)
def test_a_limit_casts_doubt_only_on_the_last_call(events, claimed, cuts, stop):
    *given, finish = through(Sequencer(), [*events, Finish(claimed, Usage(1, 2), "X")])
    assert [event.cut for event in given if type(event) is CallEnd] == cuts
    assert finish == Finish(stop, Usage(1, 2), "X")


def test_a_call_that_is_cut_after_its_name_gets_no_arguments():
    assert through(Sequencer(), [F, LENGTH]) == [F, end_of(F, "", cut=True), LENGTH]


@pytest.mark.parametrize(
    ("events", "problem"),
    [
        ([F, WHOLE, G, WHOLE], "more arguments"),
        ([F, WHOLE, CallEnd(0, arguments='{"x":2}')], "other arguments"),
    ],
)
def test_a_call_whose_arguments_change_fails_the_reply(events, problem):
    with pytest.raises(Failure, match=problem):
        through(Sequencer(), events)


HM, LONG = Reasoning("hm"), Reasoning("x" * 200)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([HM, "a"], [HM, "a"]),
        (["\n", HM, "a"], ["\n", HM, "a"]),
        (["a", HM, "b", END], ["a", "b", HM, END]),
        (["a", " ", HM, "b", END], ["a", " ", "b", HM, END]),
        (["a", HM, PAGE, "b", END], ["a", PAGE, "b", HM, END]),
        (["a", HM, F, HM], ["a", HM, F, HM]),
        (["a", HM, SEALED, "b"], ["a", HM, SEALED, "b"]),
        (["a", HM, SEALED, END], ["a", HM, SEALED, END]),
        (["a", SEALED, F], ["a", SEALED, F]),
        (["a", LONG, "b", LONG, "c"], ["a", "b", "c"]),
        (["a", LONG, Reasoning("y"), HM, "b"], ["a", LONG, Reasoning("y"), HM, "b"]),
        (["a", LONG, Reasoning("y")], ["a", LONG, Reasoning("y")]),
    ],
)
def test_only_a_scrap_of_reasoning_waits_for_the_end_of_the_text(events, expected):
    assert through(UnbrokenText(Edits()), events) == expected


@pytest.mark.parametrize("trailing", [[], [SEALED], [Reasoning("\n"), SEALED]])
def test_a_signature_without_words_after_the_text_is_dropped_and_counted(trailing):
    assert through(UnbrokenText(edits := Edits()), ["a", *trailing, END]) == ["a", END]
    assert edits.dropped == ({"reply.trailing_signature": 1} if trailing else {})


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        (["<thi", END], ["<thi", END]),
        (["<thi", F], ["<thi", F]),
        (["<think>a</thi", END], [Reasoning("a"), Reasoning("</thi"), END]),
        (["<thi", SEALED, "nk>a"], [SEALED, Reasoning("a")]),
        (["<think>a</think>", "\r\n", "\n b"], [Reasoning("a"), ReasoningEnd(), " b"]),
        (["<think></think>b", "\nc"], [ReasoningEnd(), "b", "\nc"]),
        (["</think>\n\nb"], ["b"]),
        ([" " * 256 + "<think>a"], [Reasoning("a")]),
        ([" " * 257 + "<think>a"], [" " * 257 + "<think>a"]),
        ([" a", "<think>b"], [" a", "<think>b"]),
        (["<|channel>thought", "\na"], [Reasoning("a")]),
    ],
)
def test_a_think_block_loses_nothing_but_its_tags(events, expected):
    assert through(ThinkTags(), events) == expected


@pytest.mark.parametrize(
    ("events", "reasoning"),
    [
        ([Reasoning("a b"), "<think>a\n", "b"], "a b"),
        ([Reasoning("ab"), "<think>a", "b c", Reasoning(" c d")], "ab c d"),
        ([Reasoning("ab"), "<think>a", Reasoning("cd"), "bc", "d"], "abcd"),
        ([Reasoning("a"), "<think>a", " b"], "a b"),
        ([Reasoning("a"), "<think>xy"], "axy"),
        (["<think>a", "a", Reasoning("aa")], "aa"),
    ],
)
def test_reasoning_sent_twice_is_given_once_whichever_copy_leads(events, reasoning):
    assert "".join(event.text for event in through(ThinkTags(), events)) == reasoning


FAILED, SKIPPED = Searched("q", error="no"), Searched("", error="the backend skipped the search")


@pytest.mark.parametrize(
    ("choice", "events", "expected"),
    [
        ("auto", ["a"], ["a"]),
        ("required", ["a"], ["a", SKIPPED]),
        ("required", [FAILED, "a"], [FAILED, "a"]),
        ("required", [Searched("q"), "a"], ["a", Searched("q")]),
        ("required", [PAGE], [PAGE, Searched("", [PAGE])]),
        ("auto", [Searched("q", [PAGE]), PAGE], [Searched("q", [PAGE]), PAGE]),
        (
            "auto",
            [Searched("p"), Searched("q"), OTHER_PAGE],
            [OTHER_PAGE, Searched("p"), Searched("q", [OTHER_PAGE])],
        ),
    ],
)
def test_each_cited_page_is_the_source_of_one_search(choice, events, expected):
    stage = Sources(request(search=WebSearch(), tool_choice=choice))
    assert through(stage, [*copy.deepcopy(events), END]) == [*expected, END]


def test_a_required_call_need_not_be_a_search():
    stage = Sources(request(search=WebSearch(), tools=[Tool("f")], tool_choice="required"))
    assert through(stage, [F, CALLED]) == [F, CALLED]


def test_a_summary_comes_in_one_piece_without_its_reasoning():
    assert through(Summary(), [HM, "\na", " b\n", END]) == ["a b", END]


@pytest.mark.parametrize(
    "events", [["a", LENGTH], [" \n", END], ["a", F, END], ["a", RefusalText("no"), END]]
)
def test_anything_but_a_whole_summary_fails(events):
    with pytest.raises(Failure, match="summary"):
        through(Summary(), events)
