"""The reply filter that turns markup into calls."""

from ..._dialects.requests import legal_name
from ..._model import Doc, Edits, Repair, fresh_id
from ..._model.events import (
    NORMAL_STOPS,
    Arguments,
    CallEnd,
    CallStart,
    Event,
    Finish,
    Reasoning,
    ReasoningEnd,
    Text,
)
from ..._model.request import Request
from ..._wire.arguments import arguments_object
from ..._wire.json import dump_text
from ..base import Filter
from .channels import Channel
from .scanner import Found, Piece, Scanner
from .values import Schema


class RecoverCalls(Filter):
    """Turns the tool calls that a model wrote as text into call events.

    The answer and the reasoning each have a scanner. A call in the reasoning is only a draft,
    unless the model stops straight after it without ever closing its reasoning. Some backends send
    a call both as text and natively, and the client must run it only once. So a native call that
    follows a call from text waits for the end of the reply, where the two can be compared.

    If the request allows no call, only the channels are separated.
    """

    reads_markup = True

    def __init__(self, request: Request, edits: Edits) -> None:
        offered = [tool for tool in request.tools if request.forced_tool in (None, tool.name)]
        if request.tool_choice == "none":
            offered = []
        tools = {name: Schema(t.schema) for t in offered for name in (t.name, legal_name(t.name))}
        self._edits = edits
        self._text = Scanner(tools, is_reply=True, is_json=request.format is not None)
        self._reasoning = Scanner(tools)
        self._in_analysis = False
        self._gap: str | None = None  # white space after a call, kept in case prose follows
        # The calls at the end of the reasoning so far. They count only if the reasoning is never
        # closed.
        self._drafts: list[Found] = []
        self._written: list[tuple[str, Doc]] = []  # calls from text that no native call has matched
        self._native: dict[int, tuple[CallStart, list[str]]] = {}
        self._delayed: list[int] = []  # keys of native calls that may repeat a call from text
        self._count = 0

    def feed(self, event: Event) -> list[Event]:
        match event:
            case Text(text):
                events = self._close_reasoning() + self._read_text(self._text.feed(text))
                self.mid_call = self._text.mid_call
                return events
            case Reasoning(text):
                self._text.may_be_reasoning = False
                return self._read_reasoning(self._reasoning.feed(text))
            case ReasoningEnd():
                self._text.may_be_reasoning = False
                return [*self._close_reasoning(), event]
            case CallStart(key):
                events = self._end_text(stopped=True)
                self._native[key] = (event, [])
                if self._written:
                    self._delayed.append(key)
                    return events
                return [*events, event]
            case Arguments(key) | CallEnd(key):
                if key in self._native and type(event) is Arguments:
                    self._native[key][1].append(event.text)
                return [] if key in self._delayed else [event]
            case Finish(stop):
                return [*self._finish(stop in NORMAL_STOPS), event]
        return [event]

    def flush(self) -> list[Event]:
        return self._end_text(stopped=False)

    def _end_text(self, stopped: bool) -> list[Event]:
        self.mid_call = False
        return self._close_reasoning() + self._read_text(self._text.end(stopped))

    def _read_text(self, pieces: list[Piece]) -> list[Event]:
        events: list[Event] = []
        for piece in pieces:
            if isinstance(piece, Found):
                events += self._calls(piece)
                self._gap = ""
            elif isinstance(piece, Channel):
                if self._in_analysis:
                    events.append(ReasoningEnd())
                self._in_analysis = piece is Channel.REASONING
            elif self._in_analysis:
                events.append(Reasoning(piece))
            elif self._gap is not None and piece.isspace():
                self._gap += piece
            else:
                events.append(Text((self._gap or "") + piece))
                self._gap = None
        return events

    def _read_reasoning(self, pieces: list[Piece]) -> list[Event]:
        events: list[Event] = []
        for piece in pieces:
            if isinstance(piece, Found):
                self._drafts.append(piece)
            elif isinstance(piece, str) and self._drafts and piece.isspace():
                self._drafts.append(Found([], piece))
            elif isinstance(piece, str):
                events += [*self._discard_drafts(), Reasoning(piece)]
        return events

    def _discard_drafts(self) -> list[Event]:
        drafts, self._drafts = self._drafts, []
        return [Reasoning(draft.source) for draft in drafts]

    def _close_reasoning(self) -> list[Event]:
        if not (self._drafts or self._reasoning.holding):
            return []
        return self._read_reasoning(self._reasoning.end(stopped=False)) + self._discard_drafts()

    def _calls(self, found: Found) -> list[Event]:
        events: list[Event] = []
        for name, arguments in found.calls:
            if self._take_native_duplicate(name, arguments):
                continue
            self._edits.repair(Repair.CALL_AS_TEXT)
            self._written.append((legal_name(name), arguments))
            self._count += 1
            key = -self._count  # the backend's own keys are never negative
            start = CallStart(key, fresh_id("call_"), name)
            events += [start, Arguments(key, dump_text(arguments)), CallEnd(key)]
        return events

    def _take_native_duplicate(self, name: str, arguments: Doc) -> bool:
        for key, (start, pieces) in self._native.items():
            same_tool = start.name == legal_name(name) and key not in self._delayed
            if same_tool and arguments_object("".join(pieces)) == arguments:
                del self._native[key]
                return True
        return False

    def _finish(self, stopped: bool) -> list[Event]:
        events = self._read_reasoning(self._reasoning.end(stopped))
        if not stopped:
            events += self._discard_drafts()
        for draft in self._drafts:
            events += self._calls(draft)
        events += self._read_text(self._text.end(stopped))
        for start, pieces in (self._native[key] for key in self._delayed):
            text = "".join(pieces)
            if (duplicate := (start.name, arguments_object(text))) in self._written:
                self._written.remove(duplicate)
            else:
                events += [start, Arguments(start.key, text), CallEnd(start.key)]
        return events
