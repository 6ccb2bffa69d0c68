"""OpenAI Chat Completions.

https://developers.openai.com/api/reference/resources/chat/subresources/completions
"""

from functools import partial

from .. import embeddings
from ..client_errors import openai_error_body
from ..record import Dialect, Embed, Fields, Generate, HistoryRules, ListModels, ShowModel
from ..requests import OPENAI_ACCOUNT, OPENAI_HINTS, SAMPLING
from .mend import ChatMender
from .models import model_entry, model_list
from .read_reply import ChatReader
from .read_request import read_request
from .settings import SETTINGS
from .whole import fold, unfold
from .write_reply import ChatWriter
from .write_request import (
    LIMIT_FIELDS,
    REASONING_FIELDS,
    patch_request,
    write_history,
    write_request,
)

_OTHER_FIELDS = ("n", "logprobs", "top_logprobs", "modalities", "audio", "store", "service_tier")

DIALECT = Dialect(
    name="chat",
    vendor="openai",
    endpoints=(
        Generate("/chat/completions", read_request, passes_get=True),  # a GET lists completions
        Embed("/embeddings", embeddings.read_request, embeddings.write_reply),
        ListModels("/models", model_list),
        ShowModel("/models/{model}", model_entry),
    ),
    writer=ChatWriter,
    error_body=partial(openai_error_body, dialect="chat"),
    history=HistoryRules(
        parses_arguments=True,
        may_refuse_text_with_calls=True,
        marked_roles=("system", "user"),
        may_take_cache_control=True,
        clients_drop_reasoning=True,
    ),
    account_headers=OPENAI_ACCOUNT,
    own_headers=(b"openai-beta", b"x-openai-"),
    path=lambda request: "/completions" if request.gap else "/chat/completions",
    settings=SETTINGS,
    fields=Fields(
        content=("messages", "tools", "tool_choice", "functions", "function_call", "stop"),
        limits=LIMIT_FIELDS,
        format="response_format",
        effort="reasoning_effort",
        stop="stop",
        hints=(*OPENAI_HINTS, "prediction"),
        sampling=(*SAMPLING, "logit_bias", "verbosity", "parallel_tool_calls"),
        reasoning=REASONING_FIELDS,
        others=_OTHER_FIELDS,
        question=("web_search_options", "prompt", "suffix", "modalities"),
        vendor_tools=("web_search", "openrouter:", "browser_search"),
    ),
    write_request=write_request,
    patch_request=patch_request,
    write_history=write_history,
    mender=ChatMender,
    reply_keys=("choices",),
    reader=ChatReader,
    unfold=unfold,
    fold=fold,
    stops=lambda stops: stops[:4],
    search_options=("location", "depth"),
    fills_gaps=True,
)
