"""Keeps what a backend stores private to its maker, since the backend sees only the proxy's key."""

from collections.abc import Sequence

from .._model import store_keys
from .context import Context


def owner_entries(ctx: Context, ids: list[str], in_background: bool) -> dict[str, bytes]:
    entries = dict.fromkeys(map(store_keys.owner, ids), ctx.scope.encode())
    return entries | dict.fromkeys(
        map(store_keys.made_in_background, ids if in_background else []), b""
    )


async def is_of_background(ctx: Context, ids: list[str]) -> bool:
    """Whether a reply was written after its request had ended, and so has not been paid for."""
    return bool(await ctx.app.store.get([*map(store_keys.made_in_background, ids)]))


async def first_foreign(
    ctx: Context, needed: Sequence[str], mentioned: Sequence[str] = ()
) -> str | None:
    """The first id that is not this client's to use.

    An id that the store does not know could be anyone's. A named client is refused it if the
    request needs what the backend holds under that id, but not if it only mentions it.
    """
    if not ((needed or mentioned) and ctx.snapshot.shares_backends):
        return None
    keys = {store_keys.owner(name): name for name in (*needed, *mentioned)}
    owners, own = await ctx.app.store.get([*keys], needed=True), ctx.scope.encode()
    if ctx.rights.name:
        owners = dict.fromkeys(map(store_keys.owner, needed), b"") | owners
    return next((keys[key] for key, owner in owners.items() if owner != own), None)
