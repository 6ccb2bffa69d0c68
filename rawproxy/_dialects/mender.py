"""The base of every dialect's mender, with the rules on endings and tool calls.

Backends that claim a dialect often break it: they omit events, reuse ids, resend arguments, or
report success after half an answer. A mender takes the frames of one attempt and gives out a stream
that a strict client accepts. Relay and translation both run behind it, so each defect is handled
once. Its flags record how far the reply has come:

    has_content   the model has produced text, reasoning or a call
    has_answer    it has produced more than reasoning
    finished      the backend has given a finish reason; further content can take this back
    ended         the terminal event has been given out; this is final

Whatever the dialect, these rules hold:

- A healthy frame keeps its bytes. A repair changes the parsed frame and is counted in `edits`.
- A reply ends normally only if it shows that it is whole (see `endings.py`), or `on_cut` allows it.
- What the proxy supplied is never evidence against the backend.
- Within a dialect, an unknown finish reason, event or field is no defect.
- A call without a name, or with unfinished arguments, is never reported as ready to run.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

from .._model import Doc, Edits, Failure, Repair, fresh_id
from .._model.events import NORMAL_STOPS, Event, Stop
from .._model.request import Request, Tool
from .._wire.arguments import is_cut
from .._wire.frame import Frame, frame_of
from .._wire.json import as_object, as_text, dumps
from .base import ForOneReply
from .endings import bad_call, cut, is_unknown_stop, read_stop, says_failure, stopped_for
from .errors import looks_like_error, read_error
from .mend_finish import EarlyFinish
from .requests import sent_names
from .splice import Splice

# A call's name and arguments. The arguments are None if they were expected and never came.
CallSummary: TypeAlias = tuple[str, str | None]
_NAMES_FOR_ARGUMENTS = ("arguments", "input", "parameters", "args", "partial_json", "partialJson")


class Mender(ForOneReply, ABC):
    """Turns a backend's frames into a healthy stream, touching only the defective frames.

    The hub offers each frame to `skim`, and parses it for `mend` only if `skim` declines. A
    subclass knows its dialect's events, and passes the finish reason and the calls to `true_stop`.
    """

    underway = False  # a block or item has started, so another backend could not take over
    has_content = False
    has_answer = False
    restarted = False  # the backend repeated its start event, and may repeat its content too
    finished = False  # the backend has said why it stopped
    finishes_early = False  # content followed a finish reason, so only a clean end is trusted
    ended = False  # the terminal event has been given out
    cut: Failure | None = None  # the latest frame has shown that the reply is not whole
    relays_unparsed = True  # the dialect's clients tolerate a frame that is not JSON
    calls_in_text = False  # a filter will look for tool calls in the reply's text
    limit: object = None  # the limit on output tokens that was sent to the backend
    same_dialect = False  # the client speaks the backend's dialect
    possible_error: Doc | None = None  # an unknown event that looked like an error report

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self.early_finish = EarlyFinish(edits)

    @abstractmethod
    def skim(self, frame: Frame) -> Event | None:
        """The event in a healthy frame that holds one plain delta. This is the per-token path.

        None sends the frame to `mend`.
        """

    @abstractmethod
    def mend(self, frame: Frame, doc: Doc) -> list[Frame]:
        """The frames to pass on in place of this one. Raises Failure if it reports an error."""

    @abstractmethod
    def close(self) -> list[Frame]:
        """The frames that the stream still lacks for a normal ending."""

    @abstractmethod
    def mid_call(self) -> bool:
        """Whether a tool call's arguments are unfinished."""

    @abstractmethod
    def splice(self) -> Splice:
        """What would join a further attempt to a relay of this one."""

    @abstractmethod
    def counts_in(self, doc: Doc) -> Doc | None:
        """A frame for the reader with only the usage of `doc`, a frame that failed the reply."""

    def sentinel(self, frame: Frame) -> list[Frame]:
        """Handle `[DONE]`, which only Chat's clients expect."""
        return self.stray()

    def bypass(self, frame: Frame) -> list[Frame]:
        """Handle a comment or a frame that does not parse."""
        return self.early_finish.gate([frame])

    def release(self) -> list[Frame]:
        """Return any frames that were held back until later frames could explain them."""
        return []

    # The rules

    def passes(self, word: str) -> bool:
        """Whether a finish reason is left for the client to understand."""
        return self.same_dialect and is_unknown_stop(word)

    def true_stop(self, word: str, calls: Sequence[CallSummary], tokens: int = 0) -> Stop:
        """Why the reply really stopped, given its finish reason, its calls and its output tokens.

        Unfinished arguments in the last call count as reaching the limit. A call that is unusable
        in any other way raises Failure. Stop.UNKNOWN means that the reason must stay as it is.
        """
        claimed = read_stop(word)
        if self.passes(word):
            if all(self._is_whole(*call) for call in calls):
                return Stop.UNKNOWN
            if claimed is None:  # the client might take the reason for leave to run the call
                raise stopped_for(word, "a tool call was unfinished")
        elif claimed is None:
            self.cut_off(stopped_for(word))
        if claimed in (Stop.LENGTH, Stop.FILTER):
            return claimed
        if self.is_at_limit(tokens):
            return Stop.LENGTH
        # If the client offered no tools, the reason may refer to tools that the backend ran.
        owed = not self.has_content or (self.request.tools and not self.calls_in_text)
        if claimed is Stop.TOOL_CALLS and owed and not calls:
            raise bad_call("said that it called a tool, but sent no call")
        for position, (name, arguments) in enumerate(calls, 1):
            self.check_call(name, arguments)
            if is_cut(arguments or ""):
                if position == len(calls):
                    return Stop.LENGTH
                raise bad_call(f"left the arguments for {name[:100]!r} unfinished")
        return Stop.TOOL_CALLS if calls else Stop.END

    def check_call(self, name: str, arguments: str | None) -> None:
        if not name:
            raise bad_call("sent a tool call without a name")
        if arguments is None or (not arguments.strip() and self.needs_arguments(name)):
            raise bad_call(f"called {name[:100]!r}, but never sent the arguments")

    def _is_whole(self, name: str, arguments: str | None) -> bool:
        if not name or arguments is None:
            return False
        return not (is_cut(arguments) if arguments.strip() else self.needs_arguments(name))

    def check_event(self, kind: str, doc: Doc, dialect: str) -> None:
        """Raise if an event that is not the dialect's own reports an error.

        A new kind of event may have a `message` too. Within a dialect it passes, unless its kind
        says failure, and `raise_possible_error` comes back to it.
        """
        if looks_like_error(doc):
            if doc.get("error") or says_failure(kind) or not (kind and self.same_dialect):
                raise read_error(doc, dialect)
            self.possible_error = doc

    def raise_possible_error(self) -> None:
        """No finish reason has come, so an event that looked like an error was one."""
        if self.possible_error:
            raise read_error(self.possible_error, self.request.dialect)

    def is_at_limit(self, output_tokens: int) -> bool:
        """Some servers report a normal end when the limit stops them."""
        return output_tokens > 0 and output_tokens == self.limit

    def needs_arguments(self, name: str) -> bool:
        """Whether the tool has required parameters. If not, missing arguments mean `{}`."""
        return bool(self._schema(name).get("required"))

    def unconfirmed(self, name: str, arguments: str) -> CallSummary:
        """Describe a call that no known finish reason followed.

        Empty arguments may then have been cut off, so they count as missing unless the tool has no
        parameters at all.
        """
        return name, arguments or (None if self._schema(name).get("properties") else "")

    def _schema(self, name: str) -> Doc:
        tools = (t for t in self.request.tools if name in _spellings(t))
        return next((as_object(tool.schema) for tool in tools), {})

    def cut_off(self, failure: Failure) -> None:
        """Record a cut, which the `on_cut` setting may forgive. Inside a call, raise it instead."""
        if self.mid_call():
            raise failure
        self.cut = failure

    def doubts(self, stop: Stop) -> bool:
        """Whether more is likely to follow a finish reason, so that it must not go out yet."""
        return stop in NORMAL_STOPS and (self.finishes_early or not self.has_answer)

    def take_back_finish(self) -> None:
        """Note that more content has come, which voids any earlier finish reason."""
        self.finishes_early, self.finished = self.finishes_early or self.finished, False
        self.early_finish.withdraw()

    def second_start(self, same_id: bool) -> list[Frame]:
        """Drop a repeated start event, and record a cut if a different reply begins with it.

        Gateways that retry splice a new generation into the stream of the old one. Only ids that
        the backend gave are compared, so its late start after a supplied one has `same_id`. If that
        start does begin a new generation, the blocks or items that start again will show it.
        """
        if self.has_content and not same_id:
            self.cut_off(cut("started a second reply in the middle of the first"))
            return []
        self.restarted = self.has_content
        return self.stray()

    def ensure_new_id(self, frame: Frame, call: Doc, key: str, prefix: str) -> None:
        """Replace a missing or reused call id. Clients erase or skip a call whose id is reused."""
        if as_text(call.get(key)) in self._used_ids:
            self.ensure(frame, call, key, fresh_id(prefix), Repair.TOOL_ID)
        self._used_ids.add(call[key])

    def respell_name(self, frame: Frame, call: Doc) -> None:
        """Restore the declared case of a tool's name, which some gateways change."""
        if name := as_text(call.get("name")):
            if name not in self._declared:
                self._declared[name] = self._declared_as(name)
            self.ensure(frame, call, "name", self._declared[name], Repair.TOOL_NAME)

    def _declared_as(self, name: str) -> str:
        known = {spelling for tool in self.request.tools for spelling in _spellings(tool)}
        alike = [each for each in known if each.lower() == name.lower()]
        if name in known or len(alike) != 1:
            return name
        # Leave a name that may be the first piece of a longer name, or that the client declared in
        # a form that the request reader skipped.
        is_piece = any(each.lower().startswith(name.lower()) for each in known - {*alike})
        is_declared = dumps(name) in dumps(self.request.source.get("tools"))
        return name if is_piece or is_declared else alike[0]

    def find_arguments(self, frame: Frame, holder: Doc, key: str) -> None:
        """Move a call's arguments to `key` if they came under another dialect's field name."""
        if holder.get(key):
            return
        for other in _NAMES_FOR_ARGUMENTS:
            if holder.get(other):
                self.ensure(frame, holder, key, holder.pop(other), Repair.TOOL_ARGUMENTS)
                return

    @cached_property
    def _declared(self) -> dict[str, str]:
        return {}

    @cached_property
    def _used_ids(self) -> set[str]:
        return {"", *(call.id for call in self.request.calls())}

    # Ways to rewrite

    def supplied(self, *docs: Doc) -> list[Frame]:
        """Frames that the backend left out, mended as if it had sent them."""
        return [frame for doc in docs for frame in self.mend(frame_of(doc), doc)]

    def stray(self) -> list[Frame]:
        """Count a frame that has no place in the stream, and pass nothing on for it."""
        self.edits.repair(Repair.STRAY_FRAME)
        return []

    def rewrite(self, frame: Frame, repair: Repair) -> None:
        """Count a repair, and discard the frame's original bytes so that it is encoded afresh."""
        frame.raw = None
        self.edits.repair(repair)

    def ensure(self, frame: Frame, doc: Doc, key: str, value: object, repair: Repair) -> None:
        """Make `doc[key]`, somewhere inside `frame`, equal to `value`."""
        if doc.get(key) != value or type(doc.get(key)) is not type(value):
            doc[key] = value
            self.rewrite(frame, repair)

    def supply(self, frame: Frame, doc: Doc, defaults: Doc) -> None:
        """Fill in the required fields that `doc` lacks, or has with the wrong type."""
        for key, value in defaults.items():
            if type(doc.get(key)) is not type(value):
                doc[key] = value
                self.rewrite(frame, Repair.REPLY_FIELDS)

    def ensure_name(self, frame: Frame, kind: str) -> None:
        """Give the frame an `event:` line that agrees with its type."""
        if kind.isprintable() and frame.name != (name := kind.encode()):
            frame.name = name
            if frame.data:
                self.rewrite(frame, Repair.EVENT_NAME)


def _spellings(tool: Tool) -> tuple[str, ...]:
    return (*sent_names(tool.name), tool.own_name or tool.name)
