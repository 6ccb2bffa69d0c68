"""OpenAI Chat Completions."""

from functools import partial

from ..._wire import sse
from ..base import Backend, Frontend
from ..errors import openai_error_body
from .mend import ChatMender
from .read_reply import ChatReader
from .read_request import read_request
from .whole import fold, unfold
from .write_reply import ChatWriter
from .write_request import MOST_STOPS, patch_request, write_request

FRONTEND = Frontend(
    "chat", sse.CONTENT_TYPE, read_request, ChatWriter, partial(openai_error_body, dialect="chat")
)
BACKEND = Backend(
    "chat",
    "/chat/completions",
    write_request,
    patch_request,
    sse.SseFramer,
    ChatMender,
    ChatReader,
    unfold,
    fold,
    MOST_STOPS,
)
