"""The steps by which one request looks for a form that one target accepts.

A step is another key, or a `Change` to the request. One change is `pending` at a time. If the next
refusal is the same as the last, that change did nothing, and is taken back. If the refusal differs,
the change cured one complaint of several, and is `kept`. No change is made twice, but a
`Retry` sends the same form again.

Steps come best first: the changes of the table's row, those that the refusal's words suggest, and
then a few blind experiments. No step may hide a value that the client's own API forbids.
"""

from collections.abc import Iterator
from enum import Enum, auto

from msgspec.structs import replace

from .._dialects import DIALECTS
from .._dialects.record import Dialect
from .._dialects.requests import EFFORTS
from .._hub.modes import survives_rebuilding
from .._model import Adjustments, Doc, Failure
from .._model.request import Request
from .change import OPAQUE_IN_WORDS, Change, adjusting, setting
from .evidence import Evidence, Sent
from .sizes import lower_limit
from .suggestions import Suggestions, optional_betas
from .table import Verdict

_MOST_EXPERIMENTS = 5
_MODEST_LIMIT = 8192
_RANGES = {"top_p": (0, 1), "presence_penalty": (-2, 2), "frequency_penalty": (-2, 2)}
_REBUILT = Change(
    "rebuilt", Adjustments(rebuilt=True, plain_schemas=True), blind=True, of_conversation=True
)
_STRICT_HISTORY = Change(
    "strict-history",
    Adjustments(
        strict_roles=True, strict_ids=True, signatures=False, max_tokens_field="max_tokens"
    ),
    blind=True,
    of_conversation=True,
)


class Retry(Enum):
    OTHER_KEY = auto()
    AS_IT_WAS = auto()  # `steps` never gives this; a candidate takes it in place of a change


