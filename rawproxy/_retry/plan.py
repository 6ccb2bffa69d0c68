"""Decides, for one request, which target to try next and when to stop."""

from collections import deque
from collections.abc import Container
from functools import cached_property

import trio
from msgspec.structs import replace

from .._model import Failure, Store
from .._model.request import Request
from .._refusals.evidence import ABOUT_THE_FORM, ABOUT_THE_KEY, UNREACHABLE, Evidence
from .._refusals.table import Verdict
from .._upstream.client import Client
from .._upstream.health import FailedAttempt
from .._upstream.key_command import KeyCommand
from .._upstream.keys import Key, hear_from_replicas
from .._upstream.routes import RoomyTarget, Target
from .candidate import Candidate, Choice, Rehearsal
from .failed_calls import for_second_try
from .final_error import FinalError

_MOST_ATTEMPTS = 10
_MOST_BILLABLE = 3
_PAUSE_PER_ATTEMPT = 0.01  # before a connection is tried again
_CURABLE = (*ABOUT_THE_FORM, Verdict.OVERFLOW, Verdict.TOO_LARGE, Verdict.UNKNOWN_MODEL)
_UNHEALTHY = (Verdict.OVERLOAD, Verdict.NETWORK, Verdict.UNUSABLE, Verdict.TOO_SLOW)


