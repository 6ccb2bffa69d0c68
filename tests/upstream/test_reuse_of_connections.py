"""Where a body ends, which connections are used again, and what a failure to connect says."""

import errno
import gzip
import socket
import ssl

import pytest
import trio

from rawproxy._config.address import parse_address
from rawproxy._model import Failure, Origin
from rawproxy._model.settings import Settings, UpstreamSettings
from rawproxy._upstream import pool as pool_module
from rawproxy._upstream import warmth
from rawproxy._upstream.backend import Backend
from rawproxy._upstream.call import BackendCall, HttpRequest
from rawproxy._upstream.egress import Egress
from rawproxy._upstream.pool import Pool
from rawproxy._upstream.warmth import keep_warm


class Scripted:
    """A connection that gives these pieces, or raises them, and then ends."""

    fd = 99

    def __init__(self, *pieces, quiet=True, takes=True):
        self.pieces, self.quiet, self.takes = list(pieces), quiet, takes
        self.sent, self.closed = b"", False

    def is_quiet(self):
        return self.quiet

    def close(self):
        self.closed = True

    def send_nowait(self, data):
        if not self.takes:
            raise BrokenPipeError
        self.sent += data

    def receive_nowait(self):
        piece = self.pieces.pop(0) if self.pieces else b""
        if isinstance(piece, OSError):
            raise piece
        return piece

    async def send(self, data):
        self.send_nowait(data)

    async def flush(self):
        pass

    async def receive(self):
        return self.receive_nowait()


def backend_of(proxies=(), url="http://127.0.0.1:1", **settings):
    return Backend("main", UpstreamSettings(url, "chat", proxies=proxies, **settings))


@pytest.fixture
def dialled(monkeypatch):
    """The connections, or errors, that dialling gives in turn."""
    outcomes = []

    async def dial(*args):
        if isinstance(outcome := outcomes.pop(0), OSError):
            raise outcome
        return outcome

    monkeypatch.setattr(pool_module, "dial", dial)
    return outcomes


def calling(idle=None, method=b"POST", body=b"hi", headers=(), pool=None, **options):
    pool, backend = pool or Pool(), backend_of()
    if idle:
        pool.release(backend, None, idle)
    request = HttpRequest(method, "/", [(b"host", b"h"), *headers], body)
    return BackendCall(pool, backend, request, Settings({}), **options)


def head(*lines, start="HTTP/1.1 200 OK"):
    return "\r\n".join([start, *lines, "", ""]).encode()


TWO, CHUNKED = "content-length: 2", "transfer-encoding: chunked"
HI, ZIPPED = head(TWO) + b"hi", gzip.compress(b"hi")


def zipped(data):
    return [head("content-encoding: GZip", f"content-length: {len(data)}"), data[:5], data[5:]]


@pytest.mark.parametrize("polled", [False, True])
@pytest.mark.parametrize(
    ("pieces", "body", "cut", "is_kept"),
    [
        ([HI], b"hi", "", True),
        ([head(TWO), b"h", b"i"], b"hi", "", True),
        ([HI + b"!"], b"hi", "", False),
        ([head(TWO), b"h"], b"h", "connection closed", False),
        ([head(TWO), b"h", OSError(errno.ECONNRESET, "")], b"h", "connection failed", False),
        ([head(TWO, "connection: Close"), b"hi"], b"hi", "", False),
        ([head(TWO, start="HTTP/1.0 200 OK"), b"hi"], b"hi", "", False),
        ([head(), b"h", b"i"], b"hi", "", False),
        ([head(start="HTTP/1.1 204 X")], b"", "", True),
        ([head(start="HTTP/1.1 204 X") + b"!"], b"", "", False),
        ([head(CHUNKED, "content-encoding: gzip", start="HTTP/1.1 304 X")], b"", "", True),
        ([head(CHUNKED), b"2\r\nhi\r\n", b"0\r\n\r\n"], b"hi", "", True),
        ([head(CHUNKED), b"2\r\nhi\r\n"], b"hi", "connection closed", False),
        ([head(CHUNKED), b"2\r\nhi\r\n", b"no\r\n"], b"hi", "encoding broke", False),
        (zipped(ZIPPED), b"hi", "", True),
        (
            [head(CHUNKED, "content-encoding: gzip"), b"no\r\n", b"0\r\n\r\n"],
            b"",
            "encoding broke",
            False,
        ),
        (zipped(ZIPPED[:-4]), b"hi", "gzip data stopped", False),
        (zipped(ZIPPED[:10] + b"\xff" * 9), b"", "gzip data was corrupt", False),
    ],
)
async def test_only_a_cleanly_ended_body_frees_its_connection(pieces, body, cut, is_kept, polled):
    call = calling(link := Scripted(*pieces), pool=(pool := Pool()))
    response, read = await call.response(), b""
    for _ in range(5):
        read += response.read_nowait() if polled and response.live_fd else await response.read()
    call.close()
    assert (read, response.exhausted, link.closed) == (body, True, not is_kept)
    assert cut in response.cut.message if cut else response.cut is None
    assert pool.count_idle(backend_of(), None) == is_kept


