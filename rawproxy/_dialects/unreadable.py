"""Reads as much as can be read of a body that its dialect's reader refuses.

What a reader does not understand is more often a new feature than a fault, and only a backend of
the same dialect can tell which. So the value that the reader names is taken out of a copy of the
body, and the copy is read, until nothing is left to refuse. The result is an ordinary request of
that reader, whose `source` is still the client's own body.

An item of the history is not taken out but replaced by a stand-in, which every reader takes for a
system message. The items around it can then be rewritten as usual, for instance to unwrap a seal,
and `with_originals` puts it back in its place.

A setting of the user's cannot be applied to a value that was skipped. Where it would have to be,
`refuse_unguarded` refuses the request.
"""

import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, TypeVar

from msgspec import Struct

from .._model import Doc, Failure, Upstream, invalid
from .._model.request import Message, Request
from .._wire.json import as_object, dumps
from .words import written_out

Read = TypeVar("Read", bound=Request)

_HISTORIES = ("messages", "input", "contents")
# Without these the proxy cannot route a request, frame its reply, or tell what it may store.
_NEEDED = ("", "model", "stream", "n", "type", "previous_response_id", "store", "generate")
# Each field costs a reading of the whole body, and each item a few readings of a part of it.
_MOST_FIELDS, _MOST_ITEMS = 12, 32
_ORIGINAL = "original"
_WRAPPED_SEAL = re.compile(rb'"(rawproxy1\.|cmF3cHJveHkx)').search  # plain, or inside base64
_REASONING = re.compile(rb'(?i)"\w*(thinking|reasoning|signature|encrypted)\w*"').search
_SEARCH = re.compile(rb"(?i)(web|google)_?search").search


class _Original(Struct):
    """Marks a stand-in. No client can forge the mark, since JSON never parses to this type."""

    items: list[Any]


def read_tolerantly(read: Callable[[Doc], Read], doc: Doc) -> Read:
    """What `read` makes of `doc`, or else of its readable part. Raises Failure."""
    try:
        return read(doc)
    except Failure as failure:
        first = fault = _fault(failure)
    kept, skipped = doc, dict[str, list[Any]]()
    for _ in range(_MOST_FIELDS):
        kept = _without_fault(read, kept, fault, skipped)
        try:
            request = read(kept)
        except Failure as failure:
            fault = _fault(failure)
            continue
        if request.mixed or request.source is not kept:
            break  # no backend would get this body as it is
        request.unreadable, request.skipped = first, skipped
        request.essential = [*request.essential, *skipped]
        request.stand_for(doc)
        return request
    raise invalid(*first)


def with_originals(request: Request, history: list[Doc]) -> list[Any]:
    """A written history, with the client's own items in place of their stand-ins."""
    if not request.skipped:
        return history
    return [item for each in history for item in _originals(each) or [each]]


def claimed_role(message: Message) -> Any:
    """A message's role. For a stand-in, it is the role that the client's own item states."""
    items = _originals(message.raw or {})
    return as_object(items[0]).get("role") if items else message.role


def refuse_unguarded(request: Request, upstream: Upstream, *limits: str) -> None:
    """Refuse a request whose skipped values would get past a setting, or hold a wrapped seal.

    `limits` are the paths of the dialect's output limit, and of the objects around it.
    """
    if not request.unreadable:
        return
    if upstream.max_output_tokens:
        refuse_skipped(request, *limits)
    history = dumps([request.skipped.get(name) for name in _HISTORIES])
    as_given = upstream.thinking and upstream.signatures and upstream.reasoning_content is not False
    if (
        _WRAPPED_SEAL(history)
        or (not as_given and _REASONING(history))
        or (upstream.settings.web_search is False and _SEARCH(dumps(request.skipped)))
    ):
        raise invalid(*request.unreadable)


def refuse_skipped(request: Request, *paths: str) -> None:
    """Refuse the request if one of the fields that are about to be changed could not be read."""
    for path in paths:
        if path in request.skipped:
            raise invalid(path, "cannot be read, so this backend's settings cannot be applied")


def _fault(failure: Failure) -> tuple[str, str]:
    path = failure.param or ""
    return path, failure.message.removeprefix(f"{path}: ")


def _steps(path: str) -> list[str]:
    """The keys of a path, as far as its first list."""
    return path.partition("[")[0].split(".")


def _without_fault(
    read: Callable[[Doc], Request], doc: Doc, fault: tuple[str, str], skipped: dict[str, list[Any]]
) -> Doc:
    """A copy of `doc` without the value at fault, which is added to `skipped`."""
    steps = _steps(fault[0])
    name = steps[0]
    key = name if name in _HISTORIES else _spelling(doc, name)
    if name in _NEEDED or key is None:
        raise invalid(*fault)
    value = doc.get(key)
    if type(value) is list and (bad := [*islice(_faults(read, name, value), _MOST_ITEMS)]):
        return doc | {key: _without_items(value, bad, name, skipped)}
    if name not in _HISTORIES:
        return _without(doc, key, steps, 1, skipped)
    if value and type(value) is list:
        raise invalid(*fault)
    skipped.setdefault(name, []).append(value)
    return doc | {key: [_stand_in([value])]}


def _without_items(
    items: list[Any], bad: list[int], name: str, skipped: dict[str, list[Any]]
) -> list[Any]:
    """Where the search for faults was given up, all the remaining items are skipped as one."""
    kept, end = [], 0
    for count, start in enumerate(bad, 1):
        kept += items[end:start]
        end = start + 1 if count < _MOST_ITEMS else len(items)
        skipped.setdefault(name, []).extend(items[start:end])
        if name in _HISTORIES:
            kept.append(_stand_in(items[start:end]))
    return kept + items[end:]


def _without(
    holder: Doc, key: str, steps: list[str], depth: int, skipped: dict[str, list[Any]]
) -> Doc:
    """Take out the innermost value on the path. `key` is how the step at `depth` is spelt."""
    value = holder[key]
    if steps[depth:] and (inner := _spelling(as_object(value), steps[depth])):
        return holder | {key: _without(value, inner, steps, depth + 1, skipped)}
    skipped.setdefault(".".join(steps[:depth]), []).append(value)
    return {name: each for name, each in holder.items() if name != key}


def _spelling(holder: Doc, name: str) -> str | None:
    """A reader that takes both snake case and camel case names a field in only one of them."""
    if name in holder:
        return name
    return next((key for key in holder if key.replace("_", "").lower() == name.lower()), None)


def _faults(
    read: Callable[[Doc], Request], name: str, items: list[Any], start: int = 0
) -> Iterator[int]:
    """The positions of the items that cannot be read, found by halving the list."""
    if not items or _can_read(read, name, items):
        return
    if half := len(items) // 2:
        yield from _faults(read, name, items[:half], start)
        yield from _faults(read, name, items[half:], start + half)
    else:
        yield start


def _can_read(read: Callable[[Doc], Request], name: str, items: list[Any]) -> bool:
    try:
        read({"model": "any", name: items})
    except Failure as failure:
        return _steps(failure.param or "")[0] != name  # other fields are missing on purpose
    return True


def _stand_in(items: list[Any]) -> Doc:
    """It has the items' words, by which tokens are estimated and a conversation is recognised."""
    text = "\n".join(written_out(items))
    words = {"content": text, "parts": [{"text": text}]}
    return {"role": "system", **words, _ORIGINAL: _Original(items)}


def _originals(message: Doc) -> list[Any]:
    mark = message.get(_ORIGINAL)
    return mark.items if type(mark) is _Original else []
