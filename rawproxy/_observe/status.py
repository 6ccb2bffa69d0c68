"""The state of upstreams and keys, for /status. Keys appear by their place in the config."""

from collections.abc import Mapping

from .._model import Doc, Store
from .._upstream.backend import Backend
from .._upstream.keys import Key, hear_from_replicas
from .._wire.json import as_date


async def status(backends: Mapping[str, Backend], store: Store) -> Doc:
    await hear_from_replicas([key for each in backends.values() for key in each.keys.all], store)
    return {
        "state": "redis" if store.shared else "memory",
        "upstreams": {name: _upstream(backend) for name, backend in backends.items()},
    }


def _upstream(backend: Backend) -> Doc:
    return {
        "url": backend.address.shown(backend.address.base),
        "dialect": backend.settings.dialect,
        "keys": [_key(key) for key in backend.keys.all],
        "learned": backend.learned,
    }


def _key(key: Key) -> Doc:
    doc: Doc = {"name": key.label, "state": "ready", "tokens_used": key.spent}
    if key.balance:
        doc["balance"] = key.balance - key.spent
    if key.bench and (wait := key.wait()):
        doc |= {"state": key.bench.state, "refusal": key.bench.refusal}
        doc |= {"returns_in_seconds": round(wait, 1), "returns_at": as_date(key.bench.until)}
    return doc