@pytest.mark.parametrize(("method", "is_kept"), [(b"HEAD", True), (b"GET", False)])
async def test_a_connection_with_a_body_still_to_come_is_closed(method, is_kept):
    call = calling(link := Scripted(head(TWO)), method)
    await call.response()
    call.close()
    assert link.closed != is_kept


@pytest.mark.parametrize("pieces", [[HI], [head(TWO) + b"h", b"i"]])
async def test_bytes_that_are_put_back_come_before_the_socket_and_the_end(pieces):
    response = await calling(Scripted(*pieces)).response()
    response.put_back(await response.read())
    assert (response.exhausted, response.live_fd) == (False, None)
    assert (await response.read_error(), response.cut) == (b"hi", None)


async def test_only_a_mebibyte_of_an_error_is_read():
    response = await calling(Scripted(head(), *[b"x" * 2**18] * 6)).response()
    assert len(await response.read_error()) == 2**20


@pytest.mark.parametrize(
    ("idle", "may_resend", "was_resent"),
    [
        (lambda: Scripted(), True, True),
        (lambda: Scripted(ConnectionResetError()), True, True),
        (lambda: Scripted(takes=False), True, False),
        (lambda: Scripted(HI, quiet=False), True, False),
        (lambda: Scripted(HI), False, False),
    ],
)
async def test_a_new_connection_stands_in_for_an_idle_one(dialled, idle, may_resend, was_resent):
    dialled.append(fresh := Scripted(HI))
    call = calling(link := idle(), may_resend=may_resend)
    assert call.was_sent == was_resent
    assert await call.response() is await call.response()
    assert (fresh.sent.count(b"POST"), call.was_sent, call.was_resent) == (1, True, was_resent)
    assert link.closed == may_resend


async def test_a_request_that_got_half_a_head_is_not_sent_again(dialled):
    call = calling(link := Scripted(b"HTTP/1.1 2"))
    for _ in range(2):
        with pytest.raises(Failure, match="valid HTTP"):
            await call.response()
    call.close()
    assert (link.sent.count(b"POST"), link.closed) == (1, True)


async def test_an_answer_to_a_half_sent_request_is_read_and_its_connection_closed(dialled):
    dialled.append(link := Scripted(HI, takes=False))
    call = calling()
    assert await (await call.response()).read() == b"hi"
    call.close()
    assert link.closed


async def test_a_large_body_is_sent_whole_on_an_idle_connection():
    call = calling(link := Scripted(HI), body=(body := b"x" * (2**20 + 1)))
    await call.response()
    assert link.sent.partition(b"\r\n\r\n")[2] == body


@pytest.mark.parametrize(
    ("framing", "body"),
    [
        ((b"transfer-encoding", b"chunked"), b"1\r\nh\r\n1\r\ni\r\n0\r\n\r\n"),
        ((b"content-length", b"2"), b"hi"),
    ],
)
async def test_a_body_that_is_still_arriving_takes_a_new_connection(dialled, framing, body):
    dialled.append(fresh := Scripted(HI))
    await calling(Scripted(HI), body=Scripted(b"h", b"i").receive, headers=[framing]).response()
    assert fresh.sent.partition(b"\r\n\r\n")[2] == body


async def test_the_newest_idle_connection_goes_first_and_the_oldest_makes_room():
    pool, backend, links = Pool(), backend_of(), [Scripted() for _ in range(257)]
    for link in links:
        pool.release(backend, None, link)
    assert [link for link in links if link.closed] == links[:1]
    assert (pool.take(backend, None), pool.count_idle(backend, None)) == (links[-1], 255)
    pool.close()
    assert [link for link in links if not link.closed] == links[-1:]


async def test_a_connection_serves_only_its_own_address_proxy_and_roots_of_trust():
    pool, link = Pool(), Scripted()
    pool.release(backend_of(), None, link)
    assert not pool.take(backend_of(url="http://127.0.0.1:2"), None)
    assert not pool.take(backend_of(ca_file="other.pem"), None)
    assert not pool.take(backend_of(), parse_address("127.0.0.1:2"))
    assert pool.take(backend_of(), None) is link


async def test_dead_connections_are_swept_soon_and_idle_ones_after_90_s(autojump_clock, nursery):
    pool, links = Pool(), [Scripted(quiet=False), Scripted()]
    for link in links:
        pool.release(backend_of(), None, link)
    nursery.start_soon(pool.sweep_forever)
    for moment, closed in ((6, [True, False]), (89, [True, False]), (91, [True, True])):
        await trio.sleep_until(moment)
        assert [link.closed for link in links] == closed


