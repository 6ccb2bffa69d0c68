"""python -m bench.hostile.backend: a Chat and Messages backend that a model's name directs.

`SIZE-SECONDS` answers with so many megabytes after so many seconds. `ticks` streams a token every
5 ms, and `call` streams a tool call of 2.5 MB, written as text, in one frame.
"""

import contextlib
import http.server
import json
import re
import time
from typing import Any

_MB = 1_000_000


def _frame(text: str, finish: str | None = None) -> bytes:
    choice = {"index": 0, "delta": {"content": text}, "finish_reason": finish}
    return b"data: %b\n\n" % json.dumps({"id": "c", "choices": [choice]}).encode()


class _Backend(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["content-length"]))
        asked = re.search(rb'"model": ?"(?:(\d+)-(\d+)|(ticks|call))', body)
        del body
        with contextlib.suppress(OSError):
            if asked and asked[3]:
                self._stream(ticks=asked[3] == b"ticks")
            else:
                self._answer(*((int(asked[1]), int(asked[2])) if asked else (0, 0)))

    def _answer(self, megabytes: int, seconds: int) -> None:
        time.sleep(seconds)
        text = b"Hi" + b" word" * (megabytes * _MB // 5)
        form = b'{"choices":[{"index":0,"message":{"content":"%b"},"finish_reason":"stop"}]}'
        if self.path.endswith("/messages"):
            form = b'{"content":[{"type":"text","text":"%b"}],"stop_reason":"end_turn"}'
        self._head("application/json", "content-length", str(len(form % text)))
        self.wfile.write(form % text)

    def _stream(self, ticks: bool) -> None:
        self._head("text/event-stream", "connection", "close")
        self.wfile.write(_frame("Well. "))
        while ticks:
            time.sleep(0.005)
            self.wfile.write(_frame("tick "))
        time.sleep(0.05)  # so that the call finds a steady stream
        call = json.dumps({"name": "f", "arguments": {"rows": [["a"]] * 360_000}})
        self.wfile.write(_frame(f"<tool_call>{call}</tool_call>") + _frame("", "stop"))

    def _head(self, kind: str, name: str, value: str) -> None:
        self.send_response(200)
        self.send_header("content-type", kind)
        self.send_header(name, value)
        self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        pass


if __name__ == "__main__":
    http.server.ThreadingHTTPServer.request_queue_size = 1024
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Backend)
    print(server.server_port, flush=True)
    server.serve_forever()
