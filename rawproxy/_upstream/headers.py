"""Which header fields cross the proxy, in each direction, and whose credentials go with them."""

import re
from collections.abc import Mapping

from msgspec import Struct

from .._dialects import DIALECTS
from .._model import Failure, Headers, Upstream
from .backend import Backend
from .keys import Key

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer "
    b"transfer-encoding upgrade http2-settings".split()
)
KEY_HEADERS = (b"authorization", b"x-api-key", b"api-key", b"x-goog-api-key")
_PLAIN_KEY_HEADERS = KEY_HEADERS[1:]
# A JSON web token (RFC 7519), such as Microsoft Entra's, is a bearer token and no API key.
_IS_WEB_TOKEN = re.compile(rb"eyJ[\w-]+\.[\w-]+\.[\w-]*").fullmatch
# These name the account that the client's own key belongs to.
_ACCOUNT = frozenset((b"cookie", *(name for d in DIALECTS.values() for name in d.account_headers)))
_LOGINS = [(dialect.name, dialect.login) for dialect in DIALECTS.values() if dialect.login]
_NOT_FORWARDED = _HOP_BY_HOP | {*KEY_HEADERS, b"host", b"content-length", b"expect", b"origin"}
_NOT_FORWARDED |= {b"accept-encoding", b"referer", b"x-request-id"}
_NOT_FORWARDED_WITH_OWN_KEY = _NOT_FORWARDED | _ACCOUNT
_NOT_FORWARDED_TO = {
    name: _NOT_FORWARDED_WITH_OWN_KEY - {b"cookie", *dialect.account_headers}
    for name, dialect in DIALECTS.items()
}
_NOT_RETURNED = _HOP_BY_HOP | {b"content-length", b"content-encoding", b"x-request-id"}
_NOT_RETURNED |= {b"alt-svc", b"strict-transport-security"}
# These describe a body, so they are left out when the proxy replaces it.
BODY_HEADERS = frozenset(
    b"content-type content-encoding content-md5 content-digest etag cache-control "
    b"x-accel-buffering".split()
)
# One vendor's extensions mean nothing to another, and some describe the user's machine.
_VENDOR_PREFIXES = (
    b"sec-",
    b"x-stainless-",
    *(p for d in DIALECTS.values() for p in d.own_headers),
)


class Caller(Struct):
    """The client's side of a request, as far as a backend may learn of it."""

    headers: Headers
    by_name: Mapping[bytes, bytes]
    request_id: str
    passes_credentials: bool
    keys: list[bytes]  # every key that the request presents


def client_keys(by_name: Mapping[bytes, bytes]) -> list[bytes]:
    """Every key that the request presents. Some clients send a placeholder beside the real one."""
    bearer = by_name.get(b"authorization", b"")
    keys = [bearer[7:].strip()] if bearer[:7].lower() == b"bearer " else []
    return [*filter(None, (*keys, *map(by_name.get, _PLAIN_KEY_HEADERS)))]


def request_headers(
    caller: Caller, backend: Backend, upstream: Upstream, key: Key | None, same_dialect: bool
) -> Headers:
    """Raises Failure if the request has been sent to this backend before, and has come back."""
    address = backend.address
    own = {
        b"host": backend.host_header,
        b"accept-encoding": b"identity",
        b"x-request-id": caller.request_id.encode(),
    }
    if address.basic_auth:
        own[b"authorization"] = address.basic_auth.encode()
    passes = caller.passes_credentials and not _is_foreign_login(caller, backend)
    if key:
        own |= _key_header(key.secret.encode(), backend)
    elif passes:
        own = _passed_credentials(caller, backend, same_dialect) | own
    version = DIALECTS[upstream.dialect].version_header
    if version and not (same_dialect and version[0] in caller.by_name):
        own[version[0]] = version[1]
    for name, value in upstream.settings.headers.items():
        own[name.lower().encode()] = value.encode()
    has_via = b"via" in own or b"via" in caller.by_name
    own[b"via"] = _extended_via(caller, backend, own.get(b"via")) if has_via else backend.via
    always = _NOT_FORWARDED_TO[upstream.dialect] if passes else _NOT_FORWARDED_WITH_OWN_KEY
    left_out = _with_connection_options(always, caller.by_name)
    prefixes = b"sec-" if same_dialect else _VENDOR_PREFIXES
    passed = [
        (name, value)
        for name, value in caller.headers
        if not (name in left_out or name in own or name.startswith(prefixes))
    ]
    if upstream.adjustments.without_betas:
        passed = _without_betas(passed, upstream)
    return [*own.items(), *passed]


