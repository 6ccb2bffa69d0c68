"""Which bodies fit in memory, which wait, and for how long."""

import pytest
import trio

from rawproxy._exchange.budget import Budget, Hold
from rawproxy._model import Limits

from .contexts import failure_of, status_of

KIB, MIB = 1 << 10, 1 << 20


@pytest.fixture
def budget():
    return Budget()


@pytest.fixture
def hold(budget):
    """Makes a request that already holds `size` of 64 MiB."""

    def make(client="", size=0):
        made = Hold(budget, Limits(memory_bytes=64 * MIB))
        made.client, made.size = client, size
        budget.add(client, size)
        return made

    return make


async def outcome(upload, size, rest):
    """The status, and the seconds until it was known."""
    began = trio.current_time()
    with trio.fail_after(100):
        failure = await failure_of(upload.take_part(size, rest))
    return failure.status if failure else 200, trio.current_time() - began


# What other requests hold, this one's client and holding, the most it can add, and then the status.
ROOM = {
    "alone": ({}, "", 0, 64 * MIB, 413),
    "growing alone": ({}, "", 30 * MIB, 34 * MIB, 413),
    "the last bytes": ({"": 64 * MIB - 100}, "", 0, 100, 503),
    "nearly alone": ({"": 16 * MIB}, "", 0, 48 * MIB, 503),
    "large in a crowd": ({"": 17 * MIB}, "", 0, 31 * MIB, 503),
    "small in a crowd": ({"": 48 * MIB}, "", 0, MIB - 1, 503),
    "growing large in a crowd": ({"": 48 * MIB}, "", MIB - 10, 9, 503),
    "a client's only body": ({}, "a", 0, 56 * MIB, 413),
    "a client's only body, growing": ({}, "a", 30 * MIB, 26 * MIB, 413),
    "a client's second body": ({"a": 10 * MIB}, "a", 0, 22 * MIB, 503),
    "a second body beside another client": ({"a": 4 * MIB, "b": 8 * MIB}, "a", 0, 24 * MIB, 503),
    "a first body beside another client": ({"b": 16 * MIB}, "a", 0, 48 * MIB, 503),
}


@pytest.mark.parametrize(("others", "client", "held", "most", "status"), ROOM.values(), ids=ROOM)
def test_the_most_that_a_request_can_take(hold, others, client, held, most, status):
    for other in others.items():
        hold(*other)
    own = hold(client, held)
    assert [status_of(own.take, size) for size in (most + 1, most)] == [status, 200]
    assert own.size == held + most


@pytest.mark.parametrize(("size", "left"), [(None, 0), (0, 10), (4, 6)])
def test_a_request_gives_back_all_or_a_part(budget, hold, size, left):
    (own := hold("a", 10)).release(size)
    assert (own.size, budget.used) == (left, left)


def test_what_a_client_gave_back_no_longer_counts_against_it(hold):
    hold("a", 30 * MIB).release()
    assert status_of(hold("a").take, 56 * MIB) == 200


@pytest.mark.parametrize(("used", "is_idle"), [(MIB // 2, True), (MIB // 2 + 1, False)])
def test_the_budget_is_idle_only_while_everyone_holds_little(hold, used, is_idle):
    hold("a", used)
    assert hold("b").is_budget_idle == is_idle


@pytest.mark.parametrize(
    ("others", "held", "size", "rest", "expected"),
    [
        (40 * MIB, 0, 1, 8 * MIB - 1, (200, 0)),
        (40 * MIB, 0, 1, 8 * MIB, (503, 20)),
        (64 * MIB, 0, 1, 0, (503, 20)),
        (48 * MIB, MIB, 1, 0, (503, 20)),
        (0, 0, 1, 64 * MIB, (413, 0)),
    ],
)
async def test_a_piece_waits_twenty_seconds_for_room_for_its_whole_body(
    autojump_clock, budget, hold, others, held, size, rest, expected
):
    hold("", others)
    assert await outcome(upload := hold("", held), size, rest) == expected
    assert (upload.size, budget.waiting) == (held + size * (expected[0] == 200), 0)


async def test_only_a_body_that_could_fit_later_is_told_to_come_back(autojump_clock, hold):
    hold("", 64 * MIB)
    failures = [await failure_of(hold().take_part(size, 0)) for size in (1, 65 * MIB)]
    assert [failure.retry_after for failure in failures] == [2, None]


async def test_an_upload_goes_on_the_moment_that_enough_is_free(autojump_clock, nursery, hold):
    other = hold("", 64 * MIB)

    async def free():
        for size in (1, 9):
            await trio.sleep(0.25)
            other.release(size)

    nursery.start_soon(free)
    assert await outcome(hold(), 10, 0) == (200, 0.5)


@pytest.mark.parametrize(
    ("pieces", "seconds"),
    [([16 * MIB], 20), ([16 * MIB + 1], 0), ([16 * MIB - 16 * KIB + 1, 1], 0)],
)
async def test_nobody_joins_a_queue_that_is_a_quarter_of_the_budget(
    autojump_clock, nursery, hold, pieces, seconds
):
    hold("", 64 * MIB)
    for size in pieces:
        nursery.start_soon(outcome, hold(), size, 0)
        await trio.sleep(0.25)
    assert await outcome(hold(), 1, 0) == (503, seconds)


# The first upload's client and pieces, the second one's piece, and how long that waits.
GOING = (64 * KIB, 20 * MIB)
HEAD_STARTS = {
    "both are going": ("a", [GOING], GOING, 1),
    "the first got going in two pieces": ("a", [(32 * KIB, 20 * MIB)] * 2, GOING, 1),
    "the first is just large": ("a", [(64 * KIB, MIB)], (64 * KIB, 31 * MIB), 1),
    "the first is small": ("a", [(64 * KIB, MIB - 1)], (64 * KIB, 31 * MIB), 0),
    "the first is only a head": ("a", [(64 * KIB - 1, 20 * MIB)], GOING, 0),
    "the second is only a head": ("a", [GOING], (64 * KIB - 1, 20 * MIB), 0),
    "the first has all come": ("a", [GOING, (1, 0)], GOING, 0),
    "the first is another client's": ("b", [(64 * KIB, 40 * MIB)], GOING, 0),
}


@pytest.mark.parametrize(
    ("client", "pieces", "piece", "seconds"), HEAD_STARTS.values(), ids=HEAD_STARTS
)
async def test_a_large_upload_has_a_seconds_start_on_its_clients_next(
    autojump_clock, hold, client, pieces, piece, seconds
):
    first = hold(client)
    for each in pieces:
        await first.take_part(*each)
    assert await outcome(hold("a"), *piece) == (200, seconds)


async def test_later_pieces_do_not_prolong_a_head_start(autojump_clock, hold):
    await (first := hold("a")).take_part(*GOING)
    await trio.sleep(1)
    await first.take_part(*GOING)
    assert await outcome(hold("a"), *GOING) == (200, 0)


async def test_an_abandoned_upload_keeps_nobody_waiting(autojump_clock, hold):
    await (first := hold("a")).take_part(64 * KIB, 40 * MIB)
    first.release()
    assert await outcome(hold("a"), *GOING) == (200, 0)
