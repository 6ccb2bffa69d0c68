"""Recognises a reply that failed in making its call, and says how to ask for it again.

The proxy's own findings say so by their type. A backend's error is known by its words, which are
searched for as in `_refusals/table.py`. A `source` is a path on GitHub.
"""

from typing import NamedTuple

from .._dialects.endings import BadCallError
from .._model import Adjustments, Origin, Upstream
from .._refusals.evidence import Evidence


class Wording(NamedTuple):
    source: str
    words: str
    # The server's parser for streams may be at fault. Its parser for whole replies is another.
    unstreamed: bool = False


_CALL = r"(tool|function)[ _-]?(call|use)"
_FAULT = "pars(e|er|ing)|malformed|invalid|validat|fail"
WORDINGS = (
    Wording("agentscope-ai/QwenPaw/issues/3560", "failed to parse input at pos", unstreamed=True),
    Wording("openclaw/openclaw/issues/38569", "invalid diff", unstreamed=True),
    Wording("anomalyco/opencode/issues/1018", "tool_use_failed|failed to call a function"),
    # This one is general, so that it also covers the servers that nobody has reported.
    Wording(
        "ollama/ollama/issues/12884",
        rf"({_FAULT}).{{0,40}}{_CALL}|{_CALL}.{{0,40}}({_FAULT})",
        unstreamed=True,
    ),
)
_UNSTREAMED = Adjustments(stream=False)


def for_second_try(evidence: Evidence, upstream: Upstream) -> Upstream | None:
    """How to send the request again. None if the failure was not in making a call."""
    if isinstance(evidence.failure, BadCallError):
        return upstream
    if evidence.failure.origin is not Origin.BACKEND:
        return None
    if (wording := next((row for row in WORDINGS if evidence.find(row.words)), None)) is None:
        return None
    # A backend that is known to demand a stream keeps it.
    may_unstream = wording.unstreamed and upstream.adjustments.stream is None
    return upstream.adjusted(_UNSTREAMED) if may_unstream else upstream
