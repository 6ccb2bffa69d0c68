"""The reading steps that markup parsers are built from.

Text arrives in pieces that may be split anywhere, even inside a tag. So each step is a generator,
which yields when it needs more text and returns its result. Parsers join steps with `yield from`,
and read as if they had the whole text. The owner of the cursor calls `push` and resumes the parser,
or sets `ended`, after which no step yields again.

A step never decides on text that the next piece could change, so the result does not depend on the
splits. Text that has been read is kept until `take`, so that a parser can seek back and a failed
parse can be given out as prose. `push` moves that text aside into a list, so that a long value is
not copied again for every piece.
"""

import re
from collections.abc import Callable, Generator
from functools import lru_cache
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Step: TypeAlias = Generator[None, None, T]

_SPACE = re.compile(r"\s*")
_NAME = re.compile(r"[\w.:$@-]*")


class MalformedError(Exception):
    """The text read so far is not a call, and is to be passed on as prose."""


class Cursor:
    """A position in text that is still arriving.

    `at` is an index into `text`, and holds only until the next `push` or `seek`. To remember a
    position across steps, use `offset`.
    """

    def __init__(self, text: str = "", ended: bool = False) -> None:
        self.text = text
        self.at = 0
        self.ended = ended
        self.stopped = False  # the text ended because the model chose to stop
        self._start = 0  # where the part of `text` that has not been taken begins
        self._earlier: list[str] = []  # pieces read before `text`, and not yet taken
        self._earlier_size = 0

    @property
    def offset(self) -> int:
        """How much has been read since the last `take`."""
        return self._earlier_size + self.at - self._start

    def push(self, text: str) -> None:
        if self.at > self._start:
            self._earlier.append(self.text[self._start : self.at])
            self._earlier_size += self.at - self._start
        self.text, self.at, self._start = self.text[self.at :] + text, 0, 0

    def seek(self, offset: int) -> None:
        pieces = [self.text]
        while offset < self._earlier_size:
            pieces.append(self._earlier.pop())
            self._earlier_size -= len(pieces[-1])
        self.text = "".join(reversed(pieces))
        self.at = self._start + offset - self._earlier_size

    def since(self, offset: int) -> str:
        """The text from `offset` up to the current position."""
        size = self.offset - offset
        self.seek(offset)
        self.at += size
        return self.text[self.at - size : self.at]

    def take(self) -> str:
        """Return what has been read, and forget it. A later `seek` cannot go back into it."""
        text = self.since(0)
        self._start = self.at
        return text

    def skip_space(self) -> Step[None]:
        yield from self.run(_SPACE)

    def word(self) -> Step[str]:
        return self.run(_NAME)

    def name(self) -> Step[str]:
        if name := (yield from self.word()):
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
        for option in options:
            while option.startswith(ahead := self.text[self.at : self.at + len(option)]):
                if ahead == option:
                    self.at += len(option)
                    return option
                if self.ended:
                    break
                yield
        return ""

    def sees(self, *options: str) -> Step[str]:
        """As `accept`, but the option stays unread."""
        option = yield from self.accept(*options)
        self.at -= len(option)
        return option

    def skip(self, *options: str) -> Step[None]:
        """Consume any number of the options, and the white space around them."""
        while (yield from self.accept(*options)):
            pass

    def character(self) -> Step[None]:
        while self.at == len(self.text):
            yield from self._wait()
        self.at += 1

    def expect(self, *options: str) -> Step[str]:
        if option := (yield from self.accept(*options)):
            return option
        raise MalformedError

    def until(self, *stops: str, limit: float = float("inf")) -> Step[tuple[str, str]]:
        """Read past the first of `stops`. Returns the text before that stop, and the stop."""
        search, overlap = _finder(stops)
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

    def _wait(self) -> Step[None]:
        if self.ended:
            raise MalformedError
        yield

    def run(self, pattern: re.Pattern[str]) -> Step[str]:
        pieces = []
        while match := pattern.match(self.text, self.at):
            pieces.append(match[0])
            self.at = match.end()
            if self.ended or self.at < len(self.text):
                break
            yield
        return "".join(pieces)


@lru_cache(maxsize=256)
def _finder(stops: tuple[str, ...]) -> tuple[Callable[[str, int], re.Match[str] | None], int]:
    return re.compile("|".join(map(re.escape, stops))).search, max(map(len, stops)) - 1


def finish(step: Step[T]) -> T:
    """Run a step over a cursor that already holds all its text."""
    try:
        next(step)
    except StopIteration as result:
        return result.value  # type: ignore[no-any-return]
    raise AssertionError("the cursor has not ended")
