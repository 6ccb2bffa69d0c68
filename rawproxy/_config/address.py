"""Where a backend is, read from whatever form of its URL people paste."""

import base64
import functools
import ipaddress
import re
from urllib.parse import quote, unquote, urlsplit

from msgspec import Struct

from .._dialects import DEFAULT_DIALECT, DIALECTS
from .._dialects.record import Generate

_ENDPOINTS = {e.path: d.name for d in DIALECTS.values() for e in d.endpoints if type(e) is Generate}
_ENDINGS = [
    (re.compile(".+".join(map(re.escape, path.split("{model}"))) + "$"), name)
    for path, name in _ENDPOINTS.items()
]
ROOTED = {dialect.path_prefix: dialect.name for dialect in DIALECTS.values() if dialect.rooted}
# Paths that need no `/v1` added. A path that ends in `/anthropic` needs it even if a gateway's own
# version comes earlier.
_COMPLETE = re.compile(
    r"/(v\d[\w.]*|deployments|backend-api)(/|$)(?!.+/anthropic$)|/publishers/|/serving-endpoints(?!/anthropic)"
)
# The base path of hosts whose vendors often give the URL without it.
_USUAL_BASES = {
    "openai.azure.com": "/openai/v1",
    "cognitiveservices.azure.com": "/openai/v1",
    "services.ai.azure.com": "/openai/v1",
    "openrouter.ai": "/api/v1",
    "api.groq.com": "/openai/v1",
}
# Hosts that want an API key in a header of their own, by the end of their names.
_KEY_HEADERS = {".openai.azure.com": b"api-key"}
_HOSTED_METHOD = re.compile(r"/models/[^/]+:(streamR|r)awPredict$")
_DEPLOYMENT = re.compile("/deployments/[^/]+$")
_SECRET_PARAMETER = re.compile(r"(?:key|token|secret|sig|signature|code|password)=([^&]+)", re.I)
_URL_SAFE = "/%:@!$&'()*+,;=?~[]"


class Address(Struct, frozen=True, kw_only=True):
    """A backend's URL, parsed and reduced to the base that endpoints' paths are added to."""

    tls: bool
    host: str
    port: int
    base: str  # what an endpoint's path is added to
    query: str
    basic_auth: str  # the header value for a user and password in the URL
    key_header: bytes  # empty unless the host has its own
    likely_dialect: str

    def __repr__(self) -> str:
        return f"<Address {self.shown(self.base)}>"

    @property
    def authority(self) -> str:
        host = bracketed(self.host)
        return host if self.port == (443 if self.tls else 80) else f"{host}:{self.port}"

    @property
    def secrets(self) -> list[str]:
        """The credentials in the URL itself."""
        return _SECRET_PARAMETER.findall(self.query) + self.basic_auth.split()[1:]

    def target(self, path: str, query: str = "") -> str:
        """The request target for an API path, which has no `/v1` of its own."""
        if "?" in path:
            path, _, its_own = path.partition("?")
            query = f"{its_own}&{query}"
        base = self.base.removesuffix("/v1") if path.startswith((*ROOTED,)) else self.base
        if path.startswith("/models"):
            base = _DEPLOYMENT.sub("", base)  # the list belongs to the whole resource
        elif base.endswith("/invocations") and path in _ENDPOINTS:
            path = ""  # Databricks gives the complete URL of one model
        if not (query or self.query):
            return base + path
        own = {pair.partition("=")[0] for pair in self.query.split("&")}
        pairs = [self.query, *(p for p in query.split("&") if p.partition("=")[0] not in own)]
        return f"{base}{path}?{'&'.join(filter(None, pairs))}"

    def shown(self, target: str) -> str:
        """The URL for messages and logs. The query is left out, since it may hold a key."""
        scheme = "https" if self.tls else "http"
        return f"{scheme}://{self.authority}{target.partition('?')[0]}"


def parse_address(url: str, dialect: str | None = None) -> Address:
    """Raises ValueError, with a message that does not repeat the URL."""
    url = url.strip()
    try:
        parts = urlsplit(url if "://" in url else f"//{url}")
        host, port = (parts.hostname or "").encode("idna").decode(), parts.port
    except ValueError:
        raise ValueError("its host or port is not valid") from None
    if parts.scheme not in ("", "http", "https"):
        raise ValueError("it must start with http:// or https://")
    if not re.fullmatch(r"[\w.:%-]+", host):
        raise ValueError("it names no host")
    is_public = port == 443 or (port is None and "." in host and not _is_local(host))
    tls = parts.scheme == "https" if parts.scheme else is_public
    path = quote(parts.path, _URL_SAFE).rstrip("/")
    named = next(((m, name) for end, name in _ENDINGS if (m := end.search(path))), None)
    endpoint = named[0][0] if named else ""
    base = _HOSTED_METHOD.sub("", path.removesuffix(endpoint))
    if base == "/models" and host.endswith(".azure.com"):
        endpoint = endpoint or base  # on Azure, `/models` is the API's prefix and not its list
    elif not endpoint:
        usual = (at for owner, at in _USUAL_BASES.items() if f".{host}".endswith(f".{owner}"))
        base = base.removesuffix("/models") or next(usual, "")
    guess = named[1] if named else _guess_dialect(host, port, base)
    for prefix, name in ROOTED.items():
        if name in (dialect, guess):
            base, endpoint = base.removesuffix(prefix.rstrip("/")), ""
    if complete := DIALECTS[dialect or guess].completed_base:
        base = base if endpoint else complete(host, base)
    elif not (endpoint or _COMPLETE.search(base)):
        base += "/v1"
    credentials = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}".encode()
    return Address(
        tls=tls,
        host=host,
        port=port or (443 if tls else 80),
        base=base,
        query=quote(re.sub(r"(^|&)alt=\w+", "", parts.query).lstrip("&"), _URL_SAFE),
        basic_auth=f"Basic {base64.b64encode(credentials).decode()}" if parts.username else "",
        key_header=next((name for end, name in _KEY_HEADERS.items() if host.endswith(end)), b""),
        likely_dialect=guess,
    )


def bracketed(host: str) -> str:
    """The host as it stands in a URL, where an IPv6 address needs brackets."""
    return f"[{host}]" if ":" in host else host


@functools.lru_cache(64)  # every request asks about its Host
def is_loopback(host: str) -> bool:
    if host == "localhost" or host.endswith(".localhost"):
        return True
    try:
        return ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return False


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_private
    except ValueError:
        return host.endswith((".local", ".localhost"))


def _guess_dialect(host: str, port: int | None, base: str) -> str:
    likely = (d for d in DIALECTS.values() if d.suggested_by and d.suggested_by(host, port, base))
    return next(likely, DEFAULT_DIALECT).name
