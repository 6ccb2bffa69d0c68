"""What the exchange needs to know about the kind of request that it is serving."""

from abc import ABC, abstractmethod

from .._dialects.base import Frontend
from .._hub.reply import Reply
from .._model import Doc, Headers
from .._model.failure import Failure
from .._upstream.plan import Attempt, Plan
from .._upstream.pool import Call
from .._upstream.response import Response
from .._wire.json import dumps
from .outlet import Outlet
from .report import Report

JSON = (b"content-type", b"application/json")
UNBUFFERED = [(b"cache-control", b"no-cache"), (b"x-accel-buffering", b"no")]


class Job(ABC):
    frontend: Frontend  # for the shape of errors
    plan: Plan
    # The head to send if a keepalive is due before the backend has sent its own.
    stream_headers: Headers | None = None
    sent: Doc  # the JSON of the latest attempt's request, if the proxy read it

    @abstractmethod
    async def begin(self, attempt: Attempt) -> tuple[Call, Reply]: ...

    @abstractmethod
    def accept(self, attempt: Attempt, response: Response, url: str) -> None:
        """Stage the client's head for a response below 400, or raise Failure."""

    @abstractmethod
    def is_verbatim(self) -> bool:
        """Whether the client gets the backend's bytes as they are, even an ill-shaped error."""

    async def conclude(self, attempt: Attempt, reply: Reply) -> None:  # noqa: B027
        """Runs just before the terminal event is sent, since the next turn may follow at once."""


async def respond(
    outlet: Outlet, report: Report, body: bytes, status: int = 200, headers: Headers | None = None
) -> None:
    report.status = status
    outlet.stage(status, [JSON] if headers is None else headers)
    await outlet.send(body, last=True)


async def refuse(outlet: Outlet, report: Report, frontend: Frontend, failure: Failure) -> None:
    """Answer with an error status, in the client's own shape."""
    shaped = frontend.error_body(failure)
    as_is = failure.verbatim is not None and (failure.untouchable or shaped is failure.body)
    headers = [header for header in failure.headers if as_is or header[0] != JSON[0]]
    names = {name for name, _ in headers}
    if JSON[0] not in names:
        headers.append(JSON)
    if failure.retry_after is not None and b"retry-after" not in names:
        headers.append((b"retry-after", b"%d" % max(-(-failure.retry_after // 1), 1)))
    body = failure.verbatim if as_is and failure.verbatim is not None else dumps(shaped)
    await respond(outlet, report, body, failure.status, headers)
