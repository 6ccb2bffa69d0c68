"""The grammars in which a call's arguments are one bracketed value."""

from collections.abc import Callable
from typing import Any, TypeAlias

from ..._model import Doc
from ..._wire.json import as_object, as_text, load_object
from .calls import Beyond, Context, Written
from .cursor import Cursor, MalformedError, Step
from .literals import GEMMA, JSON, PYTHON, Syntax

NAME_KEYS = ("name", "tool_name")
ARGUMENT_KEYS = ("arguments", "parameters", "args")
_BOOKKEEPING = ("type", "id", "tool_call_id", "index")

_Item: TypeAlias = Callable[[Cursor, Context], Step[Written | None]]


def bracketed(cursor: Cursor, syntax: Syntax = JSON, bracket: str = "{") -> Step[Doc | None]:
    """The arguments that come next, or None if they are there but unreadable."""
    if (yield from cursor.peek()) != bracket:
        raise MalformedError
    return syntax.arguments((yield from syntax.extent(cursor)))


def json_calls(cursor: Cursor, context: Context) -> Step[list[Written]]:
    """`{"name": "f", "arguments": {...}}`, one or several."""
    return _several(_json_call, cursor, context)


def typed_json_calls(cursor: Cursor, context: Context) -> Step[list[Written]]:
    """Like `json_calls`, for a family that may put a value of any type in quotes."""
    return [_retyped(call, context) for call in (yield from json_calls(cursor, context))]


def keyed_calls(cursor: Cursor, context: Context) -> Step[list[Written]]:
    """`{"f": {...}}`, one or several."""
    return _several(_keyed_call, cursor, context)


def python_calls(cursor: Cursor, context: Context) -> Step[list[Written]]:
    """`f(key="value")`, one or several."""
    return _several(_python_call, cursor, context)


def named_json(cursor: Cursor, context: Context, id_mark: str = "") -> Step[list[Written]]:
    """`f {"key": "value"}`, perhaps with a call id between the two."""
    name = yield from cursor.name()
    if id_mark and (yield from cursor.accept(id_mark)):
        yield from cursor.name()
    yield from cursor.skip(*context.form.filler)
    return [Written(name, (yield from bracketed(cursor)), cursor.offset)]


def named_tokens(cursor: Cursor, context: Context) -> Step[list[Written]]:
    """`f{key:<quote>value<quote>}`, where numbers may be quoted too."""
    name = yield from cursor.name()
    arguments = yield from bracketed(cursor, GEMMA)
    return [_retyped(Written(name, arguments, cursor.offset), context)]


def _retyped(call: Written, context: Context) -> Written:
    """Give each argument the type in its schema, for families whose quotes do not show the type."""
    for key, value in as_object(call.arguments).items():
        field = context.schema(call.name).field(key)
        if type(value) is str and "string" not in field.types:
            call.arguments[key] = field.read(value)
        elif type(value) is int and field.types - {"null"} == {"string"}:
            call.arguments[key] = str(value)  # integers only: a float would not keep its spelling
    return call


def _several(item: _Item, cursor: Cursor, context: Context) -> Step[list[Written]]:
    is_list = yield from cursor.accept("[")
    calls = []
    while call := (yield from item(cursor, context)):
        calls.append(call)
        yield from cursor.accept(",", ";")
    if not calls:
        raise MalformedError
    if is_list and (yield from cursor.accept("]")):
        return calls
    read = cursor.offset
    cursor.seek(calls[-1].end)  # a trailing comma belongs to the prose that follows
    if is_list and not (
        context.form.opening and (yield from context.beyond_closings(cursor)) is Beyond.STOP
    ):
        cursor.seek(read)
        raise MalformedError
    return calls


def _python_call(cursor: Cursor, context: Context) -> Step[Written | None]:
    yield from cursor.skip_space()
    start, name = cursor.offset, (yield from cursor.word())
    if name and cursor.text.startswith("(", cursor.at):
        return Written(name, (yield from bracketed(cursor, PYTHON, "(")), cursor.offset)
    cursor.seek(start)
    return None


def _keyed_call(cursor: Cursor, context: Context) -> Step[Written | None]:
    if (yield from cursor.peek()) != "{":
        return None
    members = list(as_object((yield from bracketed(cursor))).items())
    name, arguments = members[0] if len(members) == 1 else ("", None)
    return Written(name, arguments, cursor.offset)


def _json_call(cursor: Cursor, context: Context) -> Step[Written | None]:
    if (yield from cursor.peek()) != "{":
        return None
    call = as_object((yield from bracketed(cursor)))
    if call.keys() - _BOOKKEEPING == {"function"}:
        call = as_object(call["function"])
    name = as_text(_pop_any(call, NAME_KEYS))
    arguments = _pop_any(call, ARGUMENT_KEYS)
    declared = context.schema(name).names
    if call.keys() - _BOOKKEEPING or (_is_schema(arguments) and "properties" not in declared()):
        arguments = None  # arguments stand outside their object, or this is a tool's definition
    elif arguments in (None, "", []) and context.form.opening and not declared():
        arguments = {}
    elif type(arguments) is str:
        arguments = load_object(arguments)
    return Written(name, arguments, cursor.offset)


def _pop_any(call: Doc, keys: tuple[str, ...]) -> Any:
    return next((call.pop(key) for key in keys if key in call), None)


def _is_schema(value: Any) -> bool:
    return as_object(value).get("type") == "object" and "properties" in value
