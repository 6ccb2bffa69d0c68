"""Assigns the tool-call fragments of one Chat choice to calls.

In a healthy stream, a call's first fragment has its index, id, type and name, and later fragments
have the index and more arguments. Backends omit the index, give every call index 0, count fragments
instead of calls, share one id between calls, or make up an id for each fragment. No single field
can be trusted, so `_place` weighs the id, the index, the name and the state of the arguments.

After mending, calls are numbered from 0 in order of appearance, and each has a unique id that only
its first fragment carries. A call is undecided, and its frames are held, while it has no name or
its arguments are ambiguous.

https://developers.openai.com/api/docs/guides/function-calling
"""

import weakref

from ..._model import Doc, Repair, fresh_id
from ..._wire.arguments import GrowingJson, same_json
from ..._wire.frame import Frame
from ..._wire.json import as_index, as_object, as_text
from ..endings import bad_call
from ..mender import Mender
from .mend_arguments import ArgumentMender, StreamedCall

_MOST_OBJECTS = 64  # per call; more than this means that the model is looping


class CallMender:
    """Tracks the calls of one choice, and mends the index, id, type and name of each fragment."""

    def __init__(self, mender: Mender) -> None:
        self._mender: Mender = weakref.proxy(mender)  # a cycle would keep the request in memory
        self._arguments = ArgumentMender(mender)
        self.all: list[StreamedCall] = []
        self.by_index: dict[int | None, StreamedCall] = {}  # by the backend's own index
        self._by_id: dict[str, StreamedCall] = {}
        self._undecided: set[StreamedCall] = set()

    @property
    def undecided(self) -> bool:
        return bool(self._undecided)

    def mend(self, frame: Frame, fragments: list[Doc]) -> list[Doc]:
        """The fragments to send in place of these."""
        mended = [
            each
            for fragment in fragments
            if not self._is_void(fragment)
            for each in self._mend_fragment(frame, fragment)
        ]
        self._undecided = {call for call in self._undecided if self._in_doubt(call, frame)}
        return mended

    def made(self) -> list[tuple[str, str]]:
        """The name and arguments of each call, including a further object that was only begun."""
        return [
            (call.name, arguments.text() if call.first["type"] == "function" else "{}")
            for call in self.all
            for arguments in (call.arguments, call.successor)
            if arguments
        ]

    def decide(self) -> None:
        """No more fragments will come: decide what is still in doubt."""
        for call in self._undecided:
            call.placeholder = None
            if call.doubtful:
                self._arguments.decide(call)
        self._undecided.clear()

    def _is_void(self, fragment: Doc) -> bool:
        """Whether a fragment is empty. Some servers send a zero-valued call to mean no call."""
        if any(as_object(fragment.get("function")).values()):
            return False
        said = {key for key, value in fragment.items() if value} - {"index", "type", "function"}
        index = as_index(fragment.get("index"))
        return not (said or (index is not None and index in self.by_index))

    def _mend_fragment(self, frame: Frame, fragment: Doc) -> list[Doc]:
        custom = fragment.get("type") == "custom" or (
            "custom" in fragment and "function" not in fragment
        )
        if not custom and type(fragment.get("function")) is not dict:
            flat = {
                key: fragment.pop(key) for key in ("name", "arguments", "input") if key in fragment
            }
            fragment["function"] = flat
            if flat:
                self._mender.rewrite(frame, Repair.REPLY_FIELDS)
        body = as_object(fragment.get("custom" if custom else "function"))
        self._mender.respell_name(frame, body)
        if not custom:
            self._mender.find_arguments(frame, body, "arguments")
        text = "" if custom else self._arguments.text_of(frame, body)
        call = self._place(fragment, as_text(body.get("name")), text)
        self._mender.ensure(frame, fragment, "index", call.position, Repair.TOOL_INDEX)
        if fragment is call.first:
            self._announce(frame, call, "custom" if custom else "function")
        else:
            self._remove(frame, fragment, "id", Repair.TOOL_ID)
            if fragment.get("type") == "":
                self._remove(frame, fragment, "type", Repair.TOOL_TYPE)
        self._mend_name(frame, call, fragment, body)
        self._undecided.add(call)
        surplus = self._arguments.add(frame, call, body, text) if text else ""
        return [fragment, *self._further_calls(frame, call, surplus)] if surplus else [fragment]

    def _further_calls(self, frame: Frame, call: StreamedCall, surplus: str) -> list[Doc]:
        """Turn further objects in a call into new calls to the same tool, dropping repeats."""
        fragments = []
        while surplus:
            successor = call.successor = call.successor or GrowingJson()
            _, surplus = successor.take(surplus)
            if not successor.is_closed():
                break
            call.objects += 1
            if call.objects > _MOST_OBJECTS:
                raise bad_call(f"put more than {_MOST_OBJECTS} objects in one call")
            text, call.successor = successor.text().strip(), None
            if same_json(call.arguments.text(), text):
                self._mender.rewrite(frame, Repair.TOOL_ARGUMENTS_RESENT)
                continue
            self._mender.rewrite(frame, Repair.JOINED_CALLS)
            function = {"name": call.name, "arguments": text}
            first = {"index": len(self.all), "id": fresh_id("call_"), "type": "function"}
            fragments.append(first | {"function": function})
            self.all.append(further := StreamedCall(len(self.all), fragments[-1]))
            further.name = call.name
            further.arguments.add(text)
        return fragments

    def _place(self, fragment: Doc, name: str, text: str) -> StreamedCall:
        """The call that a fragment belongs to, which is created if the fragment starts one."""
        index, call_id = as_index(fragment.get("index")), as_text(fragment.get("id"))
        at_index = self.by_index.get(index) if index is not None else None
        latest = self.all[-1] if self.all else None
        if call_id in self._by_id:
            # Several calls may have been given one id.
            named = at_index if at_index and at_index.given_id == call_id else self._by_id[call_id]
            is_new = self._is_another(named, name, text, moved=index not in self.by_index)
            call = None if is_new else named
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
        return text.lstrip().startswith("{") and not same_json(call.arguments.text(), text)

    def _name_goes_on(self, call: StreamedCall) -> bool:
        """Whether the call's name may be incomplete, so that a further name would continue it."""
        names = (tool.name for tool in self._mender.request.tools)
        return not call.arguments.size and call.name not in names

    def _announce(self, frame: Frame, call: StreamedCall, kind: str) -> None:
        call.first_frame = frame
        self._mender.ensure_new_id(frame, call.first, "id", "call_")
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

    def _in_doubt(self, call: StreamedCall, frame: Frame) -> bool:
        if call.placeholder and call.placeholder[0] is not frame:
            call.placeholder = None
        return bool(call.doubtful or call.placeholder or not call.name)
