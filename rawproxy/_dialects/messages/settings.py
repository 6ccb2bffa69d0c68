"""The fields of a Messages request that cross to other dialects, and back."""

import re
from typing import Any

from ..._model import Doc, digest
from ..._wire.json import as_object
from ..declaration import Declaration, always, coded, copied

# The API refuses a user id that looks like an email address or a telephone number.
_OPAQUE_ID = re.compile(r"[A-Za-z][\w-]{0,255}", re.ASCII).fullmatch
_PLAIN_ID = re.compile(r"[\w-]{1,64}", re.ASCII).fullmatch
_BLOCKS = ("text", "image", "document", "search_result", "tool_use", "tool_result")
_SEARCHES = ("web_search_20250305", "web_search_20260209", "web_search_20260318")
_BLOCK = "type,text,source,title,context,cache_control"


def _thinks(body: Doc) -> bool:
    return as_object(body.get("thinking")).get("type") in ("enabled", "adaptive")


def _opaque(user: Any) -> str:
    return user if type(user) is str and _OPAQUE_ID(user) else digest(str(user))


def _hashed(user: Any) -> str | None:
    """No other vendor sees the id itself. Claude Code's is a description that keeps changing."""
    return digest(user) if type(user) is str and _PLAIN_ID(user) else None


SETTINGS = Declaration(
    copied("temperature", fit=lambda value: min(value, 1), unless=_thinks),
    copied("top_p", unless=_thinks),
    copied("top_k", unless=_thinks),
    copied("service_tier", usual=("auto",), words={"default": "standard_only"}),
    copied("safety_identifier", "metadata.user_id", read=_hashed, is_disguised=True, fit=_opaque),
    copied("user", "metadata.user_id", fit=_opaque),
    coded("limit", "max_tokens"),
    always("stop_sequences cache_control"),
    coded("format", "output_config.format", "output_format"),
    coded("effort", "output_config.effort", "messages.output_config.effort"),
    coded("effort", "thinking.type", values=("enabled", "adaptive", "disabled")),
    coded("budget", "thinking.budget_tokens"),
    always("tool_choice.{type,name}"),
    coded("one_call", "tool_choice.disable_parallel_tool_use", usual=(False,)),
    coded("strict_tools", "tools.strict"),
    coded("region", "inference_geo", usual=("global",)),
    always("model stream system.{type,text,cache_control} messages.{role,clear_at}"),
    always("thinking.display", values=("summarized",)),
    always("speed", values=("standard",)),
    always("tools.{type,name,description,input_schema,input_examples,cache_control,defer_loading}"),
    # Arguments always stream as they arrive.
    always("tools.{eager_input_streaming,allowed_domains,blocked_domains,max_uses,user_location}"),
    always(f"messages.content.{{{_BLOCK},id,name,input,caller,tool_use_id,is_error,content}}"),
    read_types=("custom", *_BLOCKS, *_SEARCHES),
)
