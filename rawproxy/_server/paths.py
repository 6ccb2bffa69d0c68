"""Finds the dialect and the endpoint that a request is for."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote

from .._dialects import CLIENT_DIALECTS, DEFAULT_DIALECT
from .._dialects.record import ClientDialect, Endpoint

_LISTED = [(d, endpoint) for d in CLIENT_DIALECTS.values() for endpoint in d.endpoints]
_OWNERS = {e.path: [pair for pair in _LISTED if pair[1].path == e.path] for _, e in _LISTED}
_TEMPLATES = {
    re.compile("(.+)".join(map(re.escape, path.split("{model}"))), re.DOTALL): _OWNERS.pop(path)
    for path in list(_OWNERS)
    if "{model}" in path
}
OWN_PATHS = {*_OWNERS, "/", "/healthz", "/metrics", "/status"}


class Place(NamedTuple):
    path: str  # without any `/v1`
    dialect: ClientDialect  # in which to word errors too
    endpoint: Endpoint | None = None
    model: str = ""  # if the path names one


def locate(given: str, fields: Mapping[bytes, bytes], query: str = "") -> Place:
    path = given.removeprefix("/v1")
    if path not in OWN_PATHS:
        path = re.sub(r"^/+(v1(/+|$))*", "/", given or "/")
        path = own if (own := path.rstrip("/") or "/") in OWN_PATHS else path
    owners, model = _OWNERS.get(path, []), ""
    if len(owners) == 1:
        return Place(path, *owners[0])
    for template, candidates in _TEMPLATES.items():
        if not owners and (match := template.fullmatch(path)):
            owners, model = candidates, unquote(match[1])
    speakers = (each for each in CLIENT_DIALECTS.values() if _speaks(each, path, fields, query))
    speaker = next(speakers, DEFAULT_DIALECT)
    if not owners:
        return Place(path, speaker)
    return Place(path, *next((pair for pair in owners if pair[0] is speaker), owners[0]), model)


def _speaks(dialect: ClientDialect, path: str, fields: Mapping[bytes, bytes], query: str) -> bool:
    prefix, version = dialect.path_prefix, dialect.version_header
    if dialect.query_key and f"&{dialect.query_key}=" in f"&{query}":
        return True
    return bool((prefix and path.startswith(prefix)) or (version and version[0] in fields))
