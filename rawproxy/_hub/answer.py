"""Chooses how an attempt's reply reaches the client."""

from .._dialects.base import Writer
from .._model.events import Finish, Stop, Usage
from .._model.repairs import Tally
from .._model.settings import Limits
from .outgoing import Outgoing
from .relay import Relay, Verbatim
from .reply import Reply
from .translation import Translation
from .whole import Whole, fold


def open_reply(
    writer: Writer, outgoing: Outgoing, limits: Limits, tally: Tally, secrets: list[bytes]
) -> Reply:
    if outgoing.relayed and not outgoing.upstream.repair:
        unseen = Tally()
        return Verbatim(
            secrets, Relay(type(writer)(writer.request, unseen), outgoing, limits, unseen)
        )
    stream = (Relay if outgoing.relayed else Translation)(writer, outgoing, limits, tally)
    return stream if writer.request.stream else Whole(stream, limits, tally)


def empty_answer(writer: Writer) -> bytes:
    """The reply to a request that asks for no generation."""
    stream = writer.write(Finish(Stop.END, Usage(0)))
    return stream if writer.request.stream else fold(writer.request.dialect, stream)
