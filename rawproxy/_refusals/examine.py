"""Turns a failed attempt into evidence, and corrects the failure by what that shows."""

from .._model import Failure, Origin
from .._wire.masking import scrub
from .evidence import Evidence, Sent
from .sizes import overflow_tokens
from .table import Verdict
from .waits import stated_wait

# The status for a known error that came inside a 200. Any other known error gets 400.
_STATUSES = {
    Verdict.BAD_KEY: 401,
    Verdict.SPENT: 402,
    Verdict.RATE_LIMIT: 429,
    Verdict.OVERLOAD: 503,
}


def examine(failure: Failure, sent: Sent, secrets: list[bytes], seconds: float = 0) -> Evidence:
    """Afterwards the failure holds none of the `secrets`, and may be kept or sent to the client."""
    failure.clear_traceback()
    scrub(failure, secrets)
    evidence = Evidence(failure, sent, seconds)
    if failure.origin is Origin.BACKEND:
        failure.retry_after = stated_wait(evidence)
    if not failure.has_status and (evidence.row or evidence.is_final):
        failure.status = _STATUSES.get(evidence.verdict, 400)
    if evidence.verdict is Verdict.OVERFLOW and not failure.pass_verbatim:
        failure.is_overflow, failure.status = True, 400
        failure.overflow_tokens = overflow_tokens(evidence)
    return evidence
