"""However a request ends, it is freed at once: no cycle is left for the collector."""

import gc
import socket

import pytest
import trio

from rawproxy._exchange.context import Context
from rawproxy._model.request import Request

from ..support import wire
from ..support.backend import Reply, hang_up, refusal
from ..support.client import Client, encode
from ..support.wire import Answer

OK = Answer("Fine", calls=[("f", {})])
FRAMES = wire.frames("chat", Answer("Hello there"))
ERROR = wire.sse({"error": {"message": "No."}})
# The backend's script, and the request's own fields.
ENDINGS = {
    "served": ([OK], {}),
    "refused": ([refusal(400, "No.")], {}),
    "adjusted": ([refusal(400, "Unsupported: top_p"), OK], {"top_p": 0.5}),
    "overflow": ([refusal(400, "Prompt too long")], {}),
    "keys spent": ([refusal(401, "No.")], {}),
    "keys cooling": ([refusal(429, "No.")], {}),
    "failed over": ([refusal(503, "No."), OK], {}),
    "hung up": ([hang_up()], {}),
    "not http": ([Reply([b"?\r\n\r\n"], raw=True, ending="close")], {}),
    "not a reply": ([Reply([b"<html>"])], {}),
    "redirected": ([Reply([], 307)], {}),
    "error first": ([Reply([ERROR])], {}),
    "error later": ([Reply([*FRAMES[:2], ERROR])], {}),
    "cut": ([Reply(FRAMES[:2], ending="reset")], {}),
    "silent": ([Reply([], ending="hang")], {}),
    "client left": ([Reply(FRAMES[:2], ending="hang")], {}),
    "unreachable": ([OK], {"model": "nowhere"}),
    "no route": ([OK], {"model": "unrouted"}),
    "untranslatable": ([OK], {"tool_choice": "required", "tools": []}),
    "malformed": ([OK], {"stream": "perhaps"}),
}
AFTER_A_THREAD = ("served", "adjusted", "failed over", "untranslatable", "malformed")


@pytest.fixture
def no_collector():
    gc.collect()
    gc.freeze()  # so that only new objects are searched
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize(
    ("ending", "client", "size"),
    [(ending, client, 1) for ending in ENDINGS for client in ("chat", "responses")]
    + [(ending, "responses", 1 << 20) for ending in AFTER_A_THREAD],
)
async def test_a_request_is_freed(virtual_clock, lab, no_collector, ending, client, size):
    script, fields = ENDINGS[ending]
    backend = await lab.backend(*script)
    with socket.create_server(("127.0.0.1", 0)) as closed:
        nowhere = closed.getsockname()[1]
    url = await lab.configured(f"""
        server.keepalive = 0
        limits.silence_seconds = 2
        upstreams.main.url = "{backend.url}"
        upstreams.main.keys = ["key-a", "key-b"]
        upstreams.main.first_token_seconds = 1
        upstreams.gone.url = "127.0.0.1:{nowhere}"
        routes = [{{ match = "m", to = ["main", "main"] }}, {{ match = "nowhere", to = "gone" }}]
    """)
    body = wire.dump(wire.ask(client, "x" * size, **fields) | {"the_mark": 1}).encode()
    async with await Client.connect(url) as connection:
        await connection.send(encode("POST", wire.PATHS[client], body))
        await (
            connection.stream.receive_some() if ending == "client left" else connection.receive()
        )
    await trio.sleep(1)
    left = [each for each in gc.get_objects() if isinstance(each, Request | Context)]
    left += [each for each in gc.get_objects() if type(each) is dict and "the_mark" in each]
    assert [type(each) for each in left] == []