class Remedies:
    """Proposes the steps for one request and one target, and remembers which have helped."""

    def __init__(self, request: Request, dialect: Dialect, first_refusal: Failure) -> None:
        self.first_refusal = first_refusal
        self.kept: list[Change] = []  # each of these made a refusal go away
        self.pending: Change | None = None
        self.progressed = False  # the latest refusal is the first, or differs from the last
        self._request = request
        self._dialect = dialect.name
        self._fields = dialect.fields
        self._gist = ""
        self._tried: list[tuple[Doc, list[bytes]]] = []
        self._experiments = 0

    @property
    def changes(self) -> list[Change]:
        return [*self.kept, self.pending] if self.pending else self.kept

    def note_refusal(self, evidence: Evidence) -> None:
        """A change that leaves the refusal as it was is taken back."""
        self.progressed, self._gist = evidence.gist != self._gist, evidence.gist
        self.kept, self.pending = self.changes if self.progressed else self.kept, None
        self._tried.append(self._form(evidence.sent))

    def is_new(self, sent: Sent) -> bool:
        return self._form(sent) not in self._tried

    def take(self, step: Change | Retry) -> None:
        self._experiments += isinstance(step, Retry) or step.blind
        self.pending = step if isinstance(step, Change) else None

    def steps(
        self, evidence: Evidence, experiments: bool, is_last: bool
    ) -> Iterator[Change | Retry]:
        """What to try next, best first.

        `experiments` allows steps that the refusal does not ask for. `is_last` says that no other
        target is left.
        """
        if evidence.verdict in (Verdict.TOO_LARGE, Verdict.UNKNOWN_MODEL) and experiments:
            yield from self._other_key()
        if evidence.verdict is Verdict.UNKNOWN_MODEL:
            yield from self._other_spelling(evidence.sent.model)
            return
        if evidence.verdict in (Verdict.OVERFLOW, Verdict.TOO_LARGE):
            yield from filter(None, [lower_limit(evidence, self._fields)])
            return
        suggestions, wrong = (
            Suggestions(evidence, self._request, self._fields),
            self._out_of_range(),
        )
        if any(map(suggestions.is_named, wrong)):
            return
        if evidence.row:
            yield from evidence.row.changes
        if self._request.compacts:
            yield adjusting(Adjustments(compacts=False))
        if evidence.is_unexplained_fault:
            if experiments:
                yield from self._after_fault(is_last)
            return
        yield from suggestions.changes()
        if experiments and not wrong and evidence.failure.status != 413:
            for step in self._blind(evidence):
                if self._experiments < _MOST_EXPERIMENTS:
                    yield step

    def _other_key(self) -> list[Retry]:
        """Another key is worth trying only as the first experiment."""
        return [] if self._experiments else [Retry.OTHER_KEY]

    def _other_spelling(self, model: str) -> Iterator[Change]:
        """The model's name with or without a tag such as `:latest`, which some clients add."""
        asked = self._request.model
        for tag in filter(None, (dialect.implied_tag for dialect in DIALECTS.values())):
            if asked.endswith(tag) and model in (asked, asked.removesuffix(tag)):
                yield setting("model", asked.removesuffix(tag) if model == asked else asked)

    def _after_fault(self, is_last: bool) -> Iterator[Change | Retry]:
        """Few steps follow a server's error, since each may be billed and most such errors pass."""
        yield from self._other_key()
        if is_last:
            yield _REBUILT

    def _blind(self, evidence: Evidence) -> Iterator[Change | Retry]:
        request, fields = self._request, self._fields
        yield from self._other_key()
        plain = self._plain_form(evidence)
        no_tuning = Adjustments(values=dict.fromkeys(fields.tuning))
        yield Change("plain-form", plain, blind=True)
        yield Change("no-tuning", no_tuning, blind=True)
        if request.dialect != self._dialect or survives_rebuilding(request):
            yield _STRICT_HISTORY
        elif not _without_replies(request).opaque_kinds():  # a user's could be an attachment
            yield replace(OPAQUE_IN_WORDS, blind=True)
        # Cache marks go last, since every later turn costs more without them.
        limit = _MODEST_LIMIT if request.max_tokens is None else None
        barest = plain | no_tuning | Adjustments(cache_control=False, usual_limit=limit)
        yield Change("plain-form,no-tuning", barest, blind=True)
        if evidence.failure.status not in (400, 404, 422):
            yield Retry.OTHER_KEY

    def _plain_form(self, evidence: Evidence) -> Adjustments:
        """The same question, without anything that a simple backend might not know."""
        request, fields = self._request, self._fields
        # A whole reply is asked for as a stream, which brings its usage only with `stream_options`.
        hints = [path for path in fields.hints if request.stream or path != "stream_options"]
        is_prefilled = request.messages and request.messages[-1].role == "assistant"
        return Adjustments(
            rebuilt=True,
            plain_schemas=True,
            watch_stops=True,
            without_betas=optional_betas(evidence, fields),
            without_tools=() if request.needs_search else fields.vendor_tools,
            values=dict.fromkeys(hints),
            stream=None if request.stream or request.essential else True,
            prefill_by="instruction" if is_prefilled else None,
        )

    def _out_of_range(self) -> list[str]:
        """The names of the settings whose values the client's own API forbids."""
        request = self._request
        own = DIALECTS.get(request.dialect)
        ranges = _RANGES | {"temperature": (0, own.fields.max_temperature if own else 2)}
        wrong = [
            name
            for name, (least, most) in ranges.items()
            if not least <= request.sampling.get(name, least) <= most
        ]
        if request.effort not in (None, *EFFORTS):
            wrong += ["reasoning_effort", "effort", "think"]
        choice = request.source.get("tool_choice")
        if type(choice) is str and choice not in ("auto", "none", "required", "any"):
            wrong.append("tool_choice")
        return wrong

    def _form(self, sent: Sent) -> tuple[Doc, list[bytes]]:
        return sent.doc, [v for name, v in sent.headers if name == self._fields.beta_header]


def _without_replies(request: Request) -> Request:
    return replace(request, messages=[m for m in request.messages if m.role != "assistant"])
