"""OpenAI Responses.

https://developers.openai.com/api/reference/resources/responses
"""

from functools import partial

from ..client_errors import openai_error_body
from ..record import CountTokens, Dialect, Fields, Generate, HistoryRules, ListModels, Login
from ..requests import OPENAI_ACCOUNT, OPENAI_HINTS
from .catalog import catalog
from .mend import ResponsesMender
from .read_reply import ResponsesReader
from .read_request import read_compact_request, read_request
from .settings import SETTINGS
from .socket import SOCKET
from .stored import StoredResponses
from .whole import fold, unfold
from .write_reply import ResponsesWriter
from .write_request import patch_request, write_request

_OTHER_FIELDS: tuple[str, ...] = ("previous_response_id", "conversation", "prompt", "background")
_OTHER_FIELDS += ("store", "service_tier", "truncation", "context_management", "max_tool_calls")
_COUNTED = {"object": "response.input_tokens"}

DIALECT = Dialect(
    name="responses",
    endpoints=(
        Generate("/responses", read_request, SOCKET),
        Generate("/backend-api/codex/responses", read_request, SOCKET),
        Generate("/responses/compact", read_compact_request),
        Generate("/backend-api/codex/responses/compact", read_compact_request),
        CountTokens("/responses/input_tokens", read_request, "input_tokens", _COUNTED),
        ListModels("/models", catalog),
        ListModels("/backend-api/codex/models", catalog),
    ),
    query_key="client_version",
    writer=ResponsesWriter,
    error_body=partial(openai_error_body, dialect="responses"),
    history=HistoryRules(
        marked_roles=("system", "user"),
        wants_cache_key=True,
        seals_per_key=True,
        has_prefills=False,
    ),
    stored_turns=StoredResponses,
    echoed_fields=("instructions", "tools", "text", "metadata", "user", "prompt_cache_key"),
    account_headers=(*OPENAI_ACCOUNT, b"chatgpt-account-id"),
    login=Login(header=b"chatgpt-account-id"),
    own_headers=(b"x-codex-",),
    path=lambda request: "/responses",
    settings=SETTINGS,
    fields=Fields(
        history="input",
        content=("instructions", "input", "tools", "tool_choice"),
        limits=("max_output_tokens",),
        format="text",
        effort="reasoning.effort",
        hints=(*OPENAI_HINTS, "client_metadata", "reasoning.summary"),
        sampling=("temperature", "top_p", "text.verbosity", "parallel_tool_calls"),
        reasoning=("reasoning", "include"),
        others=_OTHER_FIELDS,
        stores_by_default=True,
        not_strict={"strict": False},
        vendor_tools=("web_search", "file_search", "code_interpreter", "image_generation"),
    ),
    write_request=write_request,
    patch_request=patch_request,
    mender=ResponsesMender,
    reply_keys=("type", "output"),
    reader=ResponsesReader,
    unfold=unfold,
    fold=fold,
    stops=lambda stops: [],
    search_options=("allowed_domains", "location", "depth"),
    searches=True,
    suggested_by=lambda _host, _port, path: path.endswith("/backend-api/codex"),
)
