"""One sending of a request, to one target with one key."""

import re
from abc import ABC, abstractmethod
from typing import Protocol

from .._dialects.errors import read_error_body
from .._hub.handover import Handover
from .._hub.relay import Verbatim
from .._hub.reply import Reply
from .._model import Doc, Edits, Failure, Headers
from .._model.repairs import OF_REQUESTS
from .._observe.recorder import RecordingBuilder
from .._refusals.evidence import Evidence, Sent
from .._refusals.examine import examine
from .._retry.candidate import Choice
from .._upstream.call import BackendCall, HttpRequest
from .._upstream.headers import BODY_HEADERS, request_headers, response_headers
from .._upstream.response import HttpResponse
from .._wire.masking import masked_headers
from .context import Context

_SHORTEST_REAL_KEY = 12  # a shorter one is a placeholder, and masking it would garble a recording
_UNSAFE = re.compile(r"[^\w.$/:@-]", re.ASCII)
_MOST_NAMES = 40


class Call(Protocol):
    """A request on its way to a backend. This is a BackendCall, unless a race has wrapped it."""

    @property
    def was_sent(self) -> bool: ...

    @property
    def was_resent(self) -> bool: ...

    @property
    def seconds_waited(self) -> float: ...

    async def response(self) -> HttpResponse: ...

    def close(self) -> None: ...


class Attempt(ABC):
    """Owns all that belongs to one try: its request, its connection, its reply and its edits.

    The steps are `write`, `send` and `open_reply`. A pump then takes the attempt through
    `response`, `introduce` and `conclude`. A subclass fills in what differs between kinds of
    request. Nothing here is reused by a later attempt, so two attempts can be under way at once.
    """

    request: HttpRequest | None = None  # once it is written
    unwritable: Failure | None = None  # why there is no request, if `write` raised
    call: Call | None = None  # once it is sent
    reply: Reply  # once it is opened
    recording: RecordingBuilder | None = None
    has_content = False  # the client has been sent some of the reply
    # If the attempt goes on with a stream in which another has failed: what that left, and cost.
    earlier: Handover | None = None
    earlier_charge = 0
    is_metered = True  # it may cost tokens

    def __init__(self, ctx: Context, choice: Choice) -> None:
        self.ctx = ctx
        self.choice = choice
        self.backend = choice.target.backend
        self.doc: Doc = {}  # the request's JSON, as far as the proxy has read it
        self.edits = Edits()
        self.edits.repairs |= ctx.edits.repairs

    @abstractmethod
    async def write(self) -> None:
        """Set `request` and `doc`. Raises Failure."""

    @abstractmethod
    def open_reply(self, is_stream_open: bool) -> None:
        """Set `reply`. `is_stream_open` says that the client's response has begun."""

    @abstractmethod
    def stage_head(self, response: HttpResponse) -> None:
        """Set the head of the client's response, for a status below 400. May raise Failure."""

    def scouting_reply(self) -> Reply:
        """A reply that no client sees. Only an attempt that can be a hedge needs one."""
        raise NotImplementedError

    @property
    def first_token_seconds(self) -> float | None:
        """How long the backend may take to its first token, if that is limited."""
        return None

    async def introduce(self) -> None:  # noqa: B027
        """Runs as the client gets the reply's opening, with its first content or a keepalive."""

    async def conclude(self) -> None:  # noqa: B027
        """Runs just before the terminal event is sent, since the next turn may follow at once."""

    def send(self, may_resend: bool) -> BackendCall:
        """If a connection is idle, the request leaves now. The call must be closed."""
        assert self.request
        pool, settings = self.ctx.app.pool, self.ctx.snapshot.settings
        self.call = call = BackendCall(pool, self.backend, self.request, settings, may_resend)
        return call

    async def response(self) -> HttpResponse:
        """The backend's response, once its head has come. Raises Failure for an error status."""
        assert self.call
        response = await self.call.response()
        if self.recording:
            self.recording.head(response)
        if response.status >= 400:
            raise await self._refusal(response)
        self.stage_head(response)
        return response

    def start_recording(self) -> None:
        assert self.request
        passed = [key for key in self.ctx.caller.keys if len(key) >= _SHORTEST_REAL_KEY]
        self.recording = RecordingBuilder(
            self.ctx.caller.request_id,
            self.request,
            dialect=self.backend.dialect.name,
            url=self.url,
            secrets=self.backend.secrets + passed,
        )

    def examine(self, failure: Failure) -> Evidence:
        seconds = self.call.seconds_waited if self.call else 0
        return examine(failure, self.sent, self.backend.secrets, seconds)

    @property
    def sent(self) -> Sent:
        return Sent(
            self.doc, self.request.headers if self.request else [], self.choice.target.model
        )

    @property
    def was_resent(self) -> bool:
        return bool(self.call and self.call.was_resent)

    @property
    def url(self) -> str:
        return self.backend.address.shown(self.request.target if self.request else "")

    def own_headers(self) -> Headers:
        """Tell the client who is answering, and how this request differs from the client's."""
        edits = self.edits
        headers = [(b"x-rawproxy-upstream", _UNSAFE.sub("_", self.backend.name).encode())]
        if edits.dropped or edits.changed or edits.repairs:
            mended = [repair for repair in edits.repairs if repair in OF_REQUESTS]
            names = [*dict.fromkeys([*edits.dropped, *edits.changed, *mended])][:_MOST_NAMES]
            if text := ", ".join([_UNSAFE.sub("_", name[:60]) for name in names]):
                headers.append((b"x-rawproxy-adjusted", text.encode()))
        return headers

    def _request_headers(self, same_dialect: bool) -> Headers:
        upstream, key = self.choice.upstream, self.choice.key
        return request_headers(self.ctx.caller, self.backend, upstream, key, same_dialect)

    def _returned_headers(self, response: HttpResponse) -> Headers:
        cookies = self.ctx.caller.passes_credentials
        headers = response_headers(response.headers, response.by_name, cookies)
        return masked_headers(headers, self.backend.secrets)

    async def _refusal(self, response: HttpResponse) -> Failure:
        body = await response.read_error()
        if self.recording:
            self.recording.add(body)
        failure = read_error_body(body, response.status, self.backend.dialect.name)
        failure.pass_verbatim = isinstance(self.reply, Verbatim)
        stale = BODY_HEADERS - {b"content-type"}
        failure.headers = [h for h in self._returned_headers(response) if h[0] not in stale]
        is_wrong_path = response.status in (404, 405) and "model" not in failure.words.lower()
        if is_wrong_path and not (failure.pass_verbatim or failure.param):
            failure.reword(f"{failure.message} (from {self.url})")
        return failure
