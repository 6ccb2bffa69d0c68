"""`rawproxy run`: run a command against a proxy that lives exactly as long as it does."""

import argparse
import contextlib
import os
import secrets
import signal
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import trio
from msgspec.structs import replace

from .._config import Config
from .._model import Settings
from .._server.embed import running
from .agents import AGENTS
from .command import Command
from .environment import (
    PLACEHOLDER_KEY,
    is_anthropic,
    keeping_key_header,
    pointed_at,
    secrets_beside_keys,
    takes_claude_login,
    without_secrets,
)
from .flags import UsageError, demo_backend_if_asked, settings_from
from .launch import Agent, Launch
from .lineup import choose
from .process import cannot_listen, log_to

_FORWARDED = ("SIGTERM", "SIGHUP", "SIGINT", "SIGQUIT", "SIGUSR1", "SIGUSR2")
_ASKS_NO_MODEL = frozenset(("--help", "-h", "--version", "-V", "-v"))


def main(flags: argparse.Namespace) -> int:
    words = flags.command[1:] if flags.command[:1] == ["--"] else flags.command
    if not words:
        raise UsageError("name the command to run: rawproxy run --upstream URL -- claude")
    if flags.context_tokens is not None and flags.context_tokens < 1:
        raise UsageError("--context-tokens must be at least 1")
    with contextlib.ExitStack() as stack:
        stack.enter_context(demo_backend_if_asked(flags))
        flags.host, flags.port = flags.host or "127.0.0.1", flags.port or 0
        settings, command = _private(settings_from(flags)), Command.parse(words)
        agent = next((agent for agent in AGENTS if command.name in agent.names), None)
        if agent and agent.has_claude_login:
            settings = keeping_key_header(settings, os.environ)
        try:
            if flags.log_file:
                log = stack.enter_context(open(flags.log_file, "a"))
                log_to(log, settings.server.log_format, settings.server.log_level)
        except OSError as error:
            raise UsageError(f"cannot write to {flags.log_file}: {error.strerror}") from None
        try:
            proxy = stack.enter_context(running(Config(settings)))
        except OSError as error:
            raise cannot_listen(f"{flags.host}:{flags.port}", error) from None
        if agent:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rawproxy-")))
            words, environment = _set_up(agent, command, flags, settings, proxy.url, folder)
        else:
            environment = pointed_at(proxy.url, without_secrets(os.environ, settings), settings)
        status = _run(words, environment)
    if not proxy._was_used:
        _report_silence(command, agent, status)
    return status


def _private(settings: Settings) -> Settings:
    """A proxy that holds keys serves only its child, not everyone on the machine."""
    holds_keys = any(u.keys for u in settings.upstreams.values()) or secrets_beside_keys(settings)
    guarded = holds_keys or settings.has_client_keys
    keys = (f"rawproxy-{secrets.token_urlsafe(24)}",) if guarded else ()
    server = replace(settings.server, client_keys=keys, unix_socket=None)
    if settings.server.unix_socket:  # with a Unix socket, the config's host was never checked
        server = replace(server, host="127.0.0.1")
    return replace(settings, server=server, clients={})


def _set_up(
    agent: Agent,
    command: Command,
    flags: argparse.Namespace,
    settings: Settings,
    url: str,
    folder: Path,
) -> tuple[list[str], dict[str, str]]:
    inherited = without_secrets(os.environ, settings)
    keys = (*settings.server.client_keys, *(inherited.get(v, "") for v in agent.key_variables))
    key = next(filter(None, map(str.strip, keys)), None)
    named = agent.model_named_in(command)
    preferred = inherited.get(agent.model_variable, "").removeprefix(agent.model_prefix)
    models = trio.run(
        partial(
            choose, settings, flags, agent.default_models, key=key, named=named, preferred=preferred
        )
    )
    uses_login = not key and agent.has_claude_login and takes_claude_login(settings)
    if uses_login:
        # Only the agent has the login, so the backend was bound to refuse its model list.
        models.notes.clear()
    prepared = Launch(
        agent=agent,
        command=command,
        environment=pointed_at(url, inherited, settings),
        url=url,
        key=None if uses_login else key or PLACEHOLDER_KEY,
        models=models,
        is_anthropic=is_anthropic(settings),
        folder=folder,
    ).prepare()
    for note in models.notes:
        _say(note)
    return prepared


def _report_silence(command: Command, agent: Agent | None, status: int) -> None:
    if _ASKS_NO_MODEL.intersection(command.arguments):
        return
    if status:
        cause = "it probably failed before it asked a model"
    elif agent:
        cause = "if it did ask a model, its arguments or a managed setting chose another provider"
    else:
        cause = "it may not read OPENAI_BASE_URL, ANTHROPIC_BASE_URL or OLLAMA_HOST"
    _say(f"no request came from {command.name}; {cause}")


def _say(line: str) -> None:
    print(f"rawproxy: {line}", file=sys.stderr)


def _run(command: list[str], environment: dict[str, str]) -> int:
    child: subprocess.Popen[bytes] | None = None
    early: list[int] = []

    def forward(number: int, frame: object) -> None:
        if child is None:
            early.append(number)
        # The terminal sends its signals to the whole foreground group, so the child has them.
        elif not (signal.Signals(number).name in ("SIGINT", "SIGQUIT") and _in_foreground()):
            child.send_signal(number)

    for name in _FORWARDED:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), forward)
    try:
        child = subprocess.Popen(command, env=environment)
    except OSError as error:
        status = 127 if isinstance(error, FileNotFoundError) else 126
        raise UsageError(f"cannot run {command[0]}: {error.strerror}", status) from None
    for number in early:
        child.send_signal(number)
    status = child.wait()
    return status if status >= 0 else 128 - status


def _in_foreground() -> bool:
    try:
        with open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    except OSError:
        return False
