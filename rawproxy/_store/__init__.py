"""Where the store lives: in memory, or in Redis."""

from .._model import Settings, Store
from .memory import MemoryStore


def open_store(settings: Settings) -> Store:
    local = MemoryStore(settings.limits.store_bytes, settings.limits.store_seconds)
    if settings.server.state == "memory":
        return local
    from .redis import RedisStore

    return RedisStore(settings.server.state, local, settings.limits.store_seconds)
