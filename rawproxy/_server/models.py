"""The model lists, and the other small answers that clients ask for before they start."""

import contextlib
import time

import trio

from .._dialects import chat, messages, ollama
from .._dialects.errors import read_error_body
from .._hub.incoming import count_tokens, parse_body, read_request
from .._hub.outgoing import is_relayed, prepare
from .._model import Doc
from .._model.failure import Failure, invalid
from .._upstream.backend import Backend
from .._upstream.routes import Target
from .._wire.json import as_count, as_object, as_objects, as_text, dumps, load_object, loads
from .gateway import Visit
from .passthrough import fetch

_FRESH_SECONDS = 300
_RETRY_SECONDS = 10
_PATIENCE_SECONDS = 5
_MOST_LISTS = 256
_LIST_PATHS = {"messages": "/models?limit=1000", "ollama": "/api/tags"}
# Clients refuse versions of Ollama that are too old for what they need.
_OLLAMA_VERSION = "0.17.0"
_UNKNOWN_DETAILS = dict.fromkeys(
    ("parent_model", "format", "family", "parameter_size", "quantization_level"), ""
)


async def list_models(visit: Visit) -> Doc:
    models = await _all_models(visit)
    if b"anthropic-version" not in visit.caller.fields:
        return {"object": "list", "data": [_openai_entry(*model) for model in models.items()]}
    names: list[str | None] = [*models] or [None]
    data = [_anthropic_entry(*model) for model in models.items()]
    return {"data": data, "has_more": False, "first_id": names[0], "last_id": names[-1]}


async def describe_model(visit: Visit, name: str) -> Doc:
    models = await _all_models(visit)
    if name not in models:
        raise Failure(404, f"the model {name[:100]!r} is not listed", code="model_not_found")
    anthropic = b"anthropic-version" in visit.caller.fields
    return (_anthropic_entry if anthropic else _openai_entry)(name, models[name])


async def list_tags(visit: Visit) -> Doc:
    models = await _all_models(visit)
    return {"models": [_ollama_entry(*model) for model in models.items()]}


async def version(visit: Visit) -> Doc:
    backend = visit.site.routes.default
    own = await _ask_ollama(visit, Target(backend, ""), "/api/version", b"")
    return own or {"version": _OLLAMA_VERSION}


async def show(visit: Visit, body: bytes) -> Doc:
    doc, body = parse_body(body, visit.report.tally)
    if not (name := as_text(doc.get("model") or doc.get("name"))):
        raise invalid("model", "Field required")
    target = visit.site.routes.find(name)[0]
    own = await _ask_ollama(visit, target, "/api/show", dumps(doc | {"model": target.model}))
    settings = target.backend.settings
    if own and settings.tools == "emulate":
        own["capabilities"] = list(dict.fromkeys([*own.get("capabilities", ()), "tools"]))
    features = {
        "completion": True,
        "tools": True,
        "vision": settings.images,
        "thinking": settings.thinking,
    }
    return own or {
        **dict.fromkeys(("modelfile", "parameters", "template"), ""),
        "details": {**_UNKNOWN_DETAILS, "families": []},
        "model_info": {},
        "capabilities": [feature for feature, offered in features.items() if offered],
        "modified_at": _date(0),
    }


async def count(visit: Visit, body: bytes) -> Doc:
    """The backend's own count if it has one, else an estimate."""
    doc, body = parse_body(body, visit.report.tally)
    request = read_request(messages.FRONTEND, doc, body)
    visit.report.model = request.model
    backend, model = target = visit.site.routes.find(request.model)[0]
    if backend.counts_tokens and is_relayed(request, backend.settings):
        issuer = backend.issuer(None)
        body = prepare(request, body, backend.settings, model, visit.report.tally, issuer).body
        path = f"/messages/count_tokens?{visit.query}"
        answer = await fetch(visit, messages.FRONTEND, target, path, body)
        counted = load_object(bytes(answer.body)) or {}
        if answer.status == 200 and "input_tokens" in counted:
            return counted
        if answer.status in (404, 405, 501) and b"model" not in answer.body:
            backend.counts_tokens = False
    return {"input_tokens": count_tokens(request)}


async def _ask_ollama(visit: Visit, target: Target, path: str, body: bytes) -> Doc | None:
    if target.backend.settings.dialect != "ollama":
        return None
    with trio.move_on_after(_PATIENCE_SECONDS):
        answer = await fetch(visit, ollama.FRONTEND, target, path, body)
        doc = load_object(bytes(answer.body))
        if answer.status == 404 and body and as_text(as_object(doc).get("error")):
            raise Failure(404, as_object(doc)["error"])
        return doc if answer.status == 200 else None
    return None


async def _all_models(visit: Visit) -> dict[str, Doc]:
    routes = visit.site.routes
    lists: dict[str, list[Doc]] = {name: [] for name in routes.backends}

    refusals: list[Failure] = []

    async def collect(backend: Backend) -> None:
        try:
            lists[backend.name] = await _models_of(visit, backend)
        except Failure as refusal:
            refusals.append(refusal)

    async with trio.open_nursery() as nursery:
        for backend in routes.backends.values():
            nursery.start_soon(collect, backend)
    if len(refusals) == len(lists):
        raise refusals[0]
    models: dict[str, Doc] = {}
    for entries in (*lists.values(), [{"id": alias} for alias in routes.aliases]):
        for entry in entries:
            if name := as_text(entry.get("id") or entry.get("model") or entry.get("name")):
                models.setdefault(name, entry)
    return models


async def _models_of(visit: Visit, backend: Backend) -> list[Doc]:
    """A backend that is down keeps its last list, or has none."""
    cache = visit.site.model_lists
    key = backend.name, visit.scope if visit.site.passes_credentials else ""
    entries, expiry = cache.get(key, ([], float("-inf")))
    if trio.current_time() < expiry:
        return entries
    lifetime, path = _RETRY_SECONDS, _LIST_PATHS.get(backend.settings.dialect, "/models")
    frontend = messages.FRONTEND if b"anthropic-version" in visit.caller.fields else chat.FRONTEND
    with trio.move_on_after(_PATIENCE_SECONDS), contextlib.suppress(ValueError):
        answer = await fetch(visit, frontend, Target(backend, ""), path)
        if answer.status == 401 and visit.site.passes_credentials:
            # Clients test a key by listing models.
            raise read_error_body(bytes(answer.body), 401, backend.settings.dialect)
        if answer.status == 200:
            listed = loads(bytes(answer.body))
            found = as_object(listed).get("data") or as_object(listed).get("models") or listed
            entries, lifetime = as_objects(found), _FRESH_SECONDS
    cache[key] = entries, trio.current_time() + lifetime
    if len(cache) > _MOST_LISTS:
        del cache[next(iter(cache))]
    return entries


def _date(timestamp: object) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(min(as_count(timestamp), 2**33)))


def _openai_entry(name: str, entry: Doc) -> Doc:
    own = entry if "id" in entry and entry.get("type") != "model" else {}
    return {"created": 0, "owned_by": "rawproxy", **own, "id": name, "object": "model"}


def _anthropic_entry(name: str, entry: Doc) -> Doc:
    own = entry if entry.get("type") == "model" else {}
    created = _date(entry.get("created"))
    return {"type": "model", "id": name, "display_name": name, "created_at": created, **own}


def _ollama_entry(name: str, entry: Doc) -> Doc:
    blank = {"modified_at": _date(entry.get("created")), "size": 0, "digest": ""}
    own = entry if "digest" in entry else {}
    return {"name": name, "model": name, **blank, "details": _UNKNOWN_DETAILS, **own}
