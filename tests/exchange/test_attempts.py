"""What one attempt sends, and what it tells the client and the operator."""

import threading
from types import SimpleNamespace

import pytest

from rawproxy._exchange.intake import Intake
from rawproxy._exchange.shares import Threads

from ..support import wire
from ..support.backend import Reply, refusal
from ..support.client import post, request
from ..support.wire import Answer
from .scene import DOWN, OK, Scene


@pytest.mark.parametrize(
    ("reply", "names_url"),
    [
        (refusal(404, "Not found"), True),
        (refusal(405, "Not allowed"), True),
        (refusal(404, "No such Model"), False),
        (refusal(404, "Not found", param="file"), False),
    ],
)
async def test_only_an_error_that_suggests_a_wrong_path_names_the_url(lab, reply, names_url):
    backend, url = await lab.pair(reply)
    assert (f"(from {backend.url}".encode() in (await post(url, "chat")).body) == names_url


@pytest.mark.parametrize(
    ("status", "header", "words"),
    [
        (300, ("location", "/new?key=secret"), "a redirect to '/new'; use that URL"),
        (200, ("content-encoding", "unheard-of"), "which was not offered"),
    ],
)
async def test_a_reply_that_cannot_be_read_is_explained(lab, status, header, words):
    _, url = await lab.pair(Reply([wire.stream("chat", OK)], status, [header]))
    response = await post(url, "chat")
    assert (response.status, words in response.json["error"]["message"]) == (502, True)


async def test_an_error_names_the_upstream_that_was_asked_last(lab):
    response = await (await Scene.start(lab, [DOWN, DOWN])).ask()
    assert response.headers["x-rawproxy-upstream"] == "b"


async def test_the_list_of_adjustments_is_bounded(lab):
    _, url = await lab.pair()
    response = await post(url, "messages", **{f"{n:02}".ljust(70, "x"): 1 for n in range(50)})
    assert [len(name) for name in response.headers["x-rawproxy-adjusted"].split(", ")] == [60] * 40


async def test_a_repair_of_the_reply_is_logged_but_is_no_adjustment(lab, logged):
    _, url = await lab.pair(Reply([wire.stream("chat", OK)], content_type="text/plain"))
    headers = (await post(url, "chat")).headers
    assert ("x-rawproxy-adjusted" in headers, len(logged()[0]["repairs"])) == (False, 1)


async def test_a_query_reaches_only_a_backend_of_the_clients_dialect(lab):
    backend, url = await lab.pair()
    for client in ("chat", "messages"):
        await request(url, "POST", f"{wire.PATHS[client]}?beta=true", wire.ask(client))
    assert [seen.target.partition("?")[2] for seen in backend.seen] == ["beta=true", ""]


@pytest.mark.parametrize(
    ("dialect", "words", "read", "warns"),
    [
        ("ollama", 8000, 2000, True),
        ("ollama", 8000, 6000, False),
        ("ollama", 2000, 100, False),
        ("ollama", 8000, 0, False),
        ("chat", 8000, 2000, False),
    ],
)
async def test_a_prompt_that_was_probably_cut_is_warned_of(
    lab, caplog, dialect, words, read, warns
):
    _, url = await lab.pair(Answer("Hi", input_tokens=read, cached=0), dialect=dialect)
    assert (await post(url, "chat", prompt="word" * words)).status == 200
    assert ("may have cut the prompt" in caplog.text) == warns


@pytest.mark.parametrize(
    ("client", "dialect", "sent"),
    [("ollama", "ollama", 1), ("responses", "ollama", 0), ("responses", "responses", 0)],
)
async def test_a_warm_up_reaches_only_a_backend_that_it_warms(lab, client, dialect, sent):
    backend, url = await lab.pair(dialect=dialect)
    idle = {"messages": []} if client == "ollama" else {"generate": False}
    response = await post(url, client, wire.ask(client) | idle)
    assert (response.status, len(backend.seen)) == (200, sent)


class HeldUntilNewline:
    """A reply that notes, for each piece of work, whether it ran in a thread and was guarded."""

    max_inline_bytes = 4

    def __init__(self):
        app, hold = SimpleNamespace(reply_threads=Threads(1)), SimpleNamespace(client="")
        self.intake = Intake(SimpleNamespace(app=app, hold=hold), self)
        self.places = ""
        self._loop = threading.current_thread()

    def feed(self, data):
        is_inline = threading.current_thread() is self._loop
        assert self.intake.is_busy != is_inline
        self.places += "-" if is_inline else "T"
        return data if data.endswith(b"\n") else b""

    def end(self, cut):
        return self.feed(b"")


@pytest.mark.parametrize(
    ("pieces", "places"),
    [
        ([b"1234"], "--"),
        ([b"12345"], "TT"),
        ([b"12", b"34", b"5"], "--TT"),
        ([b"12345", b"\n", b"1234"], "TT--"),
    ],
)
async def test_work_goes_to_a_thread_while_much_is_held_back(pieces, places):
    reply = HeldUntilNewline()
    for piece in pieces:
        await reply.intake.feed(piece)
    await reply.intake.end(None)
    assert (reply.places, reply.intake.is_busy) == (places, False)
