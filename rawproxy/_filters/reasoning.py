"""Keeps a model's reasoning alive through a tool loop, where its client would lose it.

Reasoning models want their earlier thoughts back with each tool result, and some refuse a request
without them. Many clients drop those thoughts, or speak a dialect that has no place for them. So
`ThoughtKeeper` collects a reply's thoughts and seals for the store. On a later request,
`wanted_keys` names the entries to fetch, and `restore` puts the thoughts back.

A turn is recognised by the id of its first call, or by that call's name and position if the client
drops ids. A turn without calls is recognised by its position and the start of its text. A turn that
still has a seal is never touched, and no thought of a private request is stored. Restoring does not
ask who issued a seal; `seals.py` checks that for each attempt.

https://ai.google.dev/gemini-api/docs/thought-signatures
https://platform.claude.com/docs/en/build-with-claude/extended-thinking
https://developers.openai.com/api/docs/guides/reasoning
"""

from collections.abc import Iterator, Mapping
from itertools import groupby

import msgspec
from msgspec.structs import replace

from .._dialects import CLIENT_DIALECTS
from .._model import Adjustments, Edits, Repair, Upstream, digest, store_keys
from .._model.events import CallStart, Event, Reasoning, ReasoningEnd, Text
from .._model.request import Call, Message, Part, Request, Seal, Thought, text_of
from .._model.store_keys import HABITS, HAS_REASONING, SIGNS_TEXT
from .._wire.json import dumps, loads
from .base import Filter
from .seals import seal_key

_OPENING_LENGTH = 32  # how many characters of a turn's text are stored to recognise it

_decode_thoughts = msgspec.json.Decoder(list[tuple[str, Seal | None]]).decode


class ThoughtKeeper(Filter):
    """Watches a reply for what a later request may need: its thoughts, and who sealed them."""

    passes_text = True

    def __init__(self, request: Request, issuer: str) -> None:
        self._request = request
        self._issuer = issuer
        self._pieces: list[str] = []
        self._thoughts: list[tuple[str, Seal | None]] = []
        self._first_call: CallStart | None = None
        self._opening = ""

    def feed(self, event: Event) -> list[Event]:
        if type(event) is Reasoning and self._request.tools:
            self._pieces.append(event.text)
        elif type(event) is ReasoningEnd:
            event = ReasoningEnd(event.seal and replace(event.seal, issuer=self._issuer))
            self._end_thought(event.seal)
        elif type(event) is Text and not self._opening:
            self._opening = event.text.strip()[:_OPENING_LENGTH]
        elif type(event) is CallStart:
            self._first_call = self._first_call or event
        return [event]

    def entries(self, unwrapped: bool) -> dict[str, bytes]:
        """The store entries for this reply.

        `unwrapped` says that the seals reach the client in their native form, which does not name
        their issuer. The issuers are then stored too.
        """
        self._end_thought(None)
        entries = {}
        if self._first_call and self._thoughts and not self._request.private:
            call, before = self._first_call, len(self._request.calls())
            entries[_turn_key(self._request, call.id, call.name, before)] = dumps(self._thoughts)
        # Few clients can carry a signature that belongs to their answer's text.
        signed = [pair for pair in self._thoughts if pair[1] and "text" in pair[1].data]
        if signed and not (entries or unwrapped or self._request.private):
            turns = sum(role == "assistant" for role, _ in _turns(self._request))
            entries = {
                store_keys.reasoning_of_text_turn(turns): dumps([(self._opening, None), *signed]),
                SIGNS_TEXT: b"",
            }
        if unwrapped:
            for _, seal in self._thoughts:
                if seal:
                    entries[seal_key(seal)] = self._issuer.encode()
        return entries | {HAS_REASONING: b""} if entries else {}

    def _end_thought(self, seal: Seal | None) -> None:
        if self._pieces or seal:
            self._thoughts.append(("".join(self._pieces), seal))
            self._pieces = []


def habit_entries(habits: tuple[str, ...], upstream: Upstream) -> dict[str, bytes]:
    """Store entries for the conventions that a reply showed its backend to follow."""
    return (
        {HABITS: dumps({digest(upstream.settings.url): habits}), HAS_REASONING: b""}
        if habits
        else {}
    )


def with_habits(upstream: Upstream, stored: Mapping[str, bytes]) -> Upstream:
    """Adjust `upstream` to the conventions that its earlier replies in this conversation showed."""
    if HABITS not in stored:
        return upstream
    shown = loads(stored[HABITS]).get(digest(upstream.settings.url), ())
    return upstream.adjusted(Adjustments(phases=True)) if "phases" in shown else upstream


def wanted_keys(request: Request, signs_text: bool) -> list[str]:
    """The stored entries that could matter to this request."""
    keys = [HABITS, *(key for key, _ in _unsealed_turns(request, signs_text))]
    for message in request.messages:
        if message.role == "assistant":
            seals = [part.seal for part in message.parts if type(part) is Thought and part.seal]
            keys += [seal_key(seal) for seal in seals if not seal.issuer]
    return keys


def restore(
    request: Request, stored: Mapping[str, bytes], sealed_only: bool, edits: Edits
) -> list[Message]:
    """Put back the thoughts of tool-calling turns, where the client has lost them."""
    if not stored:
        return request.messages
    changes: dict[int, Message] = {}
    for key, turn in _unsealed_turns(request, SIGNS_TEXT in stored):
        if key not in stored:
            continue
        entries = _decode_thoughts(stored[key])
        said = (
            "".join(text_of(message.parts) for message in turn)
            if key.startswith(store_keys.TEXT_TURN_PREFIX)
            else None
        )
        if said is not None and not said.lstrip().startswith(entries.pop(0)[0]):
            continue  # the stored thoughts belong to another answer to the same question
        thoughts: list[Part] = [Thought(*entry) for entry in entries]
        kept_text = any(type(p) is Thought and p.text for message in turn for p in message.parts)
        if (sealed_only or kept_text) and not any(type(t) is Thought and t.seal for t in thoughts):
            continue
        edits.repair(Repair.REASONING_RESTORED)
        for message in turn:
            parts = [part for part in message.parts if type(part) is not Thought]
            if thoughts or len(parts) < len(message.parts):
                changes[id(message)] = replace(message, parts=thoughts + parts, edited=True)
            thoughts = []
    return [changes.get(id(m), m) for m in request.messages] if changes else request.messages


def _turns(request: Request) -> Iterator[tuple[str, Iterator[Message]]]:
    return groupby(request.messages, lambda message: message.role)


def _unsealed_turns(request: Request, signs_text: bool) -> Iterator[tuple[str, list[Message]]]:
    """Each assistant turn that may have lost its thoughts, with the store key for them."""
    calls_before = 0
    turns = (list(group) for role, group in _turns(request) if role == "assistant")
    for number, turn in enumerate(turns):
        parts = [part for message in turn for part in message.parts]
        calls = [part for part in parts if type(part) is Call]
        if (calls or signs_text) and not any(type(p) is Thought and p.seal for p in parts):
            first = calls and _turn_key(request, calls[0].id, calls[0].name, calls_before)
            yield first or store_keys.reasoning_of_text_turn(number), turn
        calls_before += len(calls)


def _turn_key(request: Request, call_id: str, name: str, calls_before: int) -> str:
    if CLIENT_DIALECTS[request.dialect].history.clients_drop_call_ids:
        return store_keys.reasoning_of_call_at(calls_before, name)
    return store_keys.reasoning_of_call(call_id)
