"""The proxies under test, as processes."""

import contextlib
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from .traffic import KEY

ROOT = Path(__file__).parents[1]
# The harness keeps to one core and the proxies to another, so neither waits for the other.
_CORES = sorted(os.sched_getaffinity(0))
_HARNESS_CORES, _PROXY_CORES = _CORES[:1], _CORES[1:2] or _CORES


class Wiring(NamedTuple):
    """What a proxy has to be started with."""

    upstream: str
    dialect: str
    emulate: bool
    ca_file: str
    strict_http: bool = False


# From the wiring, a port and a scratch folder: the command line.
Launcher = Callable[[Wiring, int, Path], list[str]]


class Process:
    def __init__(self, pid: int, port: int, start_seconds: float) -> None:
        self.port = port
        self.start_seconds = start_seconds
        self._pid = pid

    def cpu_seconds(self) -> float:
        stats = (path for folder in self._family() for path in folder.glob("task/*/schedstat"))
        return sum(int(path.read_text().split()[0]) for path in stats) / 1e9

    def resident_mb(self) -> float:
        pages = sum(int((folder / "statm").read_text().split()[1]) for folder in self._family())
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    def _family(self) -> list[Path]:
        family = [Path(f"/proc/{self._pid}")]
        for folder in family:
            for listing in folder.glob("task/*/children"):
                family += [Path(f"/proc/{pid}") for pid in listing.read_text().split()]
        return family


@contextlib.contextmanager
def launch(launcher: Launcher, wiring: Wiring) -> Iterator[Process]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/log", "w") as log:
        command = launcher(wiring, port, Path(folder))
        environment = {
            "PATH": f"{os.environ['PATH']}:/usr/sbin",
            "HOME": folder,
            "SSL_CERT_FILE": wiring.ca_file,
            "LITELLM_LOCAL_MODEL_COST_MAP": "True",
            "LITELLM_MASTER_KEY": KEY,
            "DO_NOT_TRACK": "1",
        }
        os.sched_setaffinity(0, _PROXY_CORES)  # the child inherits it
        began = time.perf_counter()
        process = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, process_group=0
        )
        os.sched_setaffinity(0, _HARNESS_CORES)
        try:
            while not _listens(port):
                if process.poll() is not None or time.perf_counter() > began + 120:
                    raise SystemExit(f"{command[0]} did not start:\n{Path(log.name).read_text()}")
                time.sleep(0.002)
            yield Process(process.pid, port, time.perf_counter() - began)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@contextlib.contextmanager
def cores_awake() -> Iterator[None]:
    """Spin on the proxies' cores at idle priority, so that none has to wake before it works."""
    with contextlib.ExitStack() as stack:
        for core in set(_PROXY_CORES) - set(_HARNESS_CORES):
            code = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(1000))"
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-S", "-c", code]))
            stack.callback(spinner.kill)
            os.sched_setaffinity(spinner.pid, [core])
            os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))
        yield


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def rawproxy(wiring: Wiring, port: int, folder: Path, routes: str = "") -> list[str]:
    (folder / "c.toml").write_text(f"""
        server = {{ port = {port}, strict_http = {json.dumps(wiring.strict_http)} }}
        upstreams.main.url = "{wiring.upstream}"
        upstreams.main.dialect = "{wiring.dialect}"
        upstreams.main.tools = "{"emulate" if wiring.emulate else "native"}"
        {routes}
    """)
    return [sys.executable, "-m", "rawproxy", "--config", str(folder / "c.toml")]


def nginx(wiring: Wiring, port: int, folder: Path) -> list[str]:
    """One process, kept-alive backend connections, no buffering, and a log line per request."""
    scheme, _, address = wiring.upstream.partition("://")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid pid;
        events {{ worker_connections 16384; }}
        http {{
            access_log access.log; {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            keepalive_requests 1000000; client_max_body_size 64m; client_body_buffer_size 1m;
            upstream backend {{ server {address}; keepalive 256; keepalive_requests 1000000; }}
            server {{
                listen 127.0.0.1:{port} backlog=4096;
                location / {{
                    proxy_pass {scheme}://backend; proxy_http_version 1.1;
                    proxy_set_header Connection ""; proxy_buffering off;
                    proxy_ssl_protocols TLSv1.2 TLSv1.3;
                }}
            }}
        }}""")
    return ["nginx", "-p", str(folder), "-e", "stderr", "-c", "nginx.conf"]


def from_template(template: str) -> Launcher:
    return lambda wiring, port, _: shlex.split(template.format(port=port, upstream=wiring.upstream))


def peers(home: Path) -> dict[str, Launcher]:
    """`home` holds a virtual environment for each."""

    def litellm(wiring: Wiring, port: int, folder: Path) -> list[str]:
        params = {
            "model": "hosted_vllm/bench",
            "use_chat_completions_api": True,
            "api_base": f"{wiring.upstream}/v1",
            "api_key": "dummy",
        }
        config = {"model_list": [{"model_name": "bench", "litellm_params": params}]}
        (folder / "c.yaml").write_text(json.dumps(config))
        flags = ["--config", f"{folder}/c.yaml", "--host", "127.0.0.1", "--port", str(port)]
        return [str(home / "litellm/bin/litellm"), *flags]

    def rosetta(wiring: Wiring, port: int, folder: Path) -> list[str]:
        provider = {"type": "openai_chat", "base_url": f"{wiring.upstream}/v1", "api_key": "dummy"}
        server = {"host": "127.0.0.1", "port": port, "open_on_no_keys": True}
        config = {
            "providers": {"backend": provider},
            "models": {"bench": "backend"},
            "server": server,
        }
        (folder / "c.jsonc").write_text(json.dumps(config))
        return [str(home / "llm-rosetta/bin/llm-rosetta-gateway"), "--config", f"{folder}/c.jsonc"]

    return {"litellm": litellm, "llm-rosetta": rosetta}
