"""The size of a client's share of the connections, the loop and the threads."""

from types import SimpleNamespace

import pytest
import trio
import trio.testing

from rawproxy._exchange import shares
from rawproxy._exchange.shares import ConnectionShares, LoopShares, Threads
from rawproxy._model import Failure

from .contexts import status_of


def grabbed(pool, client, limit):
    return [status_of(pool.take, client, limit) for _ in range(20)].count(200)


@pytest.mark.parametrize(
    ("limit", "clients", "counts"),
    [(16, "abcdef", [8, 4, 2, 1, 1, 1]), (7, "ab", [3, 2]), (1, "a", [1]), (4, [""], [20])],
)
def test_each_client_gets_as_many_connections_as_it_leaves_and_at_least_one(limit, clients, counts):
    pool = ConnectionShares()
    assert [grabbed(pool, client, limit) for client in clients] == counts


@pytest.mark.parametrize("next_client", "ab")
def test_connections_that_are_given_back_leave_the_whole_share_free(next_client):
    pool = ConnectionShares()
    for _ in range(grabbed(pool, "a", 16)):
        pool.release("a")
    assert grabbed(pool, next_client, 16) == 8


def test_a_client_beyond_its_connections_is_told_to_come_back_in_a_second():
    pool = ConnectionShares()
    pool.take("a", 2)
    with pytest.raises(Failure) as caught:
        pool.take("a", 2)
    assert (caught.value.status, caught.value.retry_after) == (429, 1)


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize(
    ("pieces", "pause", "has_time"),
    [
        ([0.06], 0, True),
        ([0.07], 0, False),
        ([0.03, 0.04], 0, False),
        ([0.1], 0.09, False),
        ([0.1], 0.11, True),
    ],
)
def test_a_client_has_a_quarter_of_the_loop_and_a_short_burst(
    monkeypatch, pieces, pause, has_time, fails
):
    loop, clock = LoopShares(), SimpleNamespace(now=1000)
    monkeypatch.setattr(shares, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    def work(seconds):
        clock.now += seconds
        if fails:
            raise Failure(400, "No.")

    for seconds in pieces:
        status_of(loop.run, "a", lambda seconds=seconds: work(seconds))
    clock.now += pause
    assert (loop.has_time("a"), loop.has_time("b")) == (has_time, True)


@pytest.mark.parametrize(("clients", "at_once"), [("aa", 1), ("ab", 2), ("abc", 2), (["", ""], 2)])
async def test_threads_are_bounded_and_a_client_has_one(monkeypatch, nursery, clients, at_once):
    threads, running = Threads(2), []

    async def never_ending(work, limiter=None):
        async with limiter or trio.CapacityLimiter(1):
            running.append(work)
            await trio.sleep_forever()

    monkeypatch.setattr(trio.to_thread, "run_sync", never_ending)
    for client in clients:
        nursery.start_soon(threads.run, client, int)
    await trio.testing.wait_all_tasks_blocked()
    assert len(running) == at_once
