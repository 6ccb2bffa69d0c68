"""Ollama's /api/chat and /api/generate. Their replies differ only in where the text stands."""

from dataclasses import replace

from ..._wire import ndjson
from ..base import Backend, Frontend
from .mend import OllamaMender
from .read_reply import OllamaReader
from .read_request import read_generate_request, read_request
from .whole import fold, unfold
from .write_reply import OllamaWriter, error_body
from .write_request import patch_request, write_request

FRONTEND = Frontend("ollama", ndjson.CONTENT_TYPE, read_request, OllamaWriter, error_body)
BACKEND = Backend(
    "ollama",
    "/api/chat",
    write_request,
    patch_request,
    ndjson.NdjsonFramer,
    OllamaMender,
    OllamaReader,
    unfold,
    fold,
)
GENERATE_FRONTEND = replace(FRONTEND, read_request=read_generate_request)
GENERATE_BACKEND = replace(BACKEND, path="/api/generate")
