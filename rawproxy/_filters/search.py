"""Offers a backend its own web search. A request that needs one is never answered without."""

from msgspec.structs import replace

from .._dialects import DIALECTS
from .._dialects.requests import instructed
from .._model import Edits, Failure, Upstream, invalid
from .._model.request import Request

_ADVICE = (
    'add a route with needs = ["web_search"] to one that has, '
    "or set web_search = true if this one has"
)

_OPTIONS = ("allowed_domains", "blocked_domains", "location", "most_uses", "depth")
# For the limits that a backend has no field for.
_RULES = {
    "allowed_domains": "When you search the web, use only these sites: ",
    "blocked_domains": "When you search the web, use none of these sites: ",
}


def has_search(request: Request, upstream: Upstream) -> bool:
    if upstream.web_search is not None:
        return upstream.web_search
    own = request.dialect == upstream.dialect and not request.mixed
    return own or bool(upstream.search_tool) or DIALECTS[upstream.dialect].searches


def with_search(request: Request, upstream: Upstream, edits: Edits) -> Request:
    """For a request that is written afresh."""
    search, dialect = request.search, DIALECTS[upstream.dialect]
    assert search
    possible = dialect.search_options is not None and has_search(request, upstream)
    if request.needs_search and not possible:
        raise no_search()
    # Where a search cannot be one tool among others, it would run on every turn.
    as_tool = dialect.searches or upstream.search_tool
    plain = upstream.translate or upstream.tools == "emulate"
    offered = possible and as_tool and (upstream.web_search or not plain) and search.live
    if not (request.needs_search or (offered and request.tool_choice != "none")):
        edits.drop("tools.web_search")
        return replace(request, search=None)
    if not search.live and request.dialect != upstream.dialect:
        raise invalid("tools", "this backend's web search cannot be kept to cached pages")
    for name in _OPTIONS:
        if getattr(search, name) and name not in (dialect.search_options or ()):
            edits.drop(f"web_search.{name}")
            if rule := _RULES.get(name):
                request = instructed(request, rule + ", ".join(getattr(search, name)))
    return request


def no_search() -> Failure:
    message = f"web search is not available on this backend; {_ADVICE}"
    return Failure(400, message, code="web_search_unavailable", param="tools")
