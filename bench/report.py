"""The results as a table, as verdicts on the targets, and as a chart."""

import math
from typing import Any

Results = dict[str, Any]

COLUMNS = {
    "first_token_small_us": "first token, small",
    "first_token_next_turn_us": "next turn, 230 kB",
    "first_token_new_us": "new, 230 kB",
    "token_delay_us": "delay per token",
    "token_cpu_us": "CPU per token",
}
CORE_PATHS = ("chat relay", "messages on chat", "responses on chat")
# As multiples of nginx.
_RATIO_TARGETS = dict(zip(COLUMNS, (3.2, 4.2, 5, 1.7, 1.95), strict=True))
_OTHER_CPU_TARGETS = {"TLS": 1.95, "gemini": 2.8, "websocket": 3}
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
                cells = " | ".join(_cell(proxies, name, key) for key in COLUMNS)
                lines.append(f"| {path} | {name} | {cells} | {figures['resident_mb']:.0f} MB |")
    scaling = [f"{name:32}{value:8.2f}" for name, value in results.get("scaling", {}).items()]
    if distant := results.get("distance"):
        lines += ["", "| first token, 60 ms away | direct | through rawproxy |", "|---" * 3 + "|"]
        for case, times in distant.items():
            direct, proxied = round(times["direct"]), round(times["rawproxy"])
            lines.append(f"| {case} | {direct} ms | **{proxied / direct:.2f}** ({proxied} ms) |")
    return "\n".join([*lines, "", *scaling])


def ratio(proxies: Results, name: str, key: str) -> float:
    """Of the figures as the table shows them."""
    return round(float(proxies[name][key]["median"])) / round(
        float(proxies["nginx"][key]["median"])
    )


def _cell(proxies: Results, name: str, key: str) -> str:
    figure = proxies[name][key]
    spread = (figure["max"] - figure["min"]) / figure["median"] / 2
    absolute = f"{figure['median']:.0f} µs ±{spread:.0%}"
    return absolute if name == "nginx" else f"**{ratio(proxies, name, key):.2f}** ({absolute})"


def misses(results: Results) -> list[str]:
    checks = []
    for path, proxies in results["paths"].items():
        if "error" in (ours := proxies["rawproxy"]):
            return [f"{path}: {ours['error']}"]
        targets = [("token_cpu_us", t) for word, t in _OTHER_CPU_TARGETS.items() if word in path]
        for key, target in _RATIO_TARGETS.items() if path in CORE_PATHS else targets:
            checks.append((f"{path}, {COLUMNS[key]}", ratio(proxies, "rawproxy", key), target))
    for case, times in results.get("distance", {}).items():
        checks.append((case, times["rawproxy"] / times["direct"], 0.5))
    for name, value in results.get("scaling", {}).items():
        checks += [
            (name, value, t) for start, t in _SCALING_TARGETS.items() if name.startswith(start)
        ]
    return [f"{name}: {value:.2f} > {target}" for name, value, target in checks if value > target]


def chart(results: Results, path: str = "messages on chat") -> str:
    """Bars on a log scale, each starting at nginx."""
    proxies = results["paths"][path]
    names = [
        name for name, figures in proxies.items() if name != "nginx" and "error" not in figures
    ]
    widest = max(ratio(proxies, name, key) for name in names for key in COLUMNS)
    shapes, y = [], 44
    for key in COLUMNS:
        shapes.append(f'<text x="140" y="{y + 13}" text-anchor="end">{COLUMNS[key]}</text>')
        for name, colour in zip(names, _COLOURS, strict=False):
            times = ratio(proxies, name, key)
            width = max(380 * math.log(times) / math.log(max(widest, 10)), 1)
            shapes.append(
                f'<rect x="150" y="{y}" width="{width:.0f}" height="17" fill="{colour}"/>'
            )
            shapes.append(f'<text x="{156 + width:.0f}" y="{y + 13}">{times:.1f} {name}</text>')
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
