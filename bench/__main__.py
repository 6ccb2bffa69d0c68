"""python -m bench"""

import argparse
import contextlib
import gc
import json
import os
import platform
import re
import resource
import ssl
import statistics
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path as File

import trustme

from . import distance, report, scaling, subjects
from .rig import LostError, Rig
from .subjects import Launcher, Wiring
from .workloads import MEASURES, Path, Samples, Workloads

PATHS = {
    "chat relay": Path("chat"),
    "messages on chat": Path("messages"),
    "responses on chat": Path("responses"),
    "messages on chat, strict": Path("messages", strict=True),
    "chat repaired": Path("chat", "sloppy"),
    "chat on messages": Path("chat", "messages"),
    "gemini on chat": Path("gemini"),
    "messages on gemini": Path("messages", "gemini"),
    "websocket on chat": Path("responses", websocket=True),
    "tool emulation": Path("messages", emulate=True),
    "tool arguments": Path("messages", "arguments"),
    "chat relay, TLS": Path("chat", tls=True),
    "messages on chat, TLS": Path("messages", tls=True),
}


class Bench:
    def __init__(self, folder: str) -> None:
        authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(context)
        self._ca_file = f"{folder}/ca.pem"
        authority.cert_pem.write_to_path(self._ca_file)
        self._rig = Rig(context)
        self.at_a_distance = partial(distance.measure, context, self._ca_file)

    @contextlib.contextmanager
    def start(self, launcher: Launcher, path: Path) -> Iterator[Workloads]:
        port = self._rig.tls_port if path.tls else self._rig.plain_port
        wiring = Wiring(
            f"http{'s' * path.tls}://127.0.0.1:{port}",
            path.backend,
            path.emulate,
            self._ca_file,
            path.strict,
        )
        with subjects.launch(launcher, wiring) as process:
            yield Workloads(self._rig, process, path)

    def compare(
        self, path: Path, others: dict[str, Launcher], rounds: int, scale: float
    ) -> report.Results:
        with contextlib.ExitStack() as stack:
            running = {"nginx": stack.enter_context(self.start(subjects.nginx, path.baseline))}
            for name, launcher in {"rawproxy": subjects.rawproxy, **others}.items():
                running[name] = stack.enter_context(self.start(launcher, path))
            results: report.Results = {name: {} for name in running}
            for key, (measure, count) in MEASURES.items():
                sources = {name: measure(work) for name, work in running.items()}
                size = max(round(count * scale), 1)
                # The first round only warms up.
                taken = _in_turns(sources, size * (rounds + 1), results)
                for name in taken:
                    sources[name].close()  # while its proxy can still end the stream
                running = {name: running[name] for name in taken}
                for name, samples in taken.items():
                    results[name][key] = _summary(samples[size:], size)
                    results[name].setdefault("resident_mb", running[name].process.resident_mb())
        return results


def _in_turns(
    sources: dict[str, Samples], count: int, results: report.Results
) -> dict[str, list[float]]:
    """Sample by sample, so that a noisy moment hits every proxy, and none runs on warm caches."""
    taken: dict[str, list[float]] = {name: [] for name in sources}
    for _ in range(count):
        for name, samples in list(taken.items()):
            try:
                samples.append(next(sources[name]) * 1e6)
            except LostError as error:
                results[name] = {"error": str(error)[:120]}
                del taken[name]
    return taken


def _summary(samples: list[float], size: int) -> report.Results:
    rounds = [statistics.median(samples[at : at + size]) for at in range(0, len(samples), size)]
    return {"median": statistics.median(samples), "min": min(rounds), "max": max(rounds)}


def _machine() -> str:
    cpu = re.search(r"model name\s*: (.*)", File("/proc/cpuinfo").read_text())
    model = cpu[1] if cpu else platform.machine()
    return f"{os.cpu_count()} cores, {model}, Python {platform.python_version()}"


def _ticks() -> tuple[int, int]:
    """The machine's busy time, and the time that a hypervisor kept from it."""
    user, nice, system, _, _, _, softirq, stolen = map(
        int, File("/proc/stat").read_text().split()[1:9]
    )
    return user + nice + system + softirq, stolen


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description="Measure beside nginx.")
    parser.add_argument("--only", default="", metavar="REGEX", help="these paths or parts")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--scale", type=float, default=1, help="multiplies every count and duration"
    )
    parser.add_argument(
        "--command", action="append", default=[], help="another proxy, with {port} and {upstream}"
    )
    parser.add_argument(
        "--peers", type=File, metavar="DIR", help="where `make bench-peers` put them"
    )
    parser.add_argument("--json", type=File, default=subjects.ROOT / "bench/last-run.json")
    parser.add_argument("--chart", type=File, metavar="SVG")
    flags = parser.parse_args()
    if not any(re.search(flags.only, name) for name in (*PATHS, "scaling", "distance")):
        parser.error(f"--only matches none of: {'; '.join(PATHS)}; scaling; distance")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65536), hard))
    gc.disable()  # a collection in the harness would count as the proxy's delay

    others = subjects.peers(flags.peers.resolve()) if flags.peers else {}
    for number, command in enumerate(flags.command, 1):
        others[f"command {number}"] = subjects.from_template(command)
    results: report.Results = {"machine": _machine(), "rounds": flags.rounds, "paths": {}}
    before = _ticks()
    with tempfile.TemporaryDirectory() as folder, subjects.cores_awake():
        bench = Bench(folder)
        for name, path in PATHS.items():
            if re.search(flags.only, name):
                print(f"... {name}", file=sys.stderr)
                rivals = others if name in report.CORE_PATHS else {}
                results["paths"][name] = bench.compare(path, rivals, flags.rounds, flags.scale)
        if re.search(flags.only, "scaling"):
            print("... scaling", file=sys.stderr)
            results["scaling"] = scaling.measure(
                partial(bench.start, subjects.rawproxy), flags.scale
            )
        if re.search(flags.only, "distance"):
            print("... distance", file=sys.stderr)
            results["distance"] = bench.at_a_distance()
    busy, stolen = (after - earlier for earlier, after in zip(before, _ticks(), strict=True))
    results["machine"] += f", {stolen / max(busy + stolen, 1):.0%} of CPU time stolen by the host"
    results["missed_targets"] = missed = report.misses(results)
    flags.json.write_text(json.dumps(results, indent=1))
    if flags.chart:
        flags.chart.write_text(report.chart(results))
    verdict = [f"MISSED {miss}" for miss in missed] or ["Every target that was measured holds."]
    print(results["machine"], "", report.table(results), "", *verdict, sep="\n")
    # A busy machine can miss a target, but only a fault can lose a token.
    return any("error" in proxies["rawproxy"] for proxies in results["paths"].values())


if __name__ == "__main__":
    sys.exit(main())
