"""Offers the model its backend's web search. A request fails if it needs a search and has none."""

from msgspec.structs import replace

from .._dialects import DIALECTS
from .._dialects.search import unlisted
from .._dialects.writing import instructed
from .._model import Edits, Failure, Upstream, invalid
from .._model.events import Citation, Event, Finish, Searched
from .._model.request import Request
from .base import Filter

_ADVICE = (
    'add a route with needs = ["web_search"] to one that has, '
    "or set web_search = true if this one has"
)

_OPTIONS = ("allowed_domains", "blocked_domains", "location", "max_uses", "depth")
# Instructions that stand in for the limits that a backend has no field for.
_RULES = {
    "allowed_domains": "When you search the web, use only these sites: ",
    "blocked_domains": "When you search the web, use none of these sites: ",
}


def has_search(request: Request, upstream: Upstream) -> bool:
    if upstream.settings.web_search is not None:
        return upstream.settings.web_search
    own = request.dialect == upstream.dialect and not request.mixed
    return own or bool(upstream.settings.search_tool) or DIALECTS[upstream.dialect].searches


def with_search(request: Request, upstream: Upstream, edits: Edits) -> Request:
    """Keep, drop or refuse the web search of a request that is being translated."""
    search, dialect = request.search, DIALECTS[upstream.dialect]
    assert search
    possible = dialect.search_options is not None and has_search(request, upstream)
    if request.needs_search and not possible:
        raise no_search()
    # Where a search cannot be one tool among others, it would run on every turn.
    as_tool = (dialect.searches and not dialect.searches_alone) or upstream.settings.search_tool
    plain = upstream.settings.translate or upstream.settings.tools == "emulate"
    offered = possible and as_tool and (upstream.settings.web_search or not plain) and search.live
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


class Sources(Filter):
    """Gives each web search its list of sources.

    Some backends name their sources only in citations, which Claude Code ignores. So a search
    without sources is held until the end of the reply, when the citations are known.
    """

    passes_text = True

    def __init__(self, request: Request) -> None:
        self._is_forced = request.needs_search and request.tool_choice == "required"
        self._sent: list[Searched] = []
        self._without_sources: list[Searched] = []  # held until the citations are known
        self._cited: list[Citation] = []

    def feed(self, event: Event) -> list[Event]:
        if type(event) is Searched:
            if event.sources or event.error:
                self._sent.append(event)
                return [event]
            self._without_sources.append(event)
            return []
        if type(event) is Citation:
            self._cited.append(event)
        if type(event) is not Finish:
            return [event]
        if cited := unlisted(self._cited, [page for each in self._sent for page in each.sources]):
            self._without_sources = self._without_sources or [Searched("")]
            self._without_sources[-1].sources = cited
        elif self._is_forced and not (self._sent or self._without_sources):
            return [Searched("", error="the backend skipped the search"), event]
        return [*self._without_sources, event]


def no_search() -> Failure:
    message = f"web search is not available on this backend; {_ADVICE}"
    return Failure(400, message, code="web_search_unavailable", param="tools")
