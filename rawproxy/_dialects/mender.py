"""What the menders of all dialects share: the rules on endings and calls, and ways to rewrite."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

from .._model import Doc, Failure, Repair, fresh_id
from .._model.events import Event, Stop
from .._model.request import Tool
from .._wire.arguments import is_cut
from .._wire.frame import Frame, frame_of
from .._wire.json import as_object, as_text, dumps
from .base import ForOneReply
from .endings import cut, read_stop
from .requests import legal_name

# A call's name and its arguments, which are None if it was announced and never confirmed.
Made: TypeAlias = tuple[str, str | None]
_NAMES_FOR_ARGUMENTS = ("arguments", "input", "parameters", "args", "partial_json", "partialJson")


class Mender(ForOneReply, ABC):
    """Turns a backend's frames into a healthy stream, touching only the defective ones.

    Relay and translation both run behind it, so a defect is handled in one place.
    """

    underway = False  # a block or item is open: another backend could not take over
    has_content = False
    restarted = False  # it repeated its start, so it may be about to repeat its content
    finished = False  # the backend has said why it stopped
    finishes_early = False  # and has gone on after that, so only a proper end shows the last
    ended = False  # its terminal event has passed
    cut: Failure | None = None  # the latest frame has shown that the reply is not whole
    relays_unparsed = True  # its clients can pass over a frame that is not JSON
    calls_in_text = False  # a filter will look for them there
    limit: object = None  # on output tokens, as the backend was told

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
        """Whatever a normal ending still lacks."""

    @abstractmethod
    def mid_call(self) -> bool:
        """Whether a tool call's arguments are unfinished."""

    def sentinel(self, frame: Frame) -> list[Frame]:
        """Handle `[DONE]`, which only Chat's clients expect."""
        return self.stray()

    def bypass(self, frame: Frame) -> list[Frame]:
        """Handle a comment or a frame that does not parse."""
        return [frame]

    def release(self) -> list[Frame]:
        """Give up any frames held back for a decision."""
        return []

    # The rules

    def true_stop(self, word: str, calls: Sequence[Made], tokens: int = 0) -> Stop:
        """Why the reply stopped, by its own word, its calls' names and arguments, and its size."""
        claimed = read_stop(word)
        if claimed is None:
            self.cut_off(f"stopped for the reason {word[:100]!r}")
        if claimed in (Stop.LENGTH, Stop.FILTER):
            return claimed
        if self.is_at_limit(tokens):
            return Stop.LENGTH
        # Without tools of the client's, the word can only mean those that the backend ran.
        owed = not self.has_content or (self.request.tools and not self.calls_in_text)
        if claimed is Stop.TOOL_CALLS and owed and not calls:
            raise cut("said that it called a tool, but sent no call")
        for position, (name, arguments) in enumerate(calls, 1):
            self.check_call(name, arguments)
            if is_cut(arguments or ""):
                if position == len(calls):
                    return Stop.LENGTH
                raise cut(f"left the arguments for {name[:100]!r} unfinished")
        return Stop.TOOL_CALLS if calls else Stop.END

    def check_call(self, name: str, arguments: str | None) -> None:
        if not name:
            raise cut("sent a tool call without a name")
        if arguments is None or (not arguments.strip() and self.needs_arguments(name)):
            raise cut(f"called {name[:100]!r}, but never sent the arguments")

    def is_at_limit(self, output_tokens: int) -> bool:
        """Some servers report a normal end when the limit stops them."""
        return output_tokens > 0 and output_tokens == self.limit

    def needs_arguments(self, name: str) -> bool:
        """If not, a call that brings none stands for `{}`."""
        return bool(self._schema(name).get("required"))

    def unconfirmed(self, name: str, arguments: str) -> Made:
        """A call that no finish reason follows. Only a tool without parameters can do without."""
        return name, arguments or (None if self._schema(name).get("properties") else "")

    def _schema(self, name: str) -> Doc:
        tools = (t for t in self.request.tools if name in _spellings(t))
        return next((as_object(tool.schema) for tool in tools), {})

    def cut_off(self, problem: str) -> None:
        """Leaves it to `on_cut`, unless half a call rules out any normal ending."""
        if self.mid_call():
            raise cut(problem)
        self.cut = cut(problem)

    def take_back_finish(self) -> None:
        """It has gone on after its finish reason."""
        self.finishes_early, self.finished = self.finishes_early or self.finished, False

    def second_start(self, same_id: bool) -> list[Frame]:
        """Gateways that retry splice a new generation into the old one's stream."""
        if self.has_content and not same_id:
            self.cut_off("started a second reply in the middle of the first")
            return []
        self.restarted = self.has_content
        return self.stray()

    def ensure_new_id(self, frame: Frame, call: Doc, key: str, prefix: str) -> None:
        """Clients erase or skip a call whose id was used before."""
        if as_text(call.get(key)) in self._used_ids:
            self.ensure(frame, call, key, fresh_id(prefix), Repair.TOOL_ID)
        self._used_ids.add(call[key])

    def respell_name(self, frame: Frame, call: Doc) -> None:
        """Clients match names exactly, and some gateways change their case."""
        if name := as_text(call.get("name")):
            if name not in self._declared:
                self._declared[name] = self._declared_as(name)
            self.ensure(frame, call, "name", self._declared[name], Repair.TOOL_NAME)

    def _declared_as(self, name: str) -> str:
        known = {spelling for tool in self.request.tools for spelling in _spellings(tool)}
        alike = [each for each in known if each.lower() == name.lower()]
        if name in known or len(alike) != 1:
            return name
        # It may begin a longer name, or be declared in a form that was not read.
        is_piece = any(each.lower().startswith(name.lower()) for each in known - {*alike})
        is_declared = dumps(name) in dumps(self.request.source.get("tools"))
        return name if is_piece or is_declared else alike[0]

    def find_arguments(self, frame: Frame, holder: Doc, key: str) -> None:
        """Bring them under `key` if they came under another dialect's name."""
        for other in () if holder.get(key) else _NAMES_FOR_ARGUMENTS:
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
        self.edits.repair(Repair.STRAY_FRAME)
        return []

    def rewrite(self, frame: Frame, repair: Repair) -> None:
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
    return tool.name, tool.own_name or tool.name, legal_name(tool.name)
