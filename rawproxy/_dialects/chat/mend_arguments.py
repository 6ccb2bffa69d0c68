"""Makes the fragments of a Chat call's arguments add up to what the model wrote, exactly once.

Clients concatenate the fragments. That goes wrong when a backend sends `{}` before the real
arguments, repeats everything so far in each fragment, encodes the object twice, or puts several
objects in one call.

Two cases cannot be decided on arrival. A first `{}` may be a placeholder or the real arguments, and
a fragment that starts with all the earlier text may be a repeat or a nested object. Such fragments
are noted on the `StreamedCall`, and their frames are held until the meaning is clear.
"""

import weakref

from ..._model import Doc, Repair
from ..._wire.arguments import GrowingJson
from ..._wire.frame import Frame
from ..._wire.json import dump_text, load_object, loads
from ..mender import Mender


class StreamedCall:
    """What has arrived of one tool call."""

    def __init__(self, position: int, first: Doc) -> None:
        self.position = position
        self.first = first  # the fragment that announces the call
        self.given_id = first.get("id")
        self.first_frame: Frame | None = None
        self.name = ""
        self.arguments = GrowingJson()
        self.cumulative = False  # whether each fragment repeats all the earlier text
        self.successor: GrowingJson | None = None  # a further object, begun after the arguments
        self.objects = 1
        # Ambiguous fragments, with the held frames that contain them.
        self.doubtful: list[tuple[Frame, Doc]] = []
        self.placeholder: tuple[Frame, Doc] | None = None

    def repeated_by(self, text: str) -> bool:
        return 0 < self.arguments.size <= len(text) and text.startswith(self.arguments.text())


class ArgumentMender:
    """Rewrites each fragment's `arguments` to hold only text that is new to its call."""

    def __init__(self, mender: Mender) -> None:
        self._mender: Mender = weakref.proxy(mender)  # a cycle would keep the request in memory

    def text_of(self, frame: Frame, function: Doc) -> str:
        value = function.get("arguments", "")
        text = value if type(value) is str else "" if value is None else dump_text(value)
        if text is not value:
            self._mender.ensure(frame, function, "arguments", text, Repair.TOOL_ARGUMENTS)
        return text

    def add(self, frame: Frame, call: StreamedCall, function: Doc, text: str) -> str:
        """Add a fragment's text to `call`. Returns any text that belongs to a further object."""
        if call.successor:
            function["arguments"], frame.raw = "", None
            return text
        if call.placeholder and text.lstrip().startswith("{"):
            # The earlier `{}` was a placeholder, so blank it in its held frame.
            self._resent(*call.placeholder, "")
            call.arguments = GrowingJson()
        call.placeholder = None
        if not call.arguments.size:
            text = _unwrapped(text)
            self._mender.ensure(frame, function, "arguments", text, Repair.TOOL_ARGUMENTS)
            if text == "{}":
                call.placeholder = (frame, function)
        elif call.doubtful or (call.repeated_by(text) and self._could_nest(call)):
            call.doubtful.append((frame, function))
            return ""
        else:
            text = self._new_part(frame, call, function)
        text, surplus = call.arguments.take(text)
        if surplus:
            function["arguments"], frame.raw = text, None
        self._mender.ensure(frame, function, "arguments", text, Repair.TOOL_ARGUMENTS)
        return surplus

    def _new_part(self, frame: Frame, call: StreamedCall, function: Doc) -> str:
        text: str = function["arguments"]
        if call.repeated_by(text):
            call.cumulative = True
            return self._resent(frame, function, text[call.arguments.size :])
        return text

    def _resent(self, frame: Frame, function: Doc, remainder: str) -> str:
        function["arguments"] = remainder
        self._mender.rewrite(frame, Repair.TOOL_ARGUMENTS_RESENT)
        return remainder

    def _could_nest(self, call: StreamedCall) -> bool:
        """Whether a value may start here, so that `{"x":` then `{"x":1}` could be nesting."""
        return not call.cumulative and call.arguments.text().rstrip()[-1:] in ":[,"

    def decide(self, call: StreamedCall) -> None:
        """Take the doubtful fragments as sent if that gives a JSON object, or else as repeats."""
        pieces = [function["arguments"] for _, function in call.doubtful]
        is_literal = load_object(call.arguments.text() + "".join(pieces)) is not None
        for (frame, function), piece in zip(call.doubtful, pieces, strict=True):
            call.arguments.add(piece if is_literal else self._new_part(frame, call, function))
        call.doubtful.clear()


def _unwrapped(text: str) -> str:
    """Undo the defects of a first fragment: `null`, a leading `{}`, or double encoding."""
    if text == "null":
        return "{}"
    if text.startswith("{}{"):
        return text[2:]  # the `{}` was a placeholder
    if text.startswith('"{'):
        try:
            inner = loads(text)
        except ValueError:
            return text
        return inner if load_object(inner) is not None else text
    return text
