"""Two things that happen in the same wake-up of the loop."""

import pytest
import trio

from rawproxy._store.memory import MemoryStore

from ..support import wire
from ..support.backend import Reply
from ..support.client import post
from ..support.wire import Answer

# trio runs the two tasks in either order, so this many rounds all but surely see both.
ROUNDS = 12


@pytest.mark.parametrize("either_pump", ["tasks"], indirect=True)
async def test_an_interruption_does_not_swallow_the_terminal_event(
    virtual_clock, lab, monkeypatch, either_pump
):
    *start, terminal = wire.frames("responses", Answer("Hi"))
    put = MemoryStore.put

    async def put_as_over_a_network(*arguments):
        await trio.lowlevel.checkpoint()
        await put(*arguments)

    def steps():
        yield from (b"".join(start), 1)
        virtual_clock.jump(60)
        yield terminal

    monkeypatch.setattr(MemoryStore, "put", put_as_over_a_network)
    options = {"dialect": "responses", "silence_seconds": 60, "keepalive": 0}
    _, url = await lab.pair(lambda seen: Reply(steps()), **options)
    for _ in range(ROUNDS):
        events = (await post(url, "responses")).events
        assert events[-1]["type"] in ("response.completed", "response.failed")


async def test_a_keepalive_does_not_commit_to_an_attempt_just_given_up(virtual_clock, lab):
    frames = wire.frames("messages", Answer("Late"))
    opened = next(n for n, frame in enumerate(frames, 1) if b"content_block_start" in frame)
    slow, spare = await lab.backend(Reply(frames[:opened], ending="hang")), await lab.backend()
    url = await lab.configured(f"""
        server.keepalive = 4
        upstreams.slow = {{ url = "{slow.url}", dialect = "messages", first_token_seconds = 4 }}
        upstreams.spare = {{ url = "{spare.url}", dialect = "messages" }}
        routes = [{{ to = ["slow", "spare"] }}]
    """)
    for number in range(ROUNDS):  # a model that keeps failing would be rested
        events = (await post(url, "messages", model=f"m{number}")).events
        assert events[-1]["type"] == "message_stop"
    assert len(slow.seen) == ROUNDS
