"""Remembers the changes that got a request accepted, so that the next turn starts with them.

A refusal may have been caused by anything in a request, whatever its words say. So a lesson holds
only for the client that met it, and for the same model and settings. One that concerns what the
request holds is narrower still, and holds for one conversation.

So does a guess, since the fault may have passed by itself. Another conversation first tries as it
is, and takes up the guess only if it meets the same refusal. A guess that takes something away
also stands trial: each later turn goes without one unproven part. If that turn is accepted, the
part is forgotten. If it is refused, the part is proven, and is made again at once.
"""

from functools import cached_property
from typing import NamedTuple

import trio
from msgspec.structs import replace

from .._hub.incoming import conversation_of
from .._hub.settings import settings_of
from .._model import Adjustments
from .._model.request import Request
from .._refusals.change import Change, merged
from .client import Client

_NAMED_SECONDS = 3600
_GUESSED_SECONDS = 1800
_IDS = ("seed", "user", "safety_identifier")
_MOST_LESSONS = 4096  # bounded, since clients choose the models and the settings


class _Scope(NamedTuple):
    """With neither of the last two, a lesson holds for all of the client's conversations."""

    model: str
    client: Client
    settings: int
    conversation: str = ""
    refusal: int | None = None  # the gist after which any conversation may try these guesses


class Lessons:
    """All that one backend has taught."""

    def __init__(self) -> None:
        self._known: dict[_Scope, tuple[list[Change], float]] = {}

    def __len__(self) -> int:
        return len(self._known)

    def by_model(self) -> dict[str, Adjustments]:
        changes: dict[str, list[Change]] = {}
        for scope in self._known:
            if scope.refusal is None:
                changes.setdefault(scope.model, []).extend(self.get(scope))
        return {model: merged(each) for model, each in changes.items() if each}

    def get(self, scope: _Scope) -> list[Change]:
        changes, expiry = self._known.get(scope, ([], 0))
        return changes if changes and trio.current_time() < expiry else []

    def put(self, scope: _Scope, changes: list[Change]) -> None:
        self._known.pop(scope, None)
        if changes:
            seconds = _GUESSED_SECONDS if any(c.is_guess for c in changes) else _NAMED_SECONDS
            self._known[scope] = changes, trio.current_time() + seconds
        if len(self._known) > _MOST_LESSONS:
            del self._known[next(iter(self._known))]


class OwnLessons:
    """The lessons that hold for one request, and what that request adds to them."""

    def __init__(self, lessons: Lessons, model: str, client: Client, request: Request) -> None:
        self._lessons = lessons
        self._model, self._client, self._request = model, client, request
        self.in_force: list[Change] = []
        self._on_trial: Change | None = None
        if lessons:
            known = lessons.get(self._wide) + lessons.get(self._own)
            unproven = [c for c in known if c.is_guess and c.takes_away and not c.is_proven]
            # Experiments list last what the client would miss most, so that comes back first.
            self._on_trial = unproven[-1] if unproven else None
            self.in_force = [change for change in known if change is not self._on_trial]

    def cure_for(self, gist: int) -> list[Change]:
        """The guesses that have cured this refusal before."""
        if self._on_trial and self._on_trial.guessed_for == gist:
            return [replace(self._on_trial, is_proven=True)]
        return self._lessons.get(self._wide._replace(refusal=gist))

    def note_success(self, changes: list[Change]) -> None:
        """The request was accepted with these changes, beside the lessons in force."""
        if (trial := self._on_trial) and not _is_outdated(trial, changes):
            for scope in (self._own, self._wide._replace(refusal=trial.guessed_for)):
                self._lessons.put(scope, [c for c in self._lessons.get(scope) if c != trial])
        if changes:
            self._add(self._wide, [c for c in changes if not (c.of_conversation or c.is_guess)])
            self._add(self._own, [c for c in changes if c.of_conversation or c.is_guess])
            self.recommend([change for change in changes if not change.is_proven])

    def recommend(self, changes: list[Change]) -> None:
        """Keep the guesses among these for any conversation that meets the same refusal."""
        for gist in {change.guessed_for for change in changes if change.is_guess}:
            guesses = [change for change in changes if change.guessed_for == gist]
            self._lessons.put(self._wide._replace(refusal=gist), guesses)

    def forget(self) -> bool:
        """Returns whether any lesson was in force."""
        if not self.in_force:
            return False
        self.in_force, self._on_trial = [], None
        self._lessons.put(self._wide, [])
        self._lessons.put(self._own, [])
        return True

    def _add(self, scope: _Scope, new: list[Change]) -> None:
        if new:
            earlier = [c for c in self._lessons.get(scope) if not _is_outdated(c, new)]
            self._lessons.put(scope, earlier + new)

    @cached_property
    def _wide(self) -> _Scope:
        return _Scope(self._model, self._client, _settings_of(self._request))

    @cached_property
    def _own(self) -> _Scope:
        return self._wide._replace(conversation=conversation_of(self._request))


def _is_outdated(change: Change, newer: list[Change]) -> bool:
    """Whether one of the newer changes overrides all that this one does."""
    return any(change.adjustments | other.adjustments == other.adjustments for other in newer)


def _settings_of(request: Request) -> int:
    # Among unknown fields, a boolean or a plain word is taken for a setting. Other values are
    # probably ids, which differ with each request and would keep a lesson from ever applying.
    switches = [
        (name, value)
        for name, value in request.extras.items()
        if type(value) is bool or (type(value) is str and value.isalpha())
    ]
    tuning = [repr(each) for each in settings_of(request).items() if each[0] not in _IDS]
    output = request.format and bool(request.format.schema)
    tools = bool(request.tools), request.tool_choice, request.parallel_calls
    settings = (request.dialect, request.stream, request.private, request.effort, request.budget)
    return hash((settings, output, tools, *sorted(tuning), *switches))
