"""Where each of a client's limits begins, when it lifts, and what replicas hear of it."""

from types import SimpleNamespace

import pytest
import trio

from rawproxy._exchange import quotas as module
from rawproxy._exchange.quotas import Quotas, Ticket
from rawproxy._exchange.rights import Rights
from rawproxy._model.settings import ClientSettings
from rawproxy._store.memory import MemoryStore

from ..support.client import post
from .contexts import failure_of

DAY = 86400


class Shared(MemoryStore):
    """Keeps claims, as a store does that has other replicas."""

    def __init__(self, *elsewhere):
        super().__init__(1000, 60)
        self.holders, self.claimed_at, self.tallies = {*elsewhere}, [], []
        self.delay = self.catch_ups = 0

    async def add(self, tallies):
        self.tallies += tallies
        return await super().add(tallies)

    async def claim(self, key, holders):
        self.claimed_at.append(trio.current_time())
        await trio.sleep(self.delay)
        self.holders.update(holders)
        return len(self.holders)

    async def release(self, key, holder):
        self.holders.discard(holder)

    async def catch_up(self):
        self.catch_ups += 1


@pytest.fixture(autouse=True)
def calendar(monkeypatch):
    """It is an hour before midnight."""
    clock = SimpleNamespace(now=20_000 * DAY - 3600)
    monkeypatch.setattr(module, "time", SimpleNamespace(time=lambda: clock.now))
    return clock


@pytest.fixture
def quotas():
    return Quotas(MemoryStore(1000, 60))


def ticket(name="ci", only_counts=False, **limits):
    return Ticket.new(Rights(name, ClientSettings("key", **limits)), only_counts)


async def wait_of(quotas, **given):
    """None if a request is admitted."""
    failure = await failure_of(quotas.admit(ticket(**given)))
    return failure and failure.retry_after


@pytest.mark.parametrize(("most", "status", "wait"), [(57, 429, "3600"), (58, 200, None)])
async def test_a_client_that_has_used_exactly_its_tokens_waits_for_midnight(
    lab, most, status, wait
):
    url = await lab.configured(f"""
        upstreams.main.url = "{(await lab.backend()).url}"
        clients.ci = {{ key = "ci", tokens_per_day = {most} }}
    """)
    first, second = [await post(url, "chat", headers={"x-api-key": "ci"}) for _ in range(2)]
    assert (first.status, second.status, second.headers.get("retry-after")) == (200, status, wait)


async def test_tokens_count_all_day_and_not_after_midnight(mock_clock, quotas, calendar):
    calendar.now -= DAY - 3600
    await quotas.settle(ticket(tokens_per_day=5), 5)
    mock_clock.jump(DAY - 1)
    calendar.now += DAY - 1
    assert await wait_of(quotas, tokens_per_day=5) == 1
    calendar.now += 1
    assert await wait_of(quotas, tokens_per_day=5) is None


async def test_being_admitted_costs_no_token(quotas):
    assert [await wait_of(quotas, tokens_per_day=1) for _ in range(2)] == [None, None]


async def test_the_wait_is_the_rest_of_the_minute_rounded_up(mock_clock, quotas):
    waits = []
    for seconds in (0, 0, 20.75, 39.25):
        mock_clock.jump(seconds)
        waits.append(await wait_of(quotas, requests_per_minute=2))
    assert waits == [None, None, 40, None]


async def test_over_two_limits_a_client_hears_of_the_daily_one(quotas):
    limits = {"requests_per_minute": 1, "tokens_per_day": 5}
    await quotas.admit(first := ticket(**limits))
    await quotas.settle(first, 5)
    failure = await failure_of(quotas.admit(ticket(**limits)))
    assert failure.message == "the client ci is over its limit (tokens_per_day = 5)"


@pytest.mark.parametrize("limit", ["requests_per_minute", "concurrent"])
@pytest.mark.parametrize("other", [{"name": "other"}, {"only_counts": True}])
async def test_other_clients_and_counting_have_an_equal_allowance_apart(quotas, limit, other):
    waits = [await wait_of(quotas, **given, **{limit: 1}) for given in ({}, other, other)]
    assert [wait is None for wait in waits] == [True, True, False]


async def test_a_request_that_finds_no_place_uses_none_of_the_minute(quotas):
    first, second = (ticket(concurrent=1, requests_per_minute=2) for _ in range(2))
    await quotas.admit(first)
    assert (await failure_of(quotas.admit(second))).retry_after == 1
    for each in (first, second):
        await quotas.settle(each, 0)
    assert await wait_of(quotas, concurrent=1, requests_per_minute=2) is None


@pytest.mark.parametrize(("most", "wait"), [(2, 1), (3, None)])
async def test_places_on_other_replicas_count_and_ones_own_is_given_back(most, wait):
    quotas, own = Quotas(store := Shared("a", "b")), ticket(concurrent=most)
    failure = await failure_of(quotas.admit(own))
    await quotas.settle(own, 0)
    assert (failure and failure.retry_after, store.holders) == (wait, {"a", "b"})


@pytest.mark.parametrize(("most", "tokens", "sent"), [(9, 5, [5]), (9, 0, []), (None, 5, [])])
async def test_only_tokens_that_count_are_stored_and_they_outlast_an_outage(most, tokens, sent):
    await Quotas(store := Shared()).settle(ticket(tokens_per_day=most), tokens)
    assert [(each.amount, each.outlasts_outage) for each in store.tallies] == [
        (amount, True) for amount in sent
    ]


async def test_a_place_is_renewed_for_as_long_as_its_request_lasts(autojump_clock, nursery):
    quotas, own = Quotas(store := Shared()), ticket(concurrent=1)
    nursery.start_soon(quotas.share_forever)
    await quotas.admit(own)
    await trio.sleep(25.5)
    assert (store.holders, store.catch_ups) == ({own.id}, 25)
    await quotas.settle(own, 0)
    await trio.sleep(20)
    assert store.claimed_at == [0, 10, 20]


async def test_a_renewal_that_comes_after_the_end_leaves_no_place_taken(autojump_clock, nursery):
    quotas, own = Quotas(store := Shared()), ticket(concurrent=1)
    await quotas.admit(own)
    store.delay = 2
    nursery.start_soon(quotas.share_forever)
    await trio.sleep(11)
    await quotas.settle(own, 0)
    await trio.sleep(2)
    assert (store.claimed_at, store.holders) == ([0, 10], set())
