"""How long a model rests and for whom; how long a lesson holds and for which requests."""

import pytest
from msgspec.structs import replace

from rawproxy._model import Adjustments
from rawproxy._model.request import OutputFormat, Request
from rawproxy._refusals.change import harmless, lossy, setting
from rawproxy._upstream import lessons
from rawproxy._upstream.client import Client
from rawproxy._upstream.health import FailedAttempt, Health
from rawproxy._upstream.lessons import Lessons, OwnLessons

ANN, ANNS_OTHER, BOB = Client("ann", "a"), Client("ann", "b"), Client("bob", "a")


def failing(*witnesses):
    health = Health()
    for witness in witnesses:
        health.failed("m", witness)
    return health


async def test_failures_during_a_rest_do_not_lengthen_it(mock_clock):
    health = Health()
    assert [health.failed("m", None) for _ in range(4)] == [0, 0, 10, 0]
    mock_clock.jump(9)
    assert (health.failed("m", None), health.rests("m", ANN)) == (0, True)
    mock_clock.jump(1)
    assert (health.rests("m", ANN), health.failed("m", None)) == (False, 20)


async def test_rests_double_up_to_five_minutes(mock_clock):
    health, rests = failing(None, None), []
    for _ in range(7):
        rests.append(health.failed("m", None))
        mock_clock.jump(rests[-1])
    assert rests == [10, 20, 40, 80, 160, 300, 300]


@pytest.mark.parametrize("seconds", [0, 10])
async def test_a_reply_ends_the_rest_or_the_probe_and_starts_the_count_afresh(mock_clock, seconds):
    health = failing(None, None, None)
    mock_clock.jump(seconds)
    health.claim_probe("m")
    health.replied("m")
    assert (health.rests("m", ANN), health.claim_probe("m")) == (False, None)
    assert [health.failed("m", ANN) for _ in range(3)] == [0, 0, 10]
    assert (health.rests("m", BOB), health.models["m"].replies) == (False, 1)


@pytest.mark.parametrize(
    ("witnesses", "kept_away"),
    [
        ([ANN, ANN, ANN], [ANN]),
        ([ANNS_OTHER, ANN, ANN], [ANN, ANNS_OTHER]),
        ([ANN, ANN, BOB], [ANN, ANNS_OTHER, BOB]),
        ([None, ANN, ANN], [ANN, ANNS_OTHER, BOB]),
        ([ANN, ANN, None], [ANN, ANNS_OTHER, BOB]),
    ],
)
async def test_a_model_rests_for_all_unless_one_key_met_every_failure(
    mock_clock, witnesses, kept_away
):
    health = failing(*witnesses)
    assert [c for c in (ANN, ANNS_OTHER, BOB) if health.rests("m", c)] == kept_away
    assert not health.rests("another", ANN)


async def test_one_probe_is_allowed_and_only_after_a_rest(mock_clock):
    health = failing(None, None)
    assert not health.claim_probe("m")
    health.failed("m", None)
    assert not health.claim_probe("m")
    mock_clock.jump(10)
    assert [bool(health.claim_probe(name)) for name in "xmm"] == [False, True, False]
    assert health.rests("m", ANN)


async def test_made_up_models_and_programs_take_bounded_room(mock_clock):
    health = failing(*(Client("ann", str(n)) for n in range(99)))
    for n in range(300):
        health.replied(str(n))
        health.failed("m", ANN)
    assert [*health.models] == [*map(str, range(45, 300)), "m"]
    assert (health.models["m"].failures, len(health.models["m"].witnesses) <= 33) == (399, True)
    assert len(Client.of("ann", {b"user-agent": b"x" * 5000}).program) == 999
    assert str(FailedAttempt("up", "m" * 999, 503, "why")) == f"up/{'m' * 100}:503:why"


def asking(**fields):
    usual = {"dialect": "chat", "source": {}, "model": "m", "stream": True, "messages": []}
    return Request(**usual | fields)


COOL = lossy(setting("temperature", 0))
REBUILT = harmless(Adjustments(rebuilt=True), of_conversation=True)
GUESS = replace(harmless(Adjustments(strict_ids=True)), guessed_for=7)


def own(known, model="m", **fields):
    return OwnLessons(known, model, ANN, asking(**fields))


def taught(*changes, **fields):
    known = Lessons()
    for change in changes:
        own(known, **fields).note_success([change])
    return known


@pytest.mark.parametrize(
    ("first", "later", "holds"),
    [
        ({}, {"dialect": "messages"}, False),
        ({}, {"stream": False}, False),
        ({}, {"private": True}, False),
        ({}, {"effort": "low"}, False),
        ({}, {"budget": 2000}, False),
        ({}, {"tools": ["a tool"]}, False),
        ({}, {"tool_choice": "required"}, False),
        ({}, {"parallel_calls": False}, False),
        ({"source": {"top_p": 1}}, {"source": {"top_p": 0.5}}, False),
        ({"extras": {"fast": True}}, {"extras": {"fast": False}}, False),
        ({"extras": {"tier": "flex"}}, {"extras": {"tier": "auto"}}, False),
        ({"format": OutputFormat(schema=None)}, {"format": OutputFormat(schema={"a": 1})}, False),
        (
            {"format": OutputFormat(schema={"b": 1})},
            {"format": OutputFormat(schema={"a": 1})},
            True,
        ),
        ({"tools": ["a tool"]}, {"tools": ["another"]}, True),
        ({"source": {"seed": 1}}, {"source": {"seed": 2}}, True),
        ({"extras": {"trace": "a1", "n": 1}}, {"extras": {"trace": "b2", "n": 2}}, True),
    ],
)
async def test_a_lesson_depends_on_settings_but_not_on_ids(mock_clock, first, later, holds):
    assert own(taught(COOL, **first), **later).in_force == [COOL] * holds


async def test_what_one_history_needed_is_kept_from_other_conversations(mock_clock):
    known = taught(COOL, REBUILT, GUESS, cache_key="one")
    one, two = own(known, cache_key="one"), own(known, cache_key="two")
    assert (one.in_force, two.in_force) == ([COOL, REBUILT, GUESS], [COOL])
    assert (two.cure_for(7), two.cure_for(8)) == ([GUESS], [])
    assert (one.forget(), one.forget(), own(known, cache_key="one").in_force) == (True, False, [])


@pytest.mark.parametrize(("change", "seconds"), [(COOL, 3600), (GUESS, 1800)])
async def test_a_guess_is_remembered_half_as_long(mock_clock, change, seconds):
    known = taught(change)
    mock_clock.jump(seconds - 1)
    assert (own(known).in_force, [*known.by_model()]) == ([change], ["m"])
    mock_clock.jump(1)
    assert (own(known).in_force, own(known).cure_for(7), known.by_model()) == ([], [], {})


@pytest.mark.parametrize("field", ["without_betas", "without_tools", "plain_tools"])
async def test_a_lesson_replaces_one_that_it_overrides_but_lists_add_up(mock_clock, field):
    listed = [harmless(Adjustments(**{field: (name,)})) for name in "ab"]
    known = taught(lossy(setting("temperature", 1)), *listed, COOL)
    assert own(known).in_force == [*listed, COOL]


async def test_the_lesson_learned_longest_ago_makes_room(mock_clock, monkeypatch):
    monkeypatch.setattr(lessons, "_MOST_LESSONS", 2)
    known = Lessons()
    for model in "abac":
        own(known, model).note_success([COOL])
    assert [*known.by_model()] == ["a", "c"]
