"""Saves exchanges to a folder. An exchange only collects references; a thread does the rest."""

import contextlib
import os
import re
import time

import trio

from .._config import ConfigError
from .._model import Doc, Headers
from .._upstream.call import HttpRequest
from .._upstream.response import HttpResponse
from .._wire.masking import mask
from .log import logger
from .recording import VERSION, Ending, Piece, RecordedRequest, RecordedResponse, Recording

_MOST_QUEUED_BYTES = 256 * 1024 * 1024
# A credential can go by any name, so only headers known to be harmless are kept.
_KEPT_HEADERS = re.compile(
    rb"accept|content-type|user-agent|anthropic-(version|beta)|openai-beta|retry-after(-ms)?"
    rb"|(x-)?request-id|x-should-retry|(x|anthropic)-ratelimit-[a-z-]+"
).fullmatch


class RecordingBuilder:
    """Collects one attempt's request and response as they pass."""

    def __init__(
        self, name: str, request: HttpRequest, *, dialect: str, url: str, secrets: list[bytes]
    ) -> None:
        self.name = name
        self.size = len(request.body) if isinstance(request.body, bytes) else 0
        self._dialect = dialect
        self._url = url
        self._request = request
        self._secrets = secrets
        self._began = trio.current_time()
        self._response: HttpResponse | None = None
        self._head_at = 0.0
        self._pieces: list[tuple[float, bytes]] = []

    def head(self, response: HttpResponse) -> None:
        self._response, self._head_at = response, trio.current_time()

    def add(self, data: bytes) -> None:
        self.size += len(data)
        if self.size <= _MOST_QUEUED_BYTES:
            self._pieces.append((trio.current_time(), data))

    def end(self) -> None:
        """An empty last piece keeps the silence before a cut."""
        if self._response and self._response.cut:
            self.add(b"")

    def recording(self) -> Recording:
        request, response = self._request, self._response
        body = Piece.of(mask(request.body if type(request.body) is bytes else b"", self._secrets))
        method, headers = request.method.decode(), self._kept(request.headers)
        sent = RecordedRequest(method, self._url, headers, body)
        if response is None:
            return Recording(VERSION, self._dialect, sent, None, "abandoned")
        # The body is masked as a whole, since a key may lie across two pieces.
        masked, pieces, start = mask(b"".join(d for _, d in self._pieces), self._secrets), [], 0
        for when, data in self._pieces:
            pieces.append(Piece.of(masked[start : start + len(data)], self._offset(when)))
            start += len(data)
        headers, head_at = self._kept(response.headers), self._offset(self._head_at)
        received = RecordedResponse(response.status, headers, head_at, pieces)
        ending: Ending = (
            "cut" if response.cut else "complete" if response.exhausted else "abandoned"
        )
        return Recording(VERSION, self._dialect, sent, received, ending)

    def _offset(self, when: float) -> float:
        return round((when - self._began) * 1000, 1)

    def _kept(self, headers: Headers) -> list[tuple[str, str]]:
        kept = [(name, mask(text, self._secrets)) for name, text in headers if _KEPT_HEADERS(name)]
        return [(name.decode(), value.decode("latin-1")) for name, value in kept]


class Recorder:
    """Writes recordings from a bounded queue. A full queue or a failing disk fails no request."""

    def __init__(self, folder: str) -> None:
        try:
            os.makedirs(folder, mode=0o700, exist_ok=True)
        except OSError as error:
            raise ConfigError(f"server.record: cannot create {folder}: {error.strerror}") from None
        self._problem = ""  # what went wrong in the latest write
        self._written = self._lost = 0
        self._folder = folder
        self._count = 0
        self._queued_bytes = 0
        self._sender, self._queue = trio.open_memory_channel[RecordingBuilder](float("inf"))

    def save(self, builder: RecordingBuilder) -> None:
        builder.end()
        if self._queued_bytes + builder.size > _MOST_QUEUED_BYTES:
            self._lost += 1
            cause = (
                "it is too large"
                if builder.size > _MOST_QUEUED_BYTES
                else "the disk is not keeping up"
            )
            logger.warning("request %s was not recorded: %s", builder.name, cause)
            return
        self._queued_bytes += builder.size
        self._sender.send_nowait(builder)

    def status(self) -> Doc:
        state = (
            {"state": "failing", "error": self._problem}
            if self._problem
            else {"state": "recording"}
        )
        return state | {"written": self._written, "lost": self._lost}

    async def write_forever(self) -> None:
        async for builder in self._queue:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._write, builder)
            self._queued_bytes -= builder.size

    def flush(self) -> None:
        with contextlib.suppress(trio.WouldBlock):
            while True:
                self._write(self._queue.receive_nowait())

    def _write(self, builder: RecordingBuilder) -> None:
        self._count += 1
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime())
        path = os.path.join(self._folder, f"{stamp}-{self._count:06d}-{os.urandom(3).hex()}.json")
        partial = f"{path}.part"
        try:
            os.makedirs(self._folder, mode=0o700, exist_ok=True)
            with open(
                partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)
            ) as file:
                file.write(builder.recording().encode())
            os.rename(partial, path)
        except OSError as error:
            if not self._problem:
                logger.error(
                    "recording has stopped: cannot write to %s: %s", self._folder, error.strerror
                )
            self._problem, self._lost = error.strerror or "failed", self._lost + 1
            with contextlib.suppress(OSError):
                os.unlink(partial)
        else:
            if self._problem:
                logger.info("recording has resumed")
            self._problem, self._written = "", self._written + 1
