"""Prometheus metrics. They are updated once per request, and no client chooses a label."""

from bisect import bisect_left
from collections import defaultdict
from itertools import accumulate

from .log import RequestLog

CONTENT_TYPE = b"text/plain; version=0.0.4; charset=utf-8"

_BOUNDS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600)
_COUNTERS = {
    "requests_total": ("Requests answered.", ("route", "upstream", "status")),
    "stream_errors_total": ("Replies that failed after their status was sent.", ("upstream",)),
    "tokens_total": ("Tokens that backends reported.", ("upstream", "kind")),
    "repairs_total": ("Requests that needed a repair.", ("repair",)),
    "dropped_total": ("Things that could not be carried across dialects.", ("route",)),
    "replies_total": ("Requests that a model replied to.", ("upstream", "model")),
    "upstream_failures_total": ("Attempts that failed.", ("upstream", "reason")),
    "client_requests_total": ("Requests of named clients.", ("client", "status")),
    "client_tokens_total": ("Their tokens.", ("client", "upstream", "model", "kind")),
    "cost_usd_total": ("Cost, where it is known.", ("client", "upstream", "model")),
    "retries_total": ("Attempts after a request's first, by what caused them.", ("reason",)),
    "hedges_total": ("Second attempts sent beside a slow first one.", ("outcome",)),
}
_HISTOGRAMS = {
    "first_token_seconds": "Time from a request's head to its first content.",
    "request_seconds": "Time from a request's head to the end of its reply.",
}
_GAUGES = {
    "open_streams": "Requests being answered now.",
    "open_connections": "Client connections open now.",
    "memory_bytes_held": "Bytes of bodies that count against limits.memory_bytes now.",
    "log_lines_dropped": "Log lines dropped since the start, because they could not be written.",
}


class _Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(_BOUNDS) + 1)
        self.total = 0.0

    def add(self, value: float) -> None:
        self.counts[bisect_left(_BOUNDS, value)] += 1
        self.total += value


class Metrics:
    """Counts each request that has ended, and renders the totals as Prometheus text."""

    def __init__(self) -> None:
        self._counters: dict[str, defaultdict[tuple[object, ...], float]] = {
            name: defaultdict(int) for name in _COUNTERS
        }
        self._histograms: dict[str, defaultdict[str, _Histogram]] = {
            name: defaultdict(_Histogram) for name in _HISTOGRAMS
        }

    def count(self, log: RequestLog, seconds: float) -> None:
        counters, usage = self._counters, log.usage.billed
        counters["requests_total"][log.route, log.upstream, log.status] += 1
        self._histograms["request_seconds"][log.route].add(seconds)
        if log.first_token is not None:
            self._histograms["first_token_seconds"][log.route].add(log.first_token)
        if log.error and log.status < 400:
            counters["stream_errors_total"][log.upstream,] += 1
        for kind in ("input", "output", "cached", "cache_written", "reasoning"):
            if tokens := getattr(usage, kind):
                counters["tokens_total"][log.upstream, kind] += tokens
        if log.client:
            counters["client_requests_total"][log.client, log.status] += 1
            for kind in ("input", "output"):
                if tokens := getattr(usage, kind):
                    counters["client_tokens_total"][
                        log.client, log.upstream, log.model_label or "other", kind
                    ] += tokens
        if log.cost is not None:
            counters["cost_usd_total"][log.client, log.upstream, log.model_label or "other"] += (
                log.cost
            )
        for repair in log.edits.repairs:
            counters["repairs_total"][repair.value,] += 1
        if log.edits.dropped:
            counters["dropped_total"][log.route,] += sum(log.edits.dropped.values())
        if log.first_token is not None and log.model_label:
            counters["replies_total"][log.upstream, log.model_label] += 1
        if log.hedge:
            counters["hedges_total"][log.hedge,] += 1
        for position, failed in enumerate(log.failed_attempts, 1):
            counters["upstream_failures_total"][failed.upstream, failed.reason] += 1
            if position < log.attempts:
                counters["retries_total"][failed.reason,] += 1

    def render(self, gauges: dict[str, int]) -> bytes:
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
        for name, about in _GAUGES.items():
            lines += [*_heading(name, "gauge", about), f"rawproxy_{name} {gauges[name]}"]
        return "\n".join([*lines, ""]).encode()


def _heading(name: str, kind: str, about: str) -> list[str]:
    return [f"# HELP rawproxy_{name} {about}", f"# TYPE rawproxy_{name} {kind}"]


def _sample(name: str, labels: dict[str, object], value: float) -> str:
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})
    pairs = ",".join(f'{label}="{str(text).translate(escapes)}"' for label, text in labels.items())
    return f"rawproxy_{name}{{{pairs}}} {value}"
