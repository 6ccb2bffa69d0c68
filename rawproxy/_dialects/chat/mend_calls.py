"""Puts the tool-call fragments of one choice in order."""

import weakref

from ..._model import Doc, Repair, fresh_id
from ..._wire.frame import Frame
from ..._wire.json import GrowingJson, as_index, as_object, as_text, dump_text, load_object, loads
from ..base import Mender


class StreamedCall:
    def __init__(self, position: int, first: Doc) -> None:
        self.position = position
        self.first = first  # the fragment that announces it
        self.given_id = first.get("id")
        self.first_frame: Frame | None = None
        self.name = ""
        self.arguments = GrowingJson()
        self.cumulative = False  # each fragment repeats all before it
        # Fragments in frames that are held until later ones show what these mean.
        self.doubtful: list[tuple[Frame, Doc]] = []
        self.placeholder: tuple[Frame, Doc] | None = None

    def repeated_by(self, text: str) -> bool:
        return 0 < self.arguments.size <= len(text) and text.startswith(self.arguments.text())


class CallMender:
    def __init__(self, mender: Mender) -> None:
        self._mender: Mender = weakref.proxy(mender)  # a cycle would keep the request in memory
        self.all: list[StreamedCall] = []
        self.by_index: dict[int | None, StreamedCall] = {}  # the backend's, which may be wrong
        self._by_id: dict[str, StreamedCall] = {}
        self._announced: set[str] = set()
        self._undecided: set[StreamedCall] = set()

    @property
    def undecided(self) -> bool:
        """Whether frames must be held, because a fragment already seen may yet be rewritten."""
        return bool(self._undecided)

    def mend(self, frame: Frame, fragments: list[Doc]) -> None:
        for fragment in fragments:
            custom = fragment.get("type") == "custom" or (
                "custom" in fragment and "function" not in fragment
            )
            if not custom and type(fragment.get("function")) is not dict:
                fragment["function"] = {}
            body = as_object(fragment.get("custom" if custom else "function"))
            text = "" if custom else self._argument_text(frame, body)
            call = self._place(fragment, as_text(body.get("name")), text)
            self._mender.ensure(frame, fragment, "index", call.position, Repair.TOOL_INDEX)
            if fragment is call.first:
                self._announce(frame, call, "custom" if custom else "function")
            else:
                self._remove(frame, fragment, "id", Repair.TOOL_ID)
                if fragment.get("type") == "":
                    self._remove(frame, fragment, "type", Repair.TOOL_TYPE)
            self._mend_name(frame, call, fragment, body)
            if text:
                self._add_arguments(frame, call, body, text)
            self._undecided.add(call)
        self._undecided = {call for call in self._undecided if self._in_doubt(call, frame)}

    def settle(self) -> None:
        """No more fragments will come: decide what is still in doubt."""
        for call in self._undecided:
            call.placeholder = None
            if call.doubtful:
                self._settle_doubt(call)
        self._undecided.clear()

    def _place(self, fragment: Doc, name: str, text: str) -> StreamedCall:
        index, call_id = as_index(fragment.get("index")), as_text(fragment.get("id"))
        at_index = self.by_index.get(index) if index is not None else None
        latest = self.all[-1] if self.all else None
        if call_id in self._by_id:
            call: StreamedCall | None = self._by_id[call_id]
            if at_index and at_index.given_id == call_id:
                call = at_index  # in case several calls were given one id
            if call and self._is_another(call, name, text, moved=index not in self.by_index):
                call = None
        elif index is not None and at_index is None:
            # Some backends count fragments rather than calls.
            continues = text and not (name or call_id or text.lstrip().startswith("{"))
            call = latest if continues else None
        elif (call := at_index or latest) and call_id:
            # A new id is a new call, unless the backend makes one up for every fragment.
            opens = text.lstrip().startswith("{") and call.arguments.is_closed()
            call = None if opens or (name and text.lstrip()[:1] in ("", "{")) else call
        elif call and self._is_another(call, name, text, moved=index is None and name != call.name):
            call = None
        if call is None:
            call = StreamedCall(len(self.all), fragment)
            self.all.append(call)
        self.by_index[index] = call
        if call_id:
            self._by_id[call_id] = call
        return call

    def _is_another(self, call: StreamedCall, name: str, text: str, moved: bool) -> bool:
        """Whether a fragment that claims to belong to `call` can only be the start of another."""
        if not (name and call.name):
            return False
        if name != call.name:
            return moved or not self._name_goes_on(call)
        if call.placeholder or not call.arguments.is_closed():
            return False
        if not text:
            return moved
        return text.lstrip().startswith("{") and not _same_json(call.arguments.text(), text)

    def _name_goes_on(self, call: StreamedCall) -> bool:
        """Whether a further name can be the next piece of this one."""
        names = (tool.name for tool in self._mender.request.tools)
        return not call.arguments.size and call.name not in names

    def _announce(self, frame: Frame, call: StreamedCall, kind: str) -> None:
        call.first_frame = frame
        call_id = as_text(call.first.get("id"))
        if not call_id or call_id in self._announced:
            self._mender.ensure(frame, call.first, "id", fresh_id("call_"), Repair.TOOL_ID)
        self._announced.add(call_id)
        self._mender.ensure(frame, call.first, "type", kind, Repair.TOOL_TYPE)

    def _mend_name(self, frame: Frame, call: StreamedCall, fragment: Doc, body: Doc) -> None:
        name = as_text(body.get("name"))
        if fragment is call.first:
            call.name = name
            return
        if name and not call.name and call.first_frame:
            call.name = name
            first = as_object(call.first.get("function"))
            self._mender.ensure(call.first_frame, first, "name", name, Repair.TOOL_NAME)
        elif name and name != call.name and self._name_goes_on(call):
            call.name += name
            return
        self._remove(frame, body, "name", Repair.TOOL_NAME)

    def _remove(self, frame: Frame, doc: Doc, key: str, repair: Repair) -> None:
        if doc.get(key) is not None:
            del doc[key]
            self._mender.rewrite(frame, repair)

    def _argument_text(self, frame: Frame, function: Doc) -> str:
        value = function.get("arguments", "")
        text = value if type(value) is str else "" if value is None else dump_text(value)
        if text is not value:
            self._mender.ensure(frame, function, "arguments", text, Repair.TOOL_ARGUMENTS)
        return text

    def _add_arguments(self, frame: Frame, call: StreamedCall, function: Doc, text: str) -> None:
        if call.placeholder and text.lstrip().startswith("{"):
            # `{}` came first only to fill the field.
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
            return
        else:
            text = self._new_part(frame, call, function)
        call.arguments.add(text)

    def _new_part(self, frame: Frame, call: StreamedCall, function: Doc) -> str:
        text: str = function["arguments"]
        if call.repeated_by(text):
            call.cumulative = True
            return self._resent(frame, function, text[call.arguments.size :])
        follows_end = text.lstrip().startswith("{") and call.arguments.is_closed()
        if follows_end and _same_json(call.arguments.text(), text):
            return self._resent(frame, function, "")
        return text

    def _resent(self, frame: Frame, function: Doc, remainder: str) -> str:
        function["arguments"] = remainder
        self._mender.rewrite(frame, Repair.TOOL_ARGUMENTS_RESENT)
        return remainder

    def _could_nest(self, call: StreamedCall) -> bool:
        """`{"x":` then `{"x":1}` may be a repeat, or an honest object inside an object."""
        return not call.cumulative and call.arguments.text().rstrip()[-1:] in ":[,"

    def _settle_doubt(self, call: StreamedCall) -> None:
        pieces = [function["arguments"] for _, function in call.doubtful]
        honest = load_object(call.arguments.text() + "".join(pieces)) is not None
        for (frame, function), piece in zip(call.doubtful, pieces, strict=True):
            call.arguments.add(piece if honest else self._new_part(frame, call, function))
        call.doubtful.clear()

    def _in_doubt(self, call: StreamedCall, frame: Frame) -> bool:
        if call.placeholder and call.placeholder[0] is not frame:
            call.placeholder = None
        return bool(call.doubtful or call.placeholder or not call.name)


def _same_json(one: str, other: str) -> bool:
    value = load_object(other)
    return value is not None and value == load_object(one)


def _unwrapped(text: str) -> str:
    """A first fragment that is `null`, or an object encoded twice, as the object it stands for."""
    if text == "null":
        return "{}"
    if text.startswith('"{'):
        try:
            inner = loads(text)
        except ValueError:
            return text
        return inner if load_object(inner) is not None else text
    return text
