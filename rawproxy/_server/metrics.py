"""Prometheus metrics. They are updated once per request, and no client chooses a label."""

from bisect import bisect_left
from collections import Counter, defaultdict
from itertools import accumulate

from .report import Report

CONTENT_TYPE = b"text/plain; version=0.0.4; charset=utf-8"

_BOUNDS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600)
_COUNTERS = {
    "requests_total": ("Requests answered.", ("route", "upstream", "status")),
    "stream_errors_total": ("Answers that failed after their status was sent.", ("upstream",)),
    "tokens_total": ("Tokens that backends reported.", ("upstream", "kind")),
    "repairs_total": ("Requests that needed a repair.", ("repair",)),
    "dropped_total": ("Things that could not be carried across dialects.", ("route",)),
    "retries_total": ("Attempts after a request's first, by what caused them.", ("reason",)),
}
_HISTOGRAMS = {
    "first_token_seconds": "Time from a request's head to its first content.",
    "request_seconds": "Time from a request's head to the end of its answer.",
}


class _Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(_BOUNDS) + 1)
        self.total = 0.0

    def add(self, value: float) -> None:
        self.counts[bisect_left(_BOUNDS, value)] += 1
        self.total += value


class Metrics:
    def __init__(self) -> None:
        self._counters: dict[str, Counter[tuple[object, ...]]] = {n: Counter() for n in _COUNTERS}
        self._histograms: dict[str, defaultdict[str, _Histogram]] = {
            name: defaultdict(_Histogram) for name in _HISTOGRAMS
        }

    def count(self, report: Report, seconds: float) -> None:
        counters, usage = self._counters, report.usage
        counters["requests_total"][report.route, report.upstream, report.status] += 1
        self._histograms["request_seconds"][report.route].add(seconds)
        if report.first_token is not None:
            self._histograms["first_token_seconds"][report.route].add(report.first_token)
        if report.error and report.status < 400:
            counters["stream_errors_total"][report.upstream,] += 1
        for kind in ("input", "output", "cached", "reasoning"):
            if tokens := getattr(usage, kind):
                counters["tokens_total"][report.upstream, kind] += tokens
        for repair in report.tally.repairs:
            counters["repairs_total"][repair.value,] += 1
        if report.tally.dropped:
            counters["dropped_total"][report.route,] += sum(report.tally.dropped.values())
        for reason in report.refusals[: report.attempts - 1]:
            counters["retries_total"][reason,] += 1

    def render(self, open_streams: int, open_connections: int) -> bytes:
        lines = []
        for name, (about, labels) in _COUNTERS.items():
            lines += _heading(name, "counter", about)
            for values, count in self._counters[name].items():
                lines.append(_sample(name, dict(zip(labels, values, strict=True)), count))
        for name, about in _HISTOGRAMS.items():
            lines += _heading(name, "histogram", about)
            for route, histogram in self._histograms[name].items():
                for bound, count in zip(
                    (*_BOUNDS, "+Inf"), accumulate(histogram.counts), strict=True
                ):
                    lines.append(_sample(f"{name}_bucket", {"route": route, "le": bound}, count))
                lines.append(_sample(f"{name}_sum", {"route": route}, histogram.total))
                lines.append(_sample(f"{name}_count", {"route": route}, sum(histogram.counts)))
        for name, about, value in (
            ("open_streams", "Requests being answered now.", open_streams),
            ("open_connections", "Client connections open now.", open_connections),
        ):
            lines += [*_heading(name, "gauge", about), f"rawproxy_{name} {value}"]
        return "\n".join([*lines, ""]).encode()


def _heading(name: str, kind: str, about: str) -> list[str]:
    return [f"# HELP rawproxy_{name} {about}", f"# TYPE rawproxy_{name} {kind}"]


def _sample(name: str, labels: dict[str, object], value: float) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})
    pairs = ",".join(f'{label}="{str(text).translate(escapes)}"' for label, text in labels.items())
    return f"rawproxy_{name}{{{pairs}}} {value}"
