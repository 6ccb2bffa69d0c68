"""`rawproxy replay`: serve recordings as a backend, so that a bug report is one file."""

import argparse
import itertools
import os
import signal
import sys
import time

import msgspec

from .._observe.recording import VERSION, Piece, RecordedResponse, Recording
from .._wire.json import load_object
from .flags import UsageError
from .process import cannot_listen
from .scripted import Play, scripted_backend


def main(flags: argparse.Namespace) -> int:
    plays = itertools.cycle([_read(path, flags.fast) for path in _files(flags.files)])

    def script(method: str, path: str, body: bytes) -> Play:
        if method == "POST":
            return next(plays)
        # A client's look at /v1/models must not use up a recording.
        missing = Piece('{"error":{"message":"a replay answers only POST"}}')
        headers = [("content-type", "application/json")]
        return RecordedResponse(404, headers, 0, [missing]), "complete"

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        with scripted_backend(script, flags.host, flags.port) as url:
            print(f"rawproxy listening on {url}", flush=True)
            while True:
                time.sleep(3600)
    except (OSError, OverflowError) as error:
        cause = error if isinstance(error, OSError) else OSError(str(error))
        raise cannot_listen(f"{flags.host}:{flags.port}", cause) from None


def _files(paths: list[str]) -> list[str]:
    files = []
    for path in paths:
        names = sorted(os.listdir(path)) if os.path.isdir(path) else None
        files += [path] if names is None else [f"{path}/{n}" for n in names if n.endswith(".json")]
    if not files:
        raise UsageError(f"{paths[0]} holds no recordings")
    return files


def _read(path: str, fast: bool) -> Play:
    try:
        with open(path, "rb") as file:
            data = file.read()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    doc = load_object(data)
    if doc is None or not {"version", "request"} <= doc.keys():
        headers = [("content-type", _bare_type(data, doc))]
        return RecordedResponse(200, headers, 0, [Piece.of(data)]), "complete"
    if doc["version"] != VERSION:
        raise UsageError(f"{path} is in format {doc['version']!r}; this rawproxy reads {VERSION}")
    try:
        recording = msgspec.convert(doc, Recording)
    except msgspec.ValidationError as error:
        raise UsageError(f"{path} is not a valid recording: {error}") from None
    if recording.response and fast:
        recording.response.at_ms = 0
        for piece in recording.response.pieces:
            piece.at_ms = 0
    skips_stall = fast and recording.ending == "abandoned"
    return recording.response, "cut" if skips_stall else recording.ending


def _bare_type(data: bytes, doc: object) -> str:
    if doc is not None or data.lstrip().startswith(b"["):
        return "application/json"
    return "application/x-ndjson" if data.lstrip().startswith(b"{") else "text/event-stream"
