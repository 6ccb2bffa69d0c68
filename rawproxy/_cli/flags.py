"""The flags of every command, and the settings that they make."""

import argparse
import contextlib
import os
from collections.abc import Iterable
from functools import partial
from typing import Any, NoReturn

from .._config import load_settings
from .._config.build import build
from .._config.errors import suggestion
from .._config.options import from_options
from .._dialects import DIALECTS
from .._model import Settings
from .._model.settings import ServerSettings

_COMMANDS = {
    "serve": "Serve any LLM client from any backend. Other commands: run, check, replay.",
    "run": "Run a command against a proxy of its own: rawproxy run --upstream URL -- claude",
    "check": "Find out what a backend speaks, and which repairs it needs.",
    "replay": "Serve recordings, or bare SSE, NDJSON or JSON bodies, as a backend.",
}
_UPSTREAM_FLAGS: tuple[str, ...] = (
    "dialect",
    "model",
    "api_key_env",
    "tools",
    "repair",
    "ca_file",
    "on_cut",
)
_UPSTREAM_FLAGS += ("small_model", "context_tokens", "num_ctx")
# With a config file, these commands look such names up in its routes.
_FOR_THE_CLIENT = {"check": ("model",), "run": ("model", "small_model", "context_tokens")}


class UsageError(Exception):
    def __init__(self, message: str, status: int = 2) -> None:
        super().__init__(message)
        self.status = status


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(argv: list[str]) -> tuple[str, argparse.Namespace]:
    command = argv[0] if argv and argv[0] in _COMMANDS else "serve"
    named = bool(argv) and argv[0] == command
    name = f"rawproxy {command}" if named else "rawproxy"
    parser = _Parser(prog=name, description=_COMMANDS[command], allow_abbrev=False)
    if command == "replay":
        add = parser.add_argument
        add("files", nargs="+", metavar="FILE", help="served in turn, over and over")
        add("--fast", action="store_true", help="ignore the recorded timing")
        add("--host", default="127.0.0.1", help="default: 127.0.0.1")
        add("--port", type=int, default=8485, help="default: 8485; 0 picks a free one")
    else:
        _add_proxy_flags(parser, command)
    flags, unknown = parser.parse_known_args(argv[named:])
    if unknown:
        word = unknown[0].partition("=")[0]
        known: Iterable[str] = parser._option_string_actions if word[:1] == "-" else _COMMANDS
        hint = suggestion(word, known)
        hint = f"; {hint}" if hint.startswith("did") else ""
        parser.error(f"unknown argument {word.partition('?')[0][:60]}{hint}")
    flags.mode = command
    return command, flags


def _add_proxy_flags(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    one = parser.add_mutually_exclusive_group().add_argument
    one("--upstream", metavar="URL", help="the backend: a host, base URL or endpoint")
    one("--config", metavar="FILE", help="a TOML file, for several keys or backends")
    one("--demo", action="store_true", help="a scripted backend with a sloppy stream")
    add("--dialect", help=f"{', '.join(DIALECTS)}; default: guessed from the URL")
    add("--model", metavar="NAME", help="send every request to this model")
    add("--small-model", metavar="NAME", help="a second model, for an agent's background work")
    add(
        "--context-tokens",
        type=int,
        metavar="N",
        help="the context size; default: the backend's model list",
    )
    add(
        "--num-ctx",
        type=int,
        metavar="N",
        help="the context size that an Ollama backend is to load",
    )
    add("--api-key-env", metavar="VAR", help="holds the backend's key; default: the client's own")
    add("--tools", help="native (default), recover calls from text, or emulate them in the prompt")
    switch = partial(add, default=None)  # so that one left out overrides nothing
    switch("--no-repair", dest="repair", action="store_false", help="relay streams as is")
    add("--on-cut", help="error (default), or finish to close a cut answer normally")
    add("--ca-file", metavar="FILE", help="a certificate authority to trust beside the system's")
    add("--host", help="default: 127.0.0.1")
    add("--port", type=int, help="default: 8484; 0 picks a free one")
    add("--unix-socket", metavar="PATH", help="listen here instead")
    switch("--allow-anonymous", action="store_true", help="serve any address without keys")
    add("--keepalive", type=float, metavar="SECONDS", help="default: 5; 0 turns keepalives off")
    add("--record", metavar="DIR", help="save each exchange, for rawproxy replay")
    add("--log-format", help="text (default) or json")
    if command == "serve":
        add("--version", action="store_true", help="print the version")
    elif command == "check":
        add("--json", action="store_true", help="print the findings as JSON")
    elif command == "run":
        add("--log-file", metavar="FILE", help="default: no log")
        add("command", nargs=argparse.REMAINDER, metavar="-- COMMAND")


def demo_backend_if_asked(flags: argparse.Namespace) -> contextlib.AbstractContextManager[None]:
    if not flags.demo:
        return contextlib.nullcontext()
    from .demo import backend

    return backend(flags)


def settings_from(flags: argparse.Namespace) -> Settings:
    server, upstream = (
        _given(flags, ServerSettings.__struct_fields__),
        _given(flags, _UPSTREAM_FLAGS),
    )
    if flags.config:
        for name in _FOR_THE_CLIENT.get(flags.mode, ()):
            upstream.pop(name, None)
        if upstream:
            name = next(iter(upstream)).replace("_", "-").replace("repair", "no-repair")
            raise UsageError(f"--{name} goes with --upstream; with --config, set it in the file")
        return load_settings(flags.config, server)
    if not flags.upstream:
        raise UsageError("--upstream URL is required (or --config FILE, or --demo)")
    return build(from_options(flags.upstream, server | upstream))


def _given(flags: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    given = {name: value for name in names if (value := getattr(flags, name, None)) is not None}
    # Paths in a config file start at its folder, but those in flags start here.
    paths = given.keys() & {"record", "unix_socket"}
    return given | {name: os.path.abspath(given[name]) for name in paths}
