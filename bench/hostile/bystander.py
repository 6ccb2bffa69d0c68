"""python -m bench.hostile.bystander PORT: a modest client, until its input ends.

It reads one stream, and every 2 ms has some tokens counted on a new connection. It then prints its
longest wait for either, and how often it was refused.
"""

import http.client
import select
import sys
import threading
import time

from .client import ask, asking, open_request

_KEY = "bystander"


def main(port: int) -> None:
    waits, refused = [0.0], 0
    doc = asking("Hi", "ticks") | {"stream": True}
    connection = open_request(port, "/v1/chat/completions", doc, _KEY)
    threading.Thread(target=_listen, args=(connection.getresponse(), waits), daemon=True).start()
    print(flush=True)
    while not select.select([sys.stdin], [], [], 0.002)[0]:
        began = time.perf_counter()
        refused += ask(port, "/v1/messages/count_tokens", asking("Hi"), _KEY)[0] != 200
        waits.append(time.perf_counter() - began)
    print(max(waits), refused)


def _listen(stream: http.client.HTTPResponse, waits: list[float]) -> None:
    latest = time.perf_counter()
    while stream.read1():
        waits.append(time.perf_counter() - latest)
        latest = time.perf_counter()


if __name__ == "__main__":
    main(int(sys.argv[1]))
