"""Remembers the changes that got a request accepted, so that the next turn starts with them.

A refusal may have been caused by anything in a request, whatever its words say. So a lesson holds
only for the client that met it, and for the same model and settings.
"""

from typing import NamedTuple

import trio

from .._hub.incoming import conversation_of
from .._model import Adjustments
from .._model.request import Request
from .._refusals.change import Change, merged
from .client import Client

_NAMED_SECONDS = 3600
_BLIND_SECONDS = 1800
_MOST_LESSONS = 4096  # bounded, since clients choose the models and the settings


class _Scope(NamedTuple):
    model: str
    client: Client
    settings: int
    conversation: str  # empty if the lesson holds for all of the client's conversations


class Lessons:
    def __init__(self) -> None:
        self._known: dict[_Scope, tuple[list[Change], float]] = {}

    def recall(self, model: str, client: Client, request: Request) -> list[Change]:
        if not self._known:
            return []
        scopes = _scopes(model, client, request)
        return [change for scope in scopes for change in self._current(scope)]

    def learn(self, model: str, client: Client, request: Request, changes: list[Change]) -> None:
        for scope in _scopes(model, client, request):
            if new := [c for c in changes if c.of_conversation == bool(scope.conversation)]:
                known = [c for c in self._current(scope) if not _is_outdated(c, new)] + new
                seconds = _BLIND_SECONDS if any(c.blind for c in known) else _NAMED_SECONDS
                self._known.pop(scope, None)
                self._known[scope] = known, trio.current_time() + seconds
        while len(self._known) > _MOST_LESSONS:
            del self._known[next(iter(self._known))]

    def forget(self, model: str, client: Client, request: Request) -> None:
        if self._known:
            for scope in _scopes(model, client, request):
                self._known.pop(scope, None)

    def by_model(self) -> dict[str, Adjustments]:
        changes: dict[str, list[Change]] = {}
        for scope in self._known:
            changes.setdefault(scope.model, []).extend(self._current(scope))
        return {model: merged(each) for model, each in changes.items() if each}

    def _current(self, scope: _Scope) -> list[Change]:
        changes, expiry = self._known.get(scope, ([], 0))
        return changes if changes and trio.current_time() < expiry else []


def _is_outdated(change: Change, newer: list[Change]) -> bool:
    return any(change.name == other.name != "without_betas" for other in newer)


def _scopes(model: str, client: Client, request: Request) -> list[_Scope]:
    # Among unknown fields, a boolean or a plain word is taken for a setting. Other values are
    # probably ids, which differ with each request and would keep a lesson from ever applying.
    switches = [
        (name, value)
        for name, value in request.extras.items()
        if type(value) is bool or (type(value) is str and value.isalpha())
    ]
    tuning = [setting for setting in request.sampling.items() if setting[0] != "seed"]
    output = request.format and bool(request.format.schema)
    tools = bool(request.tools), request.tool_choice, request.parallel_calls
    settings = (request.dialect, request.stream, request.private, request.effort, request.budget)
    scope = _Scope(model, client, hash((settings, output, tools, *tuning, *switches)), "")
    return [scope, scope._replace(conversation=conversation_of(request))]
