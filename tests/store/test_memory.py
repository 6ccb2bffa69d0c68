import trio

from rawproxy._store.memory import MemoryStore


async def test_the_store_is_bounded_by_bytes_and_age(virtual_clock):
    store = MemoryStore(most_bytes=1000, seconds=60)
    await store.put({"a": b"x" * 400, "b": b"x" * 400, "huge": b"x" * 2000})
    await store.get(["a"])
    await store.put({"c": b"x" * 400})
    assert (await store.get(["a", "b", "c", "huge"])).keys() == {"a", "c"}
    await trio.sleep(61)
    assert (await store.get(["a", "c"]), store.size) == ({}, 0)
