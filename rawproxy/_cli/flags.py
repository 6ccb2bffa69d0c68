"""The flags of every command, and the settings that they make."""

import argparse
import contextlib
import os
import re
from collections.abc import Iterable
from functools import partial
from typing import Any, NoReturn

from .._config import ConfigError, load_settings
from .._config.build import build
from .._config.errors import closest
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
    "starts_in_reasoning",
)
_UPSTREAM_FLAGS += ("small_model", "context_tokens", "num_ctx", "provider", "headers")
# The flags that a command allows beside --config, because they choose the client's model and do not
# configure an upstream.
_FOR_THE_CLIENT = {"check": ("model",), "run": ("model", "small_model", "context_tokens")}

_SPELLED_OTHERWISE = {"url": "upstream", "keys": "api-key-env", "repair": "no-repair"}
_SPELLED_OTHERWISE |= {"headers": "header"}
_PLACE = re.compile(r"(upstreams\.main|server)\b\.?(\w*)\S*: ")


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
    flags, unknown = parser.parse_known_args(argv[1:] if named else argv)
    if unknown:
        word = unknown[0].partition("=")[0]
        known: Iterable[str] = parser._option_string_actions if word[:1] == "-" else _COMMANDS
        hint = f"; did you mean {close!r}?" if (close := closest(word, known)) else ""
        parser.error(f"unknown argument {word.partition('?')[0][:60]}{hint}")
    flags.mode = command
    return command, flags


def _add_proxy_flags(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    one = parser.add_mutually_exclusive_group().add_argument
    one("--upstream", metavar="URL", help="the backend: a host, base URL or endpoint")
    one("--config", metavar="FILE", help="a TOML file, for several keys or backends")
    one("--demo", action="store_true", help="a scripted backend with a sloppy stream")
    add("--provider", metavar="NAME", help="a known backend, such as openrouter or ollama")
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
    add(
        "--header", dest="headers", action="append", metavar="'NAME: VALUE'", help="for the backend"
    )
    add("--tools", help="native (default), recover calls from text, or emulate them in the prompt")
    switch = partial(add, default=None)  # so that an absent switch does not override the config
    switch("--no-repair", dest="repair", action="store_false", help="relay streams as is")
    switch("--starts-in-reasoning", action="store_true", help="the template opens the think block")
    add("--on-cut", help="error (default), or finish to close a cut answer normally")
    add("--ca-file", metavar="FILE", help="a certificate authority to trust beside the system's")
    add("--host", help="default: 127.0.0.1")
    add("--port", type=int, help="default: 8484; 0 picks a free one")
    add("--unix-socket", metavar="PATH", help="listen here instead")
    switch("--allow-anonymous", action="store_true", help="serve any address without keys")
    add("--keepalive", type=float, metavar="SECONDS", help="default: 5; 0 turns keepalives off")
    add("--record", metavar="DIR", help="save each exchange, for rawproxy replay")
    add("--log-format", help="text (default) or json")
    add("--log-level", help="debug, info (default), warning or error")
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
    server = _given(flags, ServerSettings.__struct_fields__)
    upstream = _given(flags, _UPSTREAM_FLAGS)
    if "headers" in upstream:
        upstream["headers"] = dict(map(_header, upstream["headers"]))
    if flags.config:
        for name in upstream.keys() - _FOR_THE_CLIENT.get(flags.mode, ()):
            raise UsageError(
                f"{_flag(name)} goes with --upstream; with --config, set it in the file"
            )
    elif not (flags.upstream or flags.provider):
        raise UsageError("--upstream URL is required (or --provider NAME, --config FILE or --demo)")
    try:
        if flags.config:
            return load_settings(flags.config, server)
        return build(from_options(flags.upstream, server | upstream))
    except ConfigError as error:
        problem = str(error).removeprefix(f"{flags.config}: ")
        place = _PLACE.match(problem)
        if place and (not flags.config or (place[1] == "server" and place[2] in server)):
            raise ConfigError(f"{_flag(place[2] or 'headers')}: {problem[place.end() :]}") from None
        raise


def _flag(key: str) -> str:
    return f"--{_SPELLED_OTHERWISE.get(key, key).replace('_', '-')}"


def _header(given: str) -> tuple[str, str]:
    if not (match := re.fullmatch(r"\s*([^\s:=]+)\s*[:=](.*)", given, re.DOTALL)):
        raise UsageError("--header: expected 'Name: value'")
    return match[1], match[2]


def _given(flags: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    given = {name: value for name in names if (value := getattr(flags, name, None)) is not None}
    # A config file's paths are relative to its folder, but a flag's to the working directory.
    paths = given.keys() & {"record", "unix_socket"}
    return given | {
        name: os.path.abspath(os.path.expanduser(given[name]))
        for name in paths
        if given[name].strip()
    }
