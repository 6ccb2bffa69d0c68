"""The options of a web search, which every vendor spells a little differently."""

from typing import Any

from .._model import Doc
from .._model.events import Citation
from .._model.request import Request, WebSearch
from .._wire.json import as_count, as_object, as_text

_PLACE = ("city", "region", "country", "timezone")


def is_web_search(spec: Doc) -> bool:
    """Whether a tool is a web search. Only its type counts: a function may have the same name."""
    return as_text(spec.get("type")).rpartition(":")[2].startswith("web_search")


def read_search(options: Doc) -> WebSearch:
    options = options | as_object(options.get("filters")) | as_object(options.get("parameters"))
    place = as_object(options.get("user_location"))
    place = as_object(place.get("approximate")) or place
    return WebSearch(
        allowed_domains=_texts(options.get("allowed_domains")),
        blocked_domains=_texts(options.get("blocked_domains") or options.get("excluded_domains")),
        location={key: place[key] for key in _PLACE if as_text(place.get(key))},
        max_uses=as_count(options.get("max_uses")) or None,
        depth=as_text(options.get("search_context_size")) or None,
        live=options.get("external_web_access") is not False,
    )


def force_search(request: Request) -> None:
    """Turn a tool choice that names the web search into a forced search with no other tools."""
    name = request.forced_tool or ""
    is_own = any(tool.name == name for tool in request.tools)
    if request.search and name.startswith("web_search") and not is_own:
        request.search.forced, request.forced_tool, request.tools = True, None, []


def approximate_location(search: WebSearch) -> Doc | None:
    return {"type": "approximate", **search.location} if search.location else None


def unlisted(pages: list[Citation], listed: list[Citation]) -> list[Citation]:
    """The pages whose URLs are not in `listed`, each once."""
    known = {page.url for page in listed}
    return list({page.url: page for page in pages if page.url not in known}.values())


def _texts(value: Any) -> list[str]:
    return list(filter(None, map(as_text, value))) if type(value) is list else []
