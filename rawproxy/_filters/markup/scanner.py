"""Splits streaming text into prose and calls, holding back as little as it can.

Prose passes at once, except for an ending that could begin a marker. At a marker, the scanner holds
the text and runs that form's parser, which ends in calls, in a change of channel, or in failure.
After a failure the held text is given out as prose, so nothing is lost. A marker inside Markdown
code or a think block is only an example, and starts no parser.

Some chat templates open the think block in the prompt. The reply then starts inside reasoning, and
only the closing tag shows this. So while `may_be_reasoning` is true, the first call and all that
follows it stay undecided. A closing think tag turns those calls back into prose, and the end of the
text confirms them. Pieces always leave in the order in which they were written.
"""

import re
from typing import NamedTuple, TypeAlias

from ..._model import Doc
from ..base import Markers
from ..think import THINK_TAGS
from .calls import Tools, Written
from .channels import CHANNEL_TOKENS, Channel, read_channel
from .cursor import Cursor, MalformedError, Step
from .fences import Fences
from .forms import CLOSINGS, FORMS, MARKERS, OPENINGS, PROMPTED, UNMARKED
from .parser import read_form, read_unmarked

_THINK_ENDS = frozenset(THINK_TAGS.values())
_WATCHED = (*MARKERS, *THINK_TAGS, *_THINK_ENDS)
_MARKERS = Markers(_WATCHED)
_may_have_marker = re.compile(f"[{re.escape(''.join({m[0] for m in _WATCHED}))}]").search
_PROMPTED = tuple(form.opening for form in PROMPTED)
_FIRST_OF_CALL = ("<", "[", "{", *(word[0] for word in UNMARKED.filler))


class Found(NamedTuple):
    """Markup that was recognised, and the text that it was read from."""

    calls: list[tuple[str, Doc]]  # empty for markup that only surrounds a call
    source: str


Piece: TypeAlias = str | Found | Channel


