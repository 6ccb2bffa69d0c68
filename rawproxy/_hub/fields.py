"""Changes to the fields of a request's finished JSON, by their dotted paths."""

from typing import Any

from .._model import Doc, Edits, Upstream
from .._wire.json import as_object


def adjusted(doc: Doc, upstream: Upstream, edits: Edits) -> Doc:
    """Apply learned adjustments and the user's `drop` and `set`, without changing `doc`.

    The learned changes come first, so that the user's settings override them.
    """
    for path, value in (
        *upstream.adjustments.values.items(),
        *dict.fromkeys(upstream.settings.drop).items(),
    ):
        steps = path.split(".")
        changed = _without(doc, steps) if value is None else with_value(doc, steps, value)
        if changed != doc:
            if value is None:
                edits.drop(path)
            else:
                edits.change(path)
        doc = changed
    for name, value in upstream.adjustments.defaults.items():
        if not doc.get(name):
            doc = doc | {name: value}
            edits.change(name)
    changed = _overlaid(doc, upstream.settings.set) if upstream.settings.set else doc
    for name in upstream.settings.set:
        if name in doc and doc[name] != changed[name]:
            edits.change(name)
    return changed


def value_at(doc: Doc, path: str) -> Any:
    """A step that is a number is a position in a list."""
    value: Any = doc
    for step in path.split("."):
        is_in_list = type(value) is list and step.isdecimal() and int(step) < len(value)
        value = value[int(step)] if is_in_list else as_object(value).get(step)
    return value


def holds(value: Any, path: list[str]) -> bool:
    """Whether the field is there, in any element of any list on the way."""
    if type(value) is list:
        return any(holds(element, path) for element in value)
    if type(value) is not dict or path[0] not in value:
        return False
    return not path[1:] or holds(value[path[0]], path[1:])


def _without(value: Any, path: list[str]) -> Any:
    """A copy that lacks the field at `path`. In a list, a step that is no number means all."""
    if type(value) is list and path[0].isdecimal() and path[1:]:
        at = int(path[0])
        return [_without(each, path[1:]) if n == at else each for n, each in enumerate(value)]
    if type(value) is list:
        return [_without(element, path) for element in value]
    if type(value) is not dict or path[0] not in value:
        return value
    if path[1:] and ((inner := _without(value[path[0]], path[1:])) != {} or not value[path[0]]):
        return value | {path[0]: inner}
    return {key: inner for key, inner in value.items() if key != path[0]}


def with_value(doc: Doc, path: list[str], value: Any) -> Doc:
    inner = with_value(as_object(doc.get(path[0])), path[1:], value) if path[1:] else value
    return doc | {path[0]: inner}


def _overlaid(doc: Doc, fields: Doc) -> Doc:
    return doc | {
        key: _overlaid(as_object(doc.get(key)), value) if type(value) is dict else value
        for key, value in fields.items()
    }
