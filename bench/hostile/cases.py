"""Single requests that are costly, and clients that take more than their share.

Each case gets the proxy's port and returns the statuses that it saw. The clients `a`, `b` and `c`
have no limits, `single` has `concurrent = 1`, and `spent` has `requests_per_minute = 1`.
"""

import contextlib
import gzip
import json
import re
import socket
import time
from collections.abc import Callable
from typing import TypeAlias

from .client import CHAT, RESET, ask, asking, at_once, open_websocket

Case: TypeAlias = Callable[[int], list[int]]
CONNECTIONS = 512
_MB = 1_000_000
_RESPONSES = "/v1/responses"


def large_bodies(port: int) -> list[int]:
    body = json.dumps(asking("word " * 6 * _MB, "0-1")).encode()
    return at_once(16, lambda _: ask(port, "/v1/messages", body)[0])


def empty_arrays(port: int) -> list[int]:
    body = gzip.compress(b'{"messages":[],"x":[%b[]]}' % (b"[]," * 20 * _MB))
    return [ask(port, CHAT, body, headers={"content-encoding": "gzip"})[0]]


def tiny_chunks(port: int) -> list[int]:
    body = b"".join(b"1\r\n%c\r\n" % byte for byte in json.dumps(asking("x" * 500_000)).encode())
    return [ask(port, CHAT, body + b"0\r\n\r\n", headers={"transfer-encoding": "chunked"})[0]]


def many_references(port: int) -> list[int]:
    turn = [{"role": "user", "content": "word " * 100}] * 2000
    item = json.loads(ask(port, _RESPONSES, {"input": turn})[1])["output"][0]
    references = [{"type": "item_reference", "id": item["id"]}] * 2000
    return [ask(port, _RESPONSES, {"input": references})[0]]


def long_count(port: int) -> list[int]:
    doc = asking("") | {"messages": [{"role": "user", "content": "Word 12, " * 20}] * 42_000}
    return [ask(port, "/v1/messages/count_tokens", doc)[0]]


def large_reply(port: int) -> list[int]:
    return [ask(port, _RESPONSES, {"model": "50-0", "input": "Hi"})[0]]


def reversed_results(port: int) -> list[int]:
    names = [f"f{n}" for n in range(20_000)]
    calls = [{"function": {"name": name, "arguments": {}}} for name in names]
    results = [{"role": "tool", "tool_name": name, "content": "x"} for name in reversed(names)]
    doc = {"model": "m", "messages": [{"role": "assistant", "tool_calls": calls}, *results]}
    return [ask(port, "/api/chat", doc)[0]]


def emulated_call(port: int) -> list[int]:
    tools = [{"type": "function", "function": {"name": "f"}}]
    status, body = ask(port, CHAT, asking("Hi", "call") | {"tools": tools, "stream": True})
    return [status if b'"tool_calls"' in body else RESET]


def over_the_limit(port: int) -> list[int]:
    body = json.dumps(asking("") | {"messages": [{"role": "user", "content": "a"}] * 25_000})
    return [ask(port, CHAT, body.encode(), "spent")[0] for _ in range(100)]


def idle_websockets(port: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        statuses = []
        for _ in range(CONNECTIONS + 100):
            status, sock = open_websocket(port, "single")
            statuses.append(status)
            stack.enter_context(sock)
        time.sleep(1)
        return statuses


def unfinished_messages(port: int) -> list[int]:
    """The status of the error that each socket got, or 101 while it is still being listened to."""
    part = b"\x01\xff" + (48 * _MB).to_bytes(8) + bytes(4) + b"x" * 48 * _MB
    with contextlib.ExitStack() as stack:
        statuses = []
        for _ in range(12):
            sock = stack.enter_context(open_websocket(port, "single")[1])
            with contextlib.suppress(OSError):
                sock.sendall(part)
            sock.settimeout(0.3)
            try:
                said = re.search(rb'"status":(\d+)', sock.recv(4096))
                statuses.append(int(said[1]) if said else RESET)
            except TimeoutError:
                statuses.append(101)
        return statuses


def barely_started(port: int) -> list[int]:
    """The status of a third client's 30 MB."""
    head = b"POST %b HTTP/1.1\r\nhost: proxy\r\nx-api-key: %b\r\ncontent-length: %d\r\n\r\n{"
    with contextlib.ExitStack() as stack:
        for key in (b"a", b"a", b"b"):
            sock = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            sock.sendall(head % (CHAT.encode(), key, 64 * 1024 * 1024))
        time.sleep(0.1)
        return [ask(port, CHAT, asking("word " * 6 * _MB), "c")[0]]


def large_stored_turns(port: int) -> list[int]:
    """The status of another client's next turn."""
    first = json.loads(ask(port, _RESPONSES, {"input": "Hi"}, "b")[1])["id"]
    for number in range(8):
        ask(port, _RESPONSES, {"input": f"{number} " * 5 * _MB})
    return [ask(port, _RESPONSES, {"input": "And?", "previous_response_id": first}, "b")[0]]


CASES: dict[str, Case] = {
    "16 bodies of 30 MB at once": large_bodies,
    "20 million empty arrays in gzip": empty_arrays,
    "500 kB in one-byte chunks": tiny_chunks,
    "2,000 references into one turn": many_references,
    "9 MB to count_tokens": long_count,
    "a whole reply of 50 MB, to Responses": large_reply,
    "20,000 Ollama results in reverse": reversed_results,
    "an emulated call of 2.5 MB in one frame": emulated_call,
    "100 bodies of 800 kB, over the limit": over_the_limit,
    "more idle WebSockets than connections": idle_websockets,
    "12 unfinished messages of 48 MB": unfinished_messages,
    "30 MB beside three barely started uploads": barely_started,
    "a stored turn beside another's 80 MB": large_stored_turns,
}
