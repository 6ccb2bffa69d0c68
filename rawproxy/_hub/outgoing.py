"""Turns a client's request into the one that a particular backend gets.

`prepare` runs once for each attempt, in these steps:

1. Choose the mode (modes.py), and refuse what this backend cannot serve.
2. Put back the reasoning that the client has lost, and take out the seals of other backends,
   and any attachments that this one has refused.
3. Write the body: patch the client's JSON, or write it afresh (rewriting.py).
4. Apply what was learned about tools and fields, then what was configured (tools.py, fields.py).
5. Adapt the path and the body to a cloud that hosts the dialect, and encode the body.

The client's request is never changed, since other attempts start from it too. The result depends
only on the arguments, so one turn's body begins with the last turn's, and prompt caches keep
hitting. Whatever is dropped or changed on the way is noted in `edits`, which `name_losses`
completes.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from .._dialects import CLIENT_DIALECTS, DIALECTS
from .._dialects.record import Dialect
from .._dialects.writing import naming_model
from .._filters import reasoning
from .._filters.attachments import with_notes
from .._filters.pairing import paired
from .._filters.past_parts import mend_parts
from .._filters.seals import admit
from .._filters.search import has_search, no_search
from .._model import Adjustments, Doc, Edits, Upstream, invalid
from .._model.adjustments import NO_ADJUSTMENTS
from .._model.request import Message, Request
from .._wire.json import dumps
from .fields import adjusted
from .incoming import too_deep
from .modes import Mode, choose_mode
from .rewriting import write_afresh
from .settings import note_lost_content, note_overruled
from .tools import adjusted_tools

# A quicker way to the result of `write_afresh`, which may decline with None. Beside the document,
# it gives one that encodes to the same bytes in less time.
WritingShortcut: TypeAlias = Callable[[Request, Upstream, Edits, Mode], tuple[Doc, Doc] | None]


class Outgoing(Struct, kw_only=True):
    """One attempt's request, and what its reply needs to know about it."""

    upstream: Upstream
    mode: Mode
    relayed: bool  # the mode is RELAY
    issuer: str  # names the backend, or its key, in the seals of the reply
    streamed: bool  # what the backend is asked for, which need not be what the client asked for
    history: list[Message]  # after step 2, and before any other filter
    watched_stops: list[str] = []  # stop sequences that the proxy watches for, and does not send
    has_fallback: bool = False
    hosted: bool = False  # a cloud serves this dialect, under paths of its own
    path: str = ""
    doc: Doc = {}
    body: bytes = b""
    is_accounted_for: bool = False  # `name_losses` has run

    @property
    def dialect(self) -> Dialect:
        return DIALECTS[self.upstream.dialect]


def prepare(
    request: Request,
    upstream: Upstream,
    model: str,
    edits: Edits,
    *,
    issuer: str = "",
    stored: Mapping[str, bytes] = {},
    shortcut: WritingShortcut | None = None,
) -> Outgoing:
    """`stored` is what earlier turns of the conversation left. Raises Failure."""
    mode, dialect = choose_mode(request, upstream), DIALECTS[upstream.dialect]
    relayed = mode is Mode.RELAY
    if request.unreadable and not relayed:
        raise invalid(*request.unreadable)
    turns = CLIENT_DIALECTS[request.dialect].stored_turns
    if turns and request.continues and not (relayed and upstream.settings.stores_responses):
        raise turns.not_found(request.continues)
    if stored:
        upstream = reasoning.with_habits(upstream, stored)
    if request.search and not has_search(request, upstream):
        if request.needs_search:
            raise no_search()
        upstream = upstream.adjusted(Adjustments(without_tools=dialect.fields.search_tools))
    streamed = (
        request.stream if upstream.adjustments.stream is None else upstream.adjustments.stream
    )
    if streamed != request.stream:
        edits.change("stream")

    history = request.messages
    if stored and (
        not relayed or (upstream.settings.repair and dialect.history.clients_drop_reasoning)
    ):
        sealed_only = relayed and not upstream.reasoning_content
        history = reasoning.restore(request, stored, sealed_only, edits)
    history = admit(history, upstream, issuer, stored, edits)
    if upstream.adjustments.without_attachments or upstream.adjustments.without_media:
        history = with_notes(history, upstream.adjustments, edits)

    outgoing = Outgoing(
        upstream=upstream,
        mode=mode,
        relayed=relayed,
        issuer=issuer,
        streamed=streamed,
        history=history,
    )
    asked = replace(request, model=model, stream=streamed, messages=history)
    try:
        if relayed:
            doc = encodable = _patch(asked, history is not request.messages, upstream, edits)
        else:
            asked.stream_type, asked.own_path = b"", ""
            if asked.stop:
                asked.stop, outgoing.watched_stops = _split_stops(asked.stop, upstream)
            if shortcut and (written := shortcut(asked, upstream, edits, mode)):
                doc, encodable = written
            else:
                doc = encodable = write_afresh(asked, upstream, edits, mode)
        outgoing.doc, path = doc, asked.own_path or dialect.path(asked)
        if (
            upstream.adjustments is not NO_ADJUSTMENTS
            or upstream.settings.drop
            or upstream.settings.set
        ):
            outgoing.doc = adjusted(adjusted_tools(doc, upstream, edits), upstream, edits)
            encodable = encodable if outgoing.doc is doc else outgoing.doc
        for mark, adapt in dialect.hosts.items():
            if mark in upstream.settings.url:
                outgoing.hosted, (path, encodable) = True, adapt(asked, outgoing.doc)
        outgoing.path = naming_model(path, model.removeprefix("models/"))
        is_unchanged = relayed and encodable == request.source
        outgoing.body = (is_unchanged and request.original) or dumps(encodable)
    except RecursionError:
        raise too_deep() from None
    return outgoing


def name_losses(request: Request, outgoing: Outgoing, edits: Edits) -> None:
    """Complete `edits` with the lost fields that are dear to look for, such as a history's.

    The body does not depend on this, so it can wait until the request has left.
    """
    if not (outgoing.relayed or outgoing.is_accounted_for):
        outgoing.is_accounted_for = True
        kept_in = None if outgoing.mode is Mode.TRANSLATE else outgoing.doc
        note_lost_content(request, outgoing.upstream, kept_in, edits)
        if outgoing.mode is not Mode.REBUILD:
            note_overruled(request, edits)


def _patch(request: Request, has_new_history: bool, upstream: Upstream, edits: Edits) -> Doc:
    dialect, history = DIALECTS[upstream.dialect], request.messages
    # Where the backend holds the earlier turns, a result without its call is no defect.
    is_whole = not (request.continues or request.essential or request.awaits_results)
    if upstream.mends_history and dialect.history.pairs_results and is_whole:
        history = paired(mend_parts(history, dialect.history, edits), edits)
    if history is not request.messages:
        request, has_new_history = replace(request, messages=history), True
    return dialect.patch_request(request, upstream, edits, has_new_history)


def _split_stops(given: list[str], upstream: Upstream) -> tuple[list[str], list[str]]:
    """The stop sequences that the backend gets, and those that the proxy watches for itself."""
    stops = [stop for stop in given if stop]
    sent = [] if upstream.adjustments.watch_stops else DIALECTS[upstream.dialect].stops(stops)
    return sent, [stop for stop in stops if stop not in sent]
