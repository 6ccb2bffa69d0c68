"""A plain event feed for browsers. Only clients speak it."""

from ..._wire import sse
from ..base import Frontend
from .read_request import read_request
from .write_reply import FeedWriter, error_body

FRONTEND = Frontend("feed", sse.CONTENT_TYPE, read_request, FeedWriter, error_body)
