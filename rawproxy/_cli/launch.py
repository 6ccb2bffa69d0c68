"""What a row of the table of agents holds, and how it becomes a command and an environment."""

import json
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from string import Template

from msgspec import Struct

from .._model import Doc
from .command import Command
from .lineup import Habits, Lineup

_PATIENCE_SECONDS = 20  # a wrapper may have to fetch the agent first


class Agent(Struct, frozen=True, kw_only=True):
    """Values are templates, and one that names something unknown is left out.

    They can name `$url`, `$key`, `$model`, `$usual` and `$small` (see `Lineup`), the main model's
    `$context` and `$output` limits, and any of the row's own `files` and `texts`.
    """

    names: tuple[str, ...]  # of its command and its package
    key_variables: tuple[str, ...] = ("OPENAI_API_KEY",)  # where a user may have a key for it
    has_claude_login: bool = False

    environment: dict[str, str] = {}
    limits: dict[str, str] = {}  # more variables, for which a user's lower number stays
    defaults: dict[str, str] = {}  # and more, for which any other value stays
    unset: tuple[str, ...] = ()

    # A flag, and values of which it gets the first that is known. They go first, so that the
    # user's own win.
    arguments: tuple[tuple[str, ...], ...] = ()
    beside: tuple[str, ...] = ()  # or else just before the first of these flags
    merged: tuple[str, ...] = ()  # the user's flags that a file takes in, and so are removed
    if_bare: tuple[str, ...] = ()  # for when the user gives no arguments
    escape: Callable[[str], str] = str  # for what is filled into arguments

    files: "dict[str, Builder]" = {}  # by file name; `$stem` is the path
    texts: "dict[str, Builder]" = {}

    habits: Habits = Habits()
    model_flags: tuple[str, ...] = ("-m", "--model")
    model_variable: str = ""
    model_prefix: str = ""  # selects the provider that stands for the proxy
    # For an agent in which more than a flag's value decides which model the user named.
    read_model: Callable[[Command], str] | None = None

    def model_named_in(self, command: Command) -> str:
        name = self.read_model(command) if self.read_model else command.value(*self.model_flags)
        return name.removeprefix(self.model_prefix)


class Launch(Struct, kw_only=True):
    """One start of an agent."""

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
        """Those that the row sets whatever the user's settings say."""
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
        """What the installed agent prints for these arguments, unless it fails."""
        try:
            return subprocess.check_output(
                [*self.command.program, *arguments],
                env=self.environment | variables,
                stdin=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=_PATIENCE_SECONDS,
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
            ours += [flag, known[0]] if known else []
        theirs = self._with_provider(command) or agent.if_bare
        at = next((option.start for option in command.options(*agent.beside)), 0)
        return [*command.program, *theirs[:at], *ours, *theirs[at:]]

    def _with_provider(self, command: Command) -> list[str]:
        """The user's arguments, in which a model that the proxy serves needs no prefix."""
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
