"""Reads a failed attempt: its structure first, and then those words that are the backend's own."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from .._model import Doc, Failure, Headers, Origin
from .._wire.json import dump_text
from . import phrases
from .table import TABLE, Row, Verdict

UNREACHABLE = "backend_unreachable"
UNSENT = (UNREACHABLE, "connect_seconds_limit")
TOO_SLOW = "first_token_limit"
ABOUT_THE_KEY = (Verdict.BAD_KEY, Verdict.SPENT, Verdict.LOW_TOKENS, Verdict.RATE_LIMIT)
# These say only that the request's form is wrong, or say nothing at all.
ABOUT_THE_FORM = (Verdict.FORM, Verdict.OTHER)

_BY_ORIGIN = {
    Origin.NETWORK: Verdict.NETWORK,
    Origin.UNUSABLE: Verdict.UNUSABLE,
    Origin.PROXY: Verdict.UNTRANSLATABLE,
}
_BY_STATUS = {401: Verdict.BAD_KEY, 402: Verdict.SPENT, 429: Verdict.RATE_LIMIT}
# A refusal that took this long came from more than a check of the request's form.
_SLOW_SECONDS = 1
_DETAILS = ("loc", "field", "reason", "msg", "description", "quotaId")
_MOST_DETAILS = 50
_QUOTES = ("'", '"', "`")
_CONTEXT = 16  # characters beside a phrase that tell an echo from a coincidence
# A tool's position stays, since the same complaint about another tool is progress.
_SERIALS = re.compile(r"\b(?=[a-z_]{0,64}\d)\w{16,}|(?<!tools.)(?<!declarations.)(?<!\d)\d+")


class Sent(NamedTuple):
    """What the backend got."""

    doc: Doc
    headers: Headers
    model: str


class Evidence:
    """One failure, the request that met it, and the verdict on what it means.

    The verdict comes from the first row of the table whose words are found, or else from the status
    and a few general rules. Backends quote what they were sent, so a prompt could dictate a
    verdict. All searches of the words therefore go through `find`, which passes over such echoes.
    """

    def __init__(self, failure: Failure, sent: Sent, seconds: float = 0) -> None:
        self.failure = failure
        self.seconds = seconds  # from when the request had left
        self.sent = sent
        self.details = [f"{failure.param or ''}", *_details(failure.body, 0)][:_MOST_DETAILS]
        self.text = "\n".join([failure.words, *self.details[1:]])[:8000]
        self.words = self.text.lower()
        self.row: Row | None = None
        if failure.origin is Origin.BACKEND:
            self.row = next(filter(self._shows, TABLE), None)
        self.verdict = self.row.verdict if self.row else self._by_rule()

    @property
    def is_unexplained_fault(self) -> bool:
        """A server's error that the request may have caused, as when a chat template raises."""
        failure = self.failure
        vague = failure.status == 500 or not failure.has_status
        return vague and self.verdict is Verdict.OVERLOAD and self.row is None

    @property
    def is_final(self) -> bool:
        """Whether the request must not be sent again, with any key or to any target."""
        return self.verdict is Verdict.BLOCKED or bool(self.row and self.row.is_final)

    @property
    def is_slow(self) -> bool:
        is_curable = self.verdict in ABOUT_THE_FORM or self.is_unexplained_fault
        return is_curable and self.seconds >= _SLOW_SECONDS

    @cached_property
    def complains(self) -> bool:
        """Whether the backend finds fault with something, and does not merely report trouble."""
        return self.failure.origin is Origin.BACKEND and bool(self.find(phrases.COMPLAINT))

    @property
    def may_have_cost(self) -> bool:
        """Whether the backend may have worked on the request, and so bill it."""
        failure = self.failure
        if failure.origin is Origin.BACKEND:
            explained = self.row or self.verdict is not Verdict.OVERLOAD
            return self.is_slow or (failure.status in (500, 502, 504) and not explained)
        return failure.origin is not Origin.PROXY and failure.code not in UNSENT

    @property
    def is_outage(self) -> bool:
        """Whether the backend is down or busy, whatever it is asked."""
        busy = self.failure.status in (503, 529) or self.row is not None
        return busy if self.failure.origin is Origin.BACKEND else not self.may_have_cost

    @cached_property
    def gist(self) -> int:
        """A number that is equal for two refusals that differ only in figures and ids."""
        return hash((self.failure.status, _SERIALS.sub("", self.words)))

    def find(self, pattern: str, strictly: bool = False) -> re.Match[str] | None:
        """The first match that is no echo of the request.

        A prompt may hold a backend's usual words by chance. Unless `strictly`, they still count
        where they are not quoted and the words around them are not the request's too.
        """
        for match in re.finditer(pattern, self.words, re.DOTALL):
            if not (match[0].strip() in self._request and (strictly or self._is_quotation(match))):
                return match
        return None

    @cached_property
    def _request(self) -> str:
        headers = b"\n".join(value for _, value in self.sent.headers).decode("latin-1")
        return "\n".join(
            [self.sent.model, headers, dump_text(self.sent.doc).replace('\\"', '"')]
        ).lower()

    def _is_quotation(self, match: re.Match[str]) -> bool:
        # If the request holds the message's opening words too, then the prompt is quoting this
        # error, as a pasted log does, and not the other way round.
        opening = re.split(r"\d", self.failure.message[:30].lower())[0]
        if len(opening) > _CONTEXT // 2 and opening in self._request:
            return False
        start, end = match.span()
        before, after = self.words[max(start - _CONTEXT, 0) : start], self.words[end:][:_CONTEXT]
        return (
            f'"{match[0]}"' in self._request
            or before.endswith(_QUOTES)
            or after.startswith(_QUOTES)
            or (len(before) > _CONTEXT // 2 and before + match[0] in self._request)
            or (len(after) > _CONTEXT // 2 and match[0] + after in self._request)
        )

    def _shows(self, row: Row) -> bool:
        if row.verdict is Verdict.OVERFLOW and self.failure.status in _BY_STATUS:
            return False
        if row.needs_status and self.failure.status != row.status:
            return False
        return self.find(row.words, strictly=row.verdict in ABOUT_THE_KEY) is not None

    def _by_rule(self) -> Verdict:
        failure = self.failure
        if failure.origin is not Origin.BACKEND:
            return Verdict.TOO_SLOW if failure.code == TOO_SLOW else _BY_ORIGIN[failure.origin]
        if self._lacks_model():
            return Verdict.UNKNOWN_MODEL
        if failure.status not in _BY_STATUS and self.find(phrases.DOES_NOT_FIT):
            return Verdict.OVERFLOW
        if self._is_against_policy():
            return Verdict.BLOCKED
        if failure.status == 408 or failure.status >= 500:
            return Verdict.OVERLOAD
        return _BY_STATUS.get(failure.status, Verdict.OTHER)

    def _is_against_policy(self) -> bool:
        status = self.failure.status
        if status in (401, 402) or (status >= 500 and not self.find(phrases.REFUSED)):
            return False
        # A code is the backend's own, even if the prompt happens to hold the same word.
        is_coded = re.search(phrases.AGAINST_POLICY, self.failure.code.lower())
        is_said = is_coded or self.find(phrases.AGAINST_POLICY)
        return bool(is_said and not self.find(phrases.NOT_THE_CONTENT))

    def _lacks_model(self) -> bool:
        failure, model = self.failure, self.sent.model
        if failure.param == "model" and failure.status in (400, 403, 404, 422):
            return True
        named = rf"\bmodel\b.*(?<![\w-]){re.escape(model.lower())}(?![\w-])"
        if failure.status in (401, 404) and re.search(named, self.words):
            return True
        # With these statuses, "not available" means for the moment.
        is_busy = failure.status in (429, 503, 529)
        return not is_busy and self.find(phrases.unknown_model(model)) is not None


def _details(value: Any, depth: int) -> Iterator[str]:
    """What validators and Google's errors say beside the message, without the input they echo."""
    if depth > 6:
        return
    if type(value) is list:
        for inner in value[:_MOST_DETAILS]:
            yield from _details(inner, depth + 1)
    elif type(value) is dict:
        for key, inner in value.items():
            if key == "loc" and type(inner) is list:
                yield "`" + ".".join(str(step) for step in inner if step != "body") + "`"
            elif key in _DETAILS and type(inner) is str:
                yield inner[:500]
            elif key != "input":
                yield from _details(inner, depth + 1)
