"""Finds the dialect and the endpoint that a request is for."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote

from .._dialects import CLIENT_DIALECTS, DEFAULT_DIALECT
from .._dialects.record import ClientDialect, Endpoint, Generate
from .._wire.paths import may_climb, readings
from . import dashboard, observing

_LISTED = [(d, endpoint) for d in CLIENT_DIALECTS.values() for endpoint in d.endpoints]
_OWNERS = {e.path: [pair for pair in _LISTED if pair[1].path == e.path] for _, e in _LISTED}
_TEMPLATES = {
    re.compile("(.+)".join(map(re.escape, path.split("{model}"))), re.DOTALL): _OWNERS.pop(path)
    for path in sorted(_OWNERS, key=len, reverse=True)  # the narrowest first
    if "{model}" in path
}
_ROOTS = [(dialect, dialect.path_root) for dialect in CLIENT_DIALECTS.values() if dialect.path_root]
OWN_PATHS = {*_OWNERS, "/", "/healthz", *observing.PATHS, *dashboard.FILES}
_OWN_IN_ANY_CASE = re.compile(
    "|".join(
        [*map(re.escape, _OWNERS), *(t.pattern for t in _TEMPLATES if not t.pattern.endswith(")"))]
    ),
    re.IGNORECASE | re.DOTALL,
)
_ESCAPED_LETTER = re.compile("%(?:[46][1-9a-f]|[57][0-9a]|3[0-9a]|2[de]|5f|7e)", re.IGNORECASE)


class Place(NamedTuple):
    path: str  # without any `/v1`
    dialect: ClientDialect  # errors are worded in it too
    endpoint: Endpoint | None = None
    model: str = ""  # if the path names one


def locate(given: str, by_name: Mapping[bytes, bytes], query: str = "") -> Place:
    """Several dialects may own a path. The client's headers and query then tell which it speaks."""
    path, speaker, owner = given.removeprefix("/v1"), None, ""
    if path not in OWN_PATHS:
        path = re.sub(r"^/(v1(/|$))*", "/", _one_spelling(given or "/"))
        for dialect, root in _ROOTS:
            if found := root.match(path):
                path, speaker = path[found.end() :], dialect
                owner = "" if found["owner"] in (None, dialect.vendor) else f"{found['owner']}/"
        path = own if (own := path.rstrip("/") or "/") in OWN_PATHS else path
    owners, model = _OWNERS.get(path, []), ""
    if len(owners) == 1:
        return Place(path, *owners[0])
    for template, candidates in _TEMPLATES.items():
        if not owners and (match := template.fullmatch(path)):
            owners, model = candidates, unquote(owner + match[1])
    speakers = (each for each in CLIENT_DIALECTS.values() if _speaks(each, path, by_name, query))
    speaker = speaker or next(speakers, DEFAULT_DIALECT)
    if not owners:
        return Place(path, speaker)
    owners = [pair for pair in owners if pair[0] is speaker] or owners
    asked = query.replace("%24", "").replace("$", "").split("&")
    marked = (
        pair
        for pair in owners
        if type(pair[1]) is Generate and pair[1].query in filter(None, asked)
    )
    return Place(path, *next(marked, owners[0]), model)


def _one_spelling(path: str) -> str:
    """The path in its normal form (RFC 3986, section 6.2.2), except that `..` stays."""
    if "%" in path:
        path = _ESCAPED_LETTER.sub(lambda match: unquote(match[0]), path)
    return re.sub(r"/(\.?/)+", "/", path) if "//" in path or "/./" in path else path


def may_pass_through(path: str) -> bool:
    """False if a backend could read it as a path outside its API, or as one of the proxy's."""
    if not path.startswith("/") or may_climb(path) or "#" in path:
        return False
    places = (locate(reading.lower(), {}) for reading in readings(path))
    return path in OWN_PATHS or not any(_OWN_IN_ANY_CASE.fullmatch(each.path) for each in places)


def without_parameters(query: str, names: tuple[str, ...]) -> tuple[str, str]:
    """The rest of the query, and the last value that was taken out of it."""
    pairs = [pair.partition("=") for pair in query.split("&")]
    taken = [unquote(value) for name, _, value in pairs if unquote(name) in names]
    rest = "&".join("".join(pair) for pair in pairs if unquote(pair[0]) not in names)
    return rest, taken[-1] if taken else ""


def _speaks(dialect: ClientDialect, path: str, by_name: Mapping[bytes, bytes], query: str) -> bool:
    if any(key and f"&{key}=" in f"&{query}" for key in (dialect.query_key, dialect.key_parameter)):
        return True
    prefix, version = dialect.path_prefix, dialect.version_header
    by_key = dialect.key_parameter and dialect.key_header in by_name
    return bool(
        by_key or (prefix and path.startswith(prefix)) or (version and version[0] in by_name)
    )
