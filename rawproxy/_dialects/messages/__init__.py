"""Anthropic Messages.

https://platform.claude.com/docs/en/api/messages
"""

from ..._model import Doc, Listing
from ..._wire.json import as_date
from ..record import (
    CountTokens,
    Dialect,
    Fields,
    Generate,
    HistoryRules,
    ListModels,
    Login,
    ShowModel,
)
from ..requests import present
from . import vertex
from .mend import MessagesMender
from .read_reply import MessagesReader
from .read_request import read_request
from .settings import SETTINGS
from .whole import fold, unfold
from .write_reply import MessagesWriter, error_body
from .write_request import patch_request, write_request


def _models(listings: list[Listing]) -> Doc:
    first, last = (listings[0].name, listings[-1].name) if listings else (None, None)
    data = list(map(_model, listings))
    return {"data": data, "has_more": False, "first_id": first, "last_id": last}


def _model(listing: Listing) -> Doc:
    own = listing.entry if listing.entry.get("type") == "model" else {}
    blank = {"display_name": listing.model, "created_at": as_date(listing.entry.get("created"))}
    known = present(type="model", id=listing.name, max_input_tokens=listing.context_tokens)
    return blank | own | known


DIALECT = Dialect(
    name="messages",
    vendor="anthropic",
    endpoints=(
        Generate("/messages", read_request),
        CountTokens("/messages/count_tokens", read_request, "input_tokens"),
        ListModels("/models", _models),
        ShowModel("/models/{model}", _model),
    ),
    writer=MessagesWriter,
    error_body=error_body,
    history=HistoryRules(
        refuses_blank_text=True,
        refuses_unsigned_thinking=True,
        marked_roles=("system", "user", "assistant"),
        needs_cache_marks=True,
    ),
    path_prefix="/messages",
    version_header=(b"anthropic-version", b"2023-06-01"),
    key_header=b"x-api-key",
    account_headers=(
        b"anthropic-workspace-id",
        b"anthropic-organization-id",
        b"x-organization-uuid",
    ),
    login=Login(prefix=b"sk-ant-o", domain="api.anthropic.com"),
    own_headers=(b"anthropic-", b"x-claude-"),
    path=lambda request: "/messages",
    settings=SETTINGS,
    fields=Fields(
        content=("system", "messages", "tools", "tool_choice", "stop_sequences"),
        limits=("max_tokens",),
        format="output_config",
        effort="output_config.effort",
        stop="stop_sequences",
        hints=("metadata", "context_management", "safeguards", "diagnostics", "thinking.display"),
        sampling=("temperature", "top_p", "top_k"),
        # Context management edits thinking blocks, and is refused without them.
        reasoning=("thinking", "context_management", "output_config.effort"),
        others=("cache_control", "container", "inference_geo", "mcp_servers", "service_tier"),
        requires_limit=True,
        schema_key="input_schema",
        vendor_tools=("web_search", "web_fetch", "code_execution", "tool_search_tool", "advisor"),
        beta_header=b"anthropic-beta",
        needed_betas=("oauth-", "context-1m-"),
        max_temperature=1,
    ),
    stops=lambda stops: [stop for stop in stops if stop.strip()],
    write_request=write_request,
    patch_request=patch_request,
    mender=MessagesMender,
    reply_keys=("type", "content"),
    reader=MessagesReader,
    unfold=unfold,
    fold=fold,
    search_options=("allowed_domains", "blocked_domains", "location", "max_uses"),
    searches=True,
    hosts={"/publishers/anthropic": vertex.adapt},
    models_path="/models?limit=1000",
    suggested_by=lambda host, _, path: host == "api.anthropic.com" or "/anthropic/" in f"{path}/",
)
