"""The filters that a translated reply passes through.

Their order matters. A repeated prefill goes first, since the model did not write it. Think tags
come out next, so that markup in reasoning is not taken for the answer. Calls are recovered before
their names are restored, and the restored name finds the schema for their arguments. The sequencer
comes last, because a writer can take only one call at a time.
"""

from .._dialects.base import Writer
from .._dialects.words import text_in
from .._filters.base import Filter
from .._filters.names import RestoreNames
from .._filters.reasoning import ThoughtKeeper
from .._filters.search import Sources
from .._filters.sequence import Sequencer
from .._filters.stop import StopSequences
from .._filters.summary import Summary
from .._filters.think import ThinkTags
from .._filters.unbroken import UnbrokenText
from .._model import Edits
from .._model.request import Request
from .._wire.json import as_object, as_objects
from .fields import value_at
from .outgoing import Outgoing

# The fields by which self-hosted servers tell a template to leave reasoning out.
_THINKING_SWITCHES = (
    "chat_template_kwargs.enable_thinking",
    "chat_template_kwargs.thinking",
    "enable_thinking",
)


def filters_for(
    writer: Writer, outgoing: Outgoing, thoughts: ThoughtKeeper, edits: Edits
) -> list[Filter]:
    request, upstream = writer.request, outgoing.upstream
    recovers = upstream.settings.tools != "native"
    filters: list[Filter] = []
    if upstream.prefill == "prefix":
        filters += _for_repeated_prefill(outgoing)
    if upstream.settings.starts_in_reasoning:
        filters += _for_opened_reasoning(request, outgoing)
    filters.append(ThinkTags())
    if recovers:
        from .._filters.markup.recover import RecoverCalls

        filters.append(RecoverCalls(request, edits))
    if outgoing.watched_stops:
        filters.append(StopSequences(outgoing.watched_stops))
    filters.append(RestoreNames(request, recovers))
    if recovers and request.tools:
        from .._filters.markup.retype import RetypeArguments

        filters.append(RetypeArguments(request, edits))
    filters.append(thoughts)
    if writer.has_blocks:
        filters.append(UnbrokenText(edits))
    if request.search:
        filters.append(Sources(request))
    filters.append(Summary() if request.compacts else Sequencer())
    return filters


def _for_repeated_prefill(outgoing: Outgoing) -> list[Filter]:
    # A client that sets the flag itself is written for this backend, and expects the repeat.
    if not (prefill := _prefill(outgoing)) or as_object(outgoing.history[-1].raw).get("prefix"):
        return []
    from .._filters.prefill import RepeatedPrefill

    return [RepeatedPrefill(prefill)]


def _for_opened_reasoning(request: Request, outgoing: Outgoing) -> list[Filter]:
    is_off = request.budget == 0 or request.effort == "none"
    is_off = is_off or any(value_at(outgoing.doc, path) is False for path in _THINKING_SWITCHES)
    is_expected = not (is_off or _prefill(outgoing))
    if request.gap or (request.stream and not is_expected):
        return []
    from .._filters.opened import OpenedReasoning

    return [OpenedReasoning(request.stream, is_expected)]


def _prefill(outgoing: Outgoing) -> str:
    """The text of a last assistant turn as it was sent, which may differ from the client's."""
    turns = as_objects(outgoing.doc.get(outgoing.dialect.fields.history))
    is_prefilled = turns and turns[-1].get("role") == "assistant"
    return text_in(turns[-1].get("content")) if is_prefilled else ""
