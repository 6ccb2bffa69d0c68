"""The API dialects. Each is one folder that exports a `DIALECT`, as `record.py` defines it.

settings        the fields of a request that cross to other dialects
read_request    client JSON     -> Request
write_request   Request         -> backend JSON
mend            backend frames  -> healthy frames
splice          a further attempt's healthy frames -> frames that fit an open relay
read_reply      healthy frames  -> events
write_reply     events          -> client bytes
whole           a whole reply  <-> the frames of a stream
"""

from importlib import import_module

from .record import ClientDialect, Dialect

_FOLDERS = ("chat", "messages", "responses", "ollama", "gemini", "feed")

CLIENT_DIALECTS: dict[str, ClientDialect] = {
    name: import_module(f".{name}", __name__).DIALECT for name in _FOLDERS
}
DIALECTS = {name: each for name, each in CLIENT_DIALECTS.items() if isinstance(each, Dialect)}
# Assumed for a URL or a request that shows no sign of another dialect.
DEFAULT_DIALECT = DIALECTS[_FOLDERS[0]]
