"""The steps by which one request looks for a form that one target accepts.

A step is a `Retry` of the same form, or a list of changes that are made together. The latest
changes are `pending`. If the next refusal is the same as the last, they did nothing, and are taken
back. If it differs, they cured one complaint of several, and are `kept`.

Steps come best first:

1. Changes that this very refusal has called for before.
2. The changes of its row, and those that it suggests if it plainly finds fault with something.
3. The same request again. Many faults pass by themselves, and must not be taken for a lesson.
4. Harmless experiments.
5. Lossy experiments, one part at a time, and at last all that are left together.
6. The request without its lessons, in case one of those was the cause.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from itertools import chain
from typing import TypeAlias

from msgspec.structs import replace

from .._dialects import DIALECTS
from .._model import Adjustments, Doc, Failure
from . import suggestions
from .change import Change, harmless, setting
from .evidence import Sent
from .experiments import harmless_experiments, lossy_experiments, plain_form, plain_history
from .refusal import Refusal
from .sizes import lower_limit
from .table import Verdict

_MOST_EXPERIMENTS = 5
_MOST_RESENDS = 2
_OF_FORM = (400, 404, 422)  # with any other status, a third key may do better than two
_REFUSALS_BEFORE_LOSS = 3
_PATIENCE_SECONDS = 3  # once refusals have taken this long in all, only the last experiment is made


class Retry(Enum):
    OTHER_KEY = auto()
    SAME_KEY = auto()
    WITHOUT_LESSONS = auto()


Step: TypeAlias = list[Change] | Retry


class Remedies:
    """Proposes the steps for one request and one target, and remembers which have helped."""

    def __init__(self, first: Refusal) -> None:
        self.first_refusal: Failure = first.evidence.failure
        self.kept: list[Change] = []  # each of these made a refusal go away
        self.pending: list[Change] = []
        self.progressed = False  # the latest refusal is the first, or differs from the last
        self._first = first  # experiments start from what was sent first, such as all its betas
        self._latest = first  # of the form that has the kept changes and no others
        self._lower_limit: list[Change] = []  # each try lowers the limit further than the last
        self._tried: list[tuple[Doc, list[bytes]]] = []
        self._proposed: list[list[Change]] = []  # since the last progress
        self._experiments = 0
        self._seconds = 0.0
        self._is_exhausted = False

    @property
    def changes(self) -> list[Change]:
        return self.kept + self.pending

    def note_refusal(self, refusal: Refusal) -> None:
        """Changes that leave the refusal as it was are taken back."""
        self.progressed = not self._tried or refusal.evidence.gist != self._latest.evidence.gist
        if self.progressed:
            self.kept, self._proposed, self._latest = self.changes, [], refusal
        self.pending = []
        self._lower_limit = [*filter(None, [lower_limit(refusal.evidence, refusal.fields)])]
        self._seconds += refusal.evidence.seconds
        self._tried.append(self._form(refusal.evidence.sent))

    def is_new(self, sent: Sent) -> bool:
        return self._form(sent) not in self._tried

    def take(self, step: Step) -> None:
        if isinstance(step, Retry):
            self._experiments += 1
            if step is Retry.WITHOUT_LESSONS:
                self.kept, self._is_exhausted = [], True
        else:
            self._experiments += any(change.is_guess for change in step)
            self.pending = step

    def steps(self, remembered: list[Change], is_last: bool) -> Iterator[Step]:
        """What to try after the latest refusal. `is_last` says that no other target is left."""
        allowed = self._latest.upstream.settings.on_refusal
        for step in () if self._is_exhausted else self._all_steps(remembered, is_last):
            if isinstance(step, Retry):
                yield step
                continue
            if allowed != "adjust":
                step = [each for each in step if allowed == "harmless" and not each.is_lossy]
            if step and step not in self._proposed:
                self._proposed.append(step)
                yield step

    def first_experiment(self) -> list[Change]:
        is_allowed = self._first.upstream.settings.repair and self._is_worth_experiments()
        return self._guess(plain_form(self._first)) if is_allowed else []

    def _all_steps(self, remembered: list[Change], is_last: bool) -> Iterator[Step]:
        refusal = self._latest
        evidence, may_experiment = refusal.evidence, refusal.upstream.settings.repair
        if evidence.verdict in (Verdict.TOO_LARGE, Verdict.UNKNOWN_MODEL) and may_experiment:
            yield from self._other_key()
        if evidence.verdict is Verdict.UNKNOWN_MODEL:
            yield from _other_spelling(refusal)
        elif evidence.verdict in (Verdict.OVERFLOW, Verdict.TOO_LARGE):
            yield self._lower_limit
        elif not refusal.forbidden.names_wrong_value(refusal.names):
            yield remembered
            yield from self._named(is_last)
            if may_experiment and evidence.is_unexplained_fault:
                yield from self._after_fault(is_last)
            elif may_experiment and self._is_worth_experiments():
                yield from self._experiments_in_turn()
            if evidence.verdict is not Verdict.OVERLOAD:
                yield Retry.WITHOUT_LESSONS

    def _named(self, is_last: bool) -> Iterator[Step]:
        refusal = self._latest
        evidence, may_resend = refusal.evidence, refusal.upstream.settings.repair
        is_fault = evidence.verdict is Verdict.OVERLOAD
        is_plain = not is_fault and (evidence.complains or evidence.failure.status == 413)
        exact = suggestions.exact(refusal)
        if is_plain:
            yield from exact
        for change in evidence.row.changes if evidence.row else ():
            yield [change]
        if refusal.request.compacts:
            yield [harmless(Adjustments(compacts=False))]
        suggested = chain(exact, [self._lower_limit], suggestions.likely(refusal))
        if is_plain:
            yield from suggested
        elif evidence.complains or not is_fault:
            # A field may be mentioned by chance, so these changes are only guesses. A server's
            # error is billable, and leaves room for a resend only if no fallback needs that try.
            if may_resend and (is_last if is_fault else self._is_worth_experiments()):
                yield from self._resends()
            yield from self._while_there_is_room(map(self._guess, suggested))

    def _is_worth_experiments(self) -> bool:
        refusal = self._latest
        forbidden, evidence = refusal.forbidden, refusal.evidence
        if evidence.verdict is Verdict.OVERLOAD or evidence.failure.status == 413:
            return False
        if refusal.request.unreadable or forbidden.wrong_values():
            return False
        if not all(map(forbidden.may_loosen, refusal.names.tools)):
            return False
        return not (evidence.complains and forbidden.is_clients_to_see(refusal.names, refusal.doc))

    def _other_key(self) -> list[Retry]:
        """Another key is worth trying only as the first experiment."""
        return [] if self._experiments else [Retry.OTHER_KEY]

    def _resends(self) -> list[Retry]:
        """Until a refusal has come twice in a row, nothing shows that the request causes it."""
        is_unconfirmed = self.progressed and self._experiments < _MOST_RESENDS
        return self._other_key() + ([Retry.SAME_KEY] if is_unconfirmed else [])

    def _after_fault(self, is_last: bool) -> Iterator[Step]:
        """Few steps follow a server's error, since each may be billed and most such errors pass."""
        yield from self._resends() if is_last else self._other_key()
        if is_last:
            yield self._guess([harmless(plain_history(self._first) | Adjustments(tidy_tools=True))])

    def _experiments_in_turn(self) -> Iterator[Step]:
        first, lossy = self._first, lossy_experiments(self._first)
        retries = [] if self._latest.evidence.failure.status in _OF_FORM else [Retry.OTHER_KEY]
        if len(self._tried) < _REFUSALS_BEFORE_LOSS:
            retries.append(Retry.SAME_KEY)
        yield from self._while_there_is_room(
            chain(
                self._resends(),
                map(self._guess, harmless_experiments(first)),
                retries,
                (self._guess([change]) for change in lossy),
            )
        )
        if self._experiments < _MOST_EXPERIMENTS:
            yield self._guess([*plain_form(first), *lossy])

    def _while_there_is_room(self, steps: Iterable[Step]) -> Iterator[Step]:
        """One experiment is always left for the last, which makes all changes together."""
        if self._experiments + 1 < _MOST_EXPERIMENTS and self._seconds < _PATIENCE_SECONDS:
            yield from steps

    def _guess(self, changes: list[Change]) -> list[Change]:
        return [replace(change, guessed_for=self._latest.evidence.gist) for change in changes]

    def _form(self, sent: Sent) -> tuple[Doc, list[bytes]]:
        betas = [value for name, value in sent.headers if name == self._first.fields.beta_header]
        return sent.doc, betas


def _other_spelling(refusal: Refusal) -> Iterator[Step]:
    """The model's name with or without a tag such as `:latest`, which some clients add."""
    asked, model = refusal.request.model, refusal.evidence.sent.model
    for tag in filter(None, (dialect.implied_tag for dialect in DIALECTS.values())):
        if asked.endswith(tag) and model in (asked, asked.removesuffix(tag)):
            yield [harmless(setting("model", asked.removesuffix(tag) if model == asked else asked))]
