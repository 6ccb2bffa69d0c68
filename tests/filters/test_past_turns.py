"""The rules by which a history is paired, made plain, and given back its reasoning."""

import pytest

from rawproxy._dialects import DIALECTS
from rawproxy._filters import reasoning
from rawproxy._filters.history import normalise
from rawproxy._filters.pairing import in_call_order, paired
from rawproxy._filters.past_parts import mend_parts
from rawproxy._filters.seals import admit, seal_key
from rawproxy._model import Edits
from rawproxy._model.events import CallStart, Reasoning, ReasoningEnd, Text
from rawproxy._model.request import (
    BILLING_HEADER,
    Call,
    Media,
    Message,
    Opaque,
    Prose,
    Request,
    Result,
    Seal,
    Thought,
    Tool,
)

from ..support.core import upstream_of

MARK = {"type": "ephemeral"}
IMAGE = Media("image", url="https://a.example/i")


def user(*parts, role="user"):
    return Message(role, [Prose(part) if type(part) is str else part for part in parts])


def assistant(*parts):
    return user(*parts, role="assistant")


def system(*parts):
    return user(*parts, role="system")


def call(call_id, name="f"):
    return Call(call_id, name, "{}")


def result(call_id, text="ok", name=""):
    return Result(call_id, [Prose(text)], name=name)


def outline(history):
    """Each call as its name, each result as its text, and `?` for a result that was made up."""

    def word(part):
        if type(part) is Result:
            return "?" if part.error else part.parts[0].text
        if type(part) is Call:
            return f"{part.name}()"
        return part.text.replace("Result of an earlier tool call ", "").replace("\n", "")

    return " ".join(word(part) for message in history for part in message.parts)


BOTH = assistant(call("a"), call("b", "g"))
NO_IDS = assistant(call(""), call("", "g"))
A, B = result("a", "A"), result("b", "B")


@pytest.mark.parametrize(
    ("history", "expected", "repairs"),
    [
        ([BOTH, user(B, A)], "f() g() A B", {}),
        ([BOTH], "f() g() ? ?", {"missing-result": 2}),
        ([BOTH, user(B)], "f() g() ? B", {"missing-result": 1}),
        ([BOTH, user("x"), user(A, B)], "f() g() A B x", {"late-result": 2}),
        ([BOTH, user(A, "x", B)], "f() g() A B x", {"late-result": 1}),
        ([BOTH, user(A), assistant("x"), user(B)], "f() g() A B x", {"late-result": 1}),
        ([BOTH, user(A, B, result("a", "2"))], "f() g() A B [a]2", {"orphan-result": 1}),
        ([BOTH, user(result("z", "Z", "h"), A, B)], "f() g() A B [h]Z", {"orphan-result": 1}),
        ([BOTH, user(result("", "1"), result("", "2"))], "f() g() 1 2", {}),
        ([BOTH, user(result("", "1"), A, B)], "f() g() 1 B [a]A", {"orphan-result": 1}),
        ([NO_IDS, user(result("", "G", "g"), result("", "F", "f"))], "f() g() F G", {}),
        ([NO_IDS, user(result("", "1", "h"), result("", "2", "f"))], "f() g() 1 2", {}),
        ([NO_IDS, user(A, B)], "f() g() A B", {}),
        (
            [assistant(call("a")), user("x"), assistant(call("a", "g")), user(A)],
            "f() ? x g() A",
            {"missing-result": 1},
        ),
    ],
)
def test_each_result_finds_its_own_call(history, expected, repairs):
    assert (outline(in_call_order(history, edits := Edits())), edits.repairs) == (expected, repairs)


def test_results_in_another_order_are_no_defect_within_a_dialect():
    assert outline(paired([BOTH, user(B, A)], Edits())) == "f() g() B A"
    assert outline(paired([BOTH, user(B, "x", A)], Edits())) == "f() g() A B x"


