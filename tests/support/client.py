"""A plain h11 client under trio, for tests that care about bytes or run on a virtual clock."""

import json
from dataclasses import dataclass
from urllib.parse import urlsplit

import h11
import trio

from . import wire


@dataclass
class Response:
    status: int
    header_list: list
    pieces: list  # of (time, bytes)
    complete: bool

    @property
    def headers(self):
        return dict(self.header_list)

    @property
    def body(self):
        return b"".join(piece for _, piece in self.pieces)

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def events(self):
        return wire.events_in(self.body)


class Client:
    def __init__(self, stream):
        self.stream = stream
        self._unread = b""

    @classmethod
    async def connect(cls, url):
        parts = urlsplit(url)
        return cls(await trio.open_tcp_stream(parts.hostname, parts.port))

    async def __aenter__(self):
        return self

    async def __aexit__(self, *exc_info):
        await trio.aclose_forcefully(self.stream)

    async def send(self, data):
        await self.stream.send_all(data)

    async def receive(self, method="POST"):
        connection = h11.Connection(h11.CLIENT)
        connection.send(h11.Request(method=method, target="/", headers=[("host", "x")]))
        if self._unread:
            connection.receive_data(self._unread)
        response = None
        while True:
            try:
                event = connection.next_event()
                if event is h11.NEED_DATA:
                    connection.receive_data(await self.stream.receive_some())
            except (h11.RemoteProtocolError, trio.BrokenResourceError):
                return response
            if isinstance(event, h11.Response):
                headers = [(name.decode(), value.decode()) for name, value in event.headers]
                response = Response(event.status_code, headers, [], False)
            elif isinstance(event, h11.Data):
                response.pieces.append((trio.current_time(), bytes(event.data)))
            elif isinstance(event, h11.EndOfMessage):
                response.complete, self._unread = True, connection.trailing_data[0]
                return response


def encode(method, path, body=b"", headers=()):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    fields = {"host": "localhost", "content-length": len(body), **dict(headers)}
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items() if value is not None)
    return f"{method} {path} HTTP/1.1\r\n{lines}\r\n".encode() + body


async def request(url, method, path, body=b"", headers=()):
    async with await Client.connect(url) as client:
        await client.send(encode(method, path, body, headers))
        response = await client.receive(method)
    for _ in range(10):  # a proxy in this same run logs a few steps after its last byte
        await trio.lowlevel.checkpoint()
    return response


async def post(url, dialect, doc=None, headers=(), **fields):
    path, body = wire.addressed(dialect, doc or wire.ask(dialect, **fields))
    return await request(url, "POST", path, body, headers)


async def until(condition):
    for _ in range(6000):
        if found := condition():
            return found
        await trio.sleep(0.01)
    raise AssertionError("it never came to pass")
