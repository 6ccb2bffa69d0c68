"""Turns Vertex's `partialArgs`, values addressed by JSON path, into a stream of JSON text."""

import re
from typing import Any

from ..._model import Doc
from ..._wire.json import Pieces, as_text, dump_text, joined_up
from ..endings import bad_call

Step = str | int
_STEP = re.compile(r"""\[(\d{1,9})\]|\[(['"])((?:\\.|(?!\2)[^\\])*)\2\]|\.([^.\[]+)""")


class PartialArguments:
    """Builds one call's arguments, both as an object and as text that only ever grows.

    While paths arrive in document order, each value can be written at once. Text that has been sent
    cannot be changed, so after a path goes back to an earlier value, the top-level members affected
    from then on are written at the end. A repeated key then overrides its first occurrence.
    """

    def __init__(self) -> None:
        self._root: Doc = {}
        self._at: list[Step] = []  # the path of the value that was written last
        self._in_string = False
        # The top-level members that `close` has to write, in order.
        self._late: dict[str, None] = {}

    def add(self, partial: Doc) -> str:
        """Add one value, and return the JSON text that can be sent for it at once, if any."""
        path = _path(as_text(partial.get("jsonPath")))
        is_text, text = "stringValue" in partial, as_text(partial.get("stringValue"))
        value = partial.get("numberValue", partial.get("boolValue"))
        pairs = enumerate(zip(path, self._at, strict=False))
        shared = next((depth for depth, (new, old) in pairs if new != old), None)
        is_new = self._put(path, Pieces([text]) if is_text else value, shared or 0)
        piece = dump_text(text)[1:-1] if is_text else dump_text(value)
        if not self._late and path == self._at and is_text and self._in_string:
            return piece
        if self._late or not is_new or (self._at and shared is None):
            self._late[str(path[0])] = None
            return ""
        depth = shared or 0
        opening = self._closing(depth) + "," if self._at else "{"
        for position, step in enumerate(path[depth:]):
            bracket = ("[" if type(step) is int else "{") if position else ""
            opening += bracket + ("" if type(step) is int else f"{dump_text(step)}:")
        self._at, self._in_string = path, is_text
        quote = '"' if is_text else ""
        return opening + quote + piece

    def close(self) -> str:
        late = [
            f",{dump_text(name)}:{dump_text(joined_up(self._root[name]))}" for name in self._late
        ]
        return f"{self._closing(0)}{''.join(late)}}}" if self._at else ""

    def value(self) -> Doc:
        joined: Doc = joined_up(self._root)
        return joined

    def _closing(self, depth: int) -> str:
        brackets = ("]" if type(step) is int else "}" for step in reversed(self._at[depth + 1 :]))
        quote = '"' if self._in_string else ""
        return quote + "".join(brackets)

    def _put(self, path: list[Step], value: Any, depth: int) -> bool:
        """Store `value` at `path`. Returns whether the step at `depth` had to be created."""
        holder: Any = self._root
        is_new = False
        for position, step in enumerate(path):
            fits = type(holder) is list and step in range(len(holder) + 1)
            if not (fits if type(step) is int else type(holder) is dict):
                raise bad_call("streamed arguments whose paths contradict each other")
            is_last = position == len(path) - 1
            if missing := step == len(holder) if type(step) is int else step not in holder:
                inner = value if is_last else [] if type(path[position + 1]) is int else {}
                if type(step) is int:
                    holder.append(inner)
                else:
                    holder[step] = inner
            elif is_last and type(holder[step]) is type(value) is Pieces:
                holder[step] += value
            elif is_last:
                holder[step] = value
            is_new |= missing and position == depth
            holder = holder[step]
        return is_new


def _path(text: str) -> list[Step]:
    steps = _STEP.findall(text[1:] if text.startswith("$") else f".{text}")
    if not 0 < len(steps) <= 100:
        raise bad_call("streamed an argument without a usable path")
    return [
        int(n) if n else name or re.sub(r"\\(.)", r"\1", quoted) for n, _, quoted, name in steps
    ]
