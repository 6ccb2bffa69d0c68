"""The measurements. Each one checks that every token arrived, in order."""

import itertools
import statistics
from contextlib import AbstractContextManager
from typing import NamedTuple

from .rig import Rig, Stream, now
from .subjects import Process
from .traffic import SCRIPTS, request_body

AGENT_TURNS, AGENT_TOOLS = 50, 20
_PAUSE = 0.002  # so that the proxy is asleep when work comes, as it is between real tokens
_SECONDS_EACH = 2  # ends a measurement of a slow proxy early


class Path(NamedTuple):
    client: str
    script: str = "text"
    tls: bool = False
    websocket: bool = False
    emulate: bool = False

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
                self._catch_up(stream)

    def close(self, streams: list[Stream]) -> None:
        for stream in streams:
            stream.finish()
        for stream in streams:
            stream.check()

    def first_token(self, body: bytes, count: int) -> float:
        """Median seconds from sending a request to seeing its first token."""
        with self.streams(1) as streams:
            deadline = now() + _SECONDS_EACH
            for done in range(count + 5):
                self.open(streams, body)
                self.close(streams)
                self._rest()
                if now() > deadline and done > 20:
                    break
            return statistics.median(streams[0].delays[5:])

    def token_delay(self, count: int) -> float:
        """Median seconds for a token to cross, with one in flight."""
        with self.streams(1) as streams:
            self.open(streams, self.small)
            for _ in range(count):
                self._rest()
                streams[0].emit()
                self._catch_up(streams[0])
            self.close(streams)
            return statistics.median(streams[0].delays[1:])

    def load(self, count: int, rate: float, seconds: float) -> tuple[float, float]:
        """With evenly staggered streams: CPU seconds per token, and the p99 delay."""
        tokens = round(count * rate * seconds)
        with self.streams(count) as streams:
            self.open(streams, self.small)
            before, began = self.process.cpu_seconds(), now()
            for number, stream in zip(range(tokens), itertools.cycle(streams)):
                self.rig.run_to(began + number / (count * rate))
                stream.emit()
            for stream in streams:
                self._catch_up(stream)
            cpu = self.process.cpu_seconds() - before
            self.close(streams)
        delays = [delay for stream in streams for delay in stream.delays[1:]]
        return cpu / tokens, statistics.quantiles(delays, n=100)[-1]

    def round(self, scale: float) -> dict[str, float]:
        figures = {
            "first_token_small_us": self.first_token(self.small, round(80 * scale)),
            "first_token_large_us": self.first_token(self.body(AGENT_TURNS), round(30 * scale)),
            "token_delay_us": self.token_delay(round(120 * scale)),
        }
        figures["token_cpu_us"], figures["load_p99_us"] = self.load(100, 50, scale)
        return {name: seconds * 1e6 for name, seconds in figures.items()}

    def _catch_up(self, stream: Stream) -> None:
        self.rig.run_until(lambda: stream.sent and stream.arrived == stream.sent)

    def _rest(self) -> None:
        self.rig.poll(_PAUSE)
