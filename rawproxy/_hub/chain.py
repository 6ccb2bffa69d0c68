"""The filters that a translated reply passes through.

Their order matters. Think tags come out first, so that markup in reasoning is not taken for the
answer. Calls are recovered before their names are restored. The sequencer comes last, because a
writer can take only one call at a time.
"""

from .._dialects.base import Writer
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
from .outgoing import Outgoing


def filters_for(
    writer: Writer, outgoing: Outgoing, thoughts: ThoughtKeeper, edits: Edits
) -> list[Filter]:
    request, recovers = writer.request, outgoing.upstream.settings.tools != "native"
    filters: list[Filter] = [ThinkTags()]
    if recovers and request.tools and request.tool_choice != "none":
        from .._filters.markup.recover import RecoverCalls

        filters.append(RecoverCalls(request, edits))
    if outgoing.watched_stops:
        filters.append(StopSequences(outgoing.watched_stops))
    filters += [RestoreNames(request, recovers), thoughts]
    if writer.has_blocks:
        filters.append(UnbrokenText(edits))
    if request.search:
        filters.append(Sources(request))
    filters.append(Summary() if request.compacts else Sequencer())
    return filters
