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
from .._refusals.remedies import Remedies, Retry
from .._refusals.table import Verdict
from .._upstream.client import Client
from .._upstream.health import ModelHealth
from .._upstream.keys import COOLING, DISABLED, LONGEST_COOLDOWN, Cooldown, Key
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
        self._lessons = lessons.recall(target.model, client, request) if request else []
        # Keys that were refused with no reason given. If another key succeeds with the same
        # request, these keys were at fault, and get the cooldown that is kept here.
        self._suspects: dict[Key, Cooldown] = {}
        self._unexplained_faults = 0

    @property
    def is_resting(self) -> bool:
        return self.target.backend.health.rests(self.target.model, self._client)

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
        if self._lessons or self.remedies:
            upstream = self._adjusted(self.remedies.changes if self.remedies else [])
        return Choice(self, self.target, key, upstream, is_last, time.time())

    def note_success(self, choice: Choice) -> None:
        """The attempt has brought content."""
        (backend, model), key = self.target, choice.key
        if key and key.command:
            key.command.note_accepted()
        if self._request is None:
            return
        backend.health.replied(model)
        if key and key.served(model, choice.chosen_at):
            self.unshared_keys.add(key)
        for suspect, cooldown in self._suspects.items():
            if suspect is not key:
                self._set_aside(suspect, model, cooldown, None)
        if self.remedies and (changes := self.remedies.changes):
            backend.lessons.learn(model, self._client, self._request, changes)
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

    def note_refused_key(self, key: Key, evidence: Evidence) -> bool:
        """Avoid the key, and set it aside for as much as the evidence shows.

        Returns whether the key is certainly at fault, and not this one request.
        """
        self.refused_keys.add(key)
        if self._request is None:
            return False
        verdict, wait, model = evidence.verdict, evidence.failure.retry_after, self.target.model
        passes_soon = verdict is Verdict.SPENT and 0 < (wait or 0) <= LONGEST_COOLDOWN
        if verdict is Verdict.RATE_LIMIT or passes_soon:
            barred = [self._witness] if wait is None else None
            self._set_aside(key, model, self._cooldown(evidence, COOLING, barred), wait)
            return True
        # A bare 402 may mean only that this one request costs too much.
        is_certain = verdict is Verdict.BAD_KEY or evidence.row is not None
        cooldown = self._cooldown(evidence, DISABLED, [self._witness] if is_certain else [])
        only_model = None if verdict is Verdict.BAD_KEY else model
        self._set_aside(key, only_model, cooldown, wait or LONGEST_COOLDOWN)
        return is_certain

    def forget_lessons(self) -> None:
        """For a refusal that nothing cured, which an earlier lesson may have caused."""
        if self._request:
            self.target.backend.lessons.forget(self.target.model, self._client, self._request)

    async def try_otherwise(self, choice: Choice, evidence: Evidence, rehearse: Rehearsal) -> bool:
        """Arrange the next choice at this target. Returns False if nothing is worth trying."""
        assert self._request
        dialect = self.target.backend.dialect
        remedies = self.remedies = self.remedies or Remedies(
            self._request, dialect, evidence.failure
        )
        remedies.note_refusal(evidence)
        self._unexplained_faults += evidence.is_unexplained_fault
        self.preferred_key_id = choice.key.id if choice.key else None
        for step in remedies.steps(evidence, choice.upstream.settings.repair, choice.is_last):
            if isinstance(step, Retry):
                if not self._take_other_key(choice.key, evidence):
                    continue
            else:
                changed = replace(choice, upstream=self._adjusted([*remedies.kept, step]))
                sent = await rehearse(changed)
                if sent is None or not remedies.is_new(sent):
                    continue
                if evidence.is_unexplained_fault and self._unexplained_faults == 1:
                    # If the fault passed by itself, a change would wrongly become a lesson.
                    step = Retry.AS_IT_WAS
                else:
                    self._return_to_first_key(choice.key, remedies)
            remedies.take(step)
            return True
        return False

    @property
    def _witness(self) -> str:
        """Names this client and model in a cooldown that bars only those who met the refusal."""
        return digest(*self._client, self.target.model)[:16]

    def _adjusted(self, changes: list[Change]) -> Upstream:
        return applied(self.target.backend.unadjusted, self._lessons + changes)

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
