"""What a reply that failed in mid-stream leaves to the attempt that goes on in its place."""

from typing import Any

from msgspec import Struct
from msgspec.structs import astuple, replace

from .._dialects.splice import Splice
from .._model.events import Usage


class Handover(Struct, frozen=True):
    """The next attempt must go to the same target in the same mode, and keep the same writer."""

    closing: bytes  # the rest of the failed reply's output, and the end of its open block
    usage: Usage
    splice: Splice | None = None  # for a relay
    entries: dict[str, bytes] = {}  # for the store, about the seals that the client has got

    def shown(self, later: Usage) -> Usage:
        """The usage for the client. It sizes its context by the input, so that counts once."""
        output, reasoning = self.usage.output, self.usage.reasoning
        return replace(later, output=later.output + output, reasoning=later.reasoning + reasoning)

    def spent(self, later: Usage) -> Usage:
        """The usage of both attempts, for the log and the ledger."""
        return Usage(*map(_added, astuple(self.usage), astuple(later)))


def _added(earlier: Any, later: Any) -> Any:
    if type(earlier) in (int, float, tuple) and later is not None:
        return earlier + later
    return earlier if later is None else later