def every_address(number):
    error = OSError("all attempts failed")
    error.__cause__ = ExceptionGroup("", [OSError(number, "")])
    return error


def tls_error(reason):
    error = ssl.SSLError()
    error.reason = reason
    return error


@pytest.mark.parametrize(
    ("error", "ending", "origin"),
    [
        (OSError(errno.EMFILE, ""), "limits.connections", Origin.PROXY),
        (every_address(errno.EMFILE), "limits.connections", Origin.PROXY),
        (every_address(errno.ENOBUFS), "give the process more", Origin.PROXY),
        (OSError(errno.ENOMEM, ""), "give the process more", Origin.PROXY),
        (socket.gaierror(socket.EAI_MEMORY, ""), "give the process more", Origin.PROXY),
        (socket.gaierror(socket.EAI_NONAME, ""), "host name was not found", Origin.NETWORK),
        (ConnectionError("no tunnel"), "/url: no tunnel", Origin.NETWORK),
        (tls_error("WRONG_VERSION_NUMBER"), "speak plain http://?", Origin.UNUSABLE),
        (tls_error("NO_CIPHERS"), "TLS failed: NO_CIPHERS", Origin.UNUSABLE),
    ],
)
async def test_a_failure_to_connect_names_its_cause(dialled, error, ending, origin):
    dialled.append(error)
    pool, idle = Pool(), Scripted()
    pool.release(backend_of(), None, idle)
    with pytest.raises(Failure) as raised:
        await pool.connect(backend_of(), None, "/url", 600)
    assert (raised.value.message[-len(ending) :], raised.value.origin) == (ending, origin)
    assert idle.closed == (ending == "limits.connections")


PROXIES = ("127.0.0.1:2", "127.0.0.1:3")


@pytest.mark.parametrize(("count", "origin"), [(1, Origin.UNUSABLE), (2, Origin.NETWORK)])
async def test_a_bad_proxy_is_worth_another_try_only_if_there_is_another(
    mock_clock, dialled, count, origin
):
    dialled.append(tls_error("NO_CIPHERS"))
    backend = backend_of(PROXIES[:count])
    with pytest.raises(Failure, match=f"through the proxy {PROXIES[0]}") as raised:
        await Pool().connect(backend, backend.egress.choose(), "/url", 600)
    assert (raised.value.origin, len(backend.egress.usable())) == (origin, count - 1)


async def test_a_failed_proxy_is_avoided_for_a_minute_unless_all_have_failed(mock_clock):
    egress = Egress(parse_address("127.0.0.1:1"), PROXIES)
    first, second = egress.usable()
    egress.set_aside(first)
    mock_clock.jump(59)
    assert [egress.choose(), egress.choose(), *egress.usable()] == [second] * 3
    egress.set_aside(second)
    assert [egress.choose(), egress.choose(), *egress.usable()] == [first] * 2
    mock_clock.jump(1)
    assert egress.usable() == [first]
    mock_clock.jump(60)
    assert [egress.choose() for _ in range(3)] == [second, first, second]


async def test_a_body_that_inflates_greatly_is_read_to_its_end():
    response = await calling(Scripted(*zipped(gzip.compress(bytes(3 * 2**20), 1)))).response()
    size = 0
    while data := await response.read():
        size += len(data)
    assert (size, response.cut) == (3 * 2**20, None)


async def test_a_new_connection_that_closes_unanswered_gets_no_second_try(dialled):
    dialled += [Scripted(), Scripted(HI)]
    with pytest.raises(Failure, match="closed the connection without answering"):
        await calling().response()


@pytest.mark.parametrize(("scheme", "is_addressed"), [("http", True), ("https", False)])
async def test_a_proxys_password_never_goes_through_its_tunnel(dialled, scheme, is_addressed):
    dialled.append(link := Scripted(HI))
    backend = backend_of(("http://me:pw@127.0.0.1:2",), f"{scheme}://127.0.0.1:1")
    request = HttpRequest(b"GET", "/", [], b"")
    await BackendCall(Pool(), backend, request, Settings({})).response()
    assert (b"proxy-authorization" in link.sent, backend.asked.is_set()) == (is_addressed, True)


async def test_each_outage_of_a_warmed_backend_is_logged_once(
    autojump_clock, nursery, dialled, caplog, monkeypatch
):
    async def at_once(*args):
        pass

    monkeypatch.setattr(warmth.trio.to_thread, "run_sync", at_once)
    pool, backend, down = Pool(), backend_of(), ConnectionError("down")
    dialled += [down, down, Scripted(), down]
    nursery.start_soon(keep_warm, pool, backend, 600)
    progress = []
    for _ in range(4):
        pool.close()
        backend.asked.set()
        await trio.sleep(62)  # between two sweeps
        progress.append((len(dialled), len(caplog.messages)))
    assert progress == [(3, 1), (2, 1), (1, 1), (0, 2)]
