"""One request's dealings with one target: the keys that it has tried there, and the forms."""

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
from .._refusals.refusal import Refusal
from .._refusals.remedies import Remedies, Retry
from .._refusals.table import Verdict
from .._upstream.client import Client
from .._upstream.health import ModelHealth
from .._upstream.keys import COOLING, DISABLED, LONGEST_COOLDOWN, Cooldown, Key
from .._upstream.lessons import OwnLessons
from .._upstream.routes import Target

_log = logging.getLogger("rawproxy")


class Choice(Struct):
    """Where and how one attempt is to be made."""

    candidate: "Candidate"
    target: Target
    key: Key | None
    upstream: Upstream  # with every adjustment that this attempt makes
    is_last: bool  # no other target is left, or every other one is resting
    chosen_at: float  # on the wall clock, as the keys' cooldowns are
    secret: str = ""  # what the key's command had printed at that time, if it has one
    probed: ModelHealth | None = None  # set while the attempt tests a target that has rested

    def end_probe(self) -> None:
        if self.probed:
            self.probed.probing, self.probed = False, None


# Writes a request without sending it. Gives None if the request cannot be written that way.
Rehearsal: TypeAlias = Callable[[Choice], Awaitable[Sent | None]]


class Candidate:
    """A target that may still serve this request, and what the request has found out about it.

    A candidate chooses the key and the adjustments for each attempt at its target. It also passes
    on what the attempts show: cooldowns to the keys, failures to the target's health, and changes
    that worked to the backend's lessons. For a pass-through there is no `request`, and it passes
    nothing on, since a key may lack the right to just that path.
    """

    def __init__(self, target: Target, client: Client, request: Request | None) -> None:
        self.target = target
        self.remedies: Remedies | None = None  # from the first refusal that a change might cure
        self.preferred_key_id: str | None = None
        self.refused_keys: set[Key] = set()
        self.unshared_keys: set[Key] = set()  # other replicas have yet to hear of their new state
        # It lost its turn, because it was resting or a hedge went before it. It is still owed a
        # try, so another target's final refusal does not drop it.
        self.is_deferred = False
        self.is_counted_unhealthy = False  # a request counts against its health only once
        self._client = client
        self._request = request
        lessons = target.backend.lessons
        self._lessons = OwnLessons(lessons, target.model, client, request) if request else None
        # Keys that were refused with no reason given. If another key succeeds with the same
        # request, these keys were at fault, and get the cooldown that is kept here.
        self._suspects: dict[Key, Cooldown] = {}

    @property
    def is_resting(self) -> bool:
        """Whether the target has been failing, or all its keys are set aside."""
        backend, model = self.target
        if backend.health.rests(model, self._client):
            return True
        keys = backend.keys
        return (
            bool(keys.all) and not keys.ready(model, ()) and not keys.open_to(model, self._witness)
        )

    def choose(self, is_last: bool) -> Choice | None:
        """None if the target has keys and none is usable."""
        (backend, model), key = self.target, None
        if backend.keys.all:
            key = backend.keys.choose(
                model, self._witness, self.refused_keys, self.preferred_key_id
            )
            if key is None:
                return None
        upstream = backend.unadjusted
        if self.remedies or (self._lessons and self._lessons.in_force):
            upstream = self._adjusted(self.remedies.changes if self.remedies else [])
        return Choice(self, self.target, key, upstream, is_last, time.time())

    def note_success(self, choice: Choice) -> None:
        """The attempt has brought content."""
        (backend, model), key = self.target, choice.key
        if key and key.command:
            key.command.note_accepted()
        if self._lessons is None:
            return
        backend.health.replied(model)
        if key and key.served(model, choice.chosen_at):
            self.unshared_keys.add(key)
        for suspect, cooldown in self._suspects.items():
            if suspect is not key:
                self._set_aside(suspect, model, cooldown, None)
        changes = self.remedies.changes if self.remedies else []
        self._lessons.note_success(changes)
        if changes:
            names = ",".join(change.name for change in changes)
            _log.info("learned for %.100r on %s: %.300r", model, backend.name, names)

    def note_unhealthy(self, evidence: Evidence) -> None:
        if self._request is None or self.is_counted_unhealthy:
            return
        self.is_counted_unhealthy, (backend, model) = True, self.target
        # No request can make a backend unreachable, but a request can make it crash or hang.
        witness = None if evidence.is_outage else self._client
        if seconds := backend.health.failed(model, witness):
            _log.warning("%s rests for %.0f s on %.100r", backend.name, seconds, model)

    def note_refused_key(self, key: Key, evidence: Evidence) -> None:
        """Avoid the key, and set it aside for as much as the evidence shows."""
        self.refused_keys.add(key)
        if self._request is None or evidence.verdict is Verdict.LOW_TOKENS:
            return
        verdict, wait, model = evidence.verdict, evidence.failure.retry_after, self.target.model
        passes_soon = verdict is Verdict.SPENT and 0 < (wait or 0) <= LONGEST_COOLDOWN
        if verdict is Verdict.RATE_LIMIT or passes_soon:
            barred = [self._witness] if wait is None else None
            self._set_aside(key, model, self._cooldown(evidence, COOLING, barred), wait)
            return
        # A bare 402 may mean only that this one request costs too much.
        is_certain = verdict is Verdict.BAD_KEY or evidence.row is not None
        cooldown = self._cooldown(evidence, DISABLED, [self._witness] if is_certain else [])
        cooldown.is_stated = wait is not None
        only_model = None if verdict is Verdict.BAD_KEY else model
        self._set_aside(key, only_model, cooldown, wait or LONGEST_COOLDOWN)

    async def try_otherwise(self, choice: Choice, evidence: Evidence, rehearse: Rehearsal) -> bool:
        """Arrange the next choice at this target. Returns False if nothing is worth trying."""
        assert self._request
        assert self._lessons
        refusal = Refusal(evidence, self._request, choice.upstream)
        remedies = self.remedies = self.remedies or Remedies(refusal)
        remedies.note_refusal(refusal)
        self.preferred_key_id = choice.key.id if choice.key else None
        if evidence.is_slow and not remedies.progressed:
            # No try is left for an experiment now, but the client's next request has one.
            self._lessons.recommend(remedies.first_experiment())
            return False
        for step in remedies.steps(self._lessons.cure_for(evidence.gist), choice.is_last):
            if step is Retry.OTHER_KEY:
                is_possible = self._take_other_key(choice.key, evidence)
            elif step is Retry.WITHOUT_LESSONS:
                is_possible = self._lessons.forget()
            else:
                if isinstance(step, list):
                    step = await self._if_new(step, choice, rehearse)
                if is_possible := bool(step):
                    self._return_to_first_key(choice.key, remedies)
            if is_possible:
                remedies.take(step)
                return True
        return False

    async def _if_new(
        self, step: list[Change], choice: Choice, rehearse: Rehearsal
    ) -> list[Change]:
        """The changes that have an effect, or none if the result has been refused already."""
        assert self.remedies
        kept = self.remedies.kept

        async def written(changes: list[Change]) -> Sent | None:
            return await rehearse(replace(choice, upstream=self._adjusted(kept + changes)))

        sent = await written(step)
        if sent is None or not self.remedies.is_new(sent):
            return []
        if len(step) == 1:
            return step
        # A part that did nothing would still become a lesson, and harm a later turn.
        unchanged = await written([])
        return [part for part in step if not part.takes_away or await written([part]) != unchanged]

    @property
    def _witness(self) -> str:
        """Names this client and model in a cooldown that bars only those who met the refusal."""
        return digest(*self._client, self.target.model)[:16]

    def _adjusted(self, changes: list[Change]) -> Upstream:
        lessons = self._lessons.in_force if self._lessons else []
        return applied(self.target.backend.unadjusted, lessons + changes)

    def _take_other_key(self, key: Key | None, evidence: Evidence) -> bool:
        if key is None:
            return False
        avoided = {key, *self._suspects, *self.refused_keys}
        if not (others := self.target.backend.keys.ready(self.target.model, avoided)):
            return False
        if evidence.verdict is Verdict.TOO_LARGE:
            self.refused_keys.add(key)
        else:
            self._suspects[key] = self._cooldown(evidence, COOLING, [])
        # The key that worked most recently shows best whether the first key was at fault.
        self.preferred_key_id = max(others, key=lambda other: other.last_served).id
        return True

    def _return_to_first_key(self, latest: Key | None, remedies: Remedies) -> None:
        """The key was not the cause, and the first key has the conversation's prompt cache."""
        first = next(iter(self._suspects), None)
        self._suspects.clear()
        if not (first and latest) or remedies.progressed:
            return
        if first.last_served or not latest.last_served:  # never leave a proven key for an unproven
            self.preferred_key_id = first.id

    def _set_aside(
        self, key: Key, model: str | None, cooldown: Cooldown, seconds: float | None
    ) -> None:
        seconds = key.set_aside(model, cooldown, seconds)
        self.unshared_keys.add(key)
        scope = "" if model is None else f" on {model[:100]!r}"
        _log.warning(
            "%s is %s for %.0f s%s: %s", key.label, cooldown.state, seconds, scope, cooldown.refusal
        )

    def _cooldown(self, evidence: Evidence, state: str, witnesses: list[str] | None) -> Cooldown:
        refusal, message = f"{evidence.failure.status} {evidence.verdict}", evidence.failure.message
        return Cooldown(state, 0, refusal, message[:500], witnesses, client=digest(*self._client))
