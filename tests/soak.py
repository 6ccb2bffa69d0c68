"""make soak: many exchanges with backends and clients that misbehave at random, on loopback.

Every answer must be whole and its own, or an explicit error. Afterwards the process must hold
no more descriptors, tasks or memory than before. Nobody reads the log.
"""

import argparse
import ctypes
import gc
import logging
import os
import random
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path
from string import Template

import trio

import rawproxy
from rawproxy._cli.process import log_to

from .hub.test_properties import as_ollama
from .support import wire
from .support.backend import Backend, Reply, healthy, refusal
from .support.client import Client, encode, request
from .support.wire import DIALECTS, Answer

CLIENTS_AT_ONCE = 48
KEY = {"x-api-key": "k"}
FAULTS = {
    "none": 60,
    "close": 8,
    "reset": 8,
    "end": 6,
    "stall": 1,
    "rubbish": 6,
    "status": 4,
    "refusal": 4,
    "not-http": 2,
}
REFUSALS = [
    (400, "Unsupported parameter: 'temperature'"),
    (400, "Refused."),
    (400, "prompt is too long"),
    (429, "Slow down", [("retry-after", "0")]),
    (503, "Overloaded"),
]
LARGE_BODY, LARGE_EVERY = 1_500_000, 150
MOST_GROWTH_MB = 8  # allocators keep some of what has been freed
CONFIG = Template("""
    server = { port = 0, keepalive = 0.3 }
    limits = { silence_seconds = 1.5, store_bytes = 1_000_000, memory_bytes = 4_000_000 }
    clients.soak = { key = "k", admin = true, concurrent = 999, tokens_per_day = 999_999_999 }
    upstreams.first = { url = "$url", dialect = "$dialect" }
    upstreams.spare = { url = "$url" }
    routes = [{ to = ["first", "spare"], hedge_seconds = 0.4 }]
""")


def answer_for(number):
    calls = [("f", {"for": number, "n": n}) for n in range(number % 3)]
    return Answer(f"Answer {number} \u00e9\U0001f600 done.", f"Thought {number}.", calls)


class Soak:
    def __init__(self, seed):
        self.seed = seed
        self.outcomes = Counter()
        self.attempts = Counter()
        self.urls = {}
        self.backend = Backend()
        self.backend.keeps_requests = False

    def misbehave(self, seen):
        number = int(re.search(rb"#(\d+)#", seen.body)[1])
        self.attempts[number] += 1
        rng = random.Random(f"{self.seed} {number} {self.attempts[number]}")
        reply = healthy(seen, answer_for(number))
        body = reply.steps[0]
        start = body[: rng.randrange(len(body))]
        match fault := rng.choices(list(FAULTS), FAULTS.values())[0]:
            case "none":
                reply.steps = [start, 0, body[len(start) :]]
            case "rubbish":
                reply.steps = [start, b"\0" + rng.randbytes(rng.randrange(200))]
            case "status":
                return refusal(rng.choice([400, 429, 500]), "no")
            case "refusal":
                return refusal(*rng.choice(REFUSALS))
            case "not-http":
                return Reply([rng.randbytes(100)], raw=True, ending="close")
            case _:
                reply.steps = [start]
                reply.ending = {"end": "complete", "stall": "hang"}.get(fault, fault)
        return reply

    async def client(self, numbers):
        connections = {}
        for number in numbers:
            rng = random.Random(f"{self.seed} {number}")
            dialect, backend, stream = (
                rng.choice(DIALECTS),
                rng.choice(DIALECTS),
                rng.random() < 0.7,
            )
            client = connections.pop(backend, None) or await Client.connect(self.urls[backend])
            doc = wire.ask(
                dialect,
                f"#{number}#" + "x" * LARGE_BODY * (number % LARGE_EVERY == 0),
                stream,
                tools=["f"],
            )
            await client.send(encode("POST", *wire.addressed(dialect, doc), KEY))
            if rng.random() < 0.08:
                await trio.sleep(rng.random() * 0.05)
                await client.stream.aclose()
                self.outcomes["client left"] += 1
            else:
                with trio.fail_after(60):
                    self.judge(number, dialect, await client.receive())
                connections[backend] = client
            self.attempts.pop(number, None)
        for client in connections.values():
            await client.stream.aclose()

    def judge(self, number, dialect, response):
        assert response, number
        assert response.complete, number
        if response.status != 200:
            assert response.json["error"], number
            self.outcomes["error status"] += 1
        elif re.search(rb'"error":[{"]', response.body.strip().rpartition(b"\n")[2]):
            self.outcomes["error event"] += 1
        else:
            got, expected = as_ollama(dialect, response.body), answer_for(number)
            # A cut after the finish reason may take the usage with it.
            got.input_tokens, got.output_tokens = expected.input_tokens, expected.output_tokens
            assert got == expected, (number, response.body)
            self.outcomes["whole"] += 1

    async def run(self, numbers):
        """With a backend of its own, whose end also ends the pooled connections."""
        async with trio.open_nursery() as backends:
            backend = await backends.start(self.backend.serve)
            backend.play(self.misbehave)
            async with trio.open_nursery() as clients:
                for _ in range(CLIENTS_AT_ONCE):
                    clients.start_soon(self.client, numbers)
            backends.cancel_scope.cancel()
        await trio.sleep(6)  # the pool's next sweep
        self.attempts.clear()
        gc.collect()
        return holdings()


