"""Decides which error the client sees, when a request has met several and nothing is left to try.

The first of these that exists is chosen:

1. A failure after which no attempt could follow, such as a cut in the middle of an answer, or a
   refusal on grounds of policy.
2. A context overflow. An agent can cure that itself, whatever became of the targets that took over.
3. The latest failure that was not about one of the proxy's keys, unless its target then ran out of
   keys. For a target that was tried in several forms, that is the refusal of the first form, and
   not of an experiment.
4. A summary of why no key is usable.
"""

from .._model import Failure, digest
from .._refusals.evidence import ABOUT_THE_FORM, Evidence
from .._refusals.table import Verdict
from .._upstream.client import Client
from .._upstream.key_command import KeyCommand
from .._upstream.keys import COOLING
from .candidate import Candidate

_NO_TOOLS_HINT = 'rawproxy can give this model tools: use --tools emulate, or tools = "emulate"'


class FinalError:
    """Is told of each of a request's failures, and keeps those that could be the one to show."""

    def __init__(self, candidates: list[Candidate], client: Client) -> None:
        self._candidates = candidates
        self._client = client
        self._unretriable: Failure | None = None
        self._overflow: Failure | None = None
        self._latest: Failure | None = None
        self._latest_from: Candidate | None = None
        self._key_refusal: Failure | None = None
        self._lacks_tokens = False  # that refusal set no key aside

    def chosen(self) -> Failure:
        return self._unretriable or self._overflow or self._latest or self._no_usable_key()

    def note_unretriable(self, failure: Failure) -> None:
        self._unretriable = failure

    def note(self, failure: Failure) -> None:
        self._latest = failure

    def note_refusal(self, candidate: Candidate, evidence: Evidence) -> None:
        """For any failure that is not about the key."""
        failure, verdict = evidence.failure, evidence.verdict
        if verdict is Verdict.NO_TOOLS and evidence.sent.doc.get("tools"):
            failure.reword(f"{failure.message} ({_NO_TOOLS_HINT})")
        if first := candidate.remedies and candidate.remedies.first_refusal:
            shows_nothing_new = verdict in ABOUT_THE_FORM or evidence.is_unexplained_fault
            if shows_nothing_new or (failure.is_overflow and first.is_overflow):
                failure = first
        # Keep an earlier error rather than a fallback's "cannot translate" or "no such model".
        is_unfit = verdict in (Verdict.UNTRANSLATABLE, Verdict.UNKNOWN_MODEL)
        if not (is_unfit and (self._latest or self._key_refusal)):
            self._latest, self._latest_from = failure, candidate

    def note_incurable_overflow(self) -> None:
        """The latest refusal is an overflow that its target could not be brought to accept."""
        self._overflow = self._latest

    def note_key_refusal(self, candidate: Candidate, evidence: Evidence) -> None:
        """A fault of the proxy's key is only summarised, or the client would blame its own key."""
        self._key_refusal = evidence.failure
        self._lacks_tokens = evidence.verdict is Verdict.LOW_TOKENS
        if self._latest_from in (candidate, None):
            self._latest = None

    def note_rejected_command(self, command: KeyCommand, refusal: Failure) -> None:
        message = f"the key from {command.label} was rejected: {refusal.message}"
        rejected = Failure(503, message, code="keys_rejected")
        self._latest = command.failure() if command.has_failed else rejected

    def _no_usable_key(self) -> Failure:
        longest = [
            max(found, key=lambda pair: pair[1])
            for candidate in self._candidates
            for key in candidate.target.backend.keys.all
            if (found := key.cooldowns_for(candidate.target.model))
        ]
        cooldowns = [cooldown for cooldown, _ in longest]
        if refusal := self._key_refusal:
            if not (longest or self._lacks_tokens):
                return refusal  # the backend asked for no wait at all
            cause = f"{refusal.status} {refusal.message}"
        else:
            latest = max(cooldowns, key=lambda cooldown: cooldown.until, default=None)
            cause = latest.refusal if latest else "none"
            if latest and latest.client == digest(*self._client):
                cause += f": {latest.message}"  # it may quote a request, so others do not see it
        cooling = [pair for pair in longest if pair[0].state == COOLING]
        # Clients sleep for as long as they are told, so they are told only of a short wait that a
        # backend has asked for.
        is_stated = all(cooldown.was_asked_for for cooldown, _ in cooling)
        wait = min((seconds for _, seconds in cooling), default=None) if is_stated else None
        if len(cooling) == len(cooldowns) and not self._lacks_tokens:
            message = f"every key is rate limited; the last refusal was {cause}"
            return Failure(429, message, code="rate_limit_exceeded", retry_after=wait)
        verdicts = {cooldown.refusal.partition(" ")[2] for cooldown in cooldowns}
        are_rejected = verdicts == {Verdict.BAD_KEY} and not self._lacks_tokens
        code = "keys_rejected" if are_rejected else "no_usable_key"
        message = f"no usable key; the last refusal was {cause}"
        return Failure(503, message, code=code, retry_after=wait)
