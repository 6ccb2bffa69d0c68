"""Ollama's /api/chat and /api/generate. Their replies differ only in where the text stands.

https://github.com/ollama/ollama/blob/main/docs/api.md
"""

import math

from ..._wire import ndjson
from ..record import (
    Describe,
    DescribeModel,
    Dialect,
    Fields,
    Generate,
    HistoryRules,
    ListModels,
    PullModel,
)
from ..requests import SAMPLING
from . import embed, models
from .mend import OllamaMender
from .read_reply import OllamaReader
from .read_request import BarePrompt, read_generate_request, read_request
from .settings import SETTINGS
from .whole import fold, unfold
from .write_reply import OllamaWriter, error_body
from .write_request import patch_request, write_request

DIALECT = Dialect(
    name="ollama",
    endpoints=(
        Generate("/api/chat", read_request),
        Generate("/api/generate", read_generate_request),
        *embed.ENDPOINTS,
        ListModels("/api/tags", models.tags),
        Describe("/api/version", models.version),
        Describe("/api/ps", models.loaded),
        DescribeModel("/api/show", models.show),
        PullModel("/api/pull", {"status": "success"}),
    ),
    stream_type=ndjson.CONTENT_TYPE,
    writer=OllamaWriter,
    error_body=error_body,
    history=HistoryRules(pairs_results=False, clients_drop_call_ids=True),
    path_prefix="/api/",
    implied_tag=":latest",
    path=lambda request: "/api/generate" if type(request) is BarePrompt else "/api/chat",
    settings=SETTINGS,
    fields=Fields(
        content=("messages", "tools", "prompt", "system", "images"),
        limits=("options.num_predict",),
        format="format",
        effort="think",
        sampling=tuple(f"options.{name}" for name in SAMPLING),
        reasoning=("think",),
        others=("keep_alive", "suffix", "template", "raw"),
        max_temperature=math.inf,
    ),
    write_request=write_request,
    patch_request=patch_request,
    framer=ndjson.NdjsonFramer,
    mender=OllamaMender,
    reply_keys=("done",),
    reader=OllamaReader,
    unfold=unfold,
    fold=fold,
    embeddings=embed.EMBEDDINGS,
    models_path="/api/tags",
    suggested_by=lambda host, port, at: (port == 11434 or host == "ollama.com") and "/v1" not in at,
    forces_calls=False,
    rooted=True,
    serves_idle=True,  # an empty request loads the model
    cut_prompt_advice="set num_ctx",
)
