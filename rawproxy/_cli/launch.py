"""What a row of the table of agents holds, and how it becomes a command and an environment."""

import json
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from string import Template

from msgspec import Struct

from .._model import Doc
from .command import Command
from .lineup import DefaultModels, Lineup

_TIMEOUT_SECONDS = 20  # a wrapper may have to fetch the agent first


class Agent(Struct, frozen=True, kw_only=True):
    """How to point one coding agent at the proxy.

    Values are templates, and a template that names an unknown value is left out. Templates can name
    `$url`, `$key`, `$model`, `$usual` and `$small` (see `Lineup`), the main model's `$context` and
    `$output` limits, and any of the row's own `files` and `texts`.
    """

    names: tuple[str, ...]  # the names of the agent's command and package
    key_variables: tuple[str, ...] = ("OPENAI_API_KEY",)  # where the user's own key may be
    has_claude_login: bool = False

    environment: dict[str, str] = {}
    limits: dict[str, str] = {}  # variables that keep the user's value if it is lower
    defaults: dict[str, str] = {}  # variables that are set only if the user has not set them
    unset: tuple[str, ...] = ()

    # Each entry is a flag and its possible values, and the first value that can be filled in is
    # used. These arguments go before the user's, so that the user's win.
    arguments: tuple[tuple[str, ...], ...] = ()
    # If the user gives any of these flags, `arguments` go just before the first.
    beside: tuple[str, ...] = ()
    merged: tuple[str, ...] = ()  # the user's flags that are merged into a file, and so removed
    if_bare: tuple[str, ...] = ()  # the arguments to use if the user gives none
    escape: Callable[[str], str] = str  # applied to the values that are filled into `arguments`

    files: "dict[str, Builder]" = {}  # by file name; `$stem` is the path
    texts: "dict[str, Builder]" = {}

    default_models: DefaultModels = DefaultModels()
    model_flags: tuple[str, ...] = ("-m", "--model")
    model_variable: str = ""
    model_prefix: str = ""  # selects the provider that stands for the proxy
    # Finds the model that the user named, for an agent where `model_flags` alone do not decide
    # that.
    read_model: Callable[[Command], str] | None = None

    def model_named_in(self, command: Command) -> str:
        name = self.read_model(command) if self.read_model else command.value(*self.model_flags)
        return name.removeprefix(self.model_prefix)


class Launch(Struct, kw_only=True):
    """One start of an agent: its row, filled in to make files, a command and an environment."""

    agent: Agent
    command: Command
    environment: dict[str, str]  # what any command would get
    url: str
    key: str | None  # None lets the agent use its own login
    models: Lineup
    is_anthropic: bool
    folder: Path

    def prepare(self) -> tuple[list[str], dict[str, str]]:
        """Writes the files, and returns the command and its environment."""
        agent, values = self.agent, self._values()
        for name, build in agent.files.items():
            if (content := build(self)) is not None:
                values[Path(name).stem] = self.write(name, content)
        for name, build in agent.texts.items():
            if (content := build(self)) is not None:
                values[name] = _as_text(content)
        kept = {name: value for name, value in self.environment.items() if name not in agent.unset}
        return self._words(values), _filled(agent.defaults, values) | kept | self.variables(values)

    def variables(self, values: Mapping[str, str] | None = None) -> dict[str, str]:
        """The variables that the agent's row sets even if the user has set them."""
        values = values or self._values()
        limits = _filled(self.agent.limits, values)
        for name, limit in limits.items():
            if (own := self.environment.get(name, "")).isdecimal():
                limits[name] = min(own, limit, key=int)
        return _filled(self.agent.environment, values) | limits

    def write(self, name: str, content: Doc | str) -> str:
        (path := self.folder / name).write_text(_as_text(content), "utf-8")
        return str(path)

    def ask_agent(self, *arguments: str, **variables: str) -> bytes | None:
        """Run the installed agent with these arguments. Returns its output, or None if it fails."""
        try:
            return subprocess.check_output(
                [*self.command.program, *arguments],
                env=self.environment | variables,
                stdin=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=_TIMEOUT_SECONDS,
            )
        except (OSError, subprocess.SubprocessError):
            return None

    def _values(self) -> dict[str, str]:
        models = self.models
        chosen = {"model": models.main, "usual": models.usual, "small": models.small}
        values = {"url": self.url, "key": self.key}
        values |= {role: listing.name for role, listing in chosen.items() if listing}
        limits = {"context": models.context_tokens, "output": models.output_tokens}
        return {name: str(value) for name, value in (values | limits).items() if value}

    def _words(self, values: Mapping[str, str]) -> list[str]:
        agent, command = self.agent, self.command.without(*self.agent.merged)
        escaped = {name: agent.escape(value) for name, value in values.items()}
        ours = []
        for flag, *templates in agent.arguments:
            known = [value for each in templates if (value := _fill(each, escaped))]
            if known:
                ours += [flag, known[0]]
        theirs = self._with_provider(command) or agent.if_bare
        at = next((option.start for option in command.options(*agent.beside)), 0)
        return [*command.program, *theirs[:at], *ours, *theirs[at:]]

    def _with_provider(self, command: Command) -> list[str]:
        """The user's arguments, with `model_prefix` added to a model that the proxy serves."""
        arguments, prefix, main = list(command.arguments), self.agent.model_prefix, self.models.main
        usual = self.models.usual and self.models.usual.name
        is_served = main and (main.entry or main.model != main.name or main.name == usual)
        for value, _, end in command.options(*self.agent.model_flags):
            if is_served and not value.startswith(prefix):
                arguments[end - 1] = arguments[end - 1].removesuffix(value) + prefix + value
        return arguments


Builder = Callable[[Launch], Doc | str | None]


def _filled(templates: Mapping[str, str], values: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, each in templates.items() if (value := _fill(each, values))}


def _fill(template: str, values: Mapping[str, str]) -> str | None:
    try:
        return Template(template).substitute(values)
    except KeyError:
        return None


def _as_text(content: Doc | str) -> str:
    return content if isinstance(content, str) else json.dumps(content)
