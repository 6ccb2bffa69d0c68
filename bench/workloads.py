"""The measurements. Each one checks that every token arrived, in order."""

import contextlib
import itertools
from collections.abc import Generator, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

from .rig import Rig, Stream, now
from .subjects import Process
from .traffic import AGENT_TOOLS, SCRIPTS, growing_conversation, new_conversations, request_body

Samples = Generator[float, None, None]  # in seconds, for as long as they are asked for

_PAUSE = 0.003  # so that the proxy is asleep and its caches cold, as between real tokens
_THINKING = 0.003
_TURNS_IN_A_ROW = 12  # of which the first two are not counted


class Path(NamedTuple):
    client: str
    script: str = "text"
    tls: bool = False
    websocket: bool = False
    emulate: bool = False
    strict: bool = False

    @property
    def backend(self) -> str:
        return self.script if self.script in ("messages", "gemini") else "chat"

    @property
    def baseline(self) -> "Path":
        """The same backend stream, relayed untranslated."""
        return Path(self.backend, self.script, self.tls)


class Workloads:
    def __init__(self, rig: Rig, process: Process, path: Path) -> None:
        self.rig = rig
        self.process = process
        self._path = path
        self.small = self.body(0, int(path.emulate or path.script == "arguments"))

    def body(self, turns: int, tools: int = AGENT_TOOLS) -> bytes:
        return request_body(self._path.client, turns, tools)

    def streams(self, count: int) -> AbstractContextManager[list[Stream]]:
        path = self._path
        return self.rig.streams(
            count, self.process.port, path.client, SCRIPTS[path.script], path.websocket
        )

    def open(self, streams: list[Stream], body: bytes) -> None:
        for start in range(0, len(streams), 50):
            for stream in streams[start : start + 50]:
                stream.ask(body)
            for stream in streams[start : start + 50]:
                self.wait_until_asked(stream)
                stream.answer()
                self._catch_up(stream)

    def wait_until_asked(self, stream: Stream) -> None:
        self.rig.run_until(lambda: stream.backend)

    def close(self, streams: list[Stream]) -> None:
        for stream in streams:
            stream.finish()
        for stream in streams:
            stream.check()

    def small_requests(self) -> Samples:
        return self._first_tokens(itertools.repeat(self.small))

    def next_turns(self) -> Samples:
        while True:
            bodies = growing_conversation(self._path.client, _TURNS_IN_A_ROW)
            yield from itertools.islice(self._first_tokens(bodies), 2, None)

    def new_conversations(self) -> Samples:
        return self._first_tokens(new_conversations(self._path.client))

    def token_delays(self) -> Samples:
        """Seconds for a token to cross, with one in flight."""
        with self.streams(1) as streams:
            self.open(streams, self.small)
            with contextlib.suppress(GeneratorExit):
                while True:
                    self._rest(_PAUSE)
                    streams[0].emit()
                    self._catch_up(streams[0])
                    yield streams[0].delays[-1]
            self.close(streams)

    def token_costs(self) -> Samples:
        while True:
            yield self.load(100, 50, 0.5)

    def load(self, count: int, rate: float, seconds: float) -> float:
        """CPU seconds per token, with evenly staggered streams."""
        tokens = round(count * rate * seconds)
        with self.streams(count) as streams:
            self.open(streams, self.small)
            self._rest(_PAUSE)
            before, began = self.process.cpu_seconds(), now()
            for number, stream in zip(range(tokens), itertools.cycle(streams)):
                self.rig.run_to(began + number / (count * rate))
                stream.emit()
            for stream in streams:
                self._catch_up(stream)
            cpu = self.process.cpu_seconds() - before
            self.close(streams)
        return cpu / tokens

    def _first_tokens(self, bodies: Iterable[bytes]) -> Samples:
        """Seconds for a request's way in and its first token's way out, without the thinking."""
        with self.streams(1) as (stream,):
            for body in bodies:
                self._rest(_PAUSE)
                stream.ask(body)
                self.wait_until_asked(stream)
                self._rest(_THINKING)
                stream.answer()
                self._catch_up(stream)
                self._rest(_PAUSE / 3)
                self.close([stream])
                yield stream.way_in + stream.delays[-1]

    def _catch_up(self, stream: Stream) -> None:
        self.rig.run_until(lambda: stream.sent and stream.arrived == stream.sent)

    def _rest(self, seconds: float) -> None:
        self.rig.run_to(now() + seconds)


# For each figure, its samples and how many of them a round takes.
MEASURES = {
    "token_cpu_us": (Workloads.token_costs, 1),  # first, since memory is read after it
    "first_token_small_us": (Workloads.small_requests, 40),
    "first_token_next_turn_us": (Workloads.next_turns, 20),
    "first_token_new_us": (Workloads.new_conversations, 20),
    "token_delay_us": (Workloads.token_delays, 60),
}
