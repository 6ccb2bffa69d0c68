import asyncio
import os
import socket
import subprocess
import sys
import threading

import pytest
import trio

import rawproxy

from ..support import sdk, wire
from ..support.backend import Reply
from ..support.client import Client, encode, post
from ..support.wire import Answer


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts descriptors through /proc")
def test_several_proxies_run_at_once_and_leave_nothing_behind(backend):
    backend.play(Reply([wire.stream("chat", Answer("Hi"))], ending="close"))
    config = rawproxy.Config.for_upstream(backend.url)
    threads, descriptors = set(threading.enumerate()), set(os.listdir("/proc/self/fd"))
    with rawproxy.running(config) as one, rawproxy.running(config) as two:
        assert one.url != two.url
        assert [trio.run(post, proxy.url, "chat").status for proxy in (one, two)] == [200, 200]
    assert set(threading.enumerate()) <= threads
    assert len(os.listdir("/proc/self/fd")) <= len(descriptors)


def test_it_runs_under_asyncio(backend):
    async def main():
        with rawproxy.running(rawproxy.Config.for_upstream(backend.url)) as proxy:
            return sdk.read("messages", proxy.url).text

    assert asyncio.run(main()) == "Hello"


def test_a_start_up_error_is_raised_in_the_caller(backend):
    config = rawproxy.Config.for_upstream(backend.url, port=backend.port)
    with pytest.raises(OSError, match="in use"), rawproxy.running(config):
        pass


def test_leaving_ends_an_open_stream_with_an_error(backend):
    backend.play(Reply(wire.frames("chat", Answer("Hello"))[:2], ending="hang"))
    with rawproxy.running(rawproxy.Config.for_upstream(backend.url)) as proxy:
        stream = sdk.openai_client(proxy.url).chat.completions.create(**wire.ask("chat"))
    with pytest.raises(sdk.ERRORS, match="shutting down"):
        list(stream)


def test_it_prints_nothing_and_leaves_signals_and_logging_alone(backend):
    program = f"""if True:
        import logging, signal, urllib.request, rawproxy
        before = [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)]
        config = rawproxy.Config.for_upstream("{backend.url}", api_key="key-a")
        with rawproxy.running(config) as proxy:
            try:
                urllib.request.urlopen(proxy.url + "/v1/messages", b'{{"messages":[]}}')
            except urllib.error.HTTPError as error:
                assert error.code == 503
            assert before == [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)]
        assert not logging.root.handlers and logging.getLogger("rawproxy").level == 0
    """
    backend.play(Reply([], 401))
    done = subprocess.run([sys.executable, "-W", "error", "-c", program], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


async def test_serve_listens_on_a_unix_socket(lab, tmp_path_factory):
    backend, path = await lab.backend(), str(tmp_path_factory.mktemp("s") / "p")
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(path)
    async with trio.open_nursery() as nursery:
        config = rawproxy.Config.for_upstream(backend.url, unix_socket=path)
        assert (await nursery.start(rawproxy.serve, config)).url == f"unix:{path}"
        async with Client(await trio.open_unix_socket(path)) as client:
            await client.send(encode("POST", "/v1/messages", wire.ask("messages"), {"host": "any"}))
            assert (await client.receive()).status == 200
        nursery.cancel_scope.cancel()
    assert not await trio.Path(path).exists()


async def test_requests_work_while_redis_is_down(lab, caplog):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        state = f"redis://:hunter2@127.0.0.1:{listener.getsockname()[1]}"
    _, url = await lab.pair(state=state, keys=["key-a", "key-b"])
    first = await post(url, "responses", stream=False)
    assert (await post(url, "responses", previous_response_id=first.json["id"])).status == 200
    assert caplog.text.count("Redis is unavailable") == 1
    assert "hunter2" not in caplog.text
