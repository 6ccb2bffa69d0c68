"""Decides, for one request, which target to try next, when to stop, and what to tell the client."""

import logging
from collections import deque
from itertools import filterfalse

import trio

from .._model import Failure, Store, digest
from .._model.request import Request
from .._refusals.evidence import ABOUT_THE_KEY, UNREACHABLE, Evidence
from .._refusals.table import Verdict
from .client import Client
from .health import FailedAttempt, ModelHealth
from .keys import COOLING, Key, hear_from_replicas
from .routes import RoomyTarget, Target
from .trial import Attempt, Rehearsal, Trial

_log = logging.getLogger("rawproxy")

_MOST_ATTEMPTS = 10
_MOST_BILLABLE = 3
_PAUSE_PER_ATTEMPT = 0.01
_VAGUE = (Verdict.FORM, Verdict.OTHER)
_CHANGEABLE = (*_VAGUE, Verdict.OVERFLOW, Verdict.TOO_LARGE, Verdict.UNKNOWN_MODEL)
_UNHEALTHY = (Verdict.OVERLOAD, Verdict.NETWORK, Verdict.UNUSABLE, Verdict.TOO_SLOW)
_NO_TOOLS_HINT = 'rawproxy can give this model tools: use --tools emulate, or tools = "emulate"'