def test_an_orphan_result_keeps_its_images():
    (message,) = in_call_order([user(Result("z", [IMAGE, Opaque("x", {})]))], Edits())
    assert (message.parts[1:], message.edited) == ([IMAGE], True)


HM = Thought("hm")
ANSWERED = result("a", name="f")
LEFT_OUT = "[image https://a.example/i left out: this model cannot take it here]"


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        ([user("a"), assistant(HM)], [user("a")]),
        ([user("a"), assistant(HM), user("b")], [user("a"), user("b")]),
        ([assistant(HM), assistant("a", HM), user("b")], [assistant(HM, "a", HM), user("b")]),
        ([user("a"), user(""), assistant(""), system("")], [user("a")]),
        ([user(HM, Thought(""))], [user("hm")]),
        ([user("a"), assistant(IMAGE)], [user("a"), assistant(LEFT_OUT)]),
        ([user(Media("image", caption="a"))], [user("a", Media("image", caption="a"))]),
        ([system(Opaque(BILLING_HEADER, {"text": "cch=1"}), "a")], [system("a")]),
        ([user(Opaque("memo", {"text": "a"}))], [user("[memo]\na")]),
        (
            [assistant(call("a")), user(result("a")), user("b")],
            [assistant(call("a")), user(ANSWERED), user("b")],
        ),
        (
            [assistant(call("a"), call("b")), user(result("a")), user(result("b"))],
            [assistant(call("a"), call("b")), user(ANSWERED, result("b", name="f"))],
        ),
    ],
)
def test_a_plain_history_holds_only_what_a_backend_can_read(history, expected):
    assert normalise(history, upstream_of("chat"), Edits()) == expected


@pytest.mark.parametrize(
    ("inner", "expected", "dropped"),
    [
        ([Prose("")], [], {}),
        ([Prose("a", MARK)], [Prose("a")], {"cache_control": 1}),
        ([Prose("a"), IMAGE], [Prose("a"), Prose(LEFT_OUT)], {"image": 1}),
        ([Opaque("memo", {})], [], {"memo": 1}),
    ],
)
def test_what_a_result_holds_is_made_plain_too(inner, expected, dropped):
    history, edits = [assistant(call("a")), user(Result("a", inner))], Edits()
    plain = normalise(history, upstream_of("chat", images=False), edits)
    assert (plain[1].parts[0].parts, edits.dropped) == (expected, dropped)


@pytest.mark.parametrize("strict_ids", [False, True])
def test_an_id_that_every_turn_repeats_becomes_a_new_one_each_time(strict_ids):
    history = [assistant(call("abcdefghi")), user(result("abcdefghi"))] * 3
    plain = normalise(history, upstream_of("chat", strict_ids=strict_ids), Edits())
    ids = [message.parts[0].id for message in plain[::2]]
    assert (ids[0], len(set(ids))) == ("abcdefghi", 3)
    assert [message.parts[0].call_id for message in plain[1::2]] == ids


@pytest.mark.parametrize(
    ("dialect", "part", "expected"),
    [
        ("chat", Call("a", "f", ""), [call("a")]),
        ("chat", Call("", "f", ""), [Call("", "f", "")]),
        ("responses", Call("a", "f", ""), [Call("a", "f", "")]),
        ("messages", Prose(" \n"), []),
        ("messages", call("a"), [call("a")]),
        ("responses", Prose(" \n"), [Prose(" \n")]),
    ],
)
def test_a_part_is_mended_only_where_its_own_dialect_refuses_it(dialect, part, expected):
    history = [Message("assistant", [Prose("a"), part], raw={"role": "assistant"})]
    (mended,) = mend_parts(history, DIALECTS[dialect].history, Edits())
    assert (mended.parts, mended.edited) == ([Prose("a"), *expected], expected != [part])
    assert history[0].parts[1:] == [part]


