"""python -m bench.hostile: what one client's worst requests cost the process and the others.

The proxy runs under a cap on its address space. A bystander asks it something every 2 ms, and
the longest wait is the stall.
"""

import contextlib
import gzip
import http.client
import http.server
import json
import re
import resource
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

_CAP = 2 * 1024**3
_MB = 1_000_000
_CHAT = "/v1/chat/completions"


class _Backend(http.server.BaseHTTPRequestHandler):
    """Answers with as many megabytes as the model's name says, after as many seconds."""

    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        asked = re.search(
            rb'"model": ?"(\d+)-(\d+)', self.rfile.read(int(self.headers["content-length"]))
        )
        size, seconds = map(int, asked.groups()) if asked else (0, 0)
        time.sleep(seconds)
        message = b'{"role":"assistant","content":"Hi%b"}' % (b" word" * (size * _MB // 5))
        body = b'{"choices":[{"index":0,"message":%b,"finish_reason":"stop"}]}' % message
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass


def _post(
    port: int, path: str, body: Any, headers: dict[str, str] | None = None
) -> tuple[int, bytes]:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as client:
        client.request(
            "POST", path, body if type(body) is bytes else json.dumps(body), headers or {}
        )
        response = client.getresponse()
        return response.status, response.read()


def _asking(text: str, model: str = "m") -> dict[str, Any]:
    return {"model": model, "max_tokens": 9, "messages": [{"role": "user", "content": text}]}


def large_bodies(port: int) -> list[int]:
    body = json.dumps(_asking("word " * 6 * _MB, "0-1")).encode()
    with ThreadPoolExecutor(16) as pool:
        return [
            status for status, _ in pool.map(lambda _: _post(port, "/v1/messages", body), range(16))
        ]


def empty_arrays(port: int) -> list[int]:
    body = gzip.compress(b'{"messages":[],"x":[%b[]]}' % (b"[]," * 20 * _MB))
    return [_post(port, _CHAT, body, {"content-encoding": "gzip"})[0]]


def tiny_chunks(port: int) -> list[int]:
    body = b"".join(b"1\r\n%c\r\n" % byte for byte in json.dumps(_asking("x" * 500_000)).encode())
    return [_post(port, _CHAT, body + b"0\r\n\r\n", {"transfer-encoding": "chunked"})[0]]


def many_references(port: int) -> list[int]:
    turn = [{"role": "user", "content": "word " * 100}] * 2000
    item = json.loads(_post(port, "/v1/responses", {"input": turn})[1])["output"][0]
    references = [{"type": "item_reference", "id": item["id"]}] * 2000
    return [_post(port, "/v1/responses", {"input": references})[0]]


def long_count(port: int) -> list[int]:
    doc = _asking("") | {"messages": [{"role": "user", "content": "Word 12, " * 20}] * 42_000}
    return [_post(port, "/v1/messages/count_tokens", doc)[0]]


def large_reply(port: int) -> list[int]:
    return [_post(port, "/v1/responses", {"model": "50-0", "input": "Hi"})[0]]


def reversed_results(count: int) -> Callable[[int], list[int]]:
    calls = [{"function": {"name": f"f{n}", "arguments": {}}} for n in range(count)]
    results = [
        {"role": "tool", "tool_name": f"f{n}", "content": "x"} for n in reversed(range(count))
    ]
    doc = {"model": "m", "messages": [{"role": "assistant", "tool_calls": calls}, *results]}
    return lambda port: [_post(port, "/api/chat", doc)[0]]


CASES = {
    "16 bodies of 30 MB at once": large_bodies,
    "20 million empty arrays in gzip": empty_arrays,
    "500 kB in one-byte chunks": tiny_chunks,
    "2,000 references into one turn": many_references,
    "9 MB to count_tokens": long_count,
    "a whole reply of 50 MB, to Responses": large_reply,
    "2,000 Ollama results in reverse": reversed_results(2000),
    "20,000 Ollama results in reverse": reversed_results(20_000),
}
# In a process of its own, so that making a case's body does not hold it up.
_BYSTANDER = """if True:
    import http.client, select, sys, time
    client, worst = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1])), 0
    print(flush=True)
    while not select.select([sys.stdin], [], [], 0.002)[0]:
        began = time.perf_counter()
        client.request("GET", "/healthz")
        client.getresponse().read()
        worst = max(worst, time.perf_counter() - began)
    print(worst)
"""


@contextlib.contextmanager
def _proxy(backend_port: int) -> Iterator[tuple[int, int]]:
    command = [
        sys.executable,
        "-m",
        "rawproxy",
        "--upstream",
        f"127.0.0.1:{backend_port}",
        "--port",
        "0",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdout
            resource.prlimit(process.pid, resource.RLIMIT_AS, (_CAP, _CAP))
            yield process.pid, int(process.stdout.readline().rpartition(b":")[2])
        finally:
            process.kill()


def main() -> None:
    http.server.ThreadingHTTPServer.request_queue_size = 64
    backend = http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Backend)
    threading.Thread(target=backend.serve_forever, daemon=True).start()
    print("| Input | Statuses | Took | Others stalled | Peak memory |", "|---" * 5 + "|", sep="\n")
    for name, case in CASES.items():
        with _proxy(backend.server_port) as (pid, port):
            command = [sys.executable, "-c", _BYSTANDER, str(port)]
            bystander = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            assert bystander.stdout
            bystander.stdout.readline()
            began, statuses = time.perf_counter(), Counter(case(port))
            took, stall = time.perf_counter() - began, float(bystander.communicate()[0])
            peak = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
        said = ", ".join(f"{count} x {status}" for status, count in statuses.items())
        print(
            f"| {name} | {said} | {took:.2f} s | {stall * 1000:.0f} ms | {peak:.0f} MiB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
