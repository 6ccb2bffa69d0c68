"""Which proxy, if any, a connection to a backend goes through."""

import ipaddress
import math
import os
from collections import deque

import trio

from .._config import ConfigError
from .._config.address import Address, is_loopback, parse_address

_ASIDE_SECONDS = 60


class Egress:
    """Takes a backend's egress proxies in turn, and avoids a failed one for a minute."""

    def __init__(self, backend: Address, configured: tuple[str, ...] | None) -> None:
        urls = _from_environment(backend) if configured is None else configured
        try:
            self._proxies = deque(parse_address(u if "://" in u else f"http://{u}") for u in urls)
        except ValueError as error:
            name = "HTTPS_PROXY" if backend.tls else "HTTP_PROXY"
            raise ConfigError(f"{name} is not a usable proxy URL: {error}") from None
        self._aside_until: dict[Address | None, float] = {}

    def choose(self) -> Address | None:
        """The next proxy in turn. A proxy that has failed is chosen only if all have."""
        if not self._proxies:
            return None
        now = trio.current_time()
        proxy = min(self._proxies, key=lambda p: max(self._aside_until.get(p, -math.inf), now))
        self._proxies.remove(proxy)
        self._proxies.append(proxy)
        return proxy

    def usable(self) -> list[Address | None]:
        """The proxies that a request could take now. None stands for a direct connection."""
        now = trio.current_time()
        return [p for p in self._proxies or [None] if self._aside_until.get(p, now) <= now]

    def set_aside(self, proxy: Address) -> None:
        self._aside_until[proxy] = trio.current_time() + _ASIDE_SECONDS


def _variable(name: str) -> str:
    return (os.environ.get(name) or os.environ.get(name.upper()) or "").strip()


def _from_environment(backend: Address) -> tuple[str, ...]:
    url = _variable("https_proxy" if backend.tls else "http_proxy")
    exceptions = _variable("no_proxy").lower().replace(",", " ").split()
    if not url or is_loopback(backend.host) or any(_covers(e, backend) for e in exceptions):
        return ()
    return (url,)


def _covers(entry: str, backend: Address) -> bool:
    """A NO_PROXY entry is `*`, a domain with or without a port, an address or a network."""
    try:
        return ipaddress.ip_address(backend.host) in ipaddress.ip_network(entry.strip("[]"), False)
    except ValueError:
        domain = entry.removesuffix(f":{backend.port}").lstrip("*.")
        return entry == "*" or f".{backend.host}".endswith(f".{domain}")