def test_every_turn_that_needs_mending_is_mended():
    history, edits = [assistant(Call(each, "f", "")) for each in "ab"], Edits()
    mended = mend_parts(history, DIALECTS["chat"].history, edits)
    assert [message.parts for message in mended] == [[call("a")], [call("b")]]
    assert edits.repairs == {"history-arguments": 2}


def seal(issuer="", dialect="messages", **data):
    return Seal(dialect, data or {"signature": "s"}, issuer)


@pytest.mark.parametrize(
    ("given", "recorded", "settings", "is_kept"),
    [
        (seal(), None, {}, True),
        (seal(), b"here", {}, True),
        (seal(), b"there", {}, False),
        (seal("here"), b"there", {}, True),
        (seal("there"), None, {}, False),
        (seal(dialect="gemini"), None, {}, False),
        (seal("here"), None, {"signatures": False}, False),
        (seal("here"), None, {"thinking": False}, False),
    ],
)
def test_a_seal_goes_only_to_its_issuer(given, recorded, settings, is_kept):
    history, edits = [assistant(Thought("hm", given), "a")], Edits()
    stored = {seal_key(given): recorded} if recorded else {}
    (message,) = admit(history, upstream_of("messages", **settings), "here", stored, edits)
    assert message.parts[0] == Thought("hm", given if is_kept else None)
    assert edits.dropped == ({} if is_kept else {"signature": 1})
    assert message.edited == (bool(given.issuer) or not is_kept)
    assert history[0].parts[0].seal == given


def test_foreign_seals_leave_every_turn():
    history = [assistant(Thought("hm", seal("there"))), user("a")] * 2
    admitted = admit(history, upstream_of("messages"), "here", {}, Edits())
    assert [message.parts for message in admitted[::2]] == [[HM], [HM]]


@pytest.mark.parametrize("field", ["signature", "encrypted_content"])
def test_a_seal_is_known_by_its_secret_alone(field):
    assert seal_key(seal(**{field: "s"}, id="1")) == seal_key(seal(**{field: "s"}))
    assert seal_key(seal(**{field: "s"})) != seal_key(seal(**{field: "t"}))
    assert seal_key(seal(data="s")) != seal_key(seal(data="t"))


NATIVE = Thought("hm", raw={"type": "thinking"})


@pytest.mark.parametrize(
    ("thought", "settings", "expected"),
    [
        (NATIVE, {}, NATIVE),
        (NATIVE, {"thinking": False}, None),
        (NATIVE, {"signatures": False}, None),
        (NATIVE, {"rebuilt": True}, None),
        (NATIVE, {"unsigned_thinking": False}, None),
        (NATIVE, {"unsigned_thinking": True, "rebuilt": True}, NATIVE),
        (HM, {}, None),
        (HM, {"unsigned_thinking": True}, Thought("hm", seal(signature=""))),
        (HM, {"unsigned_thinking": True, "thinking": False}, None),
    ],
)
def test_unsigned_thinking_goes_only_where_it_is_wanted(thought, settings, expected):
    upstream, edits = upstream_of("messages", **settings), Edits()
    assert admit([assistant(thought)], upstream, "here", {}, edits)[0].parts == [expected or HM]
    assert edits.dropped == ({} if expected else {"thinking.unsigned": 1})


def request(*messages, dialect="chat", **fields):
    fields = {"source": {}, "model": "m", "stream": True, "tools": [Tool("f")]} | fields
    return Request(dialect=dialect, messages=[user("Go"), *messages], **fields)


def kept(asked, events, unwrapped=False):
    keeper = reasoning.ThoughtKeeper(asked, "here")
    for event in events:
        keeper.feed(event)
    return keeper.entries(unwrapped)


def restored(asked, entries, sealed_only=False):
    """The history, from only those entries that the request asks the store for."""
    keys = [*reasoning.wanted_keys(asked, "signs-text" in entries), "signs-text"]
    stored = {key: entries[key] for key in keys if key in entries}
    return [m.parts for m in reasoning.restore(asked, stored, sealed_only, Edits())[1:]]


