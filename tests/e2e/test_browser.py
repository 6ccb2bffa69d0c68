import html
import os
import re

import pytest

from ..support import docs, wire
from ..support.backend import Backend, Reply, refusal
from ..support.wire import Answer

BODY = wire.stream("chat", Answer("Hello, browser \U0001f600"))


@pytest.mark.parametrize(
    ("reply", "shown"),
    [
        (Reply([BODY[:400], 0.05, BODY[400:]]), "Hello, browser \U0001f600"),
        (refusal(429, "Busy"), "RATE_LIMITED: Busy"),
    ],
    ids=["answer", "error"],
)
def test_the_feed_example_runs_in_chromium(backend, proxy, desk, reply, shown):
    backend.play(reply)
    proxy(port=8484, model="m")
    (page,) = docs.blocks("docs/event-feed.md", "html")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--no-first-run"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    with Backend().in_thread() as site:
        # Chromium dumps the page once it has loaded, which a slow image puts off.
        page += '<img src="/slow">'
        site.play(Reply([page.encode()], content_type="text/html"), Reply([], delay=3))
        dom = desk.run("chromium", *flags, "--dump-dom", site.url).stdout
    assert html.unescape(re.search('<pre id="answer">(.*?)</pre>', dom)[1]) == shown
