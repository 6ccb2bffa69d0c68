"""What the memory store keeps, for how long, and at whose cost."""

import pytest

from rawproxy._model.store import Tally
from rawproxy._store.lru import FairLru
from rawproxy._store.memory import MemoryStore


def filled(*entries):
    """Each entry is a key, whose first letter is its client, and a size."""
    lru = FairLru()
    for expiry, (key, size) in enumerate(entries, 1):
        lru.put(key[0], key, key, size, expiry)
    return lru


@pytest.mark.parametrize(
    ("entries", "room", "kept"),
    [
        ([("a1", 5), ("a2", 5)], 10, ["a2", "a1"]),
        ([("a1", 5), ("a2", 5)], 9, ["a2"]),
        ([("a1", 5), ("a2", 5), ("a3", 5)], 5, ["a3"]),
        ([("a1", 5), ("b1", 3), ("b2", 3)], 10, ["b2", "a1"]),
        ([("a1", 1), ("a2", 1), ("b1", 5)], 6, ["a2", "a1"]),
        ([("a1", 4), ("a2", 3), ("b1", 3), ("b2", 3)], 6, ["b2", "a2"]),
        ([("a1", 5), ("a2", 5), ("a1", 5)], 5, ["a1"]),
    ],
)
def test_the_client_that_holds_most_bytes_loses_its_oldest_entry(entries, room, kept):
    lru = filled(*entries)
    lru.shrink_to(room)
    assert [*lru.latest_first()] == kept
    assert lru.size == sum(dict(entries)[key] for key in kept)


@pytest.mark.parametrize(("now", "kept"), [(0.9, ["b", "a"]), (1, ["b"]), (2, [])])
def test_an_entry_is_gone_from_the_moment_of_its_expiry(now, kept):
    lru = filled(("a", 1), ("b", 1))
    lru.expire(now)
    assert [*lru.latest_first()] == kept


def test_a_look_without_renewal_changes_nothing():
    lru = filled(("a", 1), ("b", 1))
    assert (lru.get("a"), lru.get("c"), [*lru.latest_first()]) == ("a", None, ["b", "a"])


async def test_reading_renews_an_entry_for_one_lifetime(mock_clock):
    store = MemoryStore(1000, 60)
    await store.put({"read": b"", "unread": b"x"})
    mock_clock.jump(59)
    await store.get(["read"])
    mock_clock.jump(59)
    assert await store.get(["read", "unread"]) == {"read": b""}
    mock_clock.jump(60)
    assert await store.get(["read"]) == {}


async def test_an_entry_that_was_read_still_counts_against_its_writer():
    store = MemoryStore(1000, 60)
    await store.put({"a": b"x" * 399}, "one")
    await store.put({"b": b"x" * 299}, "other")
    await store.get(["b"])
    await store.put({"c": b"x" * 349}, "other")
    assert (await store.get([*"abc"])).keys() == {"a", "c"}


async def test_writing_clears_out_what_has_expired(mock_clock):
    store = MemoryStore(1000, 60)
    await store.put({"a": b"x" * 99})
    mock_clock.jump(60)
    await store.put({"b": b"x" * 9})
    assert store.size == 10


@pytest.mark.parametrize(
    ("room", "size", "charge"),
    [(1 << 26, 1, 4096), (1 << 26, 5000, 5003), (25600, 1, 100), (1000, 997, 1000), (1000, 998, 0)],
)
async def test_what_an_entry_counts_for(room, size, charge):
    store = MemoryStore(room, 60)
    await store.put({"key": b"x" * size})
    assert store.size == charge


async def test_a_value_that_is_too_large_removes_only_the_one_it_replaces():
    store = MemoryStore(1000, 60)
    await store.put({"a": b"old", "b": b"kept"})
    await store.put({"a": b"x" * 1000})
    assert await store.get(["a", "b"]) == {"b": b"kept"}


async def test_a_counter_lives_from_its_first_tally(mock_clock):
    store, short, long = MemoryStore(1000, 5), Tally("short", 1, 60), Tally("long", 5, 600)
    assert await store.add([short, long]) == [(1, 60), (5, 600)]
    mock_clock.jump(59)
    assert await store.add([short]) == [(2, 1)]
    mock_clock.jump(1)
    assert await store.add([short, long]) == [(1, 60), (10, 540)]


async def test_a_new_counter_clears_out_those_that_have_ended(mock_clock):
    store = MemoryStore(1000, 60)
    await store.add([Tally("yesterday", 1, 60)])
    mock_clock.jump(60)
    await store.add([Tally("today", 1, 60)])
    assert [*store._counters] == ["today"]
