"""Where an exchange sends its reply: an HTTP response, a WebSocket, or the proxy itself."""

from typing import Protocol

import trio

from .._model import Headers

JSON = (b"content-type", b"application/json")
UNBUFFERED = [(b"cache-control", b"no-cache"), (b"x-accel-buffering", b"no")]


class ClientGoneError(Exception):
    """The client has left, or has stopped reading. The error has a message only if it stopped."""

    @classmethod
    def after(cls, error: Exception) -> "ClientGoneError":
        is_stalled = isinstance(error, TimeoutError)
        return cls("the client stopped reading (limits.send_seconds)" if is_stalled else "")


class Downstream(Protocol):
    def stage(
        self, status: int, headers: Headers, length: int | None = None, streamed: bool = False
    ) -> None:
        """Set the head that will go out with the first bytes. It is ignored once they are out."""

    async def send(self, data: bytes, last: bool = False) -> None:
        """Raises ClientGoneError. Unless `streamed`, a single send gives the body its length."""

    def send_nowait(self, data: bytes) -> bool:
        """Runs in the poller's thread, after a `send`. False if data waits for the next `send`."""

    async def wait_until_gone(self) -> None:
        """Returns only once the client has left, since that ends the exchange."""


class Capture:
    """Collects the response to a request that the proxy makes for itself."""

    def __init__(self, limit: int) -> None:
        self.status = 0
        self.body = bytearray()
        self._limit = limit

    def stage(
        self, status: int, headers: Headers, length: int | None = None, streamed: bool = False
    ) -> None:
        self.status = status

    async def send(self, data: bytes, last: bool = False) -> None:
        self.send_nowait(data)

    def send_nowait(self, data: bytes) -> bool:
        self.body += data
        if len(self.body) > self._limit:
            raise ClientGoneError
        return True

    async def wait_until_gone(self) -> None:
        await trio.sleep_forever()
