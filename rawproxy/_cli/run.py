"""`rawproxy run`: run a command against a proxy that lives exactly as long as it does."""

import argparse
import contextlib
import os
import secrets
import signal
import subprocess
from collections.abc import Mapping

from msgspec.structs import replace

from .._config import Config
from .._config.address import parse_address
from .._model import Settings
from .._server.embed import running
from .flags import UsageError, demo_backend_if_asked, settings_from
from .process import cannot_listen, log_to

_KEY_VARIABLES = ("OPENAI_API_KEY", "ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "OLLAMA_API_KEY")
_FORWARDED = ("SIGTERM", "SIGHUP", "SIGINT", "SIGQUIT", "SIGUSR1", "SIGUSR2")
_SHORTEST_REAL_KEY = 12


def main(flags: argparse.Namespace) -> int:
    command = flags.command[1:] if flags.command[:1] == ["--"] else flags.command
    if not command:
        raise UsageError("name the command to run: rawproxy run --upstream URL -- claude")
    with contextlib.ExitStack() as stack:
        stack.enter_context(demo_backend_if_asked(flags))
        flags.host, flags.port = flags.host or "127.0.0.1", flags.port or 0
        settings, key = _private(settings_from(flags))
        try:
            if flags.log_file:
                log_to(stack.enter_context(open(flags.log_file, "a")), settings.server.log_format)
        except OSError as error:
            raise UsageError(f"cannot write to {flags.log_file}: {error.strerror}") from None
        try:
            proxy = stack.enter_context(running(Config(settings)))
        except OSError as error:
            raise cannot_listen(f"{flags.host}:{flags.port}", error) from None
        environment = _environment(os.environ, settings, proxy.url, key)
        return _run(_with_overrides(command, proxy.url), environment)


def _private(settings: Settings) -> tuple[Settings, str | None]:
    """A proxy that holds keys serves only its child, not everyone on the machine."""
    upstreams = settings.upstreams.values()
    holds_keys = any(u.keys or u.headers or parse_address(u.url).secrets for u in upstreams)
    guarded = holds_keys or settings.server.client_keys
    key = f"rawproxy-{secrets.token_urlsafe(24)}" if guarded else None
    server = replace(settings.server, client_keys=(key,) if key else (), unix_socket=None)
    return replace(settings, server=server), key


def _environment(
    inherited: Mapping[str, str], settings: Settings, url: str, key: str | None
) -> dict[str, str]:
    upstreams = settings.upstreams.values()
    keys = [configured.key for upstream in upstreams for configured in upstream.keys]
    values = [value for upstream in upstreams for value in upstream.headers.values()]
    values += [secret for upstream in upstreams for secret in parse_address(upstream.url).secrets]
    long = [secret for secret in keys + values if len(secret) >= _SHORTEST_REAL_KEY]
    environment = {
        name: value
        for name, value in inherited.items()
        if value.strip() not in keys and not any(secret in value for secret in long)
    }
    environment |= dict.fromkeys(("OPENAI_BASE_URL", "OPENAI_API_BASE"), f"{url}/v1")
    environment |= dict.fromkeys(
        ("OPENAI_HOST", "ANTHROPIC_BASE_URL", "ANTHROPIC_HOST", "OLLAMA_HOST"), url
    )
    for name in ("NO_PROXY", "no_proxy"):
        earlier = inherited.get(name) or inherited.get(name.swapcase())
        extended = ",".join(filter(None, (earlier, "127.0.0.1,localhost,::1")))
        environment[name] = "*" if earlier == "*" else extended
    if key:
        environment.pop("ANTHROPIC_AUTH_TOKEN", None)
        environment |= {name: key for name in _KEY_VARIABLES if name != "ANTHROPIC_AUTH_TOKEN"}
    else:
        # Clients insist on some key, even for a backend that wants none.
        environment.setdefault("OPENAI_API_KEY", "rawproxy")
        if "ANTHROPIC_AUTH_TOKEN" not in environment:
            environment.setdefault("ANTHROPIC_API_KEY", "rawproxy")
    return environment


def _with_overrides(command: list[str], url: str) -> list[str]:
    """Codex takes its provider from its config, which arguments can override."""
    if os.path.splitext(os.path.basename(command[0]))[0] != "codex":
        return command
    provider = (
        f'{{name="rawproxy",base_url="{url}/v1",env_key="OPENAI_API_KEY",wire_api="responses"}}'
    )
    overrides = ["-c", 'model_provider="rawproxy"', "-c", f"model_providers.rawproxy={provider}"]
    # A subcommand's own `-c` arguments replace those before it, so ours go beside them.
    at = next((i for i, word in enumerate(command) if word in ("-c", "--config")), 1)
    return [*command[:at], *overrides, *command[at:]]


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
