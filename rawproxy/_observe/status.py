"""The state of upstreams and keys, for /status. Keys appear by their place in the config."""

from collections.abc import Mapping

import trio

from .._model import Doc, Store
from .._upstream.backend import Backend
from .._upstream.health import ModelHealth
from .._upstream.keys import Cooldown, Key, hear_from_replicas
from .._wire.json import as_date


async def status(backends: Mapping[str, Backend], store: Store) -> Doc:
    await hear_from_replicas([key for each in backends.values() for key in each.keys.all], store)
    return {
        "state": "redis" if store.shared else "memory",
        "store": store.state,
        "upstreams": {name: _upstream(backend) for name, backend in backends.items()},
    }


def _upstream(backend: Backend) -> Doc:
    latest = backend.health.latest
    return {
        "url": backend.address.shown(backend.address.base),
        "dialect": backend.settings.dialect,
        "keys": [_key(key) for key in backend.keys.all],
        "learned": backend.lessons.by_model(),
        "models": {name: _model(each) for name, each in backend.health.models.items()},
        "failures": backend.health.reasons,
        "last_failure": latest and {**latest[0]._asdict(), "at": as_date(latest[1])},
    }


def _model(health: ModelHealth) -> Doc:
    doc: Doc = {"state": "ready", "replies": health.replies, "failures_in_a_row": health.failures}
    if (wait := health.returns_at - trio.current_time()) > 0:
        doc |= {"state": "resting", "returns_in_seconds": round(wait, 1)}
    return doc


def _key(key: Key) -> Doc:
    """A key's state is that of its longest cooldown. `models` lists those that have their own."""
    doc: Doc = {"name": key.label, "state": "ready", "tokens_used": key.spent}
    if key.balance:
        doc["balance"] = key.balance - key.spent
    if key.command and key.command.trouble:
        doc |= {"state": "failing", "refusal": f"its command {key.command.trouble}"}
    elif cooldowns := key.cooldowns():
        doc |= _cooldown(*cooldowns.get(None) or max(cooldowns.values(), key=lambda pair: pair[1]))
        if None not in cooldowns:
            doc["models"] = {model: _cooldown(*pair) for model, pair in cooldowns.items()}
    return doc


def _cooldown(cooldown: Cooldown, seconds: float) -> Doc:
    returns = {"returns_in_seconds": round(seconds, 1), "returns_at": as_date(cooldown.until)}
    return {"state": cooldown.state, "refusal": cooldown.refusal, **returns}