class Plan:
    """The candidates that are left for one request, and the attempts that it may still make.

    The attempt under way always belongs to the first candidate in `queue`. Two counts end a plan:
    all attempts, and the billable ones, which a backend may have worked on.

    A pass-through has no `request`. It is never changed, and it is not sent again once it may have
    arrived, since it may have had effects.
    """

    def __init__(
        self,
        targets: list[Target],
        store: Store,
        client: Client,
        request: Request | None = None,
        named_models: Container[str] = (),
    ) -> None:
        """`named_models` are those that the config names, and that no client can have mistyped."""
        self.candidates = [Candidate(target, client, request) for target in targets]
        self.queue = deque(self.candidates)
        self.most_attempts = _MOST_ATTEMPTS
        self.attempts = 0
        self.billable = 0
        self.failed_attempts: list[FailedAttempt] = []
        self._store = store
        self._client = client
        self._request = request
        self._named_models = named_models
        self._renewed_keys: set[Key] = set()

    @cached_property
    def final_error(self) -> FinalError:
        return FinalError(self.candidates, self._client)

    def affords(self, sendings: int) -> bool:
        """Whether so many more may be billed."""
        return self.billable + sendings <= _MOST_BILLABLE

    async def next_choice(self) -> Choice | None:
        """Counts as an attempt. None when nothing is left to try."""
        if self._store.shared and not self.attempts:
            keys = [key for each in self.candidates for key in each.target.backend.keys.all]
            await hear_from_replicas(keys, self._store)
        queue = self.queue
        while queue and self.attempts < self.most_attempts and self.affords(1):
            candidate, is_alone = queue[0], len(queue) == 1
            if not is_alone and self._should_defer(candidate):
                candidate.is_deferred = True
                queue.rotate(-1)
            elif (choice := candidate.choose(is_alone or self._are_others_resting())) is None:
                queue.popleft()
            else:
                key = choice.key
                if key and key.command and not await self._has_secret(choice, key, key.command):
                    continue
                self.attempts += 1
                choice.probed = choice.target.backend.health.claim_probe(choice.target.model)
                return choice
        return None

    def second_try(self, choice: Choice, evidence: Evidence, was_resent: bool) -> Choice | None:
        """The choice that may follow a counted failure after content, if that was in a call.

        It keeps the target and the key, because the reasoning that the client has is theirs.
        """
        request = self._request
        # What runs on the backend's side, or is stored there, must not be asked for twice.
        if not request or request.essential or request.continues or request.compacts:
            return None
        if not evidence.may_have_cost:  # whatever the error says, the model has worked
            self.count_billable(was_resent)
        upstream = for_second_try(evidence, choice.upstream)
        if not (upstream and self.attempts < self.most_attempts and self.affords(1)):
            return None
        return replace(choice, upstream=upstream, is_last=True)

    def move_to_front(self, choice: Choice) -> None:
        """Go on with a choice that was made out of turn."""
        if choice.candidate is not self.queue[0]:
            # The candidate that is passed over stays in line, even if this one gets a final
            # refusal.
            self.queue[0].is_deferred = True
        self.queue.remove(choice.candidate)
        self.queue.appendleft(choice.candidate)
        choice.is_last = self._are_others_resting()

    def count_failure(self, choice: Choice, evidence: Evidence, was_resent: bool) -> None:
        if evidence.may_have_cost:
            self.count_billable(was_resent)
        backend, model = choice.target
        failed = FailedAttempt(backend.name, model, evidence.failure.status, evidence.verdict.value)
        self.failed_attempts.append(failed)
        backend.health.note(failed)

    def count_billable(self, was_resent: bool) -> None:
        """An attempt brought no answer, though its backend may have worked on it."""
        self.billable += 2 if was_resent else 1

    def blame(self, choice: Choice, evidence: Evidence) -> None:
        """Hold a failure against its key or its backend's health, and leave the queue as it is."""
        if evidence.verdict in ABOUT_THE_KEY and choice.key and not choice.key.command:
            choice.candidate.note_refused_key(choice.key, evidence)
        elif evidence.verdict in _UNHEALTHY:
            choice.candidate.note_unhealthy(evidence)

    async def advance(self, choice: Choice, evidence: Evidence, rehearse: Rehearsal) -> None:
        """Arrange what `next_choice` gives after this failure."""
        candidate, key, verdict = choice.candidate, choice.key, evidence.verdict
        if verdict is Verdict.BAD_KEY and key and key.command:
            await self._renew_key(choice, key, key.command, evidence.failure)
        elif verdict in ABOUT_THE_KEY and key:
            candidate.note_refused_key(key, evidence)
            if self._request:
                self.final_error.note_key_refusal(candidate, evidence)
            else:
                self.final_error.note(evidence.failure)  # the key may lack only this path
            await self.share_keys()
        else:
            if verdict in _UNHEALTHY:
                candidate.note_unhealthy(evidence)
            stays = self._may_try_otherwise(evidence) and await candidate.try_otherwise(
                choice, evidence, rehearse
            )
            self.final_error.note_refusal(candidate, evidence)
            if not stays:
                await self._leave_candidate(evidence)
            elif verdict is Verdict.OTHER and candidate.remedies and candidate.remedies.pending:
                # The log then says that the request was adjusted, which tells more than "other".
                failed = self.failed_attempts.pop()
                self.failed_attempts.append(failed._replace(reason=Verdict.FORM.value))

    async def share_keys(self) -> None:
        """Tell other replicas what has become of keys."""
        if self._store.shared:
            for candidate in self.candidates:
                while candidate.unshared_keys:
                    await self._store.put(candidate.unshared_keys.pop().entries())

    async def _has_secret(self, choice: Choice, key: Key, command: KeyCommand) -> bool:
        """Whether the key's command has printed one. If not, the key is avoided from here on."""
        try:
            await command.ensure()
        except Failure as failure:
            failure.clear_traceback()
            choice.candidate.refused_keys.add(key)
            self.final_error.note(failure)
        choice.secret = key.secret
        return bool(key.secret)

    async def _renew_key(
        self, choice: Choice, key: Key, command: KeyCommand, refusal: Failure
    ) -> None:
        """One request runs the command once. No cooldown is set, since the next key may be good."""
        if key not in self._renewed_keys:
            self._renewed_keys.add(key)
            if await command.replace(choice.secret):
                choice.candidate.preferred_key_id = key.id
                self.final_error.note(refusal)
                return
        choice.candidate.refused_keys.add(key)
        command.note_rejected()
        self.final_error.note_rejected_command(command, refusal)

    def _are_others_resting(self) -> bool:
        return all(candidate.is_resting for candidate in [*self.queue][1:])

    def _should_defer(self, candidate: Candidate) -> bool:
        """A resting target moves to the end of the line once, unless all the others rest too."""
        has_had_turn = candidate.is_deferred or candidate.is_counted_unhealthy
        if has_had_turn or candidate.refused_keys or not candidate.is_resting:
            return False
        return not self._are_others_resting()

    def _may_try_otherwise(self, evidence: Evidence) -> bool:
        """Whether this target can be tried again while leaving one attempt for each fallback."""
        if self._request is None or self.attempts + len(self.queue) > self.most_attempts:
            return False
        if evidence.may_have_cost and not self.affords(len(self.queue)):
            return False
        if evidence.verdict is Verdict.OVERLOAD:
            lacks_compaction = self._request.compacts and evidence.failure.status == 501
            return evidence.is_unexplained_fault or evidence.complains or lacks_compaction
        return evidence.verdict in _CURABLE

    async def _leave_candidate(self, evidence: Evidence) -> None:
        """Take the first candidate off the queue, with any others that cannot do better."""
        queue, failure, verdict = self.queue, evidence.failure, evidence.verdict
        candidate = queue.popleft()
        if verdict is Verdict.NETWORK:
            if self._request is None and failure.code != UNREACHABLE:
                queue.clear()
            else:
                queue.append(candidate)
                await trio.sleep(_PAUSE_PER_ATTEMPT * (self.attempts - 1))
        elif verdict is Verdict.OVERFLOW:
            self.final_error.note_incurable_overflow()
            self.queue = deque(c for c in queue if c.is_deferred or type(c.target) is RoomyTarget)
        elif self._is_the_requests_fault(evidence):
            # A deferred target was the user's earlier choice, and might have taken the request.
            self.queue = deque(other for other in queue if other.is_deferred)
        elif self._request and (verdict is Verdict.UNKNOWN_MODEL or failure.status == 404):
            # A name that the client mistyped must not be answered by some other model.
            asked, model = self._request.model, candidate.target.model
            is_configured = asked in self._named_models or model in self._named_models
            if asked in model and not is_configured:
                self.queue = deque(other for other in queue if asked in other.target.model)

    def _is_the_requests_fault(self, evidence: Evidence) -> bool:
        if evidence.verdict in (*ABOUT_THE_FORM, Verdict.NO_TOOLS):
            return self._request is None or evidence.failure.status in (400, 413, 422)
        # A bad key gets this far only if the proxy has none of its own, so it is the client's.
        return evidence.verdict is Verdict.BAD_KEY
