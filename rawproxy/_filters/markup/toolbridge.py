"""The ToolBridge form. It only looks like XML: no entity or DTD is ever expanded."""

import re
from collections.abc import Mapping
from typing import Any

from ..._model import Doc
from .cursor import Cursor, MalformedError, Step, finish
from .values import Schema

_CDATA = re.compile(r"<!\[CDATA\[(.*?)\]\]>", re.DOTALL)
_DEEPEST = 32


def read_calls(cursor: Cursor, tools: Mapping[str, Schema]) -> Step[list[tuple[str, Any]]]:
    calls = []
    while not (yield from cursor.accept("</toolbridge:calls>", "</toolbridge_calls>")):
        name, empty = yield from _opening(cursor)
        arguments: Any = {}
        if not empty and (yield from cursor.peek()) == "{":
            arguments = yield from cursor.json()
            yield from cursor.expect(f"</{name}>")
        elif not empty:
            content = yield from _content(cursor, name)
            arguments = _value(content, tools.get(name) or Schema({}), 0, is_object=True)
        calls.append((name, arguments))
    return calls


def _opening(cursor: Cursor) -> Step[tuple[str, bool]]:
    yield from cursor.expect("<")
    name = yield from cursor.name()
    return name, (yield from cursor.expect(">", "/>")) == "/>"


def _content(cursor: Cursor, name: str) -> Step[str]:
    """Everything up to the element's own closing tag, as written."""
    pieces, depth = [], 1
    while True:
        text, stop = yield from cursor.until(f"</{name}>", f"<{name}>", "<![CDATA[")
        pieces.append(text)
        if stop == "<![CDATA[":
            stop += "".join((yield from cursor.until("]]>")))
        elif not (depth := depth + (-1 if stop[1] == "/" else 1)):
            return "".join(pieces)
        pieces.append(stop)


def _children(content: str) -> list[tuple[str, str]] | None:
    """The elements that make up `content`, or None if it is anything else."""
    cursor, children = Cursor(content, ended=True), []
    try:
        while finish(cursor.peek()):
            name, empty = finish(_opening(cursor))
            children.append((name, "" if empty else finish(_content(cursor, name))))
    except MalformedError:
        return None
    return children


def _value(content: str, schema: Schema, depth: int, is_object: bool = False) -> Any:
    if depth > _DEEPEST:
        raise MalformedError
    kinds = {"object"} if is_object else schema.types
    children = None if "string" in kinds else _children(content)
    if children is not None and "array" in kinds and all(name == "item" for name, _ in children):
        return [_value(inner, schema.items(), depth + 1) for _, inner in children]
    if children is not None and ("object" in kinds or (children and not kinds)):
        return _fields(children, schema, depth + 1)
    return (Schema({"type": "object"}) if is_object else schema).read(_text(content))


def _fields(children: list[tuple[str, str]], schema: Schema, depth: int) -> Doc:
    grouped: dict[str, list[str]] = {}
    for name, content in children:
        grouped.setdefault(name, []).append(content)
    fields: Doc = {}
    for name, contents in grouped.items():
        field = schema.field(name)
        if len(contents) == 1:
            fields[name] = _value(contents[0], field, depth)
            is_bare_item = "array" in field.types and not field.types & {"string", "object"}
            if not is_bare_item or fields[name] is None or type(fields[name]) is list:
                continue
        fields[name] = [_value(content, field.items(), depth) for content in contents]
    return fields


def _text(content: str) -> str:
    # `_content` has seen each CDATA section close, so this search stays linear.
    pieces = _CDATA.split(content)
    only_sections = len(pieces) > 1 and not "".join(pieces[::2]).strip()
    return "".join(pieces[1::2] if only_sections else pieces)
