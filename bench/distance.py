"""The openai SDK's first token from a distant TLS backend, direct and through rawproxy."""

import contextlib
import itertools
import math
import re
import ssl
import statistics
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

import openai
import trio

from . import subjects
from .traffic import KEY, SCRIPTS

_ROUND_TRIP = 0.06
_PAUSE = 6  # the SDK drops a connection after five
_LATE_SECONDS, _LATE_EVERY = 2, 10
_HEDGED = 'routes = [{ to = "main", hedge_seconds = 0.3 }]'
_REPEATS = 3


class _Backend:
    def __init__(self, tls: ssl.SSLContext) -> None:
        self.port = 0
        self.lateness: Iterator[float] = itertools.repeat(0)
        self._tls = tls

    async def serve(self, task_status: trio.TaskStatus[trio.CancelScope]) -> None:
        async with trio.open_nursery() as nursery:
            near = await _listen(nursery, self._answer)
            self.port = await _listen(nursery, partial(_delay, near))
            task_status.started(nursery.cancel_scope)

    async def _answer(self, tcp: trio.SocketStream) -> None:
        stream = trio.SSLStream(tcp, self._tls, server_side=True, https_compatible=True)
        script, request = SCRIPTS["text"], b""
        body = script.opening + script.token % b"Hi" + script.closing
        head = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ncontent-length: %d\r\n\r\n"
        with contextlib.suppress(trio.BrokenResourceError):
            async for data in stream:
                request += data
                length = re.search(rb"(?is)content-length: (\d+).*?\r\n\r\n", request)
                if length and len(request) >= length.end() + int(length[1]):
                    request = b""
                    await trio.sleep(next(self.lateness))
                    await stream.send_all(head % len(body) + body)


async def _listen(
    nursery: trio.Nursery, handler: Callable[[trio.SocketStream], Awaitable[None]]
) -> int:
    listeners = await nursery.start(partial(trio.serve_tcp, handler, 0, host="127.0.0.1"))
    return int(listeners[0].socket.getsockname()[1])


async def _delay(port: int, client: trio.SocketStream) -> None:
    """Carries bytes both ways, half a round trip late."""

    async def take(source: trio.SocketStream, sink: trio.SocketStream) -> None:
        sender, in_flight = trio.open_memory_channel[tuple[float, bytes]](math.inf)
        nursery.start_soon(deliver, in_flight, sink)
        with sender, contextlib.suppress(trio.BrokenResourceError):
            async for data in source:
                sender.send_nowait((trio.current_time() + _ROUND_TRIP / 2, bytes(data)))

    async def deliver(
        in_flight: trio.MemoryReceiveChannel[tuple[float, bytes]], sink: trio.SocketStream
    ) -> None:
        with contextlib.suppress(trio.BrokenResourceError):
            async for due, data in in_flight:
                await trio.sleep_until(due)
                await sink.send_all(data)
        nursery.cancel_scope.cancel()

    await trio.sleep(_ROUND_TRIP)  # for TCP's handshake, which loopback has made at once
    async with await trio.open_tcp_stream("127.0.0.1", port) as far, trio.open_nursery() as nursery:
        nursery.start_soon(take, client, far)
        nursery.start_soon(take, far, client)


def _first_token(client: openai.OpenAI) -> float:
    began, arrivals = time.perf_counter(), []
    for chunk in client.chat.completions.create(
        model="bench", messages=[{"role": "user", "content": "Hi"}], stream=True
    ):
        arrivals += [time.perf_counter()] if chunk.choices[0].delta.content else []
    return (arrivals[0] - began) * 1000


def _measure(backend: _Backend, ca_file: str) -> dict[str, dict[str, float]]:
    far = f"https://127.0.0.1:{backend.port}"
    wiring, trust = (
        subjects.Wiring(far, "chat", False, ca_file),
        ssl.create_default_context(cafile=ca_file),
    )

    def client(url: str) -> openai.OpenAI:
        http = openai.DefaultHttpxClient(verify=trust, trust_env=False)
        return openai.OpenAI(base_url=f"{url}/v1", api_key=KEY, max_retries=0, http_client=http)

    with client(far) as throwaway:
        _first_token(throwaway)  # the SDK's own first call is slow on any path
    samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(_REPEATS):
        with (
            subjects.launch(subjects.rawproxy, wiring) as proxy,
            client(far) as direct,
            client(f"http://127.0.0.1:{proxy.port}") as proxied,
        ):
            for case, wait in {"first request": 1, "after a pause": _PAUSE}.items():
                time.sleep(wait)
                samples[case]["direct"].append(_first_token(direct))
                samples[case]["rawproxy"].append(_first_token(proxied))
    results = {
        case: {way: statistics.median(each) for way, each in ways.items()}
        for case, ways in samples.items()
    }
    worst = results["worst of 30, one in ten late"] = {}
    with subjects.launch(partial(subjects.rawproxy, routes=_HEDGED), wiring) as proxy:
        for way, url in {"direct": far, "rawproxy": f"http://127.0.0.1:{proxy.port}"}.items():
            backend.lateness = itertools.cycle([*[0] * (_LATE_EVERY - 1), _LATE_SECONDS])
            with client(url) as each:
                worst[way] = max(_first_token(each) for _ in range(3 * _LATE_EVERY))
    return results


def measure(tls: ssl.SSLContext, ca_file: str) -> dict[str, dict[str, float]]:
    """Milliseconds for each case, both ways."""

    async def main() -> dict[str, dict[str, float]]:
        async with trio.open_nursery() as nursery:
            serving = await nursery.start((backend := _Backend(tls)).serve)
            results = await trio.to_thread.run_sync(_measure, backend, ca_file)
            serving.cancel()
        return results

    return trio.run(main)
