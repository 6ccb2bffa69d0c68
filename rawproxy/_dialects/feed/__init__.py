"""A plain event feed for browsers. Only clients speak it."""

from ..._model import Doc, invalid
from ..._model.request import Request
from ..chat.read_request import read_request
from ..record import ClientDialect, Generate
from .write_reply import FeedWriter, error_body


def _read(doc: Doc) -> Request:
    """A Chat request, or just `{"text": ...}`."""
    doc = {**doc, "stream": True}
    if "messages" not in doc:
        if type(doc.get("text")) is not str:
            raise invalid("text", "Expected `text` as a string, or `messages` as an array")
        doc["messages"] = [{"role": "user", "content": doc.pop("text")}]
    request = read_request(doc)
    request.form, request.dialect = request.dialect, "feed"
    return request


DIALECT = ClientDialect(
    name="feed",
    endpoints=(Generate("/events", _read),),
    writer=FeedWriter,
    error_body=error_body,
)