CALLS = [CallStart(0, "a", "f"), CallStart(1, "b", "g")]
UNSEALED = [Reasoning("h"), Reasoning("m"), *CALLS]
SEALED = [Reasoning("hm"), ReasoningEnd(seal()), *CALLS]
ISSUED, OWN = Thought("hm", seal("here")), Thought("own", seal(signature="t"))
SIGNED_TEXT = [Text("\n"), Text(" Hello"), Text(" you"), ReasoningEnd(seal(text=True))]


@pytest.mark.parametrize(
    ("events", "sent_back", "sealed_only", "expected"),
    [
        (UNSEALED, [], False, [HM]),
        (UNSEALED, [], True, []),
        (UNSEALED, [Thought("own")], False, [Thought("own")]),
        (UNSEALED, [Thought("")], False, [HM]),
        (SEALED, [], True, [ISSUED]),
        (SEALED, [Thought("own")], False, [ISSUED]),
        (SEALED, [OWN], False, [OWN]),
    ],
)
def test_thoughts_come_back_only_if_the_client_has_less(events, sent_back, sealed_only, expected):
    asked = request(assistant("On it"), assistant(*sent_back, *BOTH.parts))
    parts = restored(asked, kept(request(), events), sealed_only)
    if expected == sent_back:
        assert parts == [message.parts for message in asked.messages[1:]]
    else:
        assert parts == [[*expected, Prose("On it")], BOTH.parts]


def test_a_turn_without_ids_is_known_by_the_calls_before_it():
    earlier = [assistant(*NO_IDS.parts), user("x"), assistant(*NO_IDS.parts), user("y")]
    entries = kept(request(*earlier, dialect="ollama"), UNSEALED)
    parts = restored(request(*earlier, NO_IDS, dialect="ollama"), entries)
    assert parts[::2] == [NO_IDS.parts, NO_IDS.parts, [HM, *NO_IDS.parts]]


@pytest.mark.parametrize(("said", "is_same"), [("\n Hello you", True), ("Goodbye", False)])
def test_a_signature_on_text_comes_back_only_to_the_same_answer(said, is_same):
    earlier = [assistant("Hel"), assistant("lo"), user("x")]
    entries = kept(request(*earlier), SIGNED_TEXT)
    signature = [Thought("", seal("here", text=True))] * is_same
    assert restored(request(*earlier, assistant(said)), entries)[-1] == [*signature, Prose(said)]


@pytest.mark.parametrize(
    ("fields", "events", "unwrapped", "kinds"),
    [
        ({}, CALLS, False, set()),
        ({}, SEALED[:2], False, set()),
        ({}, SEALED, False, {"call", "has-notes"}),
        ({}, SEALED, True, {"call", "seal", "has-notes"}),
        ({}, UNSEALED, True, {"call", "has-notes"}),
        ({}, SIGNED_TEXT, False, {"text", "signs-text", "has-notes"}),
        ({}, SIGNED_TEXT, True, {"seal", "has-notes"}),
        ({}, SIGNED_TEXT + CALLS, False, {"call", "has-notes"}),
        ({"tools": []}, UNSEALED, False, set()),
        ({"private": True}, SEALED, True, {"seal", "has-notes"}),
        ({"private": True}, SIGNED_TEXT, False, set()),
    ],
)
def test_only_what_a_later_turn_needs_and_may_have_is_stored(fields, events, unwrapped, kinds):
    assert {key.partition(":")[0] for key in kept(request(**fields), events, unwrapped)} == kinds


def test_an_issuer_is_looked_up_only_for_a_seal_that_names_none():
    keys = reasoning.wanted_keys(request(assistant(ISSUED, OWN, HM)), False)
    assert keys == ["habits", seal_key(OWN.seal)]
