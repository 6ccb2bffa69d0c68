"""Who gets in. docs/security.md gives the reasons."""

import functools
import hashlib
from collections.abc import Mapping
from urllib.parse import urlsplit

from .._config.address import is_loopback
from .._model import Failure, Headers, Settings
from .._upstream.headers import Caller
from .rights import ALL_RIGHTS, Rights

_USUAL_HEADERS = b"Content-Type, Authorization, X-API-Key"
_EXPOSED_HEADERS = b"x-request-id, retry-after, x-rawproxy-upstream, x-rawproxy-adjusted, *"


class Guards:
    """Checks where a request comes from and which key it has, before any other work on it."""

    def __init__(self, settings: Settings) -> None:
        server = settings.server
        holders = dict.fromkeys(server.client_keys, ALL_RIGHTS)
        holders |= {each.key: Rights(name, each) for name, each in settings.clients.items()}
        # Keys are looked up by digest, so that the time which that takes tells nothing about a key.
        self._keys = {
            hashlib.sha256(key.encode()).digest(): rights for key, rights in holders.items()
        }
        self._origins = {origin.lower().rstrip("/") for origin in server.allowed_origins}
        self._hosts = {_host_name(host) for host in (*server.allowed_hosts, "127.0.0.1")}
        exempt = server.unix_socket or "*" in self._hosts
        self._checks_host = is_loopback(server.host) and not exempt

    def check_origin(self, by_name: Mapping[bytes, bytes]) -> Headers:
        """Refuse a foreign web page, and return the CORS headers for anyone else."""
        exposed = (b"access-control-expose-headers", _EXPOSED_HEADERS)
        if self._keys:
            return [(b"access-control-allow-origin", b"*"), exposed]
        # A web page can reach loopback under its own host name, by DNS rebinding.
        host = _host_name(by_name.get(b"host", b"localhost").decode("latin-1"))
        if self._checks_host and not (host in self._hosts or is_loopback(host)):
            raise Failure(403, "this Host is not allowed; list it in server.allowed_hosts")
        if (origin := by_name.get(b"origin")) is None:
            return []
        if not self._is_welcome(origin.decode("latin-1").lower()):
            raise Failure(403, "this web origin is not allowed; list it in server.allowed_origins")
        credentials = (b"access-control-allow-credentials", b"true")
        allowed = (b"access-control-allow-origin", origin)
        return [allowed, credentials, (b"vary", b"origin"), exposed]

    def identify(self, caller: Caller) -> tuple[str, Rights]:
        """Refuse a missing or wrong client key. Returns a name for the key, and its rights."""
        if not self._keys:
            by_name = caller.by_name
            given = caller.keys or [by_name.get(b"authorization") or by_name.get(b"cookie", b"")]
            return _scope_of(b"\n".join(dict.fromkeys(given))), ALL_RIGHTS
        for presented in caller.keys:
            digest = hashlib.sha256(presented).digest()
            if rights := self._keys.get(digest):
                return digest.hex()[:24], rights
        message = "a valid client key is required, as `Authorization: Bearer` or `x-api-key`"
        failure = Failure(401, message, code="invalid_api_key")
        failure.headers = [(b"www-authenticate", b"Bearer")]
        raise failure

    def _is_welcome(self, origin: str) -> bool:
        if origin in self._origins or "*" in self._origins:
            return True
        scheme, separator, authority = origin.partition("://")
        if scheme in ("http", "https"):
            return is_loopback(_host_name(authority))
        # Desktop apps use schemes of their own. `null` is refused, since any page can send that.
        return bool(separator) and not scheme.endswith("extension")


def preflight_headers(by_name: Mapping[bytes, bytes]) -> Headers:
    asked = by_name.get(b"access-control-request-headers")
    return [
        (b"access-control-allow-methods", b"GET, POST, PUT, PATCH, DELETE, OPTIONS"),
        (b"access-control-allow-headers", b", ".join(filter(None, (_USUAL_HEADERS, asked)))),
        (b"access-control-max-age", b"7200"),
    ]


@functools.lru_cache(32)
def _scope_of(credential: bytes) -> str:
    return hashlib.sha256(credential).hexdigest()[:24]


@functools.lru_cache(32)
def _host_name(authority: str) -> str:
    if "[" not in authority:
        return authority.partition(":")[0].lower()
    try:
        return urlsplit(f"//{authority}").hostname or authority
    except ValueError:
        return authority