def holdings():
    # glibc keeps freed pages in its heaps, the more so the more large bodies have met there.
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    tasks = trio.lowlevel.current_statistics().tasks_living
    resident = round(pages * os.sysconf("SC_PAGE_SIZE") / 1e6, 1)
    return len(os.listdir("/proc/self/fd")), tasks, sys.getallocatedblocks(), resident


class Bugs(logging.Handler):
    def emit(self, record):
        print(record.getMessage(), file=sys.stderr)
        os._exit(1)


async def main(count, seed):
    soak = Soak(seed)
    async with trio.open_nursery() as nursery:
        async with trio.open_nursery() as brief:
            await brief.start(soak.backend.serve)  # to settle on a port
            brief.cancel_scope.cancel()
        for dialect in DIALECTS:
            with tempfile.NamedTemporaryFile("w") as file:
                file.write(CONFIG.substitute(url=soak.backend.url, dialect=dialect))
                file.flush()
                config = rawproxy.Config.load(file.name)
            soak.urls[dialect] = (await nursery.start(rawproxy.serve, config)).url
        # Long enough to fill what is bounded: the log's queue, the stores, the recent requests.
        before = await soak.run(iter(range(count, count + count // 2)))
        soak.outcomes.clear()
        after = await soak.run(iter(range(count)))
        for url in soak.urls.values():
            status = (await request(url, "GET", "/status", b"", KEY)).json
            assert (status["memory_bytes_held"], status["open_streams"]) == (0, 0)
            metrics = (await request(url, "GET", "/metrics", b"", KEY)).body
            assert all(
                b'hedges_total{outcome="%b"}' % word in metrics for word in (b"won", b"lost")
            )
            assert status["log_lines_dropped"]
            assert status["upstreams"]["spare"]["models"]["m"]["replies"]
        nursery.cancel_scope.cancel()
    print(f"{count} exchanges: {dict(soak.outcomes)}")
    print(f"descriptors, tasks, objects, resident MB: {before} once warm, {after} at the end")
    assert sum(soak.outcomes.values()) == count
    assert after[:2] == before[:2]
    assert after[2] < before[2] * 1.02
    assert after[3] - before[3] < MOST_GROWTH_MB


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.soak")
    parser.add_argument("--exchanges", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    flags = parser.parse_args()
    logging.getLogger("rawproxy").addHandler(Bugs(logging.ERROR))
    _, unread = os.pipe()
    log_to(os.fdopen(unread, "w"), "text")
    trio.run(main, flags.exchanges, flags.seed)