class Plan:
    def __init__(
        self, targets: list[Target], store: Store, client: Client, request: Request | None = None
    ) -> None:
        """Without a `request`, the path is one that the proxy does not know.

        Then nothing is changed, learned or set aside: a key may lack the right to just that path,
        and a request that has arrived may have had effects.
        """
        self.trials = [Trial(target, client, request) for target in targets]
        self.most_attempts = _MOST_ATTEMPTS
        self.attempts = 0
        self.failed_attempts: list[FailedAttempt] = []
        self._store = store
        self._client = client
        self._request = request
        self._queue = deque(self.trials)
        self._billable = 0
        self._probe: ModelHealth | None = None
        self._failure: Failure | None = None  # to report, unless the keys are the trouble
        self._key_failure: Failure | None = None
        self._overflow: Failure | None = None
        self._minted = ""  # what a key's command had printed when the latest attempt began
        self._renewed: set[Key] = set()

    async def next(self) -> Attempt | None:
        if self._store.shared and not self.attempts:
            keys = [key for trial in self.trials for key in trial.target.backend.keys.all]
            await hear_from_replicas(keys, self._store)
        queue = self._queue
        while queue and self.attempts < self.most_attempts and self._billable < _MOST_BILLABLE:
            trial = queue[0]
            if len(queue) > 1 and self._should_rest(trial):
                trial.deferred = True
                queue.rotate(-1)
            elif attempt := trial.attempt(self._is_at_last()):
                if (
                    attempt.key
                    and attempt.key.command
                    and not await self._has_secret(trial, attempt.key)
                ):
                    continue
                self.attempts += 1
                self._probe = trial.target.backend.health.claim_probe(trial.target.model)
                return attempt
            else:
                queue.popleft()
        return None

    def spare(self) -> tuple[Trial, Attempt] | None:
        """An attempt to make beside the one under way: on the next target, or on the same."""
        if self.attempts >= self.most_attempts or not self.affords_two:
            return None
        current, *others = self._queue
        for trial in [*filterfalse(self._rests, others), current]:
            if (attempt := trial.attempt(not others)) and (not attempt.key or attempt.key.secret):
                return trial, attempt
        return None

    @property
    def affords_two(self) -> bool:
        """Whether the request may still be sent twice."""
        return self._billable + 2 <= _MOST_BILLABLE

    def is_open(self, trial: Trial) -> bool:
        return trial in self._queue

    def is_current(self, trial: Trial) -> bool:
        return trial is self._queue[0]

    def switch_to(self, trial: Trial, attempt: Attempt) -> None:
        """The spare attempt becomes the one under way."""
        if not self.is_current(trial):
            self._queue[0].deferred = True  # so that the spare's refusal is not the last word
        self._queue.remove(trial)
        self._queue.appendleft(trial)
        attempt.is_last = self._is_at_last()
        self._minted = attempt.key.secret if attempt.key else ""

    def abandoned(self) -> None:
        """One of two attempts was closed, perhaps after the backend had worked on it."""
        self._billable += 1

    def failed_aside(self, trial: Trial, attempt: Attempt, evidence: Evidence) -> None:
        """One of two attempts. The other goes on, but this still tells of a key or a backend."""
        if evidence.verdict in ABOUT_THE_KEY and attempt.key and not attempt.key.command:
            trial.refused_keys.add(attempt.key)
            trial.refuse_key(attempt.key, evidence)
        elif evidence.verdict in _UNHEALTHY:
            self._count_against_health(trial, evidence)

    def accepted(self, attempt: Attempt) -> None:
        """The attempt has brought content."""
        if attempt.key and attempt.key.command:
            attempt.key.command.note_accepted()
        if self._request:
            self._queue[0].accepted(attempt)

    def end_attempt(self) -> None:
        if self._probe:
            self._probe.probing, self._probe = False, None

    async def share(self) -> None:
        """Tell other replicas what has become of keys."""
        for trial in self.trials if self._store.shared else ():
            while trial.unshared:
                await self._store.put(trial.unshared.pop().entries())

    def note(self, attempt: Attempt, evidence: Evidence, resent: bool) -> None:
        self._billable += evidence.may_have_cost * (1 + resent)
        backend, model = attempt.target
        failed = FailedAttempt(backend.name, model, evidence.failure.status, evidence.verdict.value)
        self.failed_attempts.append(failed)
        backend.health.note(failed)

    async def failed(self, attempt: Attempt, evidence: Evidence, rehearse: Rehearsal) -> None:
        trial, failure, verdict = self._queue[0], evidence.failure, evidence.verdict
        if verdict is Verdict.BAD_KEY and attempt.key and (command := attempt.key.command):
            self._failure = failure
            if attempt.key not in self._renewed:
                self._renewed.add(attempt.key)
                if await command.replace(self._minted):
                    trial.preferred_id = attempt.key.id
                    return
            # It is not set aside, since its command may print a good one at any moment.
            trial.refused_keys.add(attempt.key)
            command.note_rejected()
            rejected = Failure(
                503,
                f"the key from {command.label} was rejected: {failure.message}",
                code="keys_rejected",
            )
            self._failure = command.failure() if command.has_failed else rejected
            return
        if verdict in ABOUT_THE_KEY and attempt.key:
            trial.refused_keys.add(attempt.key)
            is_set_aside = self._request is not None and trial.refuse_key(attempt.key, evidence)
            self._failure, self._key_failure = None if is_set_aside else failure, failure
            await self.share()
            return
        if verdict in _UNHEALTHY:
            self._count_against_health(trial, evidence)
        retries = self._has_tries_to_spare(evidence) and await trial.try_otherwise(
            attempt, evidence, rehearse
        )
        if retries and verdict is Verdict.OTHER and trial.search and trial.search.pending:
            self.failed_attempts[-1] = self.failed_attempts[-1]._replace(reason=Verdict.FORM.value)
        self._keep_for_client(trial, evidence)
        if not retries:
            await self._move_on(evidence)

    def failure(self) -> Failure:
        """For the client, once nothing is left to try."""
        # An agent can cure an overflow itself, whatever became of the targets that took over.
        return self._overflow or self._failure or self._no_usable_key()

    async def _has_secret(self, trial: Trial, key: Key) -> bool:
        assert key.command
        try:
            await key.command.ensure()
        except Failure as failure:
            failure.forget_frames()
            trial.refused_keys.add(key)
            self._failure = failure
        self._minted = key.secret
        return bool(key.secret)

    def _rests(self, trial: Trial) -> bool:
        return trial.target.backend.health.rests(trial.target.model, self._client)

    def _is_at_last(self) -> bool:
        return len(self._queue) == 1 or all(map(self._rests, [*self._queue][1:]))

    def _should_rest(self, trial: Trial) -> bool:
        if trial.deferred or trial.counted or not self._rests(trial):
            return False
        return any(not other.deferred for other in self._queue if other is not trial)

    def _count_against_health(self, trial: Trial, evidence: Evidence) -> None:
        if self._request is None or trial.counted:
            return
        trial.counted, (backend, model) = True, trial.target
        # No request can make a backend unreachable, but one can make it crash or hang.
        if seconds := backend.health.failed(model, None if evidence.is_outage else self._client):
            _log.warning("%s rests for %.0f s on %.100r", backend.name, seconds, model)

    def _has_tries_to_spare(self, evidence: Evidence) -> bool:
        """For this target, after one for each of the others."""
        if self._request is None or self.attempts + len(self._queue) > self.most_attempts:
            return False
        if evidence.is_unexplained_fault:
            return self._billable + len(self._queue) <= _MOST_BILLABLE
        lacks_compaction = self._request.compacts and evidence.failure.status == 501
        return evidence.verdict in _CHANGEABLE or lacks_compaction

    def _keep_for_client(self, trial: Trial, evidence: Evidence) -> None:
        failure, verdict = evidence.failure, evidence.verdict
        if verdict is Verdict.NO_TOOLS and evidence.sent.doc.get("tools"):
            failure.reword(f"{failure.message} ({_NO_TOOLS_HINT})")
        # Later refusals are of the proxy's own experiments, unless they show something new.
        new = verdict not in _VAGUE and not evidence.is_unexplained_fault
        if trial.search and (not new or (failure.is_overflow and trial.search.first.is_overflow)):
            failure = trial.search.first
        # That a fallback cannot take the request says less than why it was needed.
        unfit = verdict in (Verdict.UNTRANSLATABLE, Verdict.UNKNOWN_MODEL)
        if not (unfit and (self._failure or self._key_failure)):
            self._failure = failure

    async def _move_on(self, evidence: Evidence) -> None:
        queue, failure, verdict = self._queue, evidence.failure, evidence.verdict
        trial = queue.popleft()
        if verdict in _VAGUE:
            trial.give_up()
        if verdict is Verdict.NETWORK:
            if self._request is None and failure.code != UNREACHABLE:
                queue.clear()
                return
            queue.append(trial)
            await trio.sleep(_PAUSE_PER_ATTEMPT * (self.attempts - 1))
        elif self._is_the_requests_fault(evidence):
            # One that was passed over might have taken it.
            self._overflow = self._failure if verdict is Verdict.OVERFLOW else self._overflow
            kinds = (RoomyTarget,) if verdict is Verdict.OVERFLOW else ()
            self._queue = deque(t for t in queue if t.deferred or isinstance(t.target, kinds))
        elif self._request and (verdict is Verdict.UNKNOWN_MODEL or failure.status == 404):
            # A name that the client mistyped must not be answered by some other model.
            name = self._request.model if self._request.model in trial.target.model else ""
            self._queue = deque(other for other in queue if name in other.target.model)

    def _is_the_requests_fault(self, evidence: Evidence) -> bool:
        if evidence.verdict in (*_VAGUE, Verdict.NO_TOOLS):
            return self._request is None or evidence.failure.status in (400, 413, 422)
        # With no key of the proxy's, a bad one is the client's own.
        return evidence.verdict in (Verdict.OVERFLOW, Verdict.BLOCKED, Verdict.BAD_KEY)

    def _no_usable_key(self) -> Failure:
        longest = [
            max(found, key=lambda pair: pair[1])
            for trial in self.trials
            for key in trial.target.backend.keys.all
            if (found := key.cooldowns_for(trial.target.model))
        ]
        cooldowns = [cooldown for cooldown, _ in longest]
        if last := self._key_failure:
            if not longest:
                return last  # the backend asked for no wait at all
            cause = f"{last.status} {last.message}"
        else:
            latest = max(cooldowns, key=lambda cooldown: cooldown.until, default=None)
            cause = latest.refusal if latest else "none"
            if latest and latest.client == digest(*self._client):
                cause += f": {latest.message}"
        waits = [seconds for cooldown, seconds in longest if cooldown.state == COOLING]
        if len(waits) == len(cooldowns):
            message = f"every key is rate limited; the last refusal was {cause}"
            return Failure(
                429, message, code="rate_limit_exceeded", retry_after=min(waits, default=0)
            )
        rejected = all(cooldown.refusal.endswith(Verdict.BAD_KEY) for cooldown in cooldowns)
        return Failure(
            503,
            f"no usable key; the last refusal was {cause}",
            code="keys_rejected" if rejected else "no_usable_key",
            # Clients sleep for as long as this says, so it is given only for a short wait.
            retry_after=min(waits, default=None),
        )
