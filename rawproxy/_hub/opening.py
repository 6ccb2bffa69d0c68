"""Chooses how an attempt's reply reaches the client."""

from .._dialects.base import Writer
from .._model import Edits, Limits
from .._model.events import Finish, Stop, Usage
from .handover import Handover
from .outgoing import Outgoing
from .relay import Compaction, Relay, SplicedRelay, Verbatim
from .reply import FramedReply, Reply
from .translation import Translation
from .whole import Whole, fold


def open_reply(
    writer: Writer,
    outgoing: Outgoing,
    limits: Limits,
    edits: Edits,
    secrets: list[bytes],
    earlier: Handover | None = None,
) -> Reply:
    """`earlier` is from an attempt that failed after the client had got some of its reply."""
    is_untouched = outgoing.relayed and not outgoing.upstream.settings.repair
    # Once a keepalive has opened the client's stream, the backend's own opening must be taken out.
    if is_untouched and outgoing.streamed == writer.request.stream and not writer.is_open:
        unseen = Edits()
        watcher = Relay(type(writer)(writer.request, unseen), outgoing, limits, unseen)
        return Verbatim(secrets, watcher)
    stream: FramedReply
    if not outgoing.relayed:
        stream = Translation(writer, outgoing, limits, edits, earlier)
    elif earlier and earlier.splice:
        stream = SplicedRelay(writer, outgoing, limits, edits, earlier.splice)
    elif writer.request.compacts:
        stream = Compaction(writer, outgoing, limits, edits)
    else:
        stream = Relay(writer, outgoing, limits, edits)
    return stream if writer.request.stream else Whole(stream, limits, edits)


def empty_reply(writer: Writer) -> bytes:
    """The reply to a request that asks for no generation."""
    stream = writer.write(Finish(Stop.END, Usage(0)))
    return stream if writer.request.stream else fold(writer, [stream])
