"""The requests that the cases are made of."""

import contextlib
import http.client
import json
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

CHAT = "/v1/chat/completions"
RESET = 0  # stands for the status of a request whose connection broke


def asking(text: str, model: str = "m") -> dict[str, Any]:
    return {"model": model, "max_tokens": 9, "messages": [{"role": "user", "content": text}]}


def open_request(
    port: int, path: str, body: Any, key: str, headers: dict[str, str] | None = None
) -> http.client.HTTPConnection:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    data = body if type(body) is bytes else json.dumps(body)
    connection.request("POST", path, data, {"x-api-key": key, **(headers or {})})
    return connection


def ask(
    port: int, path: str, body: Any, key: str = "a", headers: dict[str, str] | None = None
) -> tuple[int, bytes]:
    try:
        with contextlib.closing(open_request(port, path, body, key, headers)) as connection:
            response = connection.getresponse()
            return response.status, response.read()
    except OSError:
        return RESET, b""


def at_once(count: int, status_of: Callable[[int], int]) -> list[int]:
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(status_of, range(count)))


def open_websocket(port: int, key: str) -> tuple[int, socket.socket]:
    sock = socket.create_connection(("127.0.0.1", port), timeout=60)
    sock.sendall(
        b"GET /v1/responses HTTP/1.1\r\nhost: p\r\nupgrade: websocket\r\nconnection: upgrade\r\n"
        b"sec-websocket-version: 13\r\nsec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
        b"x-api-key: %b\r\n\r\n" % key.encode()
    )
    return int(sock.recv(4096).split()[1]), sock
