"""The grammar in which arguments are nested elements.

It only looks like XML: no entity or DTD is ever expanded.
"""

from typing import Any, NamedTuple

from ..._model import Doc
from .bodies import bracketed
from .calls import ANY_OBJECT, Context, Written
from .cursor import Cursor, MalformedError, Step, finish
from .pairs import CDATA, header
from .values import Schema

_MAX_DEPTH = 32


class Elements(NamedTuple):
    """Reads arguments written as `<key>value</key>`, typed and nested as the tool's schema says."""

    # A token that stands before each tag. It tells tags from text, so CDATA is not needed with it.
    prefix: str = ""

    def calls(self, cursor: Cursor, context: Context) -> Step[list[Written]]:
        """Each element is a call, named after its tool."""
        calls = []
        while (yield from cursor.peek()) and not (yield from cursor.sees(*context.closings)):
            name, empty = yield from self._opening(cursor)
            arguments: Any = {}
            if not empty and (yield from cursor.peek()) == "{":
                arguments = yield from bracketed(cursor)
                yield from cursor.expect(f"</{name}>")
            elif not empty:
                content = yield from self._content(cursor, name)
                arguments = self._value(content, context.schema(name), 0, is_object=True)
            calls.append(Written(name, arguments, cursor.offset))
        if not calls:
            raise MalformedError
        return calls

    def named(self, cursor: Cursor, context: Context) -> Step[list[Written]]:
        """The rest of a tag that names the tool, and then its arguments."""
        name, _ = yield from header(cursor, ">")
        content, closing = yield from cursor.until(context.form.closing)
        cursor.seek(cursor.offset - len(closing))
        arguments = self._value(content, context.schema(name), 0, is_object=True)
        return [Written(name, arguments, cursor.offset)]

    def _opening(self, cursor: Cursor) -> Step[tuple[str, bool]]:
        yield from cursor.expect(f"{self.prefix}<")
        name = yield from cursor.name()
        return name, (yield from cursor.expect(">", "/>")) == "/>"

    def _content(self, cursor: Cursor, name: str) -> Step[str]:
        """Everything up to the element's own closing tag, as written."""
        opening, closing = f"{self.prefix}<{name}>", f"{self.prefix}</{name}>"
        start, depth = cursor.offset, 1
        while depth:
            _, stop = yield from cursor.until(closing, opening, f"{self.prefix}<![CDATA[")
            if stop in (opening, closing):
                depth += 1 if stop == opening else -1
            else:
                yield from cursor.until("]]>")
        return cursor.since(start).removesuffix(closing)

    def _children(self, content: str) -> list[tuple[str, str]] | None:
        """The elements that make up `content`, or None if it is anything else."""
        cursor, children = Cursor(content, ended=True), []
        try:
            while finish(cursor.peek()):
                name, empty = finish(self._opening(cursor))
                children.append((name, "" if empty else finish(self._content(cursor, name))))
        except MalformedError:
            return None
        return children

    def _value(self, content: str, schema: Schema, depth: int, is_object: bool = False) -> Any:
        if depth > _MAX_DEPTH:
            raise MalformedError
        kinds = {"object"} if is_object else schema.types
        has_tags = self.prefix and self.prefix in content
        children = None if "string" in kinds and not has_tags else self._children(content)
        if children is not None and "array" in kinds and all(n == "item" for n, _ in children):
            return [self._value(inner, schema.items(), depth + 1) for _, inner in children]
        if children is not None and ("object" in kinds or (children and not kinds)):
            return self._object(children, schema, depth + 1)
        if has_tags:
            raise MalformedError
        text = content if self.prefix else _without_cdata(content)
        return (ANY_OBJECT if is_object else schema).read(text)

    def _object(self, children: list[tuple[str, str]], schema: Schema, depth: int) -> Doc:
        grouped: dict[str, list[str]] = {}
        for name, content in children:
            grouped.setdefault(name, []).append(content)
        fields: Doc = {}
        for name, contents in grouped.items():
            field = schema.field(name)
            if len(contents) == 1:
                fields[name] = self._value(contents[0], field, depth)
                is_bare_item = "array" in field.types and not field.types & {"string", "object"}
                if not is_bare_item or fields[name] is None or type(fields[name]) is list:
                    continue
            fields[name] = [self._value(content, field.items(), depth) for content in contents]
        return fields


def _without_cdata(content: str) -> str:
    # `_content` has checked that every CDATA section closes, so this split takes linear time.
    pieces = CDATA.split(content)
    only_sections = len(pieces) > 1 and not "".join(pieces[::2]).strip()
    return "".join(pieces[1::2] if only_sections else pieces)
