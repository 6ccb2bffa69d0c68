"""TLS over a Link. docs/performance.md says why this is not trio's SSLStream."""

import functools
import ssl

from .link import READ_SIZE, Link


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

    def __init__(self, link: "Link | TlsLink", context: ssl.SSLContext, host: str) -> None:
        self._link = link
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)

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

    async def receive(self, size: int = READ_SIZE) -> bytes:
        """A close without a TLS goodbye reads as the end too; HTTP framing tells a cut."""
        incoming, read = self._incoming, self._tls.read
        while True:
            if not incoming.pending:
                if not (data := await self._link.receive(size)):
                    return b""
                incoming.write(data)
            plain = b""
            try:
                while incoming.pending:
                    if not (record := read(16384)):
                        return plain  # the peer's goodbye
                    plain += record
            except ssl.SSLWantReadError:
                pass
            except ssl.SSLError:
                if not plain:
                    raise
            if plain:
                return plain

    async def send(self, data: bytes) -> None:
        view = memoryview(data)
        # In steps, so that neither the buffer nor the pause for other streams grows with the body.
        for start in range(0, len(view), READ_SIZE):
            self._tls.write(view[start : start + READ_SIZE])
            await self._link.send(self._outgoing.read())

    def is_quiet(self) -> bool:
        return not self._incoming.pending and self._link.is_quiet()

    def close(self) -> None:
        self._link.close()
