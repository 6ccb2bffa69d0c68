"""One refusal, beside the request that it answers. All proposals are made from this."""

from .._dialects import DIALECTS
from .._model import Upstream
from .._model.request import Request
from .evidence import Evidence
from .forbidden import Forbidden
from .names import Names


class Refusal:
    def __init__(self, evidence: Evidence, request: Request, upstream: Upstream) -> None:
        self.evidence = evidence
        self.request = request  # the client's
        self.upstream = upstream  # as it was adjusted for the refused attempt
        self.dialect = DIALECTS[upstream.dialect]
        self.fields = self.dialect.fields
        self.doc = evidence.sent.doc  # what the backend got
        self.names = Names(evidence)
        self.forbidden = Forbidden(request, self.dialect)

    def says(self, pattern: str) -> bool:
        return self.evidence.find(pattern) is not None

    @property
    def is_about_history(self) -> bool:
        """Whether it points to a place in the history."""
        return any(place.startswith(f"{self.fields.history}.") for place in self.names.places)

    @property
    def optional_betas(self) -> tuple[str, ...]:
        fields, headers = self.fields, self.evidence.sent.headers
        given = b",".join(value for name, value in headers if name == fields.beta_header)
        betas = filter(None, map(str.strip, given.decode("latin-1").split(",")))
        return tuple(beta for beta in betas if not beta.startswith(fields.needed_betas))
