"""python -m bench.hostile [REGEX]

Each row has a new proxy, under a cap on its address space, and a bystander. The run fails if the
proxy outgrows four times `memory_bytes`, or if the bystander is ever refused.
"""

import contextlib
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from .cases import CASES, CONNECTIONS, Case
from .client import RESET
from .shapes import SHAPES

_CAP = 2 * 1024**3
_MEMORY_MIB = 256
_CONFIG = """
limits = {{ connections = {connections}, memory_bytes = {memory} }}
upstreams.chat.url = "{url}"
upstreams.emulating = {{ url = "{url}", tools = "emulate" }}
upstreams.strict = {{ url = "{url}", strict_schema = true }}
upstreams.messages = {{ url = "{url}", dialect = "messages" }}
routes = [
    {{ match = "call", to = "emulating" }},
    {{ match = "*-strict", to = "strict" }},
    {{ match = "*-messages", to = "messages" }},
    {{ to = "chat" }},
]
[clients]
a.key = "a"
b.key = "b"
c.key = "c"
bystander.key = "bystander"
single = {{ key = "single", concurrent = 1 }}
spent = {{ key = "spent", requests_per_minute = 1 }}
"""


@contextlib.contextmanager
def _started(*arguments: str) -> Iterator[tuple[subprocess.Popen[bytes], bytes]]:
    """A Python module as a process, and the first line that it printed."""
    with subprocess.Popen(
        [sys.executable, "-m", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            assert process.stdout
            yield process, process.stdout.readline()
        finally:
            process.kill()


def _row(name: str, case: Case, config: str) -> bool:
    """Prints it, and returns whether the promises held."""
    with _started("rawproxy", "--config", config, "--port", "0") as (proxy, line):
        resource.prlimit(proxy.pid, resource.RLIMIT_AS, (_CAP, _CAP))
        port = int(line.rpartition(b":")[2])
        with _started("bench.hostile.bystander", str(port)) as (bystander, _):
            began, statuses = time.perf_counter(), Counter(case(port))
            took = time.perf_counter() - began
            stall, refused = map(float, bystander.communicate()[0].split())
        peak = int(Path(f"/proc/{proxy.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    said = ", ".join(f"{count} x {status or 'reset'}" for status, count in sorted(statuses.items()))
    cells = (
        name,
        said,
        f"{took:.2f} s",
        f"{stall * 1000:.0f} ms",
        int(refused),
        f"{peak >> 10} MiB",
    )
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return not (refused or peak >> 10 > 4 * _MEMORY_MIB or statuses.keys() & {RESET, 500, 502})


def main(only: str = "") -> int:
    print("| Input | Statuses | Took | Others stalled | Others refused | Peak memory |")
    print("|---" * 6 + "|")
    with _started("bench.hostile.backend") as (_, port), tempfile.NamedTemporaryFile("w") as config:
        url = f"127.0.0.1:{int(port)}"
        config.write(_CONFIG.format(url=url, connections=CONNECTIONS, memory=_MEMORY_MIB << 20))
        config.flush()
        rows = {name: case for name, case in (CASES | SHAPES).items() if re.search(only, name)}
        failed = [name for name, case in rows.items() if not _row(name, case, config.name)]
    for name in failed:
        print(f"FAILED {name}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