class Scanner:
    """Scans one stream of text, either the answer or the reasoning, for markup.

    `_scan` is a generator that runs over the whole text, and `feed` resumes it with each piece.
    """

    def __init__(self, tools: Tools, is_reply: bool = False, is_json: bool = False) -> None:
        """`is_reply` says that the text is the answer, and not the reasoning.

        `is_json` says that the client asked for JSON, so that bare JSON is the answer and not a
        call.
        """
        self.mid_call = False
        self.holding = is_reply  # false while the scanner waits for a marker and holds nothing
        # A template may have opened reasoning, which only its closing tag will show.
        self.may_be_reasoning = is_reply
        self._tools = tools
        self._fences = Fences()
        self._cursor = Cursor()
        self._steps: Step[None] | None = None
        self._at_start = is_reply and bool(tools)
        self._is_json = is_json
        self._ready: list[Piece] = []
        self._undecided: list[Piece] = []  # the first call that may be a draft, and all after it
        self._think_end = ""  # the tag that will close the open think block
        self._channel: Channel | None = None  # None until the text proves to have channels

    def feed(self, text: str) -> list[Piece]:
        if self.holding or _may_have_marker(text):
            self._cursor.push(text)
            return self._advance()
        self._fences.feed(text)
        return [text] if text else []

    def end(self, stopped: bool) -> list[Piece]:
        """Release everything that is held. `stopped` says that the model ended the text itself."""
        self._cursor.ended, self._cursor.stopped = True, stopped
        pieces = self._advance() + self._undecided
        self._cursor, self._steps, self._undecided = Cursor(), None, []
        self.holding = False
        return pieces

    def _advance(self) -> list[Piece]:
        self.holding = True
        self._steps = self._steps or self._scan()
        next(self._steps, None)
        pieces, self._ready = self._ready, []
        return pieces

    def _scan(self) -> Step[None]:
        if self._at_start:
            self._at_start = False
            yield from self._opening()
        while marker := (yield from self._next_marker()):
            if marker in THINK_TAGS or marker in _THINK_ENDS:
                self._think_tag(marker)
            elif not self._is_live(marker):
                self._prose(self._cursor.take())
            else:
                while marker:
                    marker = yield from self._markup(marker)

    def _opening(self) -> Step[None]:
        first = yield from self._cursor.peek()
        self._prose(self._cursor.take())
        if first not in _FIRST_OF_CALL or self._fences.indented:
            return
        if (yield from self._cursor.sees(*_PROMPTED)):
            self.may_be_reasoning = False  # the model is doing as it was asked
        elif not self._is_json:
            yield from self._markup(UNMARKED.opening)

    def _next_marker(self) -> Step[str]:
        """Passes prose on until a marker has been read; empty at the end."""
        cursor = self._cursor
        while not (match := _MARKERS.search(cursor.text, cursor.at)):
            size = len(cursor.text)
            cursor.at = size if cursor.ended else _MARKERS.undecided_from(cursor.text, cursor.at)
            self._prose(cursor.take())
            if cursor.ended:
                return ""
            self.holding = cursor.at < size or bool(self._undecided)
            yield
        cursor.at = match.start()
        self._prose(cursor.take())
        cursor.at = match.end()
        return match[0]

    def _is_live(self, marker: str) -> bool:
        """Whether this marker starts markup, and is not just quoted in code or in reasoning."""
        if self._channel and marker in CHANNEL_TOKENS:
            return True
        if not (self._tools or marker in CHANNEL_TOKENS):
            return False
        reasoning = self._think_end or self._channel is Channel.REASONING
        return not (reasoning or self._fences.in_code or self._fences.indented)

    def _think_tag(self, tag: str) -> None:
        is_quoted = self._fences.in_code
        self._prose(self._cursor.take())
        if is_quoted:
            return
        if tag in THINK_TAGS:
            self._think_end = self._think_end or THINK_TAGS[tag]
        elif tag == self._think_end:
            self._think_end, self._fences = "", Fences()
        elif not self._think_end:
            self._demote_drafts()
            self._fences = Fences()

    def _demote_drafts(self) -> None:
        """The text so far has turned out to be reasoning, so its calls become prose again."""
        self._ready += [p.source if isinstance(p, Found) else p for p in self._undecided]
        self._undecided, self.may_be_reasoning = [], False

    def _markup(self, marker: str) -> Step[str]:
        """Reads what a marker begins. Returns the marker of a call that follows at once."""
        cursor, result = self._cursor, (yield from self._parse(marker))
        if isinstance(result, Channel):
            cursor.take()
            self._channel, self._fences, self.may_be_reasoning = result, Fences(), False
            self._add(result)
        elif isinstance(result, list):
            is_call = self._calls(result)
            while (yield from cursor.accept(*CLOSINGS)):
                self._add_markup([] if is_call else None, cursor.take())
            self._prose(cursor.take())
            return (yield from cursor.accept_here(*OPENINGS))
        else:
            source = cursor.take()
            self._prose(source)
            if self._undecided and any(tag in source for tag in _THINK_ENDS):
                self._demote_drafts()  # an abandoned draft ran over the tag
        return ""

    def _parse(self, marker: str) -> Step[list[Written] | Channel | None]:
        self.mid_call = True
        try:
            # An end token before any channel counts only if more markup follows at once, which
            # shows that the template opened the channel.
            while CHANNEL_TOKENS.get(marker) is Channel.END and not self._channel:
                if not (marker := (yield from self._cursor.accept_here(*MARKERS))):
                    return None
            if marker in CHANNEL_TOKENS:
                return (yield from read_channel(marker, self._cursor, self._tools))
            if marker:
                return (yield from read_form(FORMS[marker], self._cursor, self._tools))
            return (yield from read_unmarked(self._cursor, self._tools))
        except MalformedError:
            return None
        finally:
            self.mid_call = False

    def _calls(self, written: list[Written]) -> bool:
        """Emit valid calls as calls, and the rest as prose. Returns whether the last was valid."""
        source, start = self._cursor.take(), 0
        for item in written:
            end = len(source) if item is written[-1] else item.end
            call = item.as_call(self._tools)
            self._add_markup([call] if call else None, source[start:end])
            start = end
        return call is not None

    def _add_markup(self, calls: list[tuple[str, Doc]] | None, source: str) -> None:
        if calls is None:
            self._prose(source)
        else:
            self._add(Found(calls, source))

    def _prose(self, text: str) -> None:
        if text:
            self._fences.feed(text)
            self._add(text)

    def _add(self, piece: Piece) -> None:
        waits = self._undecided or (self.may_be_reasoning and isinstance(piece, Found))
        (self._undecided if waits else self._ready).append(piece)