def _extended_via(caller: Caller, backend: Backend, configured: bytes | None) -> bytes:
    earlier = [value for name, value in caller.headers if name == b"via"]
    if any(backend.via in value for value in earlier):
        message = f"a loop: the upstream {backend.name} leads back to this proxy; correct its url"
        raise Failure(508, message, code="loop_detected")
    return b", ".join(filter(None, [*earlier, configured, backend.via]))


def without_body_headers(headers: Headers) -> Headers:
    return [header for header in headers if header[0] not in BODY_HEADERS]


def _is_foreign_login(caller: Caller, backend: Backend) -> bool:
    """Whether the caller presents a login token of another vendor than the backend's."""
    for dialect, login in _LOGINS:
        is_login = login.header in caller.by_name
        for key in caller.keys:
            is_login |= bool(login.prefix) and key.startswith(login.prefix)
        if is_login:
            host = f".{backend.address.host}"
            is_home = login.domain and host.endswith(f".{login.domain}")
            return dialect != backend.dialect.name and not is_home
    return False


def _without_betas(headers: Headers, upstream: Upstream) -> Headers:
    name = DIALECTS[upstream.dialect].fields.beta_header
    given = (
        b",".join(value for each, value in headers if each == name).replace(b" ", b"").split(b",")
    )
    kept = b",".join(
        beta for beta in given if beta.decode("latin-1") not in upstream.adjustments.without_betas
    )
    others = [header for header in headers if header[0] != name]
    return [*others, (name, kept)] if kept else others


def response_headers(headers: Headers, by_name: Mapping[bytes, bytes], cookies: bool) -> Headers:
    left_out = _with_connection_options(_NOT_RETURNED, by_name)
    returned = [
        (name, value)
        for name, value in headers
        if name not in left_out
        and not name.startswith((b"access-control-", b"x-rawproxy-"))
        and (cookies or name != b"set-cookie")
    ]
    if b"x-request-id" in by_name:
        returned.append((b"x-upstream-request-id", by_name[b"x-request-id"]))
    return returned


def _with_connection_options(
    names: frozenset[bytes], by_name: Mapping[bytes, bytes]
) -> frozenset[bytes]:
    """`Connection` can name further fields as hop-by-hop."""
    options = by_name.get(b"connection", b"keep-alive").lower()
    return names if options == b"keep-alive" else names.union(options.replace(b",", b" ").split())


def _key_header(key: bytes, backend: Backend) -> dict[bytes, bytes]:
    dialect = backend.dialect
    if backend.settings.auth_header:
        name = backend.settings.auth_header.lower().encode()
    elif _IS_WEB_TOKEN(key) or (dialect.token_prefix and key.startswith(dialect.token_prefix)):
        name = b"authorization"
    else:
        name = backend.address.key_header or dialect.key_header
    return {name: b"Bearer " + key if name == b"authorization" else key}


def _passed_credentials(caller: Caller, backend: Backend, same_dialect: bool) -> dict[bytes, bytes]:
    by_name, settings = caller.by_name, backend.settings
    # A client of the backend's own dialect knows which header its key or OAuth token belongs in.
    is_native = same_dialect and not (settings.auth_header or backend.address.key_header)
    if is_native and b"x-api-key" in by_name:
        is_native = backend.dialect.key_header == b"x-api-key" or (
            len(by_name.keys() & KEY_HEADERS) > 1
        )
    is_oauth = b"authorization" in by_name and "/projects/" in settings.url  # for Google Cloud
    if caller.keys and not (is_native or is_oauth):
        return _key_header(caller.keys[0], backend)
    return {name: by_name[name] for name in KEY_HEADERS if name in by_name}
