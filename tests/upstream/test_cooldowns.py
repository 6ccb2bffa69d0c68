"""How cooldowns add up, end and spread, which key is chosen, and when a command runs."""

from types import SimpleNamespace

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from rawproxy._model import Failure
from rawproxy._model.settings import KeyEntry, UpstreamSettings
from rawproxy._upstream import key_command, keys
from rawproxy._upstream.key_command import KeyCommand
from rawproxy._upstream.keys import COOLING, DISABLED, Cooldown, Key, Keys


@pytest.fixture
def clock(mock_clock, monkeypatch):
    """trio's clock, with a wall clock that follows it from 1000 on."""
    wall = SimpleNamespace(time=lambda: 1000 + mock_clock.current_time())
    monkeypatch.setattr(keys, "time", wall)
    return mock_clock


@pytest.fixture
def key():
    return Key("url", "secret")


def cooldown(witnesses=None, state=COOLING):
    return Cooldown(state, 0, "429 rate-limit", "No.", witnesses)


def left(key):
    return {model: seconds for model, (_, seconds) in key.cooldowns().items()}


@pytest.mark.parametrize(
    ("pauses", "lengths"),
    [
        ([0, 0, 9], [10, 10, 10]),
        ([0, 10, 0, 20], [10, 20, 20, 40]),
        ([0, 309], [10, 20]),
        ([0, 10, 320], [10, 20, 10]),
        ([0, 10, 20, 40, 80, 160, 300], [10, 20, 40, 80, 160, 300, 300]),
    ],
)
async def test_only_a_refusal_soon_after_a_cooldown_doubles_it(clock, key, pauses, lengths):
    for pause, length in zip(pauses, lengths, strict=True):
        clock.jump(pause)
        assert key.set_aside("m", cooldown(), None) == length


async def test_a_refusal_without_a_wait_does_not_shorten_a_stated_one(clock, key):
    key.set_aside("m", cooldown(), 60)
    assert key.set_aside("m", Cooldown("cooling", 0, "429", "", ["a"]), None) == 60


async def test_a_stated_wait_holds_for_five_minutes_at_most(clock, key):
    assert (key.set_aside("m", cooldown(), 86400), left(key)) == (300, {"m": 300})
    clock.jump(300)
    assert left(key) == {}


@pytest.mark.parametrize(
    ("first", "pause", "second", "barred", "seconds"),
    [
        (["a"], 5, ["b"], "ab", 30),
        (["a"], 10, ["b"], "b", 30),
        (["a"], 9.5, ["b"], "ab", 30),
        (["a"], 5, None, "abc", 30),
        (None, 5, [*"abc"], "abc", 30),
        (["a"], 9.5, [], "a", 0.5),
        (["a"], 10, [], "", 30),
        (["a", "b", *"x" * 30], 5, ["c"], "bc", 30),
    ],
)
async def test_whom_a_second_refusal_bars(clock, key, first, pause, second, barred, seconds):
    key.set_aside("m", cooldown(first), 10)
    clock.jump(pause)
    assert key.set_aside("m", cooldown(second), 30) == seconds
    ((found, _),) = key.cooldowns_for("m")
    assert "".join(filter(found.bars, "abc")) == barred


@pytest.mark.parametrize(
    ("refusals", "is_out"),
    [
        ([(DISABLED, ["a"])], False),
        ([(DISABLED, ["a"]), (DISABLED, ["a"])], True),
        ([(DISABLED, []), (DISABLED, ["a"])], False),
        ([(COOLING, ["a"]), (DISABLED, ["a"])], False),
    ],
)
async def test_two_spent_models_put_a_key_out_for_all(clock, key, refusals, is_out):
    for model, (state, witnesses) in enumerate(refusals):
        key.set_aside(str(model), cooldown(witnesses, state), 60)
    key.set_aside("busy", cooldown(["a"]), 5)
    assert [seconds for _, seconds in key.cooldowns_for("other")] == [60] * is_out


