"""A door that has no socket, in front of an app that has no listener."""

import pytest
import trio

import rawproxy
from rawproxy._exchange.app import App
from rawproxy._server.door import Door
from rawproxy._server.front_door import serve_request
from rawproxy._wire.head import RequestHead

from ..support import wire
from ..support.backend import refusal
from ..support.wire import Answer


class MemoryDoor(Door):
    def __init__(self, body):
        self.extra_headers = []
        self.status, self.received = None, b""
        self._body = body

    async def read_body(self, hold):
        hold.take(len(self._body))
        return self._body

    def stage(self, status, headers, length=None, streamed=False):
        self.status = self.status if self.started else status

    async def send(self, data, last=False):
        self.send_nowait(data)

    def send_nowait(self, data):
        self.started = True
        self.received += data
        return True

    async def wait_until_gone(self):
        await trio.sleep_forever()


async def served(backend, dialect, stream=True, key="right"):
    config = rawproxy.Config.for_upstream(backend.url, client_keys=["right"])
    path, doc = wire.addressed(dialect, wire.ask(dialect, stream=stream))
    headers = [(b"host", b"localhost"), (b"authorization", f"Bearer {key}".encode())]
    app, door = App(config._settings), MemoryDoor(wire.dump(doc).encode())
    async with trio.open_nursery() as nursery:
        app.start_chores(nursery)
        await serve_request(app, door, RequestHead(b"POST", path, b"1.1", headers, dict(headers)))
        nursery.cancel_scope.cancel()
    app.close()
    return door


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize("dialect", ["chat", "messages", "responses", "gemini", "ollama"])
async def test_a_request_is_served_and_logged(lab, logged, dialect, stream):
    door = await served(await lab.backend(Answer("Yes")), dialect, stream)
    assert (door.status, b'"Yes"' in door.received) == (200, True)
    assert [line["status"] for line in logged()] == [200]


@pytest.mark.parametrize(("key", "status", "sent"), [("wrong", 401, 0), ("right", 413, 1)])
async def test_a_refusal_keeps_its_status(lab, logged, key, status, sent):
    backend = await lab.backend(refusal(413, "request entity too large"))
    door = await served(backend, "chat", key=key)
    assert (door.status, len(backend.seen)) == (status, sent)
    assert [line["status"] for line in logged()] == [status]
