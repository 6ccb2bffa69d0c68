"""The grammar in which each argument is a key and a bare value between tags."""

import re
from typing import Any

from msgspec import Struct

from ..._model import Doc
from .bodies import bracketed
from .calls import Beyond, Context, Written
from .cursor import Cursor, MalformedError, Step
from .values import Schema

LONGEST_HEADER = 300
_HEADER = re.compile(r"""\s*+(?:"([^"\n]+)"|'([^'\n]+)'|([^"'<>\n]+))((?:\s+\w+="[^"]*")*)\s*""")
_SAYS_JSON = re.compile(r'string="false"|type="(?!string")')
CDATA = re.compile(r"<!\[CDATA\[(.*?)\]\]>", re.DOTALL)


def header(cursor: Cursor, end: str) -> Step[tuple[str, str]]:
    """A name, perhaps quoted, and the attributes after it."""
    text, _ = yield from cursor.until(end, limit=LONGEST_HEADER)
    if not (match := _HEADER.fullmatch(text)):
        raise MalformedError
    return match[1] or match[2] or match[3].strip(), match[4]


class Pairs(Struct, frozen=True):
    """One model family's tags for keys and values. Calling it parses one call.

    Values are not escaped, so a value may contain the very tags that delimit it, and models
    sometimes leave out a closing tag. Where the text could be read either way, it is not a call.
    """

    name_end: str  # empty if the name stands bare
    key_start: str
    key_end: str
    value_start: str  # empty if the value follows `key_end`
    value_end: str
    padded: bool = False  # the template puts a line break on each side of a value
    cdata: bool = False
    type_tags: tuple[str, ...] = ()  # the tags around an optional type between key and value

    def __call__(self, cursor: Cursor, context: Context) -> Step[list[Written]]:
        if self.name_end:
            name, _ = yield from header(cursor, self.name_end)
        else:
            name = yield from cursor.name()
        yield from cursor.skip(*context.form.filler)
        if (yield from cursor.peek()) == "{":
            return [Written(name, (yield from bracketed(cursor)), cursor.offset)]
        arguments = yield from self.arguments(cursor, context, context.schema(name))
        # Only a closing tag shows that the arguments are complete. If there are any, the closing
        # tag of an outer form is enough.
        closings = context.closings if arguments else (context.form.closing,)
        if not (yield from cursor.sees(*closings)):
            raise MalformedError
        return [Written(name, arguments, cursor.offset)]

    def arguments(self, cursor: Cursor, context: Context, schema: Schema) -> Step[Doc]:
        arguments: Doc = {}
        closed, declared = True, schema.names()
        while (yield from cursor.accept(self.key_start)):
            key, attributes = yield from header(cursor, self.key_end)
            # After an unclosed value, an unknown key may as well be part of that value.
            if key in arguments or not (closed or key in declared):
                raise MalformedError
            if self.type_tags and (yield from cursor.accept(self.type_tags[0])):
                kind, _ = yield from header(cursor, self.type_tags[1])
                attributes = f'type="{kind}"'
            if self.value_start:
                yield from cursor.expect(self.value_start)
            text, closed = yield from self._value(cursor, context)
            arguments[key] = self._typed(text, attributes, schema.field(key))
        return arguments

    def _value(self, cursor: Cursor, context: Context) -> Step[tuple[str, bool]]:
        """The text of a value, and whether it had its closing tag."""
        start, form = cursor.offset, context.form
        stops = (self.value_end, self.key_start, form.closing, form.opening)
        # A value may quote a whole call. From then on, only a closing tag of its own ends it.
        quotes_markup, inner_values = False, 0
        while True:
            before, stop = yield from cursor.until(*stops)
            if stop == self.value_end and not inner_values:
                text = cursor.since(start).removesuffix(stop)
                return text.removesuffix("\n") if self.padded else text, True
            if quotes_markup:
                if stop == self.key_start:
                    inner_values += 1
                elif stop == self.value_end:
                    inner_values -= 1
                continue
            starts_line = before.rstrip(" \t").endswith("\n")
            if stop == self.key_start:
                is_certain = starts_line
            elif stop == form.closing and (
                (beyond := (yield from context.beyond_closings(cursor))) is not Beyond.TEXT
            ):
                is_certain = beyond is Beyond.STOP
            else:
                quotes_markup = True
                continue
            if not is_certain:
                raise MalformedError  # the value may lack its closing tag, or mention this one
            cursor.seek(cursor.offset - len(stop))
            return before.rpartition("\n")[0] if starts_line else before, False

    def _typed(self, text: str, attributes: str, field: Schema) -> Any:
        if self.padded:
            text = text.removeprefix("\n")
        if self.cdata and (section := CDATA.match(text)) and section[0] == text:
            text = section[1]
        if _SAYS_JSON.search(attributes):
            return field.read_json(text)
        # With attributes that do not say JSON, even `null` is a string.
        return text if attributes and "string" in field.types else field.read(text)
