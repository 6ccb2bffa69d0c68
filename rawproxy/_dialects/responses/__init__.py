"""OpenAI Responses."""

from functools import partial

from ..._wire import sse
from ..base import Backend, Frontend
from ..errors import openai_error_body
from .mend import ResponsesMender
from .read_reply import ResponsesReader
from .read_request import read_request
from .whole import fold, unfold
from .write_reply import ResponsesWriter
from .write_request import patch_request, write_request

FRONTEND = Frontend(
    "responses",
    sse.CONTENT_TYPE,
    read_request,
    ResponsesWriter,
    partial(openai_error_body, dialect="responses"),
)
BACKEND = Backend(
    "responses",
    "/responses",
    write_request,
    patch_request,
    sse.SseFramer,
    ResponsesMender,
    ResponsesReader,
    unfold,
    fold,
    most_stops=0,
)
