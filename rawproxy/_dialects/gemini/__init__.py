"""Gemini's generateContent, on AI Studio and on Vertex.

https://ai.google.dev/api
"""

from functools import partial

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
from . import models, urls
from .embed import EMBEDDINGS
from .errors import error_body
from .framing import GeminiFramer
from .mend import GeminiMender
from .read_reply import GeminiReader
from .read_request import IN_AN_ARRAY, read_count_request, read_request
from .settings import SAMPLING_NAMES, SETTINGS
from .whole import fold, unfold
from .write_reply import GeminiWriter
from .write_request import patch_request, write_request

_STREAM = "/models/{model}:streamGenerateContent"
_CONTENT = ("contents", "tools", "systemInstruction", "toolConfig", "generationConfig")
_THINKING = ("thinkingConfig.thinkingLevel", "thinkingConfig.thinkingBudget", "thinkingConfig")
_SEARCH = ("googleSearch", "google_search")

DIALECT = Dialect(
    name="gemini",
    vendor="google",
    endpoints=(
        Generate("/models/{model}:generateContent", read_request),
        Generate(_STREAM, partial(read_request, stream=True, stream_type=IN_AN_ARRAY)),
        Generate(_STREAM, partial(read_request, stream=True), query="alt=sse"),
        CountTokens("/models/{model}:countTokens", read_count_request, "totalTokens"),
        ListModels("/models", models.model_list),
        ShowModel("/models/{model}", models.model_entry),
    ),
    writer=GeminiWriter,
    error_body=error_body,
    history=HistoryRules(clients_drop_call_ids=True, has_prefills=False),
    path_root=urls.ROOT,
    key_header=b"x-goog-api-key",
    key_parameter="key",
    own_parameters=("alt", "$alt"),
    account_headers=(b"x-goog-user-project",),
    login=Login(prefix=b"ya29.", domain="googleapis.com"),
    own_headers=(b"x-goog-", b"x-gemini-", b"x-vertex-", b"x-server-timeout"),
    path=urls.path,
    settings=SETTINGS,
    fields=Fields(
        history="contents",
        content=(*_CONTENT, "system_instruction", "tool_config", "generation_config"),
        limits=("generationConfig.maxOutputTokens", "generation_config.max_output_tokens"),
        format="generationConfig",
        effort="generationConfig.thinkingConfig.thinkingLevel",
        stop="generationConfig.stopSequences",
        question=("generationConfig.responseModalities",),
        hints=("labels",),
        sampling=tuple(f"generationConfig.{name}" for name in SAMPLING_NAMES.values()),
        reasoning=tuple(f"generationConfig.{name}" for name in _THINKING),
        others=("safetySettings", "cachedContent"),
        schema_key="parametersJsonSchema",
        vendor_tools=(*_SEARCH, "codeExecution", "code_execution", "urlContext", "url_context"),
        search_tools=_SEARCH,
    ),
    write_request=write_request,
    patch_request=patch_request,
    framer=GeminiFramer,
    mender=GeminiMender,
    reply_keys=("candidates", "promptFeedback", "usageMetadata"),
    reader=GeminiReader,
    unfold=unfold,
    fold=fold,
    stops=lambda stops: stops[:5],
    search_options=(),
    searches=True,
    searches_alone=True,
    names_are_identifiers=True,
    embeddings=EMBEDDINGS,
    models_path="/models?pageSize=1000",
    next_models=models.next_page,
    suggested_by=urls.is_suggested_by,
    completed_base=urls.completed_base,
    token_prefix=b"ya29.",
)
