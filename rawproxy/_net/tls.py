"""TLS over a Link. docs/performance.md says why this is not trio's SSLStream."""

import functools
import ssl
from typing import TypeAlias

from .link import READ_SIZE, Link

# The latest session with each server. One can be resumed only under the context that made it.
Sessions: TypeAlias = dict[tuple[ssl.SSLContext, str, int], ssl.SSLSession]


@functools.cache
def client_context(ca_file: str | None, cert_environment: tuple[str | None, ...]) -> ssl.SSLContext:
    """Loading the system's roots takes about 20 ms, so a context is made once and shared.

    OpenSSL reads SSL_CERT_FILE and SSL_CERT_DIR itself; `cert_environment` only keys the cache.
    """
    context = ssl.create_default_context()
    if ca_file:
        context.load_verify_locations(ca_file)
    context.set_alpn_protocols(["http/1.1"])
    return context


class TlsLink:
    """Has the interface of a Link. TLS failures are ssl.SSLError, which is an OSError."""

    def __init__(
        self,
        link: "Link | TlsLink",
        context: ssl.SSLContext,
        host: str,
        port: int,
        sessions: Sessions,
    ) -> None:
        self.fd: int = link.fd
        self._link = link
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._server = context, host, port
        self._sessions: Sessions | None = sessions  # until this one's is among them
        self._tls = context.wrap_bio(
            self._incoming, self._outgoing, server_hostname=host, session=sessions.get(self._server)
        )

    async def handshake(self) -> None:
        while True:
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._link.send(self._outgoing.read())
                if not (data := await self._link.receive()):
                    raise ConnectionResetError("closed during the TLS handshake") from None
                self._incoming.write(data)
            else:
                await self._link.send(self._outgoing.read())
                return

    async def receive(self) -> bytes:
        """A close without a TLS goodbye reads as the end too; HTTP framing tells a cut."""
        plain = self._decrypted() if self._incoming.pending else None
        while plain is None:
            if not (data := await self._link.receive()):
                return b""
            self._incoming.write(data)
            plain = self._decrypted()
        return plain

    def receive_nowait(self) -> bytes | None:
        if not (data := self._link.receive_nowait()):
            return data
        self._incoming.write(data)
        return self._decrypted()

    async def send(self, data: bytes) -> None:
        view = memoryview(data)
        # In steps, so that neither the buffer nor the pause for other streams grows with the body.
        for start in range(0, len(view), READ_SIZE):
            self._tls.write(view[start : start + READ_SIZE])
            await self._link.send(self._outgoing.read())

    def send_nowait(self, data: bytes) -> bool:
        self._tls.write(data)
        return self._link.send_nowait(self._outgoing.read())

    async def flush(self) -> None:
        await self._link.flush()

    def is_quiet(self) -> bool:
        """A TLS 1.3 server sends its session tickets unasked, so being readable is no bad sign."""
        try:
            return not self._incoming.pending and self.receive_nowait() is None
        except OSError:
            return False

    def end_input(self) -> None:
        self._link.end_input()

    def save_session(self) -> None:
        """For the next connection to this server. It takes a while, so no request waits for it."""
        if self._sessions is None or (session := self._tls.session) is None:
            return
        if session.has_ticket or self._tls.version() == "TLSv1.2":
            self._sessions[self._server], self._sessions = session, None

    def close(self) -> None:
        self.save_session()
        self._link.close()

    def _decrypted(self) -> bytes | None:
        """None until a record with data is whole, and empty after the peer's goodbye."""
        plain = b""
        try:
            while self._incoming.pending:
                if not (record := self._tls.read(16384)):
                    self.end_input()  # or a goodbye that came behind data would go unseen
                    return plain
                plain += record
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            if not plain:
                raise
        return plain or None