@pytest.mark.parametrize(("began", "remaining"), [(999, 3), (1000, 3), (1001, 1)])
async def test_a_success_lifts_only_older_cooldowns_that_concern_its_model(
    clock, key, began, remaining
):
    for model in (None, "m", "other"):
        key.set_aside(model, cooldown(), 60)
    assert (key.served("m", began), len(left(key))) == (remaining == 1, remaining)
    assert ("other" in left(key), key.served("m", began)) == (True, False)


async def test_made_up_models_push_out_the_oldest_but_not_the_one_for_all(clock, key):
    for model in (None, *map(str, range(63)), "0", "new"):
        key.set_aside(model, cooldown(), 60)
    assert left(key).keys() == {None, "0", "new", *map(str, range(2, 63))}


@pytest.mark.parametrize("model", [None, "m"])
async def test_the_later_word_of_two_replicas_holds_even_if_shorter(clock, key, model):
    other = Key("url", "secret")
    key.set_aside(model, cooldown(), 200)
    stale = key.entries()
    clock.jump(1)
    other.set_aside(model, cooldown(), 30)
    other.adopt(stale)
    key.adopt(other.entries())
    assert (left(key), left(other), len(stale)) == ({model: 30}, {model: 30}, 1)


@pytest.mark.parametrize(("until", "seconds"), [(1030, 60), (1090, 90)])
async def test_an_undated_entry_holds_only_if_it_ends_later(clock, key, until, seconds):
    key.set_aside(None, cooldown(), 60)
    entry = b'{"state":"cooling","until":%d,"refusal":"","message":""}' % until
    key.adopt({key.names_in_store[0]: entry})
    assert left(key) == {None: seconds}


def ring(balances, earlier=None, **options):
    entries = tuple(KeyEntry(name, balance) for name, balance in balances.items())
    known = {key.id: key for key in earlier.all} if earlier else {}
    return Keys("main", UpstreamSettings(url="url", keys=entries, **options), known)


def turns(ring, count, witness="w", avoided=(), preferred=None):
    chosen = [ring.choose("m", witness, avoided, preferred) for _ in range(count)]
    return "".join(key.secret if key else "-" for key in chosen)


@pytest.mark.parametrize(
    ("choice", "order"), [("least-recent", "abca"), ("highest-balance", "bcbc")]
)
def test_balances_count_only_if_asked_and_equals_take_turns(choice, order):
    assert turns(ring({"a": 1, "b": 5, "c": 5}, key_choice=choice), 4) == order


def test_a_reload_keeps_the_turns_and_forgets_spending_only_with_a_new_balance():
    before = ring({"a": 5, "b": 5, "c": 5})
    assert turns(before, 4) == "abca"
    for key in before.all:
        key.spent = 3
    after = ring({"c": 5, "a": 9, "b": 5}, before)
    assert turns(after, 6) == "bcabca"
    assert [(key.label[-3:], key.spent) for key in after.all] == [
        ("[0]", 3),
        ("[1]", 0),
        ("[2]", 3),
    ]


async def test_a_key_that_cools_for_another_client_is_the_last_resort(clock):
    both = ring({"a": 0, "b": 0})
    a, b = both.all
    assert turns(both, 2, preferred=b.id) == "bb"
    a.set_aside("m", cooldown(["other"]), 60)
    assert turns(both, 2, preferred=a.id) == "bb"
    assert turns(both, 1, avoided=[b]) + turns(both, 1, "other", avoided=[b]) == "a-"
    assert turns(both, 1, avoided=[a, b]) == "-"


@pytest.fixture
async def minting(nursery, monkeypatch):
    """A command whose keys last 1000 s, and the times of its runs. Each run takes a second."""
    state = SimpleNamespace(command=KeyCommand(("print",)), times=[], fails=False, prints="")

    async def run(words):
        state.times.append(trio.current_time())
        await trio.sleep(1)
        return ("", "failed") if state.fails else (state.prints or f"key-{len(state.times)}", "")

    monkeypatch.setattr(key_command, "_run", run)
    state.command.configure("main.keys[0]", 1000)
    nursery.start_soon(state.command.renew_forever)
    await wait_all_tasks_blocked()
    return state


