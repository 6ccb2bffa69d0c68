"""Web search as a tool and as blocks of a reply.

https://platform.claude.com/docs/en/agents-and-tools/tool-use/web-search-tool
"""

from ..._model import Doc, fresh_id
from ..._model.events import Citation, Searched
from ..._model.request import WebSearch
from ..._wire.json import as_object, as_objects, as_text
from ..requests import present
from ..search import approximate_location

PROXY_SEARCH_PREFIX = "srvtoolu_rawproxy"  # id prefix of the search blocks that the proxy writes


def search_tool(search: WebSearch) -> Doc:
    # Use the tool's first version, since later versions also run code. The tool accepts allowed
    # domains or blocked domains, but not both.
    allowed = [site for site in search.allowed_domains if site not in search.blocked_domains]
    return present(
        type="web_search_20250305",
        name="web_search",
        max_uses=search.max_uses,
        allowed_domains=allowed or None,
        blocked_domains=None if allowed else search.blocked_domains or None,
        user_location=approximate_location(search),
    )


def read_result(block: Doc, query: str) -> Searched:
    pages = [page for page in as_objects(block.get("content")) if as_text(page.get("url"))]
    sources = [Citation(page["url"], as_text(page.get("title"))) for page in pages]
    return Searched(query, sources, as_text(as_object(block.get("content")).get("error_code")))


def search_blocks(searched: Searched) -> list[Doc]:
    use = {
        "id": fresh_id(PROXY_SEARCH_PREFIX),
        "name": "web_search",
        "input": {"query": searched.query},
    }
    blank = {"type": "web_search_result", "encrypted_content": "", "page_age": None}
    pages = [blank | {"url": s.url, "title": s.title or s.url} for s in searched.sources]
    error = {"type": "web_search_tool_result_error", "error_code": "unavailable"}
    result = {"tool_use_id": use["id"], "content": error if searched.error else pages}
    return [{"type": "server_tool_use", **use}, {"type": "web_search_tool_result", **result}]
