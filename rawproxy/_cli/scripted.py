"""A backend that plays prepared replies, defects and all: for `--demo` and `replay`."""

import contextlib
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

import h11

from .._config.address import bracketed
from .._observe.recording import Ending, RecordedResponse
from .._wire.chunked import LAST_CHUNK, encode_chunk

# A reply, or None to hang up; and how its body ends.
Play: TypeAlias = tuple[RecordedResponse | None, Ending]
Script: TypeAlias = Callable[[str, str, bytes], Play]  # from method, path and body

_IDLE_SECONDS = 60


@contextlib.contextmanager
def scripted_backend(script: Script, host: str = "127.0.0.1", port: int = 0) -> Iterator[str]:
    """Serve `script` from background threads, and yield the backend's URL."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with contextlib.suppress(OSError, h11.ProtocolError):
                _converse(self.request, script)

    class Listener(socketserver.ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        allow_reuse_address = daemon_threads = True
        request_queue_size = 128

    with Listener((host, port), Handler) as listener:
        threading.Thread(target=listener.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{bracketed(host)}:{listener.server_address[1]}"
        finally:
            listener.shutdown()


def _converse(sock: socket.socket, script: Script) -> None:
    sock.settimeout(_IDLE_SECONDS)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while request := _read_request(sock, connection := h11.Connection(h11.SERVER)):
        began = time.monotonic()
        response, ending = script(*request)
        if response is None:
            return
        time.sleep(response.at_ms / 1000)
        headers = [*response.headers, ("transfer-encoding", "chunked")]
        sock.sendall(connection.send(h11.Response(status_code=response.status, headers=headers)))
        if request[0] == "HEAD":
            continue
        for piece in response.pieces:
            time.sleep(max(began + piece.at_ms / 1000 - time.monotonic(), 0))
            if data := piece.data():
                sock.sendall(encode_chunk(data))
        if ending == "abandoned":
            # The backend was still silent when the proxy gave up, so it stays silent here too.
            sock.settimeout(None)
            sock.recv(1)
        if ending != "complete":
            return
        sock.sendall(LAST_CHUNK)


def _read_request(sock: socket.socket, connection: h11.Connection) -> tuple[str, str, bytes] | None:
    request, body = None, bytearray()
    while True:
        event = connection.next_event()
        if event is h11.NEED_DATA:
            connection.receive_data(sock.recv(65536))
        elif isinstance(event, h11.Request):
            request = event
        elif isinstance(event, h11.Data):
            body += event.data
        elif request and isinstance(event, h11.EndOfMessage):
            return request.method.decode(), request.target.decode().partition("?")[0], bytes(body)
        else:
            return None
