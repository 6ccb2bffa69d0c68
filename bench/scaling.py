"""How rawproxy's memory and CPU grow with the work."""

import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager

from .rig import now
from .traffic import AGENT_TURNS
from .workloads import Path, Workloads

# Starts a new rawproxy process for a path.
Fresh = Callable[[Path], AbstractContextManager[Workloads]]


def measure(fresh: Fresh, scale: float) -> dict[str, float]:
    figures = {}
    starts = []
    for _ in range(5):
        with fresh(Path("messages")) as work:
            starts.append(work.process.start_seconds)
    figures["start_seconds"] = statistics.median(starts)
    for name, path in {"plain": Path("messages"), "tls": Path("messages", tls=True)}.items():
        with fresh(path) as work:
            figures[f"kb_per_open_stream_{name}"] = _open_streams(work, round(2000 * scale))
    for client in ("chat", "messages", "responses"):
        with fresh(Path(client)) as work:
            work.load(100, 50, 2 * scale)
            figures[f"mb_after_100_streams_{client}"] = work.process.resident_mb()
    for client in ("messages", "responses"):
        with fresh(Path(client)) as work:
            figures[f"mb_growth_{client}"] = _growth(work, round(50_000 * scale))
    with fresh(Path("messages")) as work:
        figures["tenfold_request"] = _tenfold(work, lambda n: _requests(work, n), AGENT_TURNS)
        figures["tenfold_answer"] = _tenfold(
            work, lambda n: _answer(work, n), round(10_000 * scale)
        )
        figures["tenfold_streams"] = _tenfold(work, lambda n: work.load(n, 5, 2 * scale), 100)
        figures["stall_ms_20_mb_request"] = statistics.median(_stall(work) for _ in range(3))
    with fresh(Path("messages", "markup", emulate=True)) as work:
        pieces = round(25_000 * scale)  # of 20 bytes: 0.5 MB, then 5 MB
        figures["tenfold_emulated_argument"] = _tenfold(work, lambda n: _answer(work, n), pieces)
    return figures


def _open_streams(work: Workloads, count: int) -> float:
    work.load(100, 50, 0.2)
    before = work.process.resident_mb()
    with work.streams(count) as streams:
        work.open(streams, work.small)
        for stream in streams:
            stream.emit()
        work.rig.run_to(now() + 0.5)
        grown = work.process.resident_mb() - before
        work.close(streams)
    return grown * 1000 / count


def _growth(work: Workloads, count: int) -> float:
    """Resident megabytes gained over `count` requests, after a fifth as many have warmed it up."""
    marks = []
    with work.streams(10) as streams:
        for batch in (count // 5, count):
            for _ in range(batch // 10):
                work.open(streams, work.small)
                work.close(streams)
            marks.append(work.process.resident_mb())
    return marks[1] - marks[0]


def _tenfold(work: Workloads, run: Callable[[int], object], size: int) -> float:
    def cpu(size: int) -> float:
        before = work.process.cpu_seconds()
        run(size)
        return work.process.cpu_seconds() - before

    cpu(size)
    return statistics.median(cpu(10 * size) / cpu(size) for _ in range(3))


def _requests(work: Workloads, turns: int) -> None:
    with work.streams(1) as streams:
        for _ in range(20):
            work.open(streams, work.body(turns, 20 * turns // AGENT_TURNS))
            work.close(streams)


def _answer(work: Workloads, tokens: int) -> None:
    with work.streams(1) as (stream,):
        stream.ask(work.small)
        work.wait_until_asked(stream)
        stream.answer()
        stream.emit(tokens, padding=b"-" * 11)
        work.close([stream])


def _stall(work: Workloads) -> float:
    """The longest that one stream's tokens take while a 20 MB request is translated."""
    body = work.body(AGENT_TURNS * 94)
    with work.streams(2) as (bystander, heavy):
        work.open([bystander], work.small)
        heavy.ask(body)
        while not heavy.backend:
            bystander.emit()
            work.rig.run_to(now() + 0.002)
        heavy.answer()
        work.close([heavy, bystander])
    return max(bystander.delays[1:]) * 1000
