"""The state of upstreams and keys, for /status. Keys appear by their place in the config."""

import time

from .._model import Doc
from .._upstream.backend import Backend
from .._upstream.keys import Key
from .gateway import Gateway


def status(gateway: Gateway) -> Doc:
    backends = gateway.site.routes.backends
    return {
        "open_streams": len(gateway.pumps),
        "open_connections": gateway.open_connections,
        "state": "redis" if gateway.store.shared else "memory",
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
        returns_at = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(key.bench.until))
        doc |= {"state": key.bench.state, "refusal": key.bench.refusal}
        doc |= {"returns_in_seconds": round(wait, 1), "returns_at": returns_at}
    return doc
