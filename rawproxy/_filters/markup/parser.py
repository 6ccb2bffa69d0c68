"""Reads the calls that follow a marker, as that marker's row in `forms.py` describes them."""

from .bodies import ARGUMENT_KEYS, NAME_KEYS
from .calls import Beyond, Context, Form, Tools, Written
from .cursor import Cursor, MalformedError, Step
from .forms import CLOSINGS, FORMS, OPENINGS, UNMARKED, WRAPPER_ENDS


def read_form(form: Form, cursor: Cursor, tools: Tools) -> Step[list[Written]]:
    """Read calls, from just after the opening marker. A wrapper is read up to its first call."""
    context = Context(tools, form, OPENINGS, CLOSINGS)
    while not (calls := (yield from _body(cursor, context))):
        form = FORMS[(yield from cursor.expect(*OPENINGS))]
        context = context._replace(form=form)
    if form.closing:
        yield from cursor.skip(*form.filler)
        closed = (yield from cursor.accept(form.closing)) or (yield from cursor.sees(*WRAPPER_ENDS))
        # Without its closing tag or an outer one, a call that prose follows may be only a mention.
        if not closed and (yield from context.beyond_closings(cursor)) is Beyond.TEXT:
            raise MalformedError
    return calls


def _body(cursor: Cursor, context: Context) -> Step[list[Written]]:
    """Try each of the form's grammars. Returns no calls if none of them can even begin."""
    yield from cursor.skip(*context.form.filler)
    start = furthest = cursor.offset
    for grammar in context.form.grammars:
        try:
            return (yield from grammar(cursor, context))
        except MalformedError:
            furthest = max(furthest, cursor.offset)
            cursor.seek(start)
    if furthest == start:
        return []
    # Resume after the furthest failure. Going back would make parsing quadratic, and could take an
    # example inside a value for a call.
    cursor.seek(furthest)
    raise MalformedError


def read_unmarked(cursor: Cursor, tools: Tools) -> Step[list[Written]]:
    """Read calls that have no marker. They count only if all are valid and fill the whole reply."""
    may_be_call = yield from _begins_like_a_call(cursor, tools)
    cursor.seek(0)
    if may_be_call:
        calls = yield from read_form(UNMARKED, cursor, tools)
        yield from cursor.skip(*CLOSINGS)
        is_whole = not (yield from cursor.peek()) and cursor.stopped
        if is_whole and all(call.as_call(tools) for call in calls):
            return calls
    raise MalformedError


def _begins_like_a_call(cursor: Cursor, tools: Tools) -> Step[bool]:
    """Give up at the first character that does not fit, so that other JSON is not held back."""
    yield from cursor.accept(*UNMARKED.filler)
    is_list = yield from cursor.accept("[")
    if not (yield from cursor.accept("{")):
        return bool(is_list and (yield from cursor.accept(*(f"{name}(" for name in tools))))
    values = dict.fromkeys(NAME_KEYS, tuple(f'"{name}"' for name in tools))
    values |= dict.fromkeys((*ARGUMENT_KEYS, "function"), ("{",)) | {"type": ('"function"',)}
    key = yield from cursor.accept(*(f'"{key}"' for key in values))
    return bool(
        key and (yield from cursor.accept(":")) and (yield from cursor.accept(*values[key[1:-1]]))
    )
