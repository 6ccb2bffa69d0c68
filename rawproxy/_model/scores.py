"""Log probabilities, and how they find their text again after the filters.

Filters hold text back, split it, join it and remove some of it, and any other event between two
pieces of text makes them let go of what they hold. So tokens do not travel among the events. The
reader sends one `Scores` ahead of all content, and then adds each frame's text and tokens to it.
The writer asks it for the tokens of each piece of text that comes out of the filters.

A token leaves with the first piece that holds any of its text. It waits while a filter holds that
text, and never leaves if a filter removes all of it or turns it into reasoning or a call. All
offsets count UTF-8 bytes, because a token may be part of a character.
"""

from bisect import bisect_right
from collections import deque
from itertools import accumulate
from typing import TypeAlias

from msgspec import Struct

# How many bytes of text a token that does not spell its own text is taken to stand for, at most.
_LONGEST_MISSPELLING = 16


class Token(Struct, gc=False):
    text: str
    logprob: float
    data: bytes | None  # None if the token is part of a character, and the backend gave no bytes
    top: tuple["Token", ...] = ()  # the likeliest tokens at its position
    id: int | None = None


_Pieces: TypeAlias = list[tuple[bytes, Token]]  # tokens, each after the bytes that it spells


class Scores:
    """The answer's text as the backend wrote it, and where each of its tokens stands in that."""

    def __init__(self) -> None:
        self._text = bytearray()
        self._scored = 0  # where the text begins for which no tokens have come yet
        self._early: list[Token] = []  # tokens whose text has not come yet
        self._placed: deque[tuple[int, int, Token]] = deque()  # each after its start and end
        self._written: deque[tuple[int, int]] = deque([(0, 0)])  # the spans that the client got
        self._follows_reasoning = False
        self._has_given = self._has_gap = False

    @property
    def is_complete(self) -> bool:
        """Whether tokens have gone out, and the backend left no words without them."""
        return self._has_given and not (self._has_gap or self._text[self._scored :].strip())

    def add(self, text: str, tokens: list[Token], has_reasoning: bool, has_call: bool) -> None:
        """Record one frame's text and tokens, and what else the frame held.

        Many backends list every token that the model made, so only those that spell the text count.
        """
        older = len(self._text) - self._scored
        self._text += _encoded(text)
        has_more = has_reasoning or has_call
        if has_more and not text:
            self._early = []
            return
        self._early += tokens
        if self._early and (tokens or text) and (unscored := bytes(self._text[self._scored :])):
            tokens, self._early = self._early, []
            pieces = [(token.data or _encoded(token.text), token) for token in tokens]
            if not self._place(unscored, pieces, has_reasoning):
                self._place_loosely(unscored, pieces, older, has_more)
            self._early = [] if has_more else self._early
            self._scored = len(self._text)

    def note_reasoning(self) -> None:
        """The client got reasoning, which a filter may have cut out of the text."""
        self._follows_reasoning = True

    def take(self, text: str) -> list[Token]:
        """The tokens to send with `text`, after any that came too late for their own."""
        if piece := _encoded(text):
            self._note_written(piece)
        placed, written, due = self._placed, self._written, []
        while placed and placed[0][0] < written[-1][1]:
            start, end, token = placed.popleft()
            while written[0][1] <= start:
                written.popleft()
            if written[0][0] < end:
                due.append(token)
        self._has_given |= bool(due)
        return due

    def _note_written(self, piece: bytes) -> None:
        """Find a piece in the text. It follows the last one, unless a filter removed something.

        In that case it is the last match, since a filter lets text go as soon as it can.
        """
        text, (last_start, last_end) = self._text, self._written[-1]
        was_moved = self._follows_reasoning and text.endswith(piece, last_end)
        self._follows_reasoning = False
        if text.startswith(piece, last_end) and not was_moved:
            self._written[-1] = last_start, last_end + len(piece)
        elif (start := text.rfind(piece, last_end)) >= 0:
            self._written.append((start, start + len(piece)))

    def _place(self, text: bytes, pieces: _Pieces, follows_reasoning: bool) -> bool:
        """Place the tokens that spell the text, if some do. Those after them are early."""
        spelled = b"".join([piece for piece, _ in pieces])
        starts = [0, *accumulate(len(piece) for piece, _ in pieces)]
        at_start = spelled.startswith(text) and not follows_reasoning
        if (found := 0 if at_start else _last_match(spelled, text, starts)) < 0:
            return False
        shift = self._scored - found
        for index in range(bisect_right(starts, found) - 1, len(pieces)):
            if starts[index] >= found + len(text):
                self._early = [token for _, token in pieces[index:]]
                break
            start = max(starts[index] + shift, self._scored)
            end = min(starts[index + 1] + shift, len(self._text))
            self._placed.append((start, max(end, start + 1), pieces[index][1]))
        return True

    def _place_loosely(self, text: bytes, pieces: _Pieces, older: int, has_more: bool) -> None:
        """Place tokens that spell only part of the text, whose first `older` bytes came before.

        A token that is not found stands after the last one that was.
        """
        position = text.rfind(b"".join([piece for piece, _ in pieces]))
        if position < 0 and has_more:
            self._has_gap = True  # the answer's tokens cannot be told from the others
            return
        position = max(position, 0)
        self._has_gap |= bool(text[: min(position, older)].strip())
        slack = 0
        for piece, token in pieces:
            found = text.find(piece, position, position + slack + len(piece))
            start = self._scored + min(max(found, position), len(text) - 1)
            if found >= 0:
                position, slack = found + len(piece), 0
            else:
                slack = min(slack + len(piece) + 1, _LONGEST_MISSPELLING)
            self._placed.append((start, max(self._scored + position, start + 1), token))


def _last_match(spelled: bytes, text: bytes, starts: list[int]) -> int:
    """Where `text` last stands in `spelled`, at the start of a token if it does anywhere."""
    last = spelled.rfind(text)
    candidates = reversed(starts[: bisect_right(starts, last)])
    return next((start for start in candidates if spelled.startswith(text, start)), last)


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "replace")
