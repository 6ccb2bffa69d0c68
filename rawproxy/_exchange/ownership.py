"""Keeps what a backend stores private to the client that made it. To the backend, all are one."""

from .._model import digest
from .context import Context


def owner_entries(ctx: Context, ids: list[str]) -> dict[str, bytes]:
    return dict.fromkeys(map(_key, ids), ctx.scope.encode())


async def first_foreign(ctx: Context, ids: list[str]) -> str | None:
    """The first id that is not this client's to use.

    One that the store has forgotten could be anyone's. Only a named client is refused it.
    """
    if not (ids and ctx.snapshot.shares_backends):
        return None
    keys = {_key(name): name for name in ids}
    owners, own = await ctx.app.store.get([*keys], needed=True), ctx.scope.encode()
    unknown = b"" if ctx.rights.name else own
    return next((name for key, name in keys.items() if owners.get(key, unknown) != own), None)


def _key(name: str) -> str:
    return f"owner:{digest(name)}"
