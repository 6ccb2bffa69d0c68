"""One request's dealings with one target: the keys it has tried, and the forms."""

import logging
import time
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from .._model import Upstream, digest
from .._model.request import Request
from .._refusals.change import Change, applied
from .._refusals.evidence import Evidence, Sent
from .._refusals.remedies import Remedies, Retry
from .._refusals.table import Verdict
from .client import Client
from .keys import COOLING, DISABLED, LONGEST_COOLDOWN, Cooldown, Key
from .routes import Target

_log = logging.getLogger("rawproxy")


class Attempt(Struct):
    target: Target
    key: Key | None
    upstream: Upstream  # with every change that this attempt makes
    is_last: bool  # no other target is left, or none that is well
    began: float  # on the wall clock


# What an attempt would send, or None if it could not be made.
Rehearsal: TypeAlias = Callable[[Attempt], Awaitable[Sent | None]]


class Trial:
    def __init__(self, target: Target, client: Client, request: Request | None) -> None:
        self.target = target
        self.search: Remedies | None = None
        self.preferred_id: str | None = None
        self.refused_keys: set[Key] = set()
        self.unshared: set[Key] = set()  # replicas have yet to hear of their new state
        self.deferred = False  # it was resting, and has been moved behind the others
        self.counted = False  # against its health
        self._client = client
        self._request = request
        self._known = (
            target.backend.lessons.recall(target.model, client, request) if request else []
        )
        # Keys that were refused without a reason. Another's success with the same form tells.
        self._suspects: dict[Key, Cooldown] = {}
        self._faults = 0

    def attempt(self, is_last: bool) -> Attempt | None:
        """None if no key is usable."""
        keys, key = self.target.backend.keys, None
        if keys.all:
            key = keys.choose(
                self.target.model, self._witness, self.refused_keys, self.preferred_id
            )
            if key is None:
                return None
        upstream = self._settings(self.search.changes if self.search else [])
        return Attempt(self.target, key, upstream, is_last, time.time())

    def accepted(self, attempt: Attempt) -> None:
        (backend, model), key = self.target, attempt.key
        backend.health.replied(model)
        if key and key.served(model, attempt.began):
            self.unshared.add(key)
        for suspect, cooldown in self._suspects.items():
            if suspect is not key:
                self._cooldown(suspect, model, cooldown, None)
        if self.search and self._request and (changes := self.search.changes):
            backend.lessons.learn(model, self._client, self._request, changes)
            names = ",".join(change.name for change in changes)
            _log.info("learned for %.100r on %s: %.300r", model, backend.name, names)

    def give_up(self) -> None:
        """What was learned may be what is refused now."""
        if self._request:
            self.target.backend.lessons.forget(self.target.model, self._client, self._request)

    def refuse_key(self, key: Key, evidence: Evidence) -> bool:
        """Set it aside for as much as the evidence shows. False if that is nothing yet."""
        verdict, wait = evidence.verdict, evidence.failure.retry_after
        passes_soon = verdict is Verdict.SPENT and 0 < (wait or 0) <= LONGEST_COOLDOWN
        if verdict is Verdict.RATE_LIMIT or passes_soon:
            cooldown = self._cooldown_for(
                evidence, COOLING, [self._witness] if wait is None else None
            )
            self._cooldown(key, self.target.model, cooldown, wait)
            return True
        # A bare 402 may mean only that this one request costs too much.
        certain = verdict is Verdict.BAD_KEY or evidence.row is not None
        cooldown = self._cooldown_for(evidence, DISABLED, [self._witness] if certain else [])
        self._cooldown(
            key,
            None if verdict is Verdict.BAD_KEY else self.target.model,
            cooldown,
            wait or LONGEST_COOLDOWN,
        )
        return certain

    async def try_otherwise(
        self, attempt: Attempt, evidence: Evidence, rehearse: Rehearsal
    ) -> bool:
        """Set up the next attempt at this target. False if nothing is worth trying."""
        assert self._request
        search = self.search or Remedies(
            self._request, self.target.backend.dialect, evidence.failure
        )
        self.search = search
        search.note(evidence)
        self._faults += evidence.is_unexplained_fault
        self.preferred_id = attempt.key.id if attempt.key else None
        for step in search.steps(evidence, attempt.upstream.settings.repair, attempt.is_last):
            if isinstance(step, Retry):
                if not self._take_other_key(attempt.key, evidence):
                    continue
            else:
                sent = await rehearse(
                    replace(attempt, upstream=self._settings([*search.kept, step]))
                )
                if sent is None or not search.is_new(sent):
                    continue
                if evidence.is_unexplained_fault and self._faults == 1:
                    step = Retry.AS_IT_WAS  # or a passing fault would be taken for a lesson
                else:
                    self._return_to_first_key(attempt.key, search)
            search.take(step)
            return True
        return False

    @property
    def _witness(self) -> str:
        return digest(*self._client, self.target.model)[:16]

    def _settings(self, changes: list[Change]) -> Upstream:
        return applied(self.target.backend.unadjusted, self._known + changes)

    def _take_other_key(self, key: Key | None, evidence: Evidence) -> bool:
        if key is None:
            return False
        avoided = {key, *self._suspects, *self.refused_keys}
        if not (others := self.target.backend.keys.ready(self.target.model, avoided)):
            return False
        if evidence.verdict is Verdict.TOO_LARGE:
            self.refused_keys.add(key)
        else:
            self._suspects[key] = self._cooldown_for(evidence, COOLING, [])
        # The one that worked last is the best control.
        self.preferred_id = max(others, key=lambda other: other.last_served).id
        return True

    def _return_to_first_key(self, latest: Key | None, search: Remedies) -> None:
        """The key was not the cause, and the first one has the conversation's prompt cache."""
        first = next(iter(self._suspects), None)
        if (
            first
            and latest
            and not search.progressed
            and (first.last_served or not latest.last_served)
        ):
            self.preferred_id = first.id
        self._suspects.clear()

    def _cooldown(
        self, key: Key, model: str | None, cooldown: Cooldown, seconds: float | None
    ) -> None:
        seconds = key.set_aside(model, cooldown, seconds)
        self.unshared.add(key)
        scope = "" if model is None else f" on {model[:100]!r}"
        _log.warning(
            "%s is %s for %.0f s%s: %s", key.label, cooldown.state, seconds, scope, cooldown.refusal
        )

    def _cooldown_for(
        self, evidence: Evidence, state: str, witnesses: list[str] | None
    ) -> Cooldown:
        refusal, message = f"{evidence.failure.status} {evidence.verdict}", evidence.failure.message
        return Cooldown(state, 0, refusal, message[:500], witnesses, client=digest(*self._client))
