"""One entry in a list of models, as a client's model picker shows it."""

from msgspec import Struct

from .aliases import Doc


class Listing(Struct, frozen=True):
    name: str  # what a client asks for
    model: str  # the backend's own name for it
    entry: Doc = {}  # as the backend listed it
    context_tokens: int | None = None
    output_tokens: int | None = None
    images: bool = True
    thinking: bool = True
