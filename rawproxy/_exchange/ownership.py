"""Keeps what a backend stores private to the client that made it. To the backend, all are one."""

from collections.abc import Sequence

from .._model import digest
from .context import Context


def owner_entries(ctx: Context, ids: list[str], in_background: bool) -> dict[str, bytes]:
    entries = dict.fromkeys(map(_key, ids), ctx.scope.encode())
    return entries | dict.fromkeys(map(_background_key, ids if in_background else []), b"")


async def is_of_background(ctx: Context, ids: list[str]) -> bool:
    """Whether a reply was written after its request had ended, and so has not been paid for."""
    return bool(await ctx.app.store.get([*map(_background_key, ids)]))


async def first_foreign(
    ctx: Context, needed: Sequence[str], mentioned: Sequence[str] = ()
) -> str | None:
    """The first id that is not this client's to use.

    An id that the store does not know could be anyone's. A named client is refused it if the
    request needs what the backend holds under that id, but not if it only mentions it.
    """
    if not ((needed or mentioned) and ctx.snapshot.shares_backends):
        return None
    keys = {_key(name): name for name in (*needed, *mentioned)}
    owners, own = await ctx.app.store.get([*keys], needed=True), ctx.scope.encode()
    if ctx.rights.name:
        owners = dict.fromkeys(map(_key, needed), b"") | owners
    return next((keys[key] for key, owner in owners.items() if owner != own), None)


def _key(name: str) -> str:
    return f"owner:{digest(name)}"


def _background_key(name: str) -> str:
    return f"background:{digest(name)}"
