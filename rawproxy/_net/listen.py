"""Listening sockets, and an accept loop that survives running out of file descriptors."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Callable

import trio

_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_BACKLOG = 4096
_ACCEPTS_PER_WAKE = 64


def listen_tcp(host: str, port: int) -> list[socket.socket]:
    """One socket for each address of `host`, all on one port."""
    found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    addresses = list(dict.fromkeys((family, address[0]) for family, _, _, _, address in found))
    listeners: list[socket.socket] = []
    for family, address in addresses:
        both = address == "::" and len(addresses) == 1 and socket.has_dualstack_ipv6()
        try:
            where = (address, listeners[0].getsockname()[1] if listeners else port)
            made = socket.create_server(where, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
        except OSError as error:
            # `localhost` may name ::1 on a machine without IPv6.
            unusable = error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
            if unusable and (listeners or (family, address) != addresses[-1]):
                continue
            for listener in listeners:
                listener.close()
            raise
        listeners.append(made)
    return listeners


def listen_unix(path: str) -> socket.socket:
    with contextlib.suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if stat.S_ISSOCK(os.stat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)  # a stale socket file, left by a process that died
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(path)
        os.chmod(path, 0o660)
        listener.listen(_BACKLOG)
    except OSError:
        listener.close()
        raise
    return listener


async def accept_forever(
    listener: socket.socket,
    on_accept: Callable[[socket.socket], None],
    turn_away: Callable[[socket.socket], None],
) -> None:
    """Pass each new connection to `on_accept`.

    One descriptor is held in reserve. When the process has no others left, the spare is used to
    accept a connection for `turn_away`, which must close it. Otherwise that client would hang, and
    the listener would stay readable and spin this loop.
    """
    listener.setblocking(False)
    spare = _reserve()
    try:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                for _ in range(_ACCEPTS_PER_WAKE):
                    on_accept(listener.accept()[0])
            except OSError as error:
                if error.errno not in _EXHAUSTED:
                    continue  # no client is waiting, or the client has already left
                if spare is None:
                    await trio.sleep(0.1)
                else:
                    os.close(spare)
                    with contextlib.suppress(OSError):
                        turn_away(listener.accept()[0])
                spare = _reserve()
    finally:
        if spare is not None:
            os.close(spare)
        trio.lowlevel.notify_closing(listener)
        listener.close()


def _reserve() -> int | None:
    try:
        return os.open(os.devnull, os.O_RDONLY)
    except OSError:
        return None
