"""Carries a request's settings to a backend, and names each one that does not arrive as it was.

This goes by the two dialects' declarations alone (`_dialects/declaration.py`).
"""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from .._dialects import DIALECTS
from .._dialects.declaration import Given, Setting
from .._dialects.record import Dialect
from .._dialects.requests import EFFORTS
from .._model import Doc, Edits, Upstream, invalid
from .._model.request import Request
from .._wire.json import as_count
from .fields import holds, value_at, with_value

# Without these the backend would answer another question, or answer it in a forbidden place.
_NEVER_DROPPED = ("image_output", "audio_output", "region")
_MOST_NAMES = 100  # more than the header or the log shows
_UNNAMED_ROWS = frozenset([""])  # a backend with only these leaves every setting to be looked at
_OF_THINKING = ("effort", "budget")
_STAND_INS = {"budget": "effort"}  # a writer that lacks the first converts it to the second


def form_of(request: Request) -> Dialect:
    """The dialect in whose shape the body is."""
    return DIALECTS[request.form or request.dialect]


def settings_of(request: Request) -> dict[str, Any]:
    """The values of the request's copied settings, by name."""
    given = _given(request, form_of(request).settings.carried)
    return {each.row.name: each.values[0] for each in given if each.row and each.row.is_copied}


def given_settings(request: Request, upstream: Upstream) -> list[Given]:
    """The fields outside the history and the tools that are to be copied, named or refused."""
    return _given(request, _carried(upstream))


def note_lost_content(
    request: Request, upstream: Upstream, kept_in: Doc | None, edits: Edits
) -> None:
    """Name what the backend does not get of the fields inside the history and the tools."""
    form, source = form_of(request), request.source
    given = form.settings.given(source, source.keys() & _content_keys(form), _carried(upstream))
    note_dropped(uncarried(given, upstream, edits), edits, kept_in)


def note_overruled(request: Request, edits: Edits) -> None:
    """Name the fields that every backend could take, but that the reader had to pass over."""
    given = {each.path: each for each in _given(request, _UNNAMED_ROWS)}
    note_dropped((each for each in given.values() if _is_overruled(each, given, request)), edits)


def with_settings(
    doc: Doc, given: list[Given], request: Request, upstream: Upstream, edits: Edits
) -> tuple[Doc, list[Given]]:
    """The written body with the copied settings, and those that it had no place for."""
    waiting = {each.row.name: each for each in given if each.row and each.row.is_copied}
    is_own = request.dialect == upstream.dialect and not request.form
    for row in DIALECTS[upstream.dialect].settings.copied if waiting else ():
        if (each := waiting.get(row.name)) is None or not (row.is_documented or is_own):
            continue
        value = each.values[0] if is_own else _converted(each, row)
        is_taken = not is_own and value_at(doc, row.path) is not None
        if value is None or is_taken or (row.unless and row.unless(doc)):
            continue
        fitted = row.fit(value) if row.fit else value
        if fitted != value or (each.row and each.row.is_disguised and not is_own):
            edits.change(each.path)
        doc = with_value(doc, row.path.split("."), fitted)
        del waiting[row.name]
    return doc, [*waiting.values()]


def uncarried(given: Iterable[Given], upstream: Upstream, edits: Edits) -> list[Given]:
    """Of the fields that are not copied, those that this backend cannot get. Raises Failure."""
    carried, lost = _carried(upstream), []
    for each in given:
        name = each.row.name if each.row else None
        if each.row and each.row.is_copied:
            continue
        if name is None:
            lost.append(each)
        elif name in carried:
            continue
        elif _STAND_INS.get(name) in carried:
            edits.change(each.path)
        elif name in _NEVER_DROPPED and each.path not in upstream.settings.drop:
            raise invalid(each.path, f"cannot be translated for a {upstream.dialect} backend")
        else:
            lost.append(each)
    return lost


def note_dropped(lost: Iterable[Given], edits: Edits, kept_in: Doc | None = None) -> None:
    """Within a dialect, a field that is not understood may have been kept all the same."""
    for each in islice(lost, _MOST_NAMES):
        is_known = each.path in edits.dropped  # as a vendor's tool is, which the reader names
        if not (is_known or (kept_in and holds(kept_in, each.path.split(".")))):
            edits.drop(each.path, len(each.values))


def _is_overruled(field: Given, given: dict[str, Given], request: Request) -> bool:
    if field.row is None:
        return False
    if any(given[path].values != field.values for path in field.row.yields_to if path in given):
        return True
    match field.row.name, field.values[0]:
        case "limit", 0:  # clients that send it mean no limit, unless their API has warm-ups
            return not request.warms_cache
        case "effort", level if level in EFFORTS[1:]:
            return request.budget == 0
        case "budget", tokens if as_count(tokens):
            return not request.budget
    return False


def _given(request: Request, carried: frozenset[str]) -> list[Given]:
    form, source = form_of(request), request.source
    return form.settings.given(source, source.keys() - _content_keys(form), carried)


def _content_keys(form: Dialect) -> tuple[str, ...]:
    return form.fields.history, "tools"


def _carried(upstream: Upstream) -> frozenset[str]:
    carried = DIALECTS[upstream.dialect].settings.carried
    return carried if upstream.thinking else carried.difference(_OF_THINKING)


def _converted(given: Given, row: Setting) -> Any:
    """The value in the words of the backend's row. None if it has no word for it."""
    assert given.row
    value, own_words = given.values[0], given.row.words
    if given.row.read:
        value = given.row.read(value)
    if own_words:
        value = next((name for name, word in own_words.items() if word == value), None)
    if row.words:
        return row.words.get(value) if type(value) is str else None
    return None if value in row.lacks else value
