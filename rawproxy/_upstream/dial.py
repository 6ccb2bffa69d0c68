"""Opens a connection to a backend: TCP, perhaps a proxy's tunnel, perhaps TLS."""

import os
import socket
import ssl
from typing import TypeAlias

import h11
import trio

from .._config.address import Address, bracketed
from .._net.link import Link
from .._net.tls import Sessions, TlsLink, client_context

AnyLink: TypeAlias = Link | TlsLink


async def dial(
    address: Address, proxy: Address | None, ca_file: str | None, sessions: Sessions
) -> AnyLink:
    """Raises OSError."""
    first = proxy or address
    stream = await trio.open_tcp_stream(first.host, first.port)
    sock = socket.socket(fileno=stream.socket.detach())
    link: AnyLink = Link(sock)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if hasattr(socket, "TCP_NOTSENT_LOWAT"):
            # trio's small setting would turn one large write into many.
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1 << 22)
        if proxy:
            link = await _secured(link, proxy, ca_file, sessions)
        if proxy and address.tls:
            await _tunnel(link, address, proxy)
        return await _secured(link, address, ca_file, sessions)
    except BaseException:
        link.close()
        raise


async def final_response(link: AnyLink, parser: h11.Connection) -> h11.Response:
    """The next response head that is not a 1xx. Raises h11.RemoteProtocolError."""
    while not isinstance(event := parser.next_event(), h11.Response):
        if event is h11.NEED_DATA:
            parser.receive_data(await link.receive())
    return event


def tls_context(ca_file: str | None) -> ssl.SSLContext:
    environment = os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR")
    return client_context(ca_file, environment)


def describe(error: BaseException) -> str:
    """The cause of a network error, in a few words."""
    while isinstance(group := error.__cause__, BaseExceptionGroup):
        error = group.exceptions[0]
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its TLS certificate was rejected: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        plain = error.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")
        return f"TLS failed: {error.reason}" + ("; does it speak plain http://?" if plain else "")
    if isinstance(error, socket.gaierror):
        return "its host name was not found"
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number else str(error)


async def _secured(
    link: AnyLink, address: Address, ca_file: str | None, sessions: Sessions
) -> AnyLink:
    if not address.tls:
        return link
    secured = TlsLink(link, tls_context(ca_file), address.host, address.port, sessions)
    await secured.handshake()
    return secured


async def _tunnel(link: AnyLink, address: Address, proxy: Address) -> None:
    target = f"{bracketed(address.host)}:{address.port}"
    login = [("proxy-authorization", proxy.basic_auth)] if proxy.basic_auth else []
    headers = [("host", target), *login]
    connection = h11.Connection(h11.CLIENT)
    await link.send(connection.send(h11.Request(method="CONNECT", target=target, headers=headers)))
    connection.send(h11.EndOfMessage())
    try:
        event = await final_response(link, connection)
    except h11.RemoteProtocolError:
        raise ConnectionError("the proxy did not answer CONNECT") from None
    if event.status_code >= 300:
        raise ConnectionError(f"the proxy answered CONNECT with {event.status_code}")
