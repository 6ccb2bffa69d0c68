"""TLS over a Link. docs/performance.md says why this is not trio's SSLStream."""

import functools
import ssl
from typing import TypeAlias

from .link import READ_SIZE, Link

# The latest TLS session with each server. The context is part of the key, because a session can be
# resumed only under the context that made it.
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
    """A TLS client connection with the interface of a Link.

    OpenSSL works on memory buffers, and the inner link moves the ciphertext. That link is itself a
    TlsLink in a tunnel through an HTTPS proxy. TLS failures are ssl.SSLError, which is an OSError.
    """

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
        self._sessions: Sessions | None = sessions  # None once the session has been saved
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
        """Wait for plaintext. Returns empty bytes at the end of input.

        A close without close_notify (RFC 8446, section 6.1) also counts as the end, because HTTP's
        own framing shows whether a body was cut short.
        """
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
        # Encrypt in steps, so that a large body neither fills memory nor stalls other streams.
        for start in range(0, len(view), READ_SIZE):
            self._tls.write(view[start : start + READ_SIZE])
            await self._link.send(self._outgoing.read())

    def send_nowait(self, data: bytes) -> bool:
        self._tls.write(data)
        return self._link.send_nowait(self._outgoing.read())

    async def flush(self) -> None:
        await self._link.flush()

    def is_quiet(self) -> bool:
        """Whether an idle connection is still open and has no unread plaintext.

        A readable socket proves nothing, because a TLS 1.3 server may send session tickets at any
        time (RFC 8446, section 4.6.1).
        """
        try:
            return not self._incoming.pending and self.receive_nowait() is None
        except OSError:
            return False

    def end_input(self) -> None:
        self._link.end_input()

    def save_session(self) -> None:
        """Keep the TLS session, so that the next connection to this server can resume it.

        Fetching the session is slow, so this is called when no request is waiting.
        """
        if self._sessions is None or (session := self._tls.session) is None:
            return
        if session.has_ticket or self._tls.version() == "TLSv1.2":
            self._sessions[self._server], self._sessions = session, None

    def close(self) -> None:
        self.save_session()
        self._link.close()

    def _decrypted(self) -> bytes | None:
        """The plaintext so far: None until a data record is whole, and empty after close_notify."""
        plain = b""
        try:
            while self._incoming.pending:
                if not (record := self._tls.read(16384)):
                    # This is close_notify. If data came before it, the next read must still see the
                    # end.
                    self.end_input()
                    return plain
                plain += record
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            if not plain:
                raise
        return plain or None
