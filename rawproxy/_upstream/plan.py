"""Decides, for one request, what to try next and when to stop."""

import logging
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import trio

from .._model import Doc, Failure, Origin, Store, Upstream
from .keys import Key, hear_from_replicas
from .lessons import lesson_in, refuses_tools
from .pool import UNREACHABLE
from .routes import Target
from .verdicts import Remedy, Verdict, classify

_log = logging.getLogger("rawproxy")

MOST_ATTEMPTS = 10
DISABLED_SECONDS = 300
_LONGEST_COOLING = 300
_USUAL_COOLING = 10
_PAUSE_PER_ATTEMPT = 0.01
_KEY_REMEDIES = (Remedy.NEXT_KEY, Remedy.COOL_KEY, Remedy.DISABLE_KEY)


class Attempt(NamedTuple):
    target: Target
    key: Key | None
    upstream: Upstream  # with all that has been learned about the model


class Plan:
    def __init__(self, targets: list[Target], store: Store) -> None:
        self.targets = targets
        self.attempts = 0
        self.refusals: list[str] = []
        # For a path that the proxy does not know. A key may lack the right to just that path,
        # and a request that has arrived may have had effects.
        self.cautious = False
        self.preferred_keys: Mapping[str, str] = {}  # a key's id, by upstream
        self._store = store
        self.most_attempts = MOST_ATTEMPTS
        self._queue = deque(targets)
        self._refused_keys: set[Key] = set()
        self._same_key: Key | None = None
        self._adjustments: dict[Target, dict[str, Any]] = {}
        self._lasting: dict[Target, dict[str, Any]] = {}
        self._failure: Failure | None = None  # to report, unless the keys are the trouble
        self._key_failure: Failure | None = None

    async def next(self) -> Attempt:
        """Raises the Failure for the client when there is nothing left to try."""
        if self._store.shared and not self.attempts:
            await hear_from_replicas(self._keys(), self._store)
        while self._queue and self.attempts < self.most_attempts:
            backend, model = target = self._queue[0]
            preferred = (
                self._same_key.id if self._same_key else self.preferred_keys.get(backend.name)
            )
            key = backend.keys.choose(self._refused_keys, preferred)
            if key or not backend.keys.all:
                self.attempts += 1
                adjustments = self._adjustments.get(target, {})
                return Attempt(target, key, backend.settings_for(model, adjustments))
            self._queue.popleft()
        raise self._failure or self._no_usable_key()

    def succeeded(self, attempt: Attempt) -> None:
        backend, model = attempt.target
        if lessons := self._lasting.pop(attempt.target, None):
            backend.learn(model, lessons)
            _log.info("learned for %.100r on %s: %s", model, backend.name, lessons)

    async def failed(self, attempt: Attempt, failure: Failure, sent: Doc) -> None:
        verdict = classify(failure, sent)
        self._same_key = None
        if verdict.remedy is Remedy.GIVE_UP and self._adjust(attempt, failure, sent):
            self._failure = failure
            return
        self.refusals.append(verdict.name)
        if failure.origin is Origin.BACKEND and refuses_tools(failure, sent):
            hint = 'rawproxy can give this model tools: use --tools emulate, or tools = "emulate"'
            failure.reword(f"{failure.message} ({hint})")
        if verdict.remedy in _KEY_REMEDIES and attempt.key:
            self._refused_keys.add(attempt.key)
            self._failure, self._key_failure = failure if self.cautious else None, failure
            if not self.cautious and verdict.remedy is not Remedy.NEXT_KEY:
                await self._bench(attempt.key, verdict, failure)
            return
        # That a fallback cannot take the request says less than why it was needed.
        if failure.origin is not Origin.PROXY or len(self.refusals) == 1:
            self._failure = failure
        self._queue.popleft()
        may_have_arrived = verdict.remedy is Remedy.TRY_AGAIN and failure.code != UNREACHABLE
        if (
            verdict.remedy is Remedy.GIVE_UP
            or verdict.name == "bad-key"
            or (self.cautious and may_have_arrived)
        ):
            self._queue.clear()
        elif verdict.remedy is Remedy.TRY_AGAIN:
            self._queue.append(attempt.target)
            await trio.sleep(_PAUSE_PER_ATTEMPT * (self.attempts - 1))

    def _adjust(self, attempt: Attempt, failure: Failure, sent: Doc) -> bool:
        lesson = lesson_in(failure, sent, attempt.upstream) if sent else None
        if lesson is None:
            return False
        self.refusals.append("adjusted")
        self._same_key = attempt.key
        self._adjustments.setdefault(attempt.target, {}).update(lesson.adjustments)
        if lesson.lasting:
            self._lasting.setdefault(attempt.target, {}).update(lesson.adjustments)
        else:
            _log.info("adjusted one request: %s", ", ".join(lesson.adjustments))
        return True

    async def _bench(self, key: Key, verdict: Verdict, failure: Failure) -> None:
        state, seconds = "disabled", float(DISABLED_SECONDS)
        if verdict.remedy is Remedy.COOL_KEY:
            asked = _USUAL_COOLING if failure.retry_after is None else failure.retry_after
            state, seconds = "cooling", min(asked, _LONGEST_COOLING)
        entry = key.set_aside(state, seconds, f"{failure.status} {verdict.name}", failure.message)
        _log.warning(
            "%s is %s for %.0f s: %d %s", key.label, state, seconds, failure.status, verdict.name
        )
        if self._store.shared:
            await self._store.put({key.store_key: entry})

    def _keys(self) -> list[Key]:
        return [key for target in self.targets for key in target.backend.keys.all]

    def _no_usable_key(self) -> Failure:
        unusable = [key for key in self._keys() if key.wait() or key in self._refused_keys]
        benches = [key.bench for key in unusable if key.bench]
        latest = max(benches, key=lambda bench: bench.until, default=None)
        if last := self._key_failure:
            cause = f"{last.status} {last.message}"
        else:
            cause = f"{latest.refusal}: {latest.message}" if latest else "none"
        waits = [key.wait() for key in unusable if key.bench]
        cooling = [bench.state == "cooling" for bench in benches]
        if cooling and all(cooling) and len(cooling) == len(unusable):
            message = f"every key is rate limited; the last refusal was {cause}"
            return Failure(429, message, code="rate_limit_exceeded", retry_after=min(waits))
        rejected = benches and all(bench.refusal.endswith("bad-key") for bench in benches)
        return Failure(
            503,
            f"no usable key; the last refusal was {cause}",
            code="keys_rejected" if rejected else "no_usable_key",
            # Clients sleep for as long as this says, so it is given only for a short wait.
            retry_after=min(waits) if any(cooling) else None,
        )
