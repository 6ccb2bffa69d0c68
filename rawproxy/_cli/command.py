"""Another program's command line, read just far enough to find the program and its options."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_WRAPPERS = ("npx", "bunx", "pnpx", "pnpm", "yarn", "uvx", "uv", "pipx", "env", "nice", "timeout")
# What stands between a wrapper and its program: options, variables, numbers and subcommands.
_FILLER = re.compile(r"-.*|\w+=.*|[\d.]+[smh]?|run|tool|dlx", re.DOTALL)
_TAKES_A_VALUE = ("--from", "--with", "--spec", "--python", "--package", "-p", "-u")
_VERSION_OR_EXTENSION = re.compile(r"(@|==).*|\.(exe|cmd|bat)$")


class Option(NamedTuple):
    value: str
    start: int
    end: int


class Command(NamedTuple):
    program: list[str]  # with any wrapper before it
    arguments: list[str]

    @classmethod
    def parse(cls, words: list[str]) -> "Command":
        def wraps(at: int) -> bool:
            word = words[at]
            is_filler = at > 0 and (words[at - 1] in _TAKES_A_VALUE or _FILLER.fullmatch(word))
            return bool(is_filler) or _bare_name(word) in _WRAPPERS

        end = next((at + 1 for at in range(len(words)) if not wraps(at)), len(words))
        return cls(words[:end], words[end:])

    @property
    def name(self) -> str:
        return _bare_name(self.program[-1])

    def options(self, *flags: str) -> Iterator[Option]:
        """Each use of the flags, be it `--flag value`, `--flag=value` or `-fvalue`."""
        for at, word in enumerate(self.arguments):
            if word == "--":
                return
            for flag in flags:
                joined = f"{flag}=" if flag.startswith("--") else flag
                if word == flag and at + 1 < len(self.arguments):
                    yield Option(self.arguments[at + 1], at, at + 2)
                elif word.startswith(joined) and word != flag:
                    yield Option(word.removeprefix(joined).removeprefix("="), at, at + 1)

    def value(self, *flags: str) -> str:
        """The value of the last use of any of the flags, or an empty string."""
        options = list(self.options(*flags))
        return options[-1].value if options else ""

    def without(self, *flags: str) -> "Command":
        taken = {at for option in self.options(*flags) for at in range(option.start, option.end)}
        return Command(self.program, [w for at, w in enumerate(self.arguments) if at not in taken])


def _bare_name(word: str) -> str:
    """A program's name without its folder, version or extension."""
    return _VERSION_OR_EXTENSION.sub("", re.split(r"[/\\]", word)[-1].lower())
