"""Anthropic Messages."""

from collections.abc import Mapping

from ..._model import Doc
from ..._wire.json import as_date
from ..record import CountTokens, Dialect, Fields, Generate, HistoryRules, ListModels, ShowModel
from ..requests import SAMPLING
from .mend import MessagesMender
from .read_reply import MessagesReader
from .read_request import read_request
from .whole import fold, unfold
from .write_reply import MessagesWriter, error_body
from .write_request import patch_request, write_request


def _models(models: Mapping[str, Doc]) -> Doc:
    names: list[str | None] = [*models] or [None]
    data = [_model(*model) for model in models.items()]
    return {"data": data, "has_more": False, "first_id": names[0], "last_id": names[-1]}


def _model(name: str, entry: Doc) -> Doc:
    own = entry if entry.get("type") == "model" else {}
    created = as_date(entry.get("created"))
    return {"type": "model", "id": name, "display_name": name, "created_at": created, **own}


DIALECT = Dialect(
    name="messages",
    endpoints=(
        Generate("/messages", read_request),
        CountTokens("/messages/count_tokens", read_request, "input_tokens"),
        ListModels("/models", _models),
        ShowModel("/models/{model}", _model),
    ),
    writer=MessagesWriter,
    error_body=error_body,
    history=HistoryRules(
        refuses_blank_text=True, refuses_unsigned_thinking=True, takes_cache_marks=True
    ),
    path_prefix="/messages",
    version_header=(b"anthropic-version", b"2023-06-01"),
    key_header=b"x-api-key",
    own_headers=(b"anthropic-", b"x-claude-"),
    path=lambda request: "/messages",
    fields=Fields(
        content=("system", "messages", "tools", "tool_choice", "stop_sequences"),
        limits=("max_tokens",),
        format="output_config",
        effort="output_config.effort",
        stop="stop_sequences",
        hints=("metadata", "context_management", "safeguards", "diagnostics", "thinking.display"),
        # Context management edits thinking blocks, and is refused without them.
        tuning=(*SAMPLING, "thinking", "context_management", "output_config.effort"),
        schema_key="input_schema",
        vendor_tools=("web_search", "web_fetch", "code_execution", "tool_search_tool", "advisor"),
        beta_header=b"anthropic-beta",
        needed_betas=("oauth-", "context-1m-"),
        hottest=1,
    ),
    stops=lambda stops: [stop for stop in stops if stop.strip()],
    write_request=write_request,
    patch_request=patch_request,
    mender=MessagesMender,
    reply_keys=("type", "content"),
    reader=MessagesReader,
    unfold=unfold,
    fold=fold,
    models_path="/models?limit=1000",
    suggested_by=lambda host, _, path: host == "api.anthropic.com" or "/anthropic/" in f"{path}/",
)
