"""The reading steps that markup parsers are built from."""

import re
from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

from ..._wire.json import Brackets, loads

T = TypeVar("T")
Step: TypeAlias = Generator[None, None, T]

_SPACE = re.compile(r"\s*")
_NAME = re.compile(r"[\w.:$@-]*")


class MalformedError(Exception):
    """What has been read so far is only text."""


class Cursor:
    def __init__(self, text: str, at: int = 0, ended: bool = False) -> None:
        self._taken: list[str] = []
        self._start = at
        self.text = text
        self.at = at
        self.ended = ended

    def push(self, text: str) -> None:
        self._taken.append(self.text[self._start : self.at])
        self.text, self.at, self._start = self.text[self.at :] + text, 0, 0

    def consumed(self) -> str:
        return "".join(self._taken) + self.text[self._start : self.at]

    def skip_space(self) -> Step[None]:
        yield from self._run(_SPACE)

    def name(self) -> Step[str]:
        if name := (yield from self._run(_NAME)):
            return name
        raise MalformedError

    def peek(self) -> Step[str]:
        """The next character that is not white space; empty at the end."""
        yield from self.skip_space()
        return self.text[self.at : self.at + 1]

    def accept(self, *options: str) -> Step[str]:
        """Take whichever option comes next, after any white space; empty if none does."""
        yield from self.skip_space()
        return (yield from self.accept_here(*options))

    def accept_here(self, *options: str) -> Step[str]:
        while True:
            for option in options:
                if self.text.startswith(option, self.at):
                    self.at += len(option)
                    return option
            start = self.text[self.at : self.at + max(map(len, options))]
            if self.ended or not any(option.startswith(start) for option in options):
                return ""
            yield

    def expect(self, *options: str) -> Step[str]:
        if option := (yield from self.accept(*options)):
            return option
        raise MalformedError

    def until(self, *stops: str, limit: float = float("inf")) -> Step[tuple[str, str]]:
        """The text before the first of `stops`, and which one that was."""
        search = re.compile("|".join(map(re.escape, stops))).search
        overlap = max(map(len, stops)) - 1
        pieces, size = [], 0
        while not (match := search(self.text, self.at)) or size + match.start() - self.at > limit:
            end = len(self.text) if self.ended else max(self.at, len(self.text) - overlap)
            if match or size + end - self.at > limit:
                self.at += int(limit) - size
                raise MalformedError
            pieces.append(self.text[self.at : end])
            size, self.at = size + end - self.at, end
            yield from self._wait()
        pieces.append(self.text[self.at : match.start()])
        self.at = match.end()
        return "".join(pieces), match[0]

    def json(self) -> Step[Any]:
        """A JSON object or array."""
        if (yield from self.peek()) not in ("{", "["):
            raise MalformedError
        brackets, pieces = Brackets(), []
        while (end := brackets.feed(self.text, self.at)) < 0:
            pieces.append(self.text[self.at :])
            self.at = len(self.text)
            yield from self._wait()
        pieces.append(self.text[self.at : end])
        self.at = end
        try:
            return loads("".join(pieces))
        except ValueError:
            raise MalformedError from None

    def _wait(self) -> Step[None]:
        if self.ended:
            raise MalformedError
        yield

    def _run(self, pattern: re.Pattern[str]) -> Step[str]:
        pieces = []
        while match := pattern.match(self.text, self.at):
            pieces.append(match[0])
            self.at = match.end()
            if self.ended or self.at < len(self.text):
                break
            yield
        return "".join(pieces)


def finish(step: Step[T]) -> T:
    """Run a step over a cursor that already holds all its text."""
    try:
        next(step)
    except StopIteration as result:
        return result.value  # type: ignore[no-any-return]
    raise AssertionError("the cursor has not ended")
