"""Anthropic Messages."""

from ..._wire import sse
from ..base import Backend, Frontend
from .mend import MessagesMender
from .read_reply import MessagesReader
from .read_request import read_request
from .whole import fold, unfold
from .write_reply import MessagesWriter, error_body
from .write_request import patch_request, write_request

FRONTEND = Frontend("messages", sse.CONTENT_TYPE, read_request, MessagesWriter, error_body)
BACKEND = Backend(
    "messages",
    "/messages",
    write_request,
    patch_request,
    sse.SseFramer,
    MessagesMender,
    MessagesReader,
    unfold,
    fold,
)
