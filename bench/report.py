"""The results as a table, as verdicts on the targets, and as a chart."""

import math
from typing import Any

Results = dict[str, Any]

COLUMNS = {
    "first_token_small_us": "first token, small",
    "first_token_large_us": "first token, 230 kB",
    "token_delay_us": "delay per token",
    "token_cpu_us": "CPU per token",
    "load_p99_us": "p99 under load",
}
CORE_PATHS = ("chat relay", "messages on chat", "responses on chat")
# As multiples of nginx, on the core paths.
_RATIO_TARGETS = dict(zip(COLUMNS, (3.2, 6, 2, 2.8), strict=False))
_TLS_CPU_TARGET = 4
_SCALING_TARGETS = {
    "start_seconds": 0.3,
    "mb_after": 50,
    "kb_per": 40,
    "mb_growth": 1,
    "tenfold": 12,
}
_COLOURS = ("#2563eb", "#d97706", "#059669", "#9333ea")


def table(results: Results) -> str:
    lines = [f"| path | proxy | {' | '.join(COLUMNS.values())} | resident |", "|---" * 8 + "|"]
    for path, proxies in results["paths"].items():
        for name, figures in proxies.items():
            if "error" in figures:
                lines.append(f"| {path} | {name} | failed: {figures['error']} |")
            else:
                cells = " | ".join(_cell(figures[key]) for key in COLUMNS)
                lines.append(f"| {path} | {name} | {cells} | {figures['resident_mb']:.0f} MB |")
    scaling = [f"{name:32}{value:8.2f}" for name, value in results.get("scaling", {}).items()]
    return "\n".join([*lines, "", *scaling])


def _cell(figure: Results) -> str:
    spread = (figure["max"] - figure["min"]) / figure["median"] / 2
    absolute = f"{figure['median']:.0f} µs ±{spread:.0%}"
    return f"**{figure['ratio']:.1f}** ({absolute})" if "ratio" in figure else absolute


def misses(results: Results) -> list[str]:
    checks = []
    for path, proxies in results["paths"].items():
        if "error" in (ours := proxies["rawproxy"]):
            return [f"{path}: {ours['error']}"]
        if path in CORE_PATHS:
            checks += [
                (f"{path}, {COLUMNS[k]}", ours[k]["ratio"], t) for k, t in _RATIO_TARGETS.items()
            ]
        elif "gemini" in path:
            cpu = "token_cpu_us"
            checks.append((f"{path}, CPU per token", ours[cpu]["ratio"], _RATIO_TARGETS[cpu]))
        elif "TLS" in path:
            checks.append(
                (f"{path}, CPU per token", ours["token_cpu_us"]["ratio"], _TLS_CPU_TARGET)
            )
    for name, value in results.get("scaling", {}).items():
        checks += [
            (name, value, t) for start, t in _SCALING_TARGETS.items() if name.startswith(start)
        ]
    return [f"{name}: {value:.2f} > {target}" for name, value, target in checks if value > target]


def chart(results: Results, path: str = "messages on chat") -> str:
    """Bars on a log scale, each starting at nginx."""
    proxies = {n: f for n, f in results["paths"][path].items() if n != "nginx" and "error" not in f}
    widest = max(figures[key]["ratio"] for figures in proxies.values() for key in _RATIO_TARGETS)
    shapes, y = [], 44
    for key in _RATIO_TARGETS:
        shapes.append(f'<text x="140" y="{y + 13}" text-anchor="end">{COLUMNS[key]}</text>')
        for (name, figures), colour in zip(proxies.items(), _COLOURS, strict=False):
            ratio = figures[key]["ratio"]
            width = max(380 * math.log(ratio) / math.log(max(widest, 10)), 1)
            shapes.append(
                f'<rect x="150" y="{y}" width="{width:.0f}" height="17" fill="{colour}"/>'
            )
            shapes.append(f'<text x="{156 + width:.0f}" y="{y + 13}">{ratio:.1f} {name}</text>')
            y += 20
        y += 12
    title = f"{path}: multiples of nginx relaying the same stream (log scale, shorter is better)"
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{y}" font-size="13"'
            ' font-family="sans-serif"><rect width="100%" height="100%" fill="white"/>',
            f'<text x="10" y="22">{title}</text>',
            *shapes,
            "</svg>\n",
        ]
    )
