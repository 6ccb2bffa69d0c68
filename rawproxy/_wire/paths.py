"""The ways in which servers read a path or a query. A guard has to hold under every one of them."""

import re
import unicodedata
from urllib.parse import unquote, unquote_plus

_MAX_DECODINGS = 3  # one for each server that the request may pass
_ENDS_A_PATH = re.compile("[?#\0]")
_DOT_SEGMENT = re.compile(r"(?:^|[/\\?#\0])\s*\.\.[.\s]*(?:$|[/\\?#\0;])").search
_ESCAPE = re.compile("%[0-9a-f]{2}|%u", re.IGNORECASE).search
_SPECIAL = re.compile(r"[?#%;\\\x00-\x1f]").search


def readings(path: str) -> list[str]:
    """The path as it is sent, and as forgiving servers read it: whole, and up to a `?` or `#`."""
    decoded = _decoded(path)
    cut = _ENDS_A_PATH.split(decoded)[0]
    return [*dict.fromkeys((path.rstrip("/"), _tidied(decoded), _tidied(cut)))]


def may_climb(path: str) -> bool:
    """Whether some server could find a `..` segment anywhere in the path."""
    decoded = _decoded(path)
    # Bytes that are not UTF-8 may be an overlong dot or slash.
    return bool(_DOT_SEGMENT(decoded) or _ESCAPE(decoded) or "\ufffd" in decoded)


def fits_in_path(name: str) -> bool:
    """Whether a name from a client can be put into a URL's path without redirecting the request."""
    name = unicodedata.normalize("NFKC", name)
    return not (_SPECIAL(name) or _DOT_SEGMENT(name) or {"", "."} & {*name.split("/")})


def _decoded(path: str) -> str:
    for _ in range(_MAX_DECODINGS):
        path = unicodedata.normalize("NFKC", unquote(path))
    return re.sub("[\t\r\n]", "", path)  # as a WHATWG URL parser does


def _tidied(path: str) -> str:
    segments = (each.partition(";")[0].strip().rstrip(".") for each in re.split(r"[/\\]", path))
    return "/" + "/".join(filter(None, segments))


def parameters(query: str) -> list[tuple[str, str]]:
    """A query's names and values. It is also split at semicolons, because some servers do that."""
    pairs = (pair.partition("=") for pair in re.split("[&;]", query) if pair)
    return [(unquote_plus(name), unquote_plus(value)) for name, _, value in pairs]
