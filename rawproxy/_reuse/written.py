"""The middle of a conversation, already written for one upstream.

A whole turn of the assistant's, together with what answers it, translates the same whatever stands
around it. So such turns are taken out before the request is translated, and their written form is
put back in afterwards.
"""

from itertools import islice, takewhile

from msgspec import Raw, Struct, field

from .._dialects import DIALECTS
from .._filters.history import normalise
from .._filters.pairing import is_in_order
from .._model import Doc, Edits, Upstream
from .._model.request import Call, Message, Prose
from .._wire.json import dumps

_LIVE_TURNS = 2  # the latest are not kept, since agents move their cache marks about in them


class WrittenTurns(Struct):
    upstream: Upstream
    history: list[Message] = []
    written: list[Doc] = []
    text: bytes = b""  # of `written`, without its brackets
    call_ids: frozenset[str] = frozenset()
    edits: Edits = field(default_factory=Edits)

    def rest_of(self, history: list[Message], upstream: Upstream) -> list[Message] | None:
        """`history` without these turns, if it holds them and they were written for `upstream`."""
        start = _first_reply(history)
        end = start + len(self.history)
        if not (_starts_turn(history, start) and _starts_turn(history, end)):
            return None
        if upstream != self.upstream or history[start:end] != self.history:
            return None
        before, after = history[:start], history[end:]
        return before + after if is_in_order(before) and is_in_order(after) else None

    def put_back(self, doc: Doc, edits: Edits) -> tuple[Doc, Doc]:
        """The whole request, and a copy that encodes to the same bytes in less time."""
        edits.add(self.edits)
        key = DIALECTS[self.upstream.dialect].fields.history
        given = doc[key]
        at = next(at for at, message in enumerate(given) if message["role"] == "assistant")
        return (
            doc | {key: [*given[:at], *self.written, *given[at:]]},
            doc | {key: [*given[:at], Raw(self.text), *given[at:]]},
        )


def extended(
    history: list[Message], upstream: Upstream, earlier: WrittenTurns | None
) -> WrittenTurns | None:
    """The `earlier` turns, with all others of `history` that the next request should repeat."""
    write = DIALECTS[upstream.dialect].write_history
    if write is None or upstream.settings.tools == "emulate":
        return None
    if not (earlier and earlier.rest_of(history, upstream)):
        earlier = WrittenTurns(upstream)
    start = _first_reply(history) + len(earlier.history)
    later = (at for at in range(len(history) - 1, start, -1) if _starts_turn(history, at))
    end = next(islice(later, _LIVE_TURNS - 1, None), start)
    turns = history[start:end]
    if not (turns and _starts_turn(history, start) and is_in_order(turns)):
        return earlier if earlier.history else None
    edits = Edits()
    edits.add(earlier.edits)
    plain = normalise(turns, upstream, edits, earlier.call_ids)
    written = write(plain, upstream, edits)
    ids = {part.id for message in plain for part in message.parts if type(part) is Call}
    return WrittenTurns(
        upstream,
        earlier.history + turns,
        earlier.written + written,
        b",".join(filter(None, (earlier.text, dumps(written)[1:-1]))),
        earlier.call_ids | ids,
        edits,
    )


def _first_reply(history: list[Message]) -> int:
    return next((at for at, m in enumerate(history) if m.role == "assistant"), len(history))


def _starts_turn(history: list[Message], at: int) -> bool:
    """Whether the assistant answers a user here, with something that no filter takes out."""
    if not 0 < at < len(history) or history[at - 1].role != "user":
        return False
    turn = takewhile(lambda message: message.role == "assistant", history[at : at + 8])
    parts = (part for message in turn for part in message.parts)
    return any(type(part) is Call or (type(part) is Prose and part.text) for part in parts)
