"""What the proxy remembers between requests: a bounded, expiring map from keys to bytes."""

from .._model.settings import Settings
from .store import MemoryStore, Store


def open_store(settings: Settings) -> Store:
    local = MemoryStore(settings.limits.store_bytes, settings.limits.store_seconds)
    if settings.server.state == "memory":
        return local
    from .redis import RedisStore

    return RedisStore(settings.server.state, local, settings.limits.store_seconds)
