"""The body of a backend's response, decoded straight on bytes."""

import zlib
from collections.abc import Callable

from .._model import Failure, Origin
from .._wire.chunked import ChunkDecoder
from .._wire.compression import ZLIB_CODINGS, Inflater
from .._wire.head import ResponseHead
from .dial import AnyLink, describe

_LARGEST_ERROR = 1024 * 1024


class _Counted:
    """A body of known length, or with `None` one that runs until the connection closes."""

    def __init__(self, length: int | None) -> None:
        self._remaining = length
        self.done = length == 0
        self.broken = self.surplus = False

    def feed(self, data: bytes) -> bytes:
        if self._remaining is None:
            return data
        self.surplus = len(data) > self._remaining
        data = data[: self._remaining]
        self._remaining -= len(data)
        self.done = not self._remaining
        return data


class HttpResponse:
    """A response whose head has been read. Closing it frees its connection for reuse, if it can."""

    def __init__(
        self,
        link: AnyLink,
        head: ResponseHead,
        early: bytes,
        method: bytes,
        release: Callable[[AnyLink], None] | None,
    ) -> None:
        self.status, self.headers = head.status, head.headers
        self.by_name = by_name = head.by_name
        self.cut: Failure | None = None  # why the body ended early, if it did
        self._link = link
        self._early = early
        self._put_back: tuple[bytes, bool] | None = None  # and the value that `exhausted` had
        self.length = int(by_name[b"content-length"]) if b"content-length" in by_name else None
        self._framing: ChunkDecoder | _Counted
        bodiless = method == b"HEAD" or self.status in (204, 304)
        if b"transfer-encoding" in by_name and not bodiless:
            self._framing, self.length = ChunkDecoder(), None
        else:
            self._framing = _Counted(0 if bodiless else self.length)
        self._ends_with_close = type(self._framing) is _Counted and self.length is None
        self.coding = by_name.get(b"content-encoding", b"").lower().replace(b"identity", b"")
        self._inflater = None
        if self.coding in ZLIB_CODINGS and not self._framing.done:
            self._inflater, self.coding, self.length = Inflater(), b"", None
        self.exhausted = self._framing.done  # `read` has nothing more to give
        closes = head.version != b"1.1" or b"close" in by_name.get(b"connection", b"").lower()
        self._release = None if closes else release

    async def read(self) -> bytes:
        """The next bytes of the body; empty at its end. Never raises: see `cut`."""
        if self._put_back:
            (data, self.exhausted), self._put_back = self._put_back, None
            return data
        framing = self._framing
        while not self.exhausted:
            if self._inflater and self._inflater.pending:
                data = b""
            elif self._early:
                data, self._early = framing.feed(self._early), b""
            else:
                try:
                    data = await self._link.receive()
                except OSError as error:
                    return self._failed(error)
                if not data:
                    return self._closed()
                data = framing.feed(data)
            if self._inflater:
                data = self._inflate(self._inflater, data)
            elif framing.done or framing.broken:
                self._finish()
            if data:
                return data
        return b""

    def put_back(self, data: bytes) -> None:
        """The next `read` will give these bytes again."""
        if data:
            self._put_back, self.exhausted = (data, self.exhausted), False

    @property
    def live_fd(self) -> int | None:
        """The socket, if nothing is buffered here, so that a poller can wait for it."""
        has_more = self._early or self._put_back or self._inflater
        return None if self.exhausted or has_more else self._link.fd

    def read_nowait(self) -> bytes:
        """Use only while there is a `live_fd`. Empty if nothing has come, and at the end."""
        try:
            data = self._link.receive_nowait()
        except OSError as error:
            return self._failed(error)
        if not data:
            return b"" if data is None else self._closed()
        data = self._framing.feed(data)
        if self._framing.done or self._framing.broken:
            self._finish()
        return data

    async def read_error(self) -> bytes:
        body = b""
        while len(body) < _LARGEST_ERROR and (data := await self.read()):
            body += data
        return body

    def close(self) -> None:
        clean = self._framing.done and not (self._framing.surplus or self._early or self.cut)
        if self._release and clean:
            self._release(self._link)
        else:
            self._link.close()

    def _inflate(self, inflater: Inflater, data: bytes) -> bytes:
        try:
            data = inflater.feed(data)
        except zlib.error:
            return self._break("its gzip data was corrupt")
        if not inflater.pending and (self._framing.done or self._framing.broken):
            self._finish()
        return data

    def _failed(self, error: OSError) -> bytes:
        return self._break(f"the connection failed ({describe(error)})")

    def _closed(self) -> bytes:
        if not self._ends_with_close:
            return self._break("the connection closed")
        self._finish()
        return b""

    def _finish(self) -> None:
        self.exhausted = True
        if self._framing.broken:
            self._break("its chunked encoding broke")
        elif self._inflater and not self._inflater.complete:
            self._break("its gzip data stopped")

    def _break(self, cause: str) -> bytes:
        message = f"the backend's reply was cut: {cause} before the end"
        self.cut, self.exhausted = Failure(502, message, origin=Origin.NETWORK), True
        return b""
