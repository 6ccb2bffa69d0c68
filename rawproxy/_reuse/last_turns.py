"""Keeps each long conversation's last turn for five minutes, and offers it to the next."""

from functools import partial
from itertools import islice

import trio
from msgspec import Struct
from msgspec.structs import replace

from .._dialects import DIALECTS
from .._hub.incoming import ParsingShortcut, conversation_of
from .._hub.modes import Mode
from .._hub.outgoing import Outgoing
from .._hub.rewriting import write_afresh
from .._model import Doc, Edits, Limits, Upstream
from .._model.request import Request
from .._store.lru import FairLru
from .._wire.census import take_census
from .parsed import ParsedItems
from .written import WrittenTurns, extended

_SMALLEST, _LARGEST = 16 * 1024, 1024 * 1024  # of the bodies that are worth keeping
_LIVE_ITEMS = 4  # at a history's end, which the next request may put differently
_HELD_PER_WEIGHT = 2  # a turn is held as it came, parsed, and written
_MOST_CONVERSATIONS = 1024
_MOST_TRIED = 8
_KEPT_SECONDS = 300


class _LastTurn(Struct):
    scope: str
    parsed: ParsedItems | None = None
    written: WrittenTurns | None = None
    weight: int = 0


class LastTurns:
    def __init__(self) -> None:
        self._turns: FairLru[_LastTurn] = FairLru()

    def parser_for(self, scope: str, body: bytes) -> ParsingShortcut | None:
        """An unparsed body could be of any conversation, so the client's latest few are tried."""
        if len(body) < _SMALLEST:
            return None
        own = (t.parsed for t in self._turns.latest_first() if t.parsed and t.scope == scope)
        return partial(_parse, [*islice(own, _MOST_TRIED)])

    def reuse_for(self, scope: str, request: Request, limits: Limits) -> "Reuse | None":
        """None if this request must not be kept, or is not worth keeping."""
        is_worthwhile = _SMALLEST <= request.size < _LARGEST and limits.reuse_bytes
        if not (is_worthwhile and request.original) or request.private:
            return None
        return Reuse(self._turns, scope, request, request.original, limits.reuse_bytes)

    async def expire_forever(self) -> None:
        while True:
            await trio.sleep(_KEPT_SECONDS / 10)
            self._turns.expire(trio.current_time())


class Reuse:
    """One request's use of its conversation's last turn, which it then replaces."""

    def __init__(
        self, turns: FairLru[_LastTurn], scope: str, request: Request, body: bytes, limit: int
    ) -> None:
        self._turns = turns
        self._scope = scope
        self._request = request
        self._body = body
        self._limit = limit
        self._key = f"{scope}:{conversation_of(request)}"
        self._last = turns.get(self._key)

    def write(
        self, request: Request, upstream: Upstream, edits: Edits, mode: Mode
    ) -> tuple[Doc, Doc] | None:
        written = self._last and self._last.written
        if not (written and _crosses_dialects(request, upstream)):
            return None
        if not (rest := written.rest_of(request.messages, upstream)):
            return None
        shorter = replace(request, messages=rest)
        return written.put_back(
            write_afresh(shorter, upstream, edits, mode, written.call_ids), edits
        )

    def keep(self, outgoing: Outgoing, client: str) -> None:
        """A first turn is only noted, since many conversations never come back."""
        request, turn = self._request, _LastTurn(self._scope)
        dialect = DIALECTS.get(request.dialect)
        key = dialect.fields.history if dialect else ""
        if self._last and type(items := request.source.get(key)) is list:
            turn.parsed = ParsedItems.of(self._body, request.source, key, len(items) - _LIVE_ITEMS)
            if _crosses_dialects(request, outgoing.upstream):
                turn.written = extended(outgoing.history, outgoing.upstream, self._last.written)
            turn.weight = self._weight(turn.parsed, self._last)
        size = max(turn.weight * _HELD_PER_WEIGHT, self._limit // _MOST_CONVERSATIONS, 1)
        self._turns.put(client, self._key, turn, size, trio.current_time() + _KEPT_SECONDS)
        self._turns.shrink_to(self._limit)

    def _weight(self, parsed: ParsedItems | None, last: _LastTurn) -> int:
        """Where it can, this counts only what has been added since the last turn."""
        if parsed and last.parsed and parsed.text.startswith(last.parsed.text):
            return last.weight + take_census(parsed.text[len(last.parsed.text) :]).weight
        return take_census(self._body).weight


def _parse(candidates: list[ParsedItems], body: bytes) -> Doc | None:
    for items in candidates:
        if doc := items.parse(body):
            return doc
    return None


def _crosses_dialects(request: Request, upstream: Upstream) -> bool:
    return request.dialect != upstream.dialect and not request.compacts
