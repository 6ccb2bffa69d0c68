"""Resolves secrets and paths, and checks what types alone cannot."""

import os
import re

import msgspec

from .._dialects import DIALECTS
from .._model import Doc, Settings
from . import shape
from .address import is_loopback, parse_address
from .errors import ConfigError, closest, suggestion
from .file import read_text

_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+").fullmatch
_HEADER_VALUE = re.compile(r"[\x20-\x7e]+").fullmatch
_HOST_AND_PORT = re.compile(r"\w+:\d+(/[^$]*)?").fullmatch  # `env:8080` names no variable
_VENDORS = {dialect.vendor: name for name, dialect in DIALECTS.items() if dialect.vendor}
_OWN_HEADERS = ("content-length", "transfer-encoding", "connection")


def build(doc: Doc, folder: str = "", server_overrides: Doc | None = None) -> Settings:
    """Turn a parsed config into checked settings. Relative paths are taken from `folder`."""
    doc = shape.fit(doc)
    if server_overrides:
        overrides = shape.fit({"upstreams": {}, "server": server_overrides})["server"]
        doc["server"] = doc.get("server", {}) | overrides
    if not doc["upstreams"]:
        raise ConfigError('upstreams: empty; add [upstreams.main] with url = "..."')
    for name, upstream in doc["upstreams"].items():
        _resolve_upstream(upstream, f"upstreams.{name}", folder)
    _resolve_server(doc.setdefault("server", {}), folder)
    for name, client in doc.get("clients", {}).items():
        client["key"] = _secret(client["key"], f"clients.{name}.key", folder)
    settings = msgspec.convert(doc, Settings)
    _check_clients(settings)
    _check_routes(settings)
    return settings


def _resolve_upstream(upstream: Doc, path: str, folder: str) -> None:
    if "dialect" in upstream:
        name = shape.one_of([*DIALECTS, *_VENDORS], upstream["dialect"], f"{path}.dialect")
        upstream["dialect"] = _VENDORS.get(name, name)
    if "url" in upstream and not _HOST_AND_PORT(upstream["url"]):
        upstream["url"] = _resolved(upstream["url"], f"{path}.url", folder)
    if "provider" in upstream:
        _apply_provider(upstream, path)
    if "url" not in upstream:
        raise ConfigError(f"{path}.url: missing; add url = ... or provider = ...")
    try:
        address = parse_address(upstream["url"])
    except ValueError as error:
        raise ConfigError(f"{path}.url: not a usable URL: {error}") from None
    upstream.setdefault("dialect", address.likely_dialect)
    for position, key in enumerate(upstream.get("keys", ())):
        _resolve_key(key, f"{path}.keys[{position}]", folder)
    # A Google Cloud project is reached with OAuth tokens, unless the keys show otherwise.
    api_keys = any(
        key.get("key", "").startswith(("AIza", "AQ.")) for key in upstream.get("keys", ())
    )
    if (
        re.search("/projects/[^/]+/locations/", address.base)
        and not api_keys
        and upstream.get("keys")
    ):
        upstream.setdefault("auth_header", "authorization")
    headers = upstream.get("headers", {})
    for name in [*headers, upstream.get("auth_header", "authorization")]:
        if not _HEADER_NAME(name) or name.lower() in _OWN_HEADERS:
            raise ConfigError(f"{path}: {name[:20]!r} cannot be used as a header name")
    for name, value in headers.items():
        headers[name] = _secret(value, f"{path}.headers.{name}", folder)
    for position, proxy in enumerate(upstream.get("proxies", ())):
        place = f"{path}.proxies[{position}]"
        upstream["proxies"][position] = proxy = _secret(proxy, place, folder)
        try:
            parse_address(proxy)
        except ValueError as error:
            raise ConfigError(f"{place}: not a usable proxy URL: {error}") from None
    if "ca_file" in upstream:
        upstream["ca_file"] = _path(upstream["ca_file"], folder)
        _check_certificates(upstream["ca_file"], f"{path}.ca_file")


def _resolve_key(key: Doc, path: str, folder: str) -> None:
    if ("key" in key) == bool(key.get("command")):
        raise ConfigError(f'{path}: give either key = "..." or command = ["program", ...]')
    if "key" in key:
        key["key"] = _secret(key["key"], path, folder)
        return
    program, *arguments = key["command"]
    program = program.strip()
    if (
        not program
        or "\0" in "".join(key["command"])
        or (" " in program and not arguments and not os.path.exists(_path(program, folder)))
    ):
        raise ConfigError(f"{path}.command: no shell runs it, so give each word on its own")
    key["command"] = [_path(program, folder) if os.path.dirname(program) else program, *arguments]


