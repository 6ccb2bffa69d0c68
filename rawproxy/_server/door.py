"""What a transport has to offer for the front door to serve a request from it."""

from abc import abstractmethod
from collections.abc import Awaitable, Callable

from .._dialects.record import Socket
from .._exchange.budget import Hold
from .._exchange.context import Context
from .._exchange.downstream import Downstream
from .._model import Failure, Headers


class Door(Downstream):
    """One request's body, and the way back to its client. It needs no socket behind it.

    A subclass implements `read_body` and the methods of a Downstream. It makes `extra_headers` an
    empty list for each request, and keeps `started` up to date. The rest is optional.
    """

    extra_headers: Headers  # the front door's own, for whatever response the request gets
    started = False  # some of the response has been sent
    closing = False  # no other request may follow on this connection
    socket_id = ""  # names the WebSocket, if the request is one of its messages

    @abstractmethod
    async def read_body(self, hold: Hold) -> bytes:
        """The whole body, charged to `hold`. Raises Failure."""

    def body_pieces(self) -> Callable[[], Awaitable[bytes]] | None:
        """A function that gives the body piece by piece instead, if the transport can do that."""
        return None

    def note_client(self, ctx: Context) -> None:
        """Called once the client is known. Raises Failure if it may not use this transport now."""

    async def upgrade(self, ctx: Context, rules: Socket) -> None:
        """Turn into a WebSocket, and serve that until it closes. Raises Failure."""
        raise Failure(400, "this transport cannot carry a WebSocket")