async def test_a_key_is_renewed_early_and_the_one_before_stays_secret(autojump_clock, minting):
    await trio.sleep(1700)
    assert (minting.times, minting.command.secrets) == ([0, 801, 1602], ["key-3", "key-2"])
    minting.prints = "key-3"
    assert not await minting.command.replace("key-3")
    assert minting.command.secrets == ["key-3", "key-2"]


async def test_pauses_double_up_to_a_minute_and_start_afresh_after_a_key(autojump_clock, minting):
    minting.fails = True
    await trio.sleep(150)
    minting.fails = False
    await trio.sleep(50)
    minting.fails = True
    await trio.sleep(795)
    assert minting.times == [0, 2, 5, 10, 19, 36, 69, 130, 191, 992, 994]


async def test_a_key_that_was_replaced_already_costs_no_run(autojump_clock, minting):
    await minting.command.ensure()
    assert [await minting.command.replace("key-1") for _ in range(2)] == [True, True]
    await minting.command.ensure()
    assert minting.times == [0, 1]


async def test_rejections_at_once_count_once_and_an_acceptance_ends_them(autojump_clock, minting):
    command = minting.command
    await command.ensure()
    for _ in range(3):
        command.note_rejected()
    assert not await command.replace("key-1")
    await trio.sleep(3)
    command.note_rejected()
    await trio.sleep(4)
    command.note_rejected()
    assert (minting.times, bool(command.trouble), command.has_failed) == ([0, 2, 6], True, False)
    command.note_accepted()
    await trio.sleep(92)
    assert (minting.times, command.trouble) == ([0, 2, 6], "")
    command.note_rejected()
    await trio.sleep(3)
    assert minting.times[3:] == [101]


async def test_an_accepted_old_key_does_not_put_off_a_failing_command(autojump_clock, minting):
    await minting.command.ensure()
    minting.fails = True
    minting.command.note_rejected()
    await trio.sleep(3)
    minting.command.note_accepted()
    await trio.sleep(3)
    assert (minting.times, minting.command.has_failed) == ([0, 2, 5], True)


@pytest.mark.parametrize(("fails", "runs"), [(True, 2), (False, 1)])
async def test_a_reload_gives_only_a_command_in_trouble_a_new_try(
    autojump_clock, minting, fails, runs
):
    minting.fails = fails
    await trio.sleep(1.5)
    minting.fails = False
    minting.command.configure("main.keys[0]", 1000)
    await minting.command.ensure()
    assert minting.command.secret == f"key-{runs}"


async def test_a_command_that_has_given_no_key_is_not_waited_for(autojump_clock, minting, caplog):
    minting.fails = True
    await trio.sleep(1.5)
    with pytest.raises(Failure, match=r"main.keys\[0\] failed"):
        await minting.command.ensure()
    assert (minting.times, len(caplog.messages)) == ([0], 1)


def test_each_command_is_a_key_of_its_own_that_follows_a_reload():
    def commands(seconds, earlier):
        entries = tuple(KeyEntry(command=("print", name), seconds=seconds) for name in "ab")
        return Keys("main", UpstreamSettings(url="url", keys=entries), earlier)

    before = commands(10, {})
    after = commands(20, {key.id: key for key in before.all})
    assert (after.commands, [each.seconds for each in after.commands]) == (
        before.commands,
        [20, 20],
    )


@pytest.mark.parametrize("shared", [True, False])
async def test_cooldowns_are_fetched_only_from_a_shared_store(clock, key, shared):
    other = Key("url", "secret")
    other.set_aside("m", cooldown(), 30)

    async def get(names):
        return {name: entry for name, entry in other.entries().items() if name in names}

    await keys.hear_from_replicas([key], SimpleNamespace(shared=shared, get=get))
    assert left(key) == ({"m": 30} if shared else {})
    assert key.served("m", began=1001) == shared