def _apply_provider(upstream: Doc, path: str) -> None:
    """Fill in the provider's defaults. The upstream's own settings take precedence."""
    from .providers import PROVIDERS, fill_in_location

    spellings = {re.sub(r"[\W_]", "", name): name for name in PROVIDERS}
    if not (name := spellings.get(re.sub(r"[\W_]", "", given := upstream["provider"].lower()))):
        hint = f"did you mean {close!r}? " if (close := closest(given, PROVIDERS)) else ""
        known = f"{hint}use one of {', '.join(PROVIDERS)}"
        raise ConfigError(f"{path}.provider: {given[:20]!r} is not known; {known}")
    provider = PROVIDERS[name]
    dialect = upstream.setdefault("dialect", next(iter(provider.urls)))
    if dialect not in provider.urls and "url" not in upstream:
        raise ConfigError(f"{path}.dialect: {name} is known to speak {', '.join(provider.urls)}")
    upstream |= provider.settings | provider.by_dialect.get(dialect, {}) | upstream
    if "url" not in upstream:
        upstream["url"] = fill_in_location(
            provider.urls[dialect], lambda name: _variable(name, f"{path}.provider")
        )
    if "keys" not in upstream:
        if os.environ.get(variable := provider.key_variable, "").strip():
            upstream["keys"] = [{"key": f"env:{variable}"}]
        elif provider.key_command:
            upstream["keys"] = [{"command": [*provider.key_command]}]
        elif not provider.local:
            raise ConfigError(f"{path}.provider: {name} needs a key; export it as {variable}")


def _resolve_server(server: Doc, folder: str) -> None:
    keys = enumerate(server.get("client_keys", ()))
    server["client_keys"] = [_secret(key, f"server.client_keys[{i}]", folder) for i, key in keys]
    for name in server.keys() & {"record", "unix_socket"}:
        server[name] = _path(server[name], folder) if server[name] else None
    state = server["state"] = _secret(server.get("state", "memory"), "server.state", folder)
    if state != "memory" and not state.startswith(("redis://", "rediss://", "unix://")):
        raise ConfigError('server.state: expected "memory" or a redis:// URL')
    server["host"] = server.get("host", "127.0.0.1").strip("[]")


def _check_clients(settings: Settings) -> None:
    server = settings.server
    guarded = settings.has_client_keys or server.allow_anonymous or server.unix_socket
    if not (guarded or is_loopback(server.host)):
        raise ConfigError(
            f"server.host: anyone who can reach {server.host!r} could use the backends; "
            "set server.client_keys, or pass --allow-anonymous"
        )
    holders = dict.fromkeys(server.client_keys, "server.client_keys")
    for name, client in settings.clients.items():
        if not re.fullmatch(r"[\w.@+-]{1,64}", name):
            raise ConfigError(f"clients.{name[:64]}: use letters, digits and . @ + - _ in a name")
        if client.key in holders:
            raise ConfigError(
                f"clients.{name}.key: {holders[client.key]} has it too; give each its own"
            )
        holders[client.key] = f"clients.{name}"
        if not all(path.startswith(("/", "*")) for path in client.paths):
            raise ConfigError(f'clients.{name}.paths: start each with a slash, as in "/files*"')


def _check_routes(settings: Settings) -> None:
    if len(settings.upstreams) > 1 and not settings.routes:
        raise ConfigError(
            "routes: missing; with several upstreams, add [[routes]] with match and to"
        )
    for position, route in enumerate(settings.routes):
        for step, destination in enumerate(route.to):
            if destination.upstream not in settings.upstreams:
                hint = suggestion(destination.upstream, settings.upstreams)
                place = f"routes[{position}].to[{step}].upstream"
                raise ConfigError(f"{place}: there is no upstream {destination.upstream!r}; {hint}")


def _secret(value: str, path: str, folder: str) -> str:
    if not _HEADER_VALUE(value := _resolved(value, path, folder)):
        raise ConfigError(f"{path}: the value must be one line of ASCII text, and not empty")
    return value


def _resolved(value: str, path: str, folder: str) -> str:
    """The value itself, or what the variable or file that it names holds."""
    if value.startswith("$") and value[1:] in os.environ:
        value = f"env:{value[1:]}"
    source, _, name = re.sub("^os.environ/", "env:", value).partition(":")
    name = name.strip()
    if source.lower() == "env":
        return _variable(name, path)
    if source.lower() == "file":
        try:
            return read_text(_path(name, folder)).strip()
        except ConfigError as error:
            raise ConfigError(f"{path}: {name}: {error}") from None
    return re.sub(r"\$\{(\w+)\}", lambda match: _variable(match[1], path), value)


def _variable(name: str, path: str) -> str:
    if not os.environ.get(name, "").strip():
        # People paste the key itself where its variable's name belongs.
        shown = name if re.fullmatch(r"[A-Z_][A-Z0-9_]*|[a-z_]+", name) else "that it names"
        state = "is empty" if name in os.environ else "is not set"
        raise ConfigError(f"{path}: the environment variable {shown} {state}; export it")
    return os.environ[name].strip()


def _path(path: str, folder: str) -> str:
    return os.path.join(folder, os.path.expanduser(path))


def _check_certificates(file: str, path: str) -> None:
    import ssl

    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(file)
    except OSError as error:
        problem = (
            "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise ConfigError(f"{path}: cannot use {file}: {problem}") from None
