"""Keeps what a backend stores private to the client that made it. To the backend, all are one."""

from collections.abc import Sequence

from .._model import digest
from .context import Context


def owner_entries(ctx: Context, ids: list[str]) -> dict[str, bytes]:
    return dict.fromkeys(map(_key, ids), ctx.scope.encode())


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
